"""One run's search on trajectories. What it is set up with is the same for all seeds."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.posing import moved, system_of
from srjax.dynamics.identification.scoring import Scorer
from srjax.dynamics.identification.simulator import Simulator, Sketch
from srjax.dynamics.identification.stability import Stability
from srjax.dynamics.identification.starts import bent_models, least_squares, linear_models, searched_models
from srjax.dynamics.identification.system import SEARCH_SHAPES, Equations, decoded, encoded, most_drift
from srjax.dynamics.linear.floor import changes_by, lags_of, output_error_models
from srjax.dynamics.recordings.orders import AMPLE, linear_orders
from srjax.dynamics.task import Task
from srjax.expressions.prefix import Prefix
from srjax.fitting.steps import Steps, on_host, once, optional, together
from srjax.model.equation import Equation
from srjax.search.algorithm import Lane, Request
from srjax.search.exchange.normal_form import tightened
from srjax.search.exchange.systems import LENGTHENING, SystemState, plan_for_system
from srjax.search.results import Run
from srjax.search.runtime.search_order import Search
from srjax.search.spec import Seed
from srjax.search.workload import SEARCH_STEPS

_MOST_VALUES = 4096  # that a CPU's search sees


class Setup:
    """With no one-step search before it, the `linear` start is given: in the user's units, without bases."""

    def __init__(self, task: Task, linear: Sequence[Equation] | None = None) -> None:
        spec, lags, orders, transfers = task.spec, task.lags, [(1, 1)], []
        if not task.holds and linear is None:
            lags, orders = linear_orders(*task.split(lags), lags, task.widest or lags)
            if not task.integrators:
                widest = lags.joined(task.widest or lags)
                drift = most_drift(sum(map(len, task.recordings)), task.is_disturbed)
                transfers = output_error_models(task.recordings, widest, drift)
                lags = lags.joined(lags_of(transfers, widest))
        self.task, self.follows_rows, self.batched = task, linear is None, spec.hardware.batched
        self.system = system = system_of(task, lags)
        self.linear = linear_models(system, orders) if linear is None else [system.in_search_units(linear)]
        self.floor = [system.in_search_units(changes_by(each, lags, system.bases)) for each in transfers]
        self.bent = bent_models(task, system, transfers[0]) if transfers else []
        training = task.split(lags)[0]
        most = (
            SEARCH_STEPS[True] if self.batched else min(SEARCH_STEPS[False], _MOST_VALUES // system.measured)
        )
        room = system.room_for(training, SEARCH_SHAPES, most)
        request = Request(
            spec.operators,
            spec.max_features,
            spec.max_depth,
            population_size=None,
            generations=None,
            settings=None,
            has_required_terms=False,
            has_warm_start=False,
            variables=len(system.space.sources),
            columns=system.width,
            rows=room,
            batched=self.batched,
            members=spec.n_members,
        )
        states, terms = system.measured + system.flow.hidden, system.room_for_terms(self.linear[0])
        self.algorithm = plan_for_system(
            request, system.flow, states, terms, has_ample_data=system.samples >= AMPLE
        )
        self.simulator = Simulator(system, self.algorithm, spec.operators)
        self.scorers = [
            Scorer(replace(system, hold=hold), self.simulator, task.recordings, task.validation, room)
            for hold in task.holds or [None]
        ]
        self._problems = {
            each: system.problem(each.system.trajectory(training, room)) for each in self.scorers
        }

    @classmethod
    def shared(cls, task: Task) -> Steps["Setup"]:
        return once((task, "setup"), on_host(cls)(task))

    def models_of(self, rows: Run | None) -> list[Equations]:
        """Those that a search one step ahead found, up to the size of its best."""
        assert rows is not None
        found, space = [], rows[0].space
        for fit in rows[1]:
            largest = fit.offers[0].size_class
            by_size = {each.size_class: each.features for each in fit.offers if each.size_class <= largest}
            own = (map(space.in_user_units, by_size[size]) for size in sorted(by_size))
            found.append([[moved(each, self.task.lags, self.system.lags) for each in model] for model in own])
        return searched_models(self.system, found)

    def searched(
        self, seed: Seed, models: Sequence[Equations], first: int = LENGTHENING.first, stream: int = 1
    ) -> Steps[Contender]:
        """From `models` and the linear ones, on runs of `first` samples. Each `stream` has its own draws."""
        task, scorer = self.task, self.scorers[0]
        if len(self.scorers) > 1:
            scores = yield from together(self._first_score(each, models) for each in self.scorers)
            scorer = self.scorers[int(np.argmin(scores))]
        system, problem = scorer.system, self._problems[scorer]
        longest = task.horizon or system.longest_horizon(problem.trajectory)
        if system.flow.depth > 1 and system.is_slow:  # Shorter runs would have noisy starts.
            first = longest
        checks = yield from together(
            optional(scorer.checked(each, system.longest_horizon(scorer.data))) for each in self.bent
        )
        if bent := min((each[-1] for each in checks if each), key=lambda each: each.loss, default=None):
            models, first = [*models[:1], bent.equations, *models[1:]], longest  # Short runs would undo it.
        bare = least_squares(system, [()] * len(system.spread)) if self.follows_rows else self.linear[0]
        state = self.algorithm.first_state(
            problem,
            self._encoded([bare])[0],
            self._encoded([*self.floor[:1], *self.linear]),
            self._encoded(models),
            longest,
            first=first,
            one_step_error=system.one_step_error(models[0]) if self.follows_rows and not system.hold else 1.0,
            insists=bool(task.horizon),
        )
        dtype, steps = np.dtype(task.spec.precision), len(problem.trajectory.age)
        lane = Lane(rounded(problem, dtype), seed.of_stream(0) ^ stream, rounded(state, dtype))
        settings: dict[str, object] = {
            "lags": system.lags.columns,
            "hold": system.hold,
            "horizon": task.horizon,
        }
        settings |= {"validation_fraction": task.validation_fraction}
        settings |= {"steps": steps} if steps > SEARCH_STEPS[False] else {}  # Another device saw other data.
        upcoming = partial(self.simulator.upcoming, scorer.data)
        yield Search(self.algorithm, [lane], seed.run, "simulating", self.batched, upcoming, settings)
        return (yield from self._contender(scorer, lane.state, longest, models))

    def _contender(
        self, scorer: Scorer, state: SystemState, longest: int, starts: Sequence[Equations]
    ) -> Steps[Contender]:
        horizon, _, _, kept = state.stage
        operators = self.algorithm.climber.grammar.operators
        found = [
            decoded(tightened(Prefix(*(field[k] for field in kept.models))), operators)
            for k in np.argsort(kept.scores)[: np.isfinite(kept.scores).sum()].tolist()
        ]
        found += filter(self.simulator.holds, starts if self.follows_rows else ())
        linear = [each for each in (*self.linear[:1], *self.floor) if self.simulator.holds(each)]
        # Where only the amount of data, or a disturbance, kept the horizon from growing, it grows now.
        may_grow = int(horizon) == longest
        if scorer.system.is_disturbed and found and not may_grow:
            may_grow = (yield from scorer.stress.of(found[0])) == Stability.STABLE
        grown = scorer.system.longest_horizon(scorer.data) if may_grow else 0
        reached = self.task.horizon or max(int(horizon), grown)
        return (yield from Contender.of(scorer, self.task.spec.operators, reached, found, linear))

    def _first_score(self, scorer: Scorer, models: Sequence[Equations]) -> Steps[float]:
        """That of the first models, tuned on short runs."""
        data, sketches = (
            scorer.data,
            [Sketch.of(each) for each in models if self.simulator.holds(each)][:2],
        )
        tunings = (
            self.simulator.tuned([each], each, data, LENGTHENING.first, data.values) for each in sketches
        )
        return min((each.score for (each,) in (yield from together(tunings))), default=np.inf)

    def _encoded(self, models: Sequence[Equations]) -> list[Prefix]:
        arrays = []
        for each in models:
            with suppress(ValueError):  # it is too large
                arrays.append(encoded(each, self.algorithm.climber.grammar.operators, self.algorithm.nodes))
        return arrays


def rounded(arrays: PyTree, dtype: np.dtype) -> Any:
    """To the precision of the search. The final fit has data of its own."""
    return jax.tree.map(
        lambda each: each.astype(dtype, copy=False) if each.dtype.kind == "f" else each, arrays
    )
