"""The one score by which candidates, finished models and seeds are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.forecasts import CUTS, restarted
from srjax.dynamics.identification.simulator import Simulator, Sketch
from srjax.dynamics.identification.stability import StressTest
from srjax.dynamics.identification.system import FINAL_SHAPES, Equations, System
from srjax.dynamics.noise import WINDOW
from srjax.dynamics.recordings.levels import ONE_STEP, steps_between_two_levels
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.residuals import NEGLIGIBLE
from srjax.fitting.steps import Steps, once, together
from srjax.fitting.trajectory.data import Trajectory
from srjax.fitting.trajectory.program import Simulated

_FINAL_VALUES = 2**14  # that the final fit sees at most, unless the search saw more
# A bend can fit a disturbance. So a nonlinear equation may have only this share of a linear one's error.
_NONLINEAR_SHARE = 0.86
_NONLINEAR_SHARE_IF_DISTURBED = 0.98  # likewise with no lags, of errors that are mostly the disturbance's
_NONLINEAR_SHARE_AFTER_ONE_STEP = 0.4  # where any bend might as well be a further lag, or a disturbance
# The growth of an error that the noise in a few starts can give to any model: where its errors are its own,
# and where they are that noise.
_WHITENESS, _LUCK = (0.2, 0.5), (1.15, 2.0)
_INPUT_ERROR = 0.1  # that a new input may have, over the model's own, both as shares of the spreads
_OPTIMISM_WEIGHT, _MOST_OPTIMISM = 0.4, 100.0
_TERM_COST = 2.0  # beyond that in the search, since a choice among many findings is optimistic too
_GAP_COST = 6.0  # of a break in the lags that an equation reads: the search had to find where they go on
_FEWEST_ERRORS = 100  # that count as independent, however slowly they drift
_MOST_ERRORS_OF_AN_ODE = 200  # Its starts are estimates, and a spare number gains by making up for them.


class Candidate(NamedTuple):
    equations: Equations
    errors: Float[np.ndarray, " outputs"]  # mean squares over the variances
    loss: float  # for each independent error
    cost: float
    independence: float  # the share of its errors
    is_checked: bool = False  # by cross-validation

    @property
    def error(self) -> float:
        return float(np.exp(np.log(self.errors + 1e-300).mean() / 2))

    def score(self, count: float) -> float:
        """In units of -2 log likelihood, on so many independent errors."""
        return count * self.loss + self.cost


@dataclass(frozen=True, eq=False)
class Scorer:
    system: System
    simulator: Simulator
    recordings: list[Recording]
    validation: Sequence[Recording]  # the user's, if any
    least_room: int  # steps

    def trajectory(self, recordings: Sequence[Recording]) -> Trajectory:
        """Slow errors count in full, unless the system is known to be disturbed."""
        most = _FINAL_VALUES // self.system.measured
        room = self.system.room_for(self.recordings, FINAL_SHAPES, most)
        data = self.system.trajectory(recordings, max(room, self.least_room))
        return data if self.system.is_disturbed else data._replace(most_drift=np.float64(0))  # type: ignore[arg-type]

    @cached_property
    def data(self) -> Trajectory:
        """That the numbers are fitted to."""
        return self.trajectory(self.recordings)

    @cached_property
    def stress(self) -> StressTest:
        return StressTest(self.system, self.simulator, self.recordings, self.trajectory)

    @cached_property
    def negligible(self) -> Float[np.ndarray, " outputs"]:
        """The mean squares of the arithmetic and of the sensor's steps, below which no model is better."""
        return (
            NEGLIGIBLE[self.system.flow.continuous] ** 2
            + np.asarray(self.data.rounding)[: self.system.measured]
        )

    def scored(self, equations: Equations, horizon: int) -> Steps[Candidate]:
        return once((self, equations, horizon), self._scored(equations, horizon))

    def checked(self, equations: Equations, horizon: int) -> Steps[list[Candidate]]:
        """It as it is and, if that succeeds, tuned on all the data. Both pay for the optimism of their form.

        Leaving out a stretch says nothing with no input or one step: that transient may be all that there is.
        """
        return once((self, "checked", equations, horizon), self._checked(equations, horizon))

    def _checked(self, equations: Equations, horizon: int) -> Steps[list[Candidate]]:
        sketch, models, optimism = Sketch.of(equations), [equations], np.full(1, _MOST_OPTIMISM)
        if self.simulator.holds(equations):
            (solution,) = yield from self.simulator.tuned(
                [sketch], sketch, self.data, horizon, self.data.values
            )
            if np.isfinite(solution.score):
                models, optimism = (
                    [equations, solution.sketch.equations],
                    solution.optimism[: self.system.measured],
                )
        candidates = yield from together(self.scored(each, horizon) for each in models)
        is_blind = (
            self.validation
            or not self.system.lags.inputs
            or self._has_one_step
            or candidates[-1].error ** 2 < self.negligible.max()
        )
        price = (
            0
            if is_blind
            else _OPTIMISM_WEIGHT * np.log(np.nan_to_num(optimism, nan=1).clip(1, _MOST_OPTIMISM)).mean()
        )
        return [each._replace(loss=each.loss + float(price), is_checked=True) for each in candidates]

    def count(self, candidates: Sequence[Candidate]) -> float:
        """Of independent errors, by those of the most accurate."""
        values, best = self._test.values, min(candidates, key=lambda each: each.loss)
        most = _MOST_ERRORS_OF_AN_ODE if self.system.flow.continuous else float(self._test.independent[1])
        return float(min(max(values * best.independence, _FEWEST_ERRORS), most, values))

    def simulated(self, equations: Equations, data: Trajectory, horizon: int) -> Steps[Simulated]:
        """Its second squares are those of the noise: what the error before each does not explain."""
        return self.simulator.simulated(equations, data._replace(most_drift=np.float64(1)), horizon)  # type: ignore[arg-type]

    def forecasts(
        self, equations: Equations, data: Trajectory, run: Simulated
    ) -> Steps[Float[np.ndarray, "2 outputs"]]:
        """The squares of free runs whose starts are estimated around `run`."""
        if run.feedback is None:
            run = yield from self.simulated(equations, data, WINDOW // 2)
        with np.errstate(all="ignore"):
            tests = (
                [restarted(data, run, each) for each in CUTS] if np.isfinite(run.squares).all() else [data]
            )
        runs = yield from together(self.simulated(equations, each, 0) for each in tests)
        return np.asarray(np.mean([each.squares[:, : self.system.measured] for each in runs], 0))

    def _scored(self, equations: Equations, horizon: int) -> Steps[Candidate]:
        """With no input, or beyond the horizon of chaos, a long run would only test its start.

        Under a disturbance the plant is the best predictor of the data, not their best simulator.
        """
        system, data = self.system, self._test
        is_whole = horizon >= system.longest_horizon(self.data)
        horizon = max(horizon, system.longest_horizon(data)) if is_whole else horizon
        run = yield from self.simulated(equations, data, horizon)
        plain, noise = run.squares[:, : system.measured]
        with np.errstate(all="ignore"):
            correlation = np.sqrt(1 - np.nan_to_num(noise / plain, nan=0).clip(0, 1))
        independence, errors = (1 - correlation) / (1 + correlation), noise if system.is_disturbed else plain
        if is_whole and system.lags.inputs and not system.is_disturbed and np.isfinite(errors).all():
            luck = np.interp(independence, _WHITENESS, _LUCK)
            errors = np.maximum(errors, (yield from self.forecasts(equations, data, run))[0] / luck**2)
        bent = system.are_nonlinear(equations)
        is_bent = np.resize(any(bent) if system.hidden else bent, len(errors))
        handicaps = self._handicaps(independence) * is_bent
        handicaps += np.log1p(np.square(_INPUT_ERROR * (yield from self.stress.ripple_gains(equations))))
        loss = np.mean(np.log(errors + self.negligible) + handicaps)
        cost = float(run.cost) + _GAP_COST * system.gaps_in(equations)
        cost += _TERM_COST * sum(len(each.features) for each in equations)
        return Candidate(
            equations, errors, float(loss), cost, 1.0 if system.is_disturbed else float(independence.mean())
        )

    @cached_property
    def _test(self) -> Trajectory:
        """A validation recording's hidden states start at their mean."""
        if not self.validation:
            return self.data
        hidden = np.vstack([each.y for each in self.recordings]).mean(0)[self.system.measured :]
        return self.trajectory(
            [replace(each, y=np.c_[each.y, np.tile(hidden, (len(each), 1))]) for each in self.validation]
        )

    def _handicaps(self, independence: Float[np.ndarray, " outputs"]) -> Float[np.ndarray, " outputs"]:
        """For a nonlinear equation. With no lags it is only as suspect as its errors are unlike noise."""
        system, share, suspicion = self.system, _NONLINEAR_SHARE, np.ones(len(independence))
        if system.template or not system.lags.inputs:
            suspicion *= system.flow.depth > 1
        elif self._has_one_step and not self.validation:
            share = _NONLINEAR_SHARE_AFTER_ONE_STEP
        elif system.flow.depth == 1:
            share = _NONLINEAR_SHARE_IF_DISTURBED if system.is_disturbed else share
            suspicion = 1 - independence
        return -2 * float(np.log(share)) * suspicion

    @cached_property
    def _has_one_step(self) -> bool:
        inputs = range(len(self.system.lags.inputs))
        return max(steps_between_two_levels(self.recordings, k) for k in inputs) <= ONE_STEP
