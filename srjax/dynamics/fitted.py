"""A fitted system and its simulator. `StateSpace`, `NARX` and `ODE` are fronts to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.integration import run_implicitly, with_time
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.simulation import Predictor, run_continuous, run_discrete
from srjax.model.diagnosis import Diagnosis
from srjax.model.inputs import Numeric, is_traced
from srjax.model.model import Model


class Point(NamedTuple):
    """A model whose `rmse` is its validation error, and that error over the outputs' standard deviation."""

    model: Model
    error: float


class Candidates(NamedTuple):
    """Those of the search on trajectories, before the final fit."""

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
        return ((self.observer.window if self.observer else self.lags.depth) - 1) * self.signals.factor + 1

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
