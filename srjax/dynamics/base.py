"""What the state-space, NARX and continuous-time models share."""

import copy
import os
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
from sklearn.exceptions import NotFittedError

from srjax.counts import require_count
from srjax.dynamics.details import Details, decode_signals, encode_clock
from srjax.dynamics.diagnoses.wrapping import Turns
from srjax.dynamics.fitting import Fitting
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.identification.outcomes import Deferred, Outcome, Outcomes
from srjax.dynamics.one_step import predictor_of, with_bases
from srjax.dynamics.pickling import Pickling
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.recordings.signals import join_state_and_input, require_distinct, require_finite
from srjax.dynamics.sensitivity import Extent
from srjax.dynamics.simulation import Predictor
from srjax.dynamics.validation import runs
from srjax.dynamics.validation.report import Validation, compare
from srjax.model.accuracy import Accuracy
from srjax.model.definition import Definition
from srjax.model.diagnosis import Diagnosis, decode_diagnoses, encode_diagnoses
from srjax.model.export import Signature, export_model
from srjax.model.front import Front
from srjax.model.labels import encode_labels
from srjax.model.model import Model
from srjax.model.storage import write_document
from srjax.timing.clock import Clock, Instant
from srjax.timing.timeline import LOST

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class DynamicModel(Pickling, Fitting):
    _kind: ClassVar[str]
    _factor = 1  # samples in one step of the model
    _outcomes: Outcomes | Deferred | None = None
    _observer: KalmanObserver | None = None  # of hidden states
    _turns: Turns = ()
    _clock: Clock

    @abstractmethod
    def _read(self, y: Any, u: Any, t: Any) -> Dataset:
        """A user's recordings of the fitted model's signals, at the model's own rate."""

    @abstractmethod
    def _advance(self, past: np.ndarray, u: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The outputs that follow `past` (runs, depth, n). u and t cover the past and those samples."""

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

    @abstractmethod
    def _accuracy(self, model: Model, extent: Extent) -> Accuracy:
        """How closely its printed form must follow the model, to simulate like it."""

    @abstractmethod
    def _opened(
        self, data: Dataset, details: Details, states: tuple[str, ...]
    ) -> tuple[Lags, tuple[str, ...]]:
        """Take what `_details` wrote for this class. The lags and the columns that follow from it."""

    def _details(self) -> Details:
        """What a model file holds beside the equations."""
        details: Details = {
            "inputs": list(self.input_names_),
            "input_labels": encode_labels(self.input_names_),
        }
        details |= {"output_labels": encode_labels(self.output_names_), **encode_clock(self._clock)}
        details |= {"turns": list(self._turns)} if any(self._turns) else {}
        return details | ({"diagnoses": encode_diagnoses(self._diagnoses)} if self._diagnoses else {})

    def _open_model(self, model: Model, details: Details) -> None:
        self._open(predictor_of(model._diagnosed(())), model.output_names, details)

    def _open(self, predictor: Predictor, states: tuple[str, ...], details: Details) -> None:
        """Become the model of a file or a pickle."""
        observer = self._saved_observer(details, len(states))
        data = decode_signals(details, states[: len(observer.noise) if observer else None])
        require_distinct(states + data.input_names)
        lags, columns = self._opened(data, details, states)
        if isinstance(predictor.estimator, Model) and columns != predictor.estimator.input_names:
            raise ValueError("its equations do not read the signals that it lists.")
        self._adopt(data, None, lags, predictor, observer=observer)
        self._diagnoses = decode_diagnoses(details.get("diagnoses", []))

    def _saved_observer(self, details: Details, states: int) -> KalmanObserver | None:
        if "hidden" in details:
            raise ValueError(f"a {type(self).__name__} model has no hidden states.")
        return None

    def _companions(self) -> list[tuple[Definition, Signature]]:
        """The further functions of an export."""
        return []

    @property
    def _depth(self) -> int:
        return 1

    @property
    def window_(self) -> int:
        """How many measured samples a free run needs to start from."""
        self._require_fit()
        return ((self._observer.window if self._observer else self._depth) - 1) * self._factor + 1

    @property
    def time_unit_(self) -> str | None:
        """Such as "s" or "ms", if the times of the fit stated one. Later times are converted to it."""
        self._require_fit()
        return self._clock.unit

    @property
    def time_origin_(self) -> Instant | None:
        """The instant from which its time counts, if it was fitted to timestamps."""
        self._require_fit()
        return self._clock.origin

    @property
    def _running_clock(self) -> Clock:
        return self._clock

    @property
    def parameters_(self) -> "pd.DataFrame":
        """A template's parameters by name, with the columns value and standard_error."""
        return self._equations().parameters

    @property
    def diagnoses_(self) -> tuple[Diagnosis, ...]:
        """The reasons for doubt that the fit warned of."""
        self._require_fit()
        return self._diagnoses

    @cached_property
    def front_(self) -> Front:
        """The candidates that no other beats in both size and validation error, which is their `rmse`."""
        self._require_fit()
        return Front(self._named(each.model) for each in (self._outcome.front if self._outcome else ()))

    @cached_property
    def runs_(self) -> list[Self]:
        """A whole fitted model for each of the regressor's `n_runs` seeds."""
        self._require_fit()
        models: list[tuple[Model, Outcome | None]] = []
        if self._outcomes is not None:
            models = [(each.model, each) for each in self._outcomes.runs]
        elif self._layout is not None:
            models = [(with_bases(each, *self._layout), None) for each in self.regressor_.runs_]
        twins = [copy.copy(self) for _ in models or [self]]
        for twin, (model, outcome) in zip(twins, models, strict=False):
            twin._outcomes = twin._layout = None
            twin._take(predictor_of(model), outcome)
            if twin.model_ != self.model_:
                twin._diagnoses = tuple(each for each in self._diagnoses if each not in self._of_this_run)
        return twins

    def _adopt(
        self,
        data: Dataset,
        regressor: Any,
        lags: Lags,
        predictor: Predictor,
        outcomes: Outcomes | Deferred | None = None,
        observer: KalmanObserver | None = None,
    ) -> None:
        """`observer` is that of a model from a file, which has no outcomes."""
        self.output_names_, self.input_names_ = data.output_names, data.input_names
        self.regressor_, self._offered_lags, self._outcomes, self._layout = regressor, lags, outcomes, None
        self.interrupted_ = outcomes.interrupted if outcomes else getattr(regressor, "interrupted_", False)
        self._observer, self._turns, self._clock = observer, data.turns, data.clock
        self._extent = Extent.of(data.recordings) if data.recordings and self._is_shown else None
        self._prepare(data)
        self._take(predictor, outcomes.best if outcomes else None)

    def _prepare(self, data: Dataset) -> None:
        """Note what all runs share."""

    def _take(self, predictor: Predictor, outcome: Outcome | None) -> None:
        """Become one run's model."""
        self._predictor, self._outcome = predictor, outcome
        self._lags = outcome.lags if outcome else self._offered_lags
        self._observer = outcome.observer if outcome else self._observer
        self.model_ = self._named(predictor.estimator) if isinstance(predictor.estimator, Model) else None
        self.horizon_ = outcome.horizon if outcome else None
        for name in ("front_", "runs_"):
            self.__dict__.pop(name, None)

    def _named(self, model: Model) -> Model:
        """A model of the fit, as the user gets it."""
        return model._with(_accuracy=self._accuracy(model, self._extent)) if self._extent else model

    def _require_fit(self) -> None:
        if not hasattr(self, "_predictor"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def _equations(self) -> Model:
        self._require_fit()
        if self.model_ is None:
            raise ValueError(
                f"A {type(self.regressor_).__name__} has no equations to save, export or plot. Use pickle to "
                "store this model, or fit with a SymbolicRegressor."
            )
        return self.model_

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

    def linearize(self, x: Any, u: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The matrices A and B at one state and input: the slopes of `step`, or of an ODE's `rhs`.

        x is the whole state, as `state_names_` lists it. The point need not be an equilibrium.
        """
        self._require_fit()
        names, count = (*self.state_names_, *self.input_names_), len(self.state_names_)
        point = join_state_and_input(x, u, self.state_names_, self.input_names_, np)
        if point.size != len(names):
            raise ValueError(f"linearize takes one state and one input, but got {point.size // len(names)}.")
        require_finite(point, names, "The point")
        if self._predictor.function is None:
            raise ValueError(
                f"A {type(self.regressor_).__name__} has no slopes. Fit with a SymbolicRegressor."
            )
        with jax.enable_x64(True):
            slopes = jax.jacrev(lambda z: self._dynamics(z[:count], z[count:] if z[count:].size else None))
            A, B = np.split(np.array(slopes(point.ravel())), [count], 1)
        return A, B

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for ``srjax.load``. If that is interrupted, an earlier file stays whole."""
        write_document(path, *self._document())

    def _document(self) -> tuple[str, Model, Details]:
        return self._kind, self._equations(), self._details()

    def validate(self, y: Any, u: Any = None, *, t: Any = None, window: int | None = None) -> Validation:
        """Compare one-step predictions and a free run with recordings, and test the residuals.

        Args:
            y, u: As for `fit`. A `StateSpace` or an `ODE` takes its measured states for y.
            t: As for `fit`. A discrete model warns of another rate than its own.
            window: How many samples at the start of each recording are given and not scored. Hidden
                states are estimated from them.
        """
        data, given = self._scored_recordings(y, u, t, window)
        depth, outputs = self._depth, len(self.output_names_)
        whole = [replace(each, y=self._states(each, given))[given - depth :] for each in data.recordings]
        one_step = [each[:, :outputs] for each in runs.one_step(self._advance, depth, whole)]
        free_run = [each[depth:, :outputs] for each in runs.free_runs(self._advance, depth, whole)]
        scored = [each[given:] for each in data.recordings]
        names = self.output_names_, self.input_names_
        return compare(scored, one_step, free_run, *names, timed=data.is_timed, diagnoses=self._diagnoses)

    def score(self, y: Any, u: Any = None, *, t: Any = None) -> float:
        """The free-run fit, averaged over the outputs: 1 is perfect, 0 is the mean's, and -inf blew up."""
        return float(np.mean(self.validate(y, u, t=t).free_run.fit) / 100)

    def predict_ahead(self, y: Any, u: Any = None, *, steps: int = 1, t: Any = None) -> np.ndarray:
        """Each sample of one recording, predicted from the outputs measured `steps` samples before it.

        The result has the shape of y. It begins with the measured samples that the model starts from, and
        goes on in free run from those until a prediction can be `steps` long. So it does after each pause.
        """
        self._require_fit()
        if hasattr(y, "__len__") and not len(y):
            return np.empty(np.shape(y))
        data, given = self._scored_recordings(y, u, t, None)
        if data.count > 1 or (self._factor > 1 and len(data.recordings) > 1):
            raise ValueError(
                "predict_ahead takes one recording, with no gap if it is decimated. Call it on each part."
            )
        result = np.full((len(y[0] if np.ndim(y) == 3 else y), len(self.output_names_)), np.nan)
        for recording in data.recordings:
            whole = replace(recording, y=self._states(recording, given))
            predicted = runs.ahead(self._advance, self._depth, whole, require_count(steps, "steps"))
            predicted = predicted[:, : recording.y.shape[1]]
            predicted[:given] = recording.y[:given]
            if self._factor > 1 or recording.rows is None:
                result = predicted
            else:
                result[recording.rows[recording.rows != LOST]] = predicted[recording.rows != LOST]
        return result[:, 0] if np.ndim(y) == 1 else result

    def plot_front(self) -> "Figure":
        """Validation error against size for the candidates; training error after a one-step fit."""
        from srjax.dynamics.validation.plots import plot_free_run_front, plot_one_step_fronts

        self._equations()
        if self._outcome is not None:
            return plot_free_run_front(self._outcome)
        if self.regressor_ is None:
            raise ValueError("A model file does not hold the front. Plot it after fitting, or use pickle.")
        return plot_one_step_fronts(self.regressor_.fronts_, self.output_names_)

    def _scored_recordings(self, y: Any, u: Any, t: Any, window: int | None) -> tuple[Dataset, int]:
        self._require_fit()
        asked = (
            0 if window is None else require_count(window, "window", 1 if self._observer else self.window_)
        )
        given = ((asked or self.window_) - 1) // self._factor + 1
        data = self._read(y, u, t)
        recordings = [each for each in data.recordings if len(each) > given]
        if not recordings:
            raise ValueError(
                f"No recording goes beyond the {window or self.window_} sample(s) that the model starts from."
            )
        return replace(data, recordings=recordings), given

    def _states(self, recording: Recording, known: int | None) -> np.ndarray:
        """What runs start from. An estimate of the first state may use `known` samples."""
        return recording.y
