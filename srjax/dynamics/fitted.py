"""A fitted system and its simulator. `StateSpace`, `NARX` and `ODE` are fronts to it."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from srjax.dynamics.filtering import filtered
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.integration import run_implicitly, with_time
from srjax.dynamics.noise import Noise
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.simulation import Predictor, run_continuous, run_discrete
from srjax.expressions.host import float64_on_host
from srjax.model.diagnosis import Diagnosis
from srjax.model.inputs import Numeric, is_traced
from srjax.model.model import Model

_LONGEST_FILTERED = 200  # steps, at the end of a window


class Point(NamedTuple):
    """A model whose `rmse` is the error that it was judged by, and that over the outputs' spread."""

    model: Model
    error: float


class Candidates(NamedTuple):
    """Those of the search on trajectories. Only the chosen one is finished."""

    front: list[Point]
    chosen: Point
    linear: Point | None


@dataclass(frozen=True, eq=False)
class Dynamics:
    predictor: Predictor
    lags: Lags
    signals: Dataset  # with no recordings: the names, the clock, the period, the turns and the decimation
    observer: KalmanObserver | None = None  # of hidden states
    hold: str | None = None  # of an ODE's inputs; None in discrete time
    max_step: float = np.inf  # of an ODE's integrator
    is_stiff: bool = False
    diagnoses: tuple[Diagnosis, ...] = ()
    horizon: int | None = None  # of the runs that it was tuned on, if any
    candidates: Callable[[], Candidates] | None = None
    noise: Noise | None = None  # of the measurements, where no state is hidden

    @property
    def model(self) -> Model | None:
        return self.predictor.estimator if isinstance(self.predictor.estimator, Model) else None

    @property
    def time(self) -> tuple[str, ...]:
        """Its name, if it is the equations' last column."""
        return tuple(self.model.input_names[len(self.lags.columns) :]) if self.model else ()

    @property
    def window(self) -> int:
        """The measured samples that a free run starts from."""
        steps = max(self.lags.depth, self.noise.window if self.noise else 1)
        return ((self.observer.window if self.observer else steps) - 1) * self.signals.factor + 1

    @property
    def least_window(self) -> int:
        """Those that it can start from, if they are free of noise."""
        return (self.lags.depth - 1) * self.signals.factor + 1

    def start(self, y: Numeric, u: Numeric, t: np.ndarray | None = None) -> Any:
        """The last `depth` of the steps y (runs, steps, n), with the noise filtered out if there are more.

        u and an ODE's t cover the same steps. A value that is missing is NaN.
        """
        depth, substeps = self.lags.depth, None
        if self.noise is None or y.shape[1] == depth:
            return y[:, -depth:]
        kept = slice(-depth - _LONGEST_FILTERED, None)
        y, u = y[:, kept], u[:, kept]
        per_step: tuple[Numeric, ...] = (u,)
        if self.hold and t is not None:
            t = t[:, kept]
            given, periods = (u[:, :-1], input_changes(u, self.hold)), np.diff(t)
            per_step = (*(with_time(*given, t[:, :1], periods) if self.time else given), periods)
            substeps = self.substeps(periods)
        with nullcontext() if is_traced(y, u) else float64_on_host():
            start = filtered(self.predictor, self.lags, substeps, self.noise, y, *per_step)
        start = start if is_traced(start) else np.asarray(start)
        xp = start.__array_namespace__()  # The window may lie outside the equations' domain.
        return xp.where(xp.isfinite(start).all((1, 2), keepdims=True), start, y[:, -depth:])

    def started(self, recording: Recording, given: int) -> Recording:
        """From where a free run begins, `depth` steps before the end of the `given` ones."""
        depth, window = self.lags.depth, recording[:given]
        if self.noise is None:
            return recording[given - depth :]
        y = np.where(window.present | (np.arange(given) < depth)[:, None], window.y, np.nan)
        start = self.start(y[None], window.u[None], window.t[None])[0]
        start = np.where(np.isnan(start), window.y[-depth:], start)
        return replace(recording[given - depth :], y=np.r_[start, recording.y[given:]])

    def advance(self, past: np.ndarray, u: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The states that follow `past` (runs, depth, n). u and t cover the past and those samples."""
        if self.hold is None:
            return run_discrete(self.predictor, self.lags, past, u)
        periods, change = np.diff(t), input_changes(u, self.hold)
        return self.integrate(
            past[:, 0], u[:, :-1], change, t[:, :1], periods, self.substeps(periods), self.is_stiff
        )

    def integrate(
        self,
        x0: Numeric,
        u: Numeric,
        change: Numeric,
        first: Numeric,
        periods: Numeric,
        substeps: int,
        is_implicit: bool,
    ) -> Any:
        """As `run_continuous`, from the time `first`."""
        u, change = with_time(u, change, first, periods) if self.time else (u, change)
        if is_implicit and not is_traced(x0, u, periods):
            return run_implicitly(self.predictor, *map(np.asarray, (x0, u, change, periods)))
        return run_continuous(self.predictor, substeps, x0, u, change, periods)

    def substeps(self, periods: np.ndarray) -> int:
        return max(1, int(np.ceil(periods.max() / self.max_step - 1e-6)))

    def states(self, recording: Recording, known: int | None) -> np.ndarray:
        """What runs start from. An estimate of the first state may use `known` samples."""
        if self.observer is None or self.model is None:
            return recording.y
        substeps = self.substeps(np.diff(recording.t, prepend=recording.t[0]))
        return self.observer.states(self.model, recording, self.hold, substeps, known)
