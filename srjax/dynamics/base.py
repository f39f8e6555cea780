"""What the state-space, NARX and continuous-time models share."""

import copy
from abc import abstractmethod
from collections.abc import Sized
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from srjax.counts import require_count
from srjax.dynamics.fitting import Fitting
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.recordings.signals import join_state_and_input, require_finite
from srjax.dynamics.storage import Storage
from srjax.dynamics.validation import runs
from srjax.dynamics.validation.report import Validation, compare
from srjax.model.definition import Definition
from srjax.model.diagnosis import Diagnosis
from srjax.model.export import Signature, export_model
from srjax.model.front import Front
from srjax.model.model import Model
from srjax.timing.clock import Clock, Instant, TimesLike
from srjax.timing.timeline import LOST

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class DynamicModel(Storage, Fitting):
    @abstractmethod
    def _read(self, y: ArrayLike, u: ArrayLike | None, t: TimesLike | None) -> Dataset:
        """A user's recordings of the fitted model's signals, at the model's own rate."""

    @abstractmethod
    def _display_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """How the model's columns and its left-hand sides are written."""

    @abstractmethod
    def _signature(self) -> Signature:
        """How exported code is called."""

    @abstractmethod
    def _dynamics(self, x: jax.Array, u: jax.Array | None) -> jax.Array:
        """The next state, or the state's derivative."""

    @property
    @abstractmethod
    def state_names_(self) -> tuple[str, ...]: ...

    def _companions(self) -> list[tuple[Definition, Signature]]:
        """The further functions of an export."""
        return []

    @property
    def window_(self) -> int:
        """How many measured samples a free run needs to start from."""
        return self._require_fit().window

    @property
    def time_unit_(self) -> str | None:
        """Such as "s" or "ms", if the times of the fit stated one. Later times are converted to it."""
        return self._require_fit().signals.clock.unit

    @property
    def time_origin_(self) -> Instant | None:
        """The instant from which its time counts, if it was fitted to timestamps."""
        return self._require_fit().signals.clock.origin

    @property
    def _running_clock(self) -> Clock:
        return self._fitted.signals.clock

    @property
    def parameters_(self) -> "pd.DataFrame":
        """A template's parameters by name, with the columns value and standard_error."""
        return self._equations().parameters

    @property
    def diagnoses_(self) -> tuple[Diagnosis, ...]:
        """The reasons for doubt that the fit warned of."""
        return self._require_fit().diagnoses

    @cached_property
    def front_(self) -> Front:
        """The chosen model, and those that no other beats in both size and error, which is their `rmse`."""
        candidates = self._require_fit().candidates
        return Front(self._named(each.model) for each in (candidates().front if candidates else ()))

    @cached_property
    def runs_(self) -> list[Self]:
        """A whole fitted model for each of the regressor's `n_runs` seeds, with its own diagnoses."""
        self._require_fit()
        return [copy.copy(self)._become(each, [each]) for each in self._runs]

    def _displayed(self) -> Model:
        model = self._equations()
        return Model(model.equations, *self._display_names(), accuracy=model._accuracy)

    def __str__(self) -> str:
        return repr(self) if getattr(self, "model_", None) is None else str(self._displayed())

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        if getattr(self, "model_", None) is None:
            return dict(super()._repr_mimebundle_(**kwargs))
        return {"text/plain": str(self), "text/latex": self._displayed()._repr_latex_()}

    def export(self, language: str, *, name: str | None = None, digits: int | None = None) -> str:
        """Source text for the equations. The arguments are those of `Model.export`."""
        options: dict[str, Any] = {"name": name, "digits": digits, "companions": self._companions()}
        return export_model(self._displayed(), language, self._signature(), **options)

    def linearize(self, x: ArrayLike, u: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The matrices A and B at one state and input: the Jacobians of `step`, or of an ODE's `rhs`.

        x is the whole state, as `state_names_` lists it. The point need not be an equilibrium.
        """
        self._require_fit()
        names, count = (*self.state_names_, *self.input_names_), len(self.state_names_)
        point = join_state_and_input(x, u, self.state_names_, self.input_names_, np)
        if point.size != len(names):
            raise ValueError(f"linearize takes one state and one input, but got {point.size // len(names)}.")
        require_finite(point, names, "The point")
        if self._fitted.predictor.function is None:
            raise ValueError(
                f"A {type(self.regressor_).__name__} has no derivatives. Fit with a SymbolicRegressor."
            )
        with jax.enable_x64(True):
            jacobian = jax.jacrev(lambda z: self._dynamics(z[:count], z[count:] if z[count:].size else None))
            A, B = np.split(np.array(jacobian(point.ravel())), [count], 1)
        return A, B

    def validate(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        t: TimesLike | None = None,
        window: int | None = None,
    ) -> Validation:
        """Compare one-step predictions and a free run with recordings, and test the residuals.

        Args:
            y, u: As for `fit`. A `StateSpace` or an `ODE` takes its measured states for y.
            t: As for `fit`. A discrete model warns of another rate than its own.
            window: How many samples at the start of each recording are given and not scored. The
                free run's first state is estimated from them.
        """
        data, given = self._scored_recordings(y, u, t, window)
        dynamics = self._fitted
        depth, outputs = dynamics.lags.depth, len(self.output_names_)
        whole = [replace(each, y=dynamics.states(each, given)) for each in data.recordings]
        measured = [each[given - depth :] for each in whole]
        one_step = [each[:, :outputs] for each in runs.one_step(dynamics.advance, depth, measured)]
        started = [dynamics.started(each, given) for each in whole]
        free_run = [each[depth:, :outputs] for each in runs.free_runs(dynamics.advance, depth, started)]
        scored = [each[given:] for each in data.recordings]
        names = self.output_names_, self.input_names_
        return compare(
            scored, one_step, free_run, *names, timed=data.is_timed, diagnoses=self._fitted.diagnoses
        )

    def score(self, y: ArrayLike, u: ArrayLike | None = None, *, t: TimesLike | None = None) -> float:
        """The free-run fit, averaged over the outputs: 1 is perfect, 0 is the mean's, and -inf blew up."""
        return float(np.mean(self.validate(y, u, t=t).free_run.fit) / 100)

    def predict_ahead(
        self, y: ArrayLike, u: ArrayLike | None = None, *, steps: int = 1, t: TimesLike | None = None
    ) -> np.ndarray:
        """Each sample of one recording, predicted from the outputs measured `steps` samples before it.

        The result has the shape of y. It begins with the measured samples that the model starts from, and
        goes on in free run from those until a prediction can be `steps` long. So it does after each pause.
        """
        self._require_fit()
        if isinstance(y, Sized) and not len(y):
            return np.empty(np.shape(y))
        data, given = self._scored_recordings(y, u, t, None)
        if data.count > 1 or (self._fitted.signals.factor > 1 and len(data.recordings) > 1):
            raise ValueError(
                "predict_ahead takes one recording, with no gap if it is decimated. Call it on each part."
            )
        result = np.full((np.shape(y)[1 if np.ndim(y) == 3 else 0], len(self.output_names_)), np.nan)
        for recording in data.recordings:
            whole = replace(recording, y=self._fitted.states(recording, given))
            predicted = runs.ahead(
                self._fitted.advance, self._fitted.lags.depth, whole, require_count(steps, "steps")
            )
            predicted = predicted[:, : recording.y.shape[1]]
            predicted[:given] = recording.y[:given]
            if self._fitted.signals.factor > 1 or recording.rows is None:
                result = predicted
            else:
                result[recording.rows[recording.rows != LOST]] = predicted[recording.rows != LOST]
        return result[:, 0] if np.ndim(y) == 1 else result

    def plot_front(self) -> "Figure":
        """Free-run error against size for the candidates; training error after a one-step fit."""
        from srjax.dynamics.validation.plots import plot_free_run_front, plot_one_step_fronts

        self._equations()
        if self._fitted.candidates:
            return plot_free_run_front(self._fitted.candidates(), self._fitted.horizon)
        if self.regressor_ is None:
            raise ValueError("A model file does not hold the front. Plot it after fitting, or use pickle.")
        return plot_one_step_fronts(self.regressor_.fronts_, self.output_names_)

    def _scored_recordings(
        self, y: ArrayLike, u: ArrayLike | None, t: TimesLike | None, window: int | None
    ) -> tuple[Dataset, int]:
        self._require_fit()
        asked = 0 if window is None else require_count(window, "window", self._fitted.least_window)
        data, given = self._read(y, u, t), ((asked or self.window_) - 1) // self._fitted.signals.factor + 1
        if self._fitted.noise and not asked:  # A short recording can do with its lags.
            given = max(min(given, max(map(len, data.recordings)) // 2), self._fitted.lags.depth)
        recordings = [each for each in data.recordings if len(each) > given]
        if not recordings:
            raise ValueError(
                f"No recording goes beyond the {window or self.window_} sample(s) that the model starts from."
            )
        return replace(data, recordings=recordings), given
