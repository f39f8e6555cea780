"""What a dynamic fit gives: one run's model of its task, and what the checks read of it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.system import Equations
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, rounding_of, spread_of
from srjax.dynamics.task import Rows, Task
from srjax.fitting.residuals import EXACT
from srjax.fitting.runge_kutta import STAGES
from srjax.model.diagnosis import Diagnosis
from srjax.model.jacobian import fastest_rate, jacobians_of
from srjax.model.model import Model
from srjax.search.results import Run

POOR = 0.05  # a relative error of a simulation, below which no cause is sought
_MOST_POINTS, _MOST_SIMULATED = 200, 4096
_STEP, _MOST_STEPS = 0.7, 12  # of an ODE times its fastest rate, and within a sample
_COLOURED = 1.3  # an error over its noise


class Misfit(NamedTuple):
    """A simulation's errors, relative to each output's spread."""

    error: Float[np.ndarray, " outputs"]
    noise: Float[np.ndarray, " outputs"]  # what the error before each does not explain


class Measures(NamedTuple):
    """Of the model's simulations of its own data."""

    free_run: Misfit  # from starts that are estimated as in a forecast
    misfit: Misfit  # the same, unless the fit's own long runs, which bear a noisy start, do better
    recording: Recording  # the stretches that it simulated, end to end
    simulated: Float[np.ndarray, "samples outputs"]  # of `misfit`
    is_chaotic: bool = False
    residuals: Float[np.ndarray, "samples outputs"] | None = None  # for a loss that follows them

    @property
    def leave_a_pattern(self) -> bool:
        """Whether the errors are large, and more than noise."""
        error, noise = self.misfit
        return bool(((error > POOR) & ~(error < _COLOURED * noise)).any())


@dataclass(frozen=True, eq=False)
class Fit:
    """`model` reads the columns of `lags`, and its `rmse` is that of one step."""

    task: Task
    model: Model
    lags: Lags
    horizon: int | None = None  # of the runs that it was tuned on, if any
    hold: str | None = None  # of an ODE's inputs, if the fit chose it
    observer: KalmanObserver | None = None
    states: list[Float[np.ndarray, "_ states"]] | None = None  # of a model with hidden ones, by recording
    rows: Run | None = None  # of the search one step ahead
    contender: Contender | None = None  # of the search on trajectories
    equations: Equations | None = None  # the model, if the contender's scorer can simulate it
    error: float = 0.0  # of a calibration, relative to the outputs' spread
    measures: Measures | None = None  # An exact fit needs none, and a hurried one has none.
    diagnoses: tuple[Diagnosis, ...] = ()

    @property
    def simulations(self) -> Measures:
        assert self.measures is not None
        return self.measures

    @property
    def misfit(self) -> Misfit:
        return self.simulations.misfit

    @property
    def remedies(self) -> Hashable:
        """Those that change what its errors mean."""
        task = self.task
        left_out = bool(task.outliers), task.left_out
        return task.is_disturbed, task.is_stiff, task.integrators, left_out, len(task.lags.inputs)

    @property
    def score_on_rows(self) -> float:
        return sum(each.score for each in self.rows[1]) if self.rows else 0.0

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.task.columns(self.lags).outputs

    @property
    def has_hidden_states(self) -> bool:
        return len(self.model.equations) > len(self.spread)

    @cached_property
    def recordings(self) -> list[Recording]:
        return [each for each in self.task.recordings if len(each) > self.lags.depth]

    @cached_property
    def longest(self) -> Recording:
        return max(self.recordings, key=len)[:_MOST_SIMULATED]

    @cached_property
    def spread(self) -> Float[np.ndarray, " outputs"]:
        return spread_of(self.task.recordings)

    @cached_property
    def is_exact(self) -> bool:
        """One step ahead, where the samples are all that was fitted."""
        return not (self.task.holds or self.has_hidden_states) and self.is_exact_on(
            self.lags.table(self.recordings)
        )

    def is_exact_on(self, rows: Rows) -> bool:
        limits = EXACT * rows[1].std(0) + rounding_of(rows[1])
        return bool((one_step_errors(self.model, rows) <= limits).all())

    @cached_property
    def points(self) -> Float[np.ndarray, "rows columns"]:
        """Some of the model's columns, as measured."""
        X = self.lags.table(self.recordings)[0]
        return X[:: -(-len(X) // _MOST_POINTS)]

    @cached_property
    def jacobians(self) -> Float[np.ndarray, "rows equations fed_back"]:
        """At the points, by the outputs' columns."""
        return jacobians_of(self.model, self.points, sum(map(len, self.lags.outputs)))

    @cached_property
    def fastest_rate(self) -> float:
        return fastest_rate(self.jacobians)

    @property
    def input_hold(self) -> str | None:
        """None in discrete time."""
        return self.hold or next(iter(self.task.holds), None)

    def predict(self, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows equations"]:
        return self.model.predict(X).reshape(len(X), len(self.model.equations))

    def ahead(self, recording: Recording) -> Float[np.ndarray, "samples outputs"]:
        """One step, in NumPy, since the check for outliers asks for hundreds of short windows."""
        depth, predicted = self.lags.depth, recording.y.copy()
        if self.input_hold:
            predicted[1:] = self._integrated(recording, self.input_hold)
        else:
            signals = np.hstack([recording.y, recording.u])
            predicted[depth:] = self.predict(self.lags.regressors(signals, np.arange(depth, len(recording))))
        return predicted

    def _integrated(self, recording: Recording, hold: str) -> Float[np.ndarray, "intervals states"]:
        x, periods, change = recording.y[:-1], np.diff(recording.t)[:, None], input_changes(recording.u, hold)
        count = int(np.clip(np.ceil(periods.max() * self.fastest_rate / _STEP), 1, _MOST_STEPS))
        for step in range(count):
            start, slope = x, 0 * x
            for node, weight in STAGES:
                inputs = recording.u[:-1] + change * (step + node) / count
                slope = self.predict(np.hstack([start + periods / count * node * slope, inputs]))
                x = x + periods / count * weight * slope
        return x


def with_rmse(model: Model, rmse: Float[np.ndarray, " outputs"]) -> Model:
    """A hidden state has none."""
    rmse = np.pad(rmse, (0, len(model.equations) - len(rmse)), constant_values=np.nan)
    return Model(model.equations, model.input_names, model.output_names, rmse=list(rmse))


def one_step_errors(model: Model, rows: Rows) -> Float[np.ndarray, " outputs"]:
    X, targets = rows
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean(np.square(model.predict(X).reshape(targets.shape) - targets), axis=0))
    return np.where(np.isnan(errors), np.inf, errors)
