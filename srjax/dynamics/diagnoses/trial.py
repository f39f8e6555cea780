"""One whole fit of a dynamic model, and what the checks measure of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.choice import Misfit
from srjax.dynamics.identification.outcomes import Deferred, Outcomes
from srjax.dynamics.identification.task import Task
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, rounding_of, spread_of
from srjax.dynamics.simulation import Predictor
from srjax.dynamics.validation import runs
from srjax.fitting.runge_kutta import STAGES
from srjax.model.diagnosis import Diagnosis
from srjax.model.model import Model
from srjax.model.slopes import fastest_rate, slopes_of

_EXACT = 1e-8  # a relative one-step error
_MOST_POINTS, _MOST_SIMULATED = 200, 4096
_SHORT_HORIZON = 30  # samples
_STEP, _MOST_STEPS = 0.7, 12  # of an ODE times its fastest rate, and within a sample
POOR = 0.05  # a relative error of a simulation, below which no cause is sought
_COLOURED = 1.3  # an error over its noise


@dataclass(frozen=True, eq=False)
class Trial:
    """`build` makes a fitted model of it, whose inputs are the task's."""

    task: Task
    regressor: Any
    predictor: Predictor
    outcomes: Outcomes | Deferred | None
    diagnoses: list[Diagnosis]  # that the fit itself gave
    build: Callable[["Trial"], Any]

    @property
    def model(self) -> Model:
        assert isinstance(self.predictor.estimator, Model)
        return self.predictor.estimator

    @property
    def lags(self) -> Lags:
        return self.outcomes.best.lags if self.outcomes else self.task.lags

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.task.columns(self.lags).outputs

    @property
    def horizon(self) -> int:
        return self.outcomes.best.horizon if self.outcomes else 1

    @property
    def interrupted(self) -> bool:
        return bool(
            self.outcomes.interrupted if self.outcomes else getattr(self.regressor, "interrupted_", False)
        )

    @property
    def has_hidden_states(self) -> bool:
        return len(self.model.equations) > len(self.spread)

    @cached_property
    def recordings(self) -> list[Recording]:
        return [each for each in self.task.recordings if len(each) > self.lags.depth]

    @cached_property
    def spread(self) -> Float[np.ndarray, " outputs"]:
        return spread_of(self.task.recordings)

    @cached_property
    def is_exact(self) -> bool:
        """One step ahead, where the samples are all that was fitted."""
        errors = np.array(self.model.rmse or np.inf)
        if self.task.holds or self.has_hidden_states:
            return False
        rounding = rounding_of(np.vstack([each.y for each in self.task.recordings]))
        return bool((errors <= _EXACT * self.spread + rounding).all())

    @cached_property
    def free_run(self) -> Misfit:
        """From the first measurements alone."""
        return (self.outcomes and self.outcomes.best.misfit(0)) or self._simulated_misfit()

    @cached_property
    def misfit(self) -> Misfit:
        """The same, unless the fit's own long runs, which bear a noisy start, do better."""
        length = self.horizon if self.lags.lead > 1 or self.has_hidden_states else len(self.longest)
        is_long = length > _SHORT_HORIZON and (self.task.integrators or self.free_run.error.max() > POOR)
        own = self.outcomes.best.misfit(length) if self.outcomes and is_long else None
        return min(filter(None, [self.free_run, own]), key=lambda each: each.error.max())

    @property
    def leaves_a_pattern(self) -> bool:
        """Whether a simulation's errors are large, and more than noise."""
        error, noise = self.misfit
        return bool(((error > POOR) & ~(error < _COLOURED * noise)).any())

    @cached_property
    def points(self) -> Float[np.ndarray, "rows columns"]:
        """Some of the model's columns, as measured."""
        X = self.lags.table(self.recordings)[0]
        return X[:: -(-len(X) // _MOST_POINTS)]

    @cached_property
    def slopes(self) -> Float[np.ndarray, "rows equations fed_back"]:
        """At the points, by the outputs' columns."""
        return slopes_of(self.model, self.points, sum(map(len, self.lags.outputs)))

    def ahead(self, recording: Recording) -> Float[np.ndarray, "samples outputs"]:
        """One step, in NumPy: a compiled one would take longer to make than all the checks together."""
        depth, predicted = self.lags.depth, recording.y.copy()
        with np.errstate(all="ignore"):
            if self.task.holds:
                predicted[1:] = self._integrated(recording)
            else:
                X = self.lags.regressors(
                    np.hstack([recording.y, recording.u]), np.arange(depth, len(recording))
                )
                predicted[depth:] = self.predictor.predict(X)
        return predicted

    def residuals(self) -> list[Float[np.ndarray, "_ outputs"]]:
        """Of runs about as long as the fit's own, for each of the task's recordings."""
        steps = self.horizon if self.horizon <= _SHORT_HORIZON else None
        return [
            each.y - self.simulated(each, steps) if len(each) > self.lags.depth else 0 * each.y
            for each in self.task.recordings
        ]

    def simulated(
        self, recording: Recording, steps: int | None = None
    ) -> Float[np.ndarray, "samples outputs"]:
        """So many steps ahead, or in free run."""
        with warnings.catch_warnings(action="ignore"):  # of a run that blows up
            whole = replace(recording, y=self._fitted._states(recording, None))
            model = self._fitted._advance, self._fitted._depth
            run = runs.ahead(*model, whole, steps) if steps else runs.free_runs(*model, [whole])[0]
        return np.asarray(run[:, : recording.y.shape[1]])

    @cached_property
    def longest(self) -> Recording:
        return max(self.recordings, key=len)[:_MOST_SIMULATED]

    @cached_property
    def _fitted(self) -> Any:
        return self.build(self)

    def _simulated_misfit(self) -> Misfit:
        squares, errors = (
            [],
            (self.longest.y - self.simulated(self.longest)) * self.longest.emphasis / self.spread,
        )
        with np.errstate(all="ignore"):
            for own, present in zip(errors.T, self.longest.present.T, strict=True):
                own, before = own[present], np.r_[0, own[present][:-1]]
                share = np.nan_to_num(own @ before / (before @ before)).clip(0, 1)
                squares.append(
                    [np.square(each).sum() / max(len(own), 1) for each in (own, own - share * before)]
                )
        return Misfit(*np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf).T)

    @cached_property
    def _rate(self) -> float:
        return fastest_rate(self.slopes)

    def _integrated(self, recording: Recording) -> Float[np.ndarray, "intervals states"]:
        hold = self.outcomes and self.outcomes.best.hold or self.task.holds[0]
        x, periods, change = recording.y[:-1], np.diff(recording.t)[:, None], input_changes(recording.u, hold)
        count = int(np.clip(np.ceil(periods.max() * self._rate / _STEP), 1, _MOST_STEPS))
        for step in range(count):
            start, slope = x, 0 * x
            for node, weight in STAGES:
                inputs = recording.u[:-1] + change * (step + node) / count
                slope = self.predictor.predict(np.hstack([start + periods / count * node * slope, inputs]))
                x = x + periods / count * weight * slope
        return x
