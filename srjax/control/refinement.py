"""Collect, fit and plan in turn, so that the model is right where its controller goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from srjax.control.arguments import input_limits, magnitudes
from srjax.control.observer import needs_observer
from srjax.control.plant import Plant
from srjax.control.runs import Run, run_closed_loop, run_open_loop
from srjax.counts import require_count
from srjax.dynamics.base import DynamicModel
from srjax.dynamics.ode import ODE
from srjax.dynamics.state_space import StateSpace
from srjax.regressor import SymbolicRegressor

_EXPLORATION = 0.1  # of an input's range


@dataclass
class Refinement:
    """Every run that was recorded, and the model and the policy of each round."""

    runs: list[Run] = field(default_factory=list)
    models: list[Any] = field(default_factory=list)
    policies: list[Any] = field(default_factory=list)

    @property
    def model(self) -> Any:
        return self.models[-1]

    @property
    def policy(self) -> Any:
        return self.policies[-1]

    def __repr__(self) -> str:
        steps = sum(len(run.u) for run in self.runs)
        return f"Refinement({len(self.policies)} round(s), {steps} steps in {len(self.runs)} run(s))"


def refine(
    plant: Plant,
    plan: Callable[[Any], Any],
    limits: ArrayLike | None = None,
    *,
    learn: Any = None,
    rounds: int = 3,
    steps: int = 200,
    episode_steps: int | None = None,
    exploration: ArrayLike | None = None,
    runs: Sequence[Run] = (),
    seed: int | None = 0,
) -> Refinement:
    """In each round, record `steps` more steps, fit a model to all runs so far, and plan a policy on it.

    The first round applies random inputs, and later ones the last policy with noise. If anything fails, or on
    Ctrl-C, the exception carries all that was done as its attribute `refinement`.

    Args:
        plant: The system. Where an episode ends early, another one begins.
        plan: `plan(model)` gives a policy, such as an `MPC`, a `Policy` or a law.
        limits: A (low, high) pair for each input. By default, a `GymPlant`'s.
        learn: An unfitted `StateSpace` or `NARX`, or a function from the list of runs to a model. By default,
            a `StateSpace` fitted one step ahead, since no free run follows a plant that is held unstable.
        rounds: How many models are fitted.
        steps: The steps that a round records.
        episode_steps: The plant is reset after so many. By default, once in a round.
        exploration: The standard deviation of the noise on each input. By default, a tenth of its range.
        runs: Earlier data, which the first round then takes in place of random inputs.
        seed: Seeds the inputs, the noise and the default search.
    """
    given: Any = getattr(plant, "limits", None) if limits is None else limits
    bounds = input_limits(given)
    spread = _EXPLORATION * np.ptp(bounds, axis=1) if exploration is None else exploration
    noise = magnitudes("exploration", spread, len(bounds), "input")
    for name, count in (("rounds", rounds), ("steps", steps)):
        require_count(count, name)
    longest = steps if episode_steps is None else require_count(episode_steps, "episode_steps")
    fit, random = _learner(learn, seed), np.random.default_rng(seed)
    if not callable(plan):
        raise ValueError(
            "plan must be a function from a model to a policy, such as lambda model: MPC(model, ...)"
        )
    done = Refinement([Run(*map(np.asarray, run)) for run in ([runs] if isinstance(runs, Run) else runs)])

    def episode(length: int) -> Run:
        if not done.policies:
            return run_open_loop(plant, random.uniform(bounds[:, 0], bounds[:, 1], (length, len(bounds))))
        observer = done.model if needs_observer(done.model) and not isinstance(done.model, ODE) else None
        return run_closed_loop(
            plant, done.policy, length, exploration=noise, limits=bounds, observer=observer, seed=random
        )

    try:
        while len(done.policies) < rounds:
            left = 0 if done.runs and not done.policies else steps
            while left:
                done.runs.append(episode(min(left, longest)))
                left -= require_count(len(done.runs[-1].u), "The number of steps before an episode ends")
            done.models.append(fit(list(done.runs)))
            done.policies.append(plan(done.model))
            if getattr(
                done.model, "interrupted_", False
            ):  # The fit took the Ctrl-C, and the plant must rest.
                raise KeyboardInterrupt
    except BaseException as error:
        if (cut_short := getattr(error, "run", None)) and len(cut_short.u):
            done.runs.append(cut_short)
        error.refinement = done  # type: ignore[attr-defined]
        error.add_note(f"All that was done before this is in the exception's .refinement attribute: {done}.")
        raise
    return done


def _learner(learn: Any, seed: int | None) -> Callable[[list[Run]], Any]:
    if learn is None:
        learn = StateSpace(SymbolicRegressor(random_state=seed, verbose=False), objective="one-step")
    if isinstance(learn, DynamicModel) and not isinstance(learn, ODE):
        return partial(_fitted, learn)
    if not callable(learn):
        raise ValueError(
            "learn must be a StateSpace, a NARX, or a function of the runs. For an ODE, that is "
            "lambda runs: ODE().fit([run.x for run in runs], [run.u for run in runs], t=period)"
        )
    return learn


def _fitted(unfitted: DynamicModel, runs: list[Run]) -> Any:
    return clone(unfitted).fit([run.x for run in runs], [run.u for run in runs])
