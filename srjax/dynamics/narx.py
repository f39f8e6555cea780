"""Input-output models: y[k] = g(y[k-1], ..., u[k-1], ...)."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from srjax.counts import require_count
from srjax.dynamics.details import Details, decode_lags
from srjax.dynamics.diagnoses.wrapping import unwrapped_window
from srjax.dynamics.discrete import DiscreteModel
from srjax.dynamics.fitted import Dynamics
from srjax.dynamics.fitting import Sweep
from srjax.dynamics.held_out import Validation, with_validation
from srjax.dynamics.linear.dead_times import revised_onsets
from srjax.dynamics.one_step import Columns
from srjax.dynamics.recordings.delays import chosen_onsets
from srjax.dynamics.recordings.given_lags import mentions_zero, names_lags, read_lags
from srjax.dynamics.recordings.lags import LONGEST_WINDOW, Lags, PerSignal
from srjax.dynamics.recordings.orders import LONGEST_LINEAR, choose_lags
from srjax.dynamics.recordings.paths import Paths
from srjax.dynamics.recordings.reading import read_recordings
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.recordings.signals import as_floats, as_series, join_state_and_input, require_finite
from srjax.dynamics.restoring import Restorer
from srjax.dynamics.templates.lags import lags_of_template, written_lags
from srjax.model.inputs import array_module
from srjax.search.spec import Spec
from srjax.timing.clock import TimesLike


class NARX(DiscreteModel):
    """``y[k] = g(y[k-1], ..., y[k-ny], u[k-delay], ..., u[k-delay-nu+1])``, from inputs and outputs alone.

    Args:
        ny: The number of past outputs, or the lags themselves, as in ``[1, 2, 12]``. For several outputs,
            also one list for each, or a dict by name. None: chosen from the data, up to 20.
        nu: The same for the inputs. A number counts from `delay`; lags in a list stand as they are.
        regressor: A `SymbolicRegressor` with the search's settings, or any scikit-learn regressor.
        delay: The shortest lag of the inputs, or one for each. With 0, u[k] acts on y[k]. "auto" finds
            each dead time and direct feedthrough where `nu` is None, and is otherwise 1.
        objective, horizon, validation_fraction, increments, decimate: As for `StateSpace`.

    Attributes:
        model_: The `Model` from lagged signals to outputs; None if the regressor has no equations.
        output_lags_, input_lags_: The lags of each signal.
        window_: How many measured samples give a good start. Without noise, the longest lag is enough.
        period_, runs_, diagnoses_, interrupted_: As for `StateSpace`.
    """

    _kind = "narx"
    _letter = "y"
    _title = "NARX"
    _exported_as = "predict"
    _fellow_lags: tuple[Lags, ...] = ()  # of other models, with which this one shares its state

    def __init__(
        self,
        ny: Any = None,
        nu: Any = None,
        regressor: BaseEstimator | None = None,
        *,
        delay: int | Sequence[int] | str = "auto",
        objective: str = "simulation",
        horizon: int | None = None,
        validation_fraction: float = 0.25,
        increments: bool | str = "auto",
        decimate: int = 1,
    ) -> None:
        self.ny = ny
        self.nu = nu
        self.regressor = regressor
        self.delay = delay
        self.objective = objective
        self.horizon = horizon
        self.validation_fraction = validation_fraction
        self.increments = increments
        self.decimate = decimate

    def fit(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        t: TimesLike | None = None,
        validation: Validation | None = None,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Self:
        """Fit to outputs and inputs, each (T,) or (T, signals), or to lists of such recordings.

        `t` and `validation` are as for `StateSpace.fit`.
        """
        template = getattr(self.regressor, "template", None)
        names: dict[str, Any] = {"output_names": output_names, "input_names": input_names}
        is_direct = (
            mentions_zero(self.delay)
            or (self.nu is None and 0 in written_lags(template))
            or (not np.isscalar(self.nu) and mentions_zero(self.nu))
        )

        def fit(spec: Spec, examines: bool) -> Sweep:
            data = read_recordings(
                y,
                u,
                letter="y",
                needs_last_input=is_direct,
                t=t,
                bridges=examines,
                number_single=False,
                **names,
            )
            data = with_validation(self._in_steps(data, spec, examines), validation, t, spec.loss)
            chooses = examines and self.nu is None and self._is_auto and not names_lags(self.regressor)
            if chooses:
                onsets = chosen_onsets(data)
                data = replace(
                    data, onsets=onsets if data.fed_back else revised_onsets(data.recordings, onsets)
                )
            return self._fit_lags(spec, data)

        return self._fit_and_warn(fit)

    @property
    def _is_auto(self) -> bool:
        if isinstance(self.delay, str) and self.delay != "auto":
            raise ValueError(
                f'delay must be "auto", a whole number or one for each input, but got {self.delay!r}.'
            )
        return isinstance(self.delay, str)

    def _fit_lags(self, spec: Spec, data: Dataset) -> Sweep:
        delay: Any = 1 if self._is_auto else self.delay
        delays = [delay] * len(data.input_names) if np.ndim(delay) == 0 else list(delay)
        if len(delays) != len(data.input_names):
            raise ValueError(f"delay has {len(delays)} entries for {len(data.input_names)} input(s).")
        starts = [require_count(delay, "delay", 0, LONGEST_WINDOW) for delay in delays]
        outputs = read_lags(self.ny, "ny", data.output_names, [1] * len(data.output_names), 1)
        inputs = read_lags(self.nu, "nu", data.input_names, starts, 0) if starts else ()
        signals, paths = data.output_names + data.input_names, data.onsets and Paths(data.onsets)
        recordings = paths.shifted(data.recordings) if paths else data.recordings
        spans = paths.spans if paths else [range(start, start + LONGEST_LINEAR) for start in starts]

        def columns(lags: Lags) -> Columns:
            lags = paths.delayed(lags) if paths else lags
            sampled, change = tuple(signals[signal] for signal, _ in lags.columns), "{0}[k] - {0}[k-1]"
            return Columns(lags.names(signals), sampled, data.output_names, change, spellings=("{0}[k]",))

        if spec.template is not None and not paths:
            lags = lags_of_template(spec, data, outputs, inputs, spans, columns)
        elif outputs is None or inputs is None:
            lags = choose_lags(recordings, outputs, inputs, spans)
        else:
            lags = Lags(outputs, inputs)
        if not lags.columns:
            raise ValueError("ny and nu leave the model nothing to read. Make one of them at least 1.")
        widest = Lags.of_orders(
            LONGEST_LINEAR, LONGEST_LINEAR, len(data.output_names), spans, outputs, inputs
        )
        task = replace(self._task(spec, data, recordings, lags, columns), widest=widest)
        task = replace(task, validation=paths.shifted(data.validation)) if paths else task
        return self._swept(task, Restorer(data, chosen_lags=(outputs is None, inputs is None)))

    @property
    def output_lags_(self) -> PerSignal:
        self._require_fit()
        return self._fitted.lags.outputs

    @property
    def input_lags_(self) -> PerSignal:
        self._require_fit()
        return self._fitted.lags.inputs

    def predict(self, y: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """Each sample of y predicted from the measurements before it. The first `window_` are y's own."""
        return self.predict_ahead(y, u)

    def simulate(
        self,
        y_init: ArrayLike,
        u: ArrayLike | None = None,
        *,
        steps: int | None = None,
        t: TimesLike | None = None,
    ) -> Any:
        """A free run that is as long as u and begins with y_init. With no input, `steps` samples are added.

        u starts at the same instant as y_init. Samples beyond the longest lag filter the noise out of the
        start. The result is (T,) if y_init is a vector, else (T, outputs).
        Batches have a leading axis: y_init (runs, samples, outputs), u (runs, T, inputs). The result is NumPy
        float64, or under `jit`, `grad` and `vmap` a JAX array. From where a run blows up it is NaN.
        `t` is as for `StateSpace.simulate`.
        """
        start = self._past_outputs(y_init, "y_init")
        inputs = self._covering(u, steps, start.shape[-2])
        run = self._run(start, inputs, self._steps(t, u, inputs.shape[-2], y_init))
        return run[..., 0] if len(self.output_names_) == 1 and as_floats(y_init, "y_init").ndim < 2 else run

    def forecast(
        self,
        y_init: ArrayLike,
        u: ArrayLike | None = None,
        *,
        steps: int | None = None,
        t: TimesLike | None = None,
    ) -> Any:
        """The same as `simulate`, under the name that `StateSpace` and `ODE` have for it."""
        return self.simulate(y_init, u, steps=steps, t=t)

    def _past_outputs(self, y: ArrayLike, what: str) -> Any:
        window = self._require_fit().least_window
        past = as_series(y, self.output_names_, what)
        if past.shape[-2] < window:
            raise ValueError(
                f"{what} has {past.shape[-2]} sample(s), but the longest lag needs at least {window}. "
                f"Pass the first {self.window_} measured outputs."
            )
        require_finite(past, self.output_names_, what)
        return unwrapped_window(past, self._fitted.signals.turns)

    @property
    def _state(self) -> list[tuple[int, int]]:
        """The signal and lag of each entry of the state, counted from the sample that `step` predicts."""
        columns = [column for lags in (self._fitted.lags, *self._fellow_lags) for column in lags.columns]
        outputs = len(self.output_names_)
        entries = []
        for signal in range(outputs + len(self.input_names_)):
            longest = max([int(signal < outputs), *(lag for each, lag in columns if each == signal)])
            first = 1 if signal < outputs else self._newest_input + 1
            entries += [(signal, lag) for lag in range(first, longest + 1)]
        return entries

    @property
    def _newest_input(self) -> int:
        return (
            0
            if any(0 in lags for each in (self._fitted.lags, *self._fellow_lags) for lags in each.inputs)
            else 1
        )

    def _sharing_state_with(self, others: Sequence["NARX"]) -> Self:
        """The same model, with a state that also holds all that the `others` read."""
        twin = copy.copy(self)
        twin._fellow_lags = tuple(each._fitted.lags for each in others)
        return twin

    @property
    def state_names_(self) -> tuple[str, ...]:
        """The entries of the state that `step` advances: y[k], y[k-1], ..., then the earlier inputs."""
        self._require_fit()
        signals = self.output_names_ + self.input_names_
        return tuple(f"{signals[signal]}[k{1 - lag or ''}]" for signal, lag in self._state)

    def initial_state(self, y: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The state for `step` at the last sample of y. u starts at the same instant as y."""
        self._past_outputs(y, "y")
        last = self._read(y, u, None).recordings[-1]
        last = self._fitted.started(last, len(last))
        signals = np.hstack([last.y, last.u])
        return np.array([signals[-min(lag, len(last)), signal] for signal, lag in self._state])

    def step(self, state: ArrayLike, u: ArrayLike | None = None) -> Any:
        """The model as a state-space step. `state_names_` lists the entries of the state.

        u is u[k]. If the model has a delay of zero, it is u[k+1]. The precision is as for `StateSpace.step`.
        """
        xp = array_module(state, u)
        known = join_state_and_input(state, u, self.state_names_, self.input_names_, xp)
        y = self._fitted.predictor(known[..., self._places(self._fitted.lags.columns)])
        return xp.concatenate([known, y], axis=-1)[..., self._shift]

    def _places(self, wanted: Sequence[tuple[int, int]]) -> np.ndarray:
        """Where these signals and lags are, in the state followed by the input and the next outputs."""
        count = len(self.output_names_)
        inputs = [(count + index, self._newest_input) for index in range(len(self.input_names_))]
        entries = self._state + inputs + [(output, 0) for output in range(count)]
        return np.array([entries.index(each) for each in wanted])

    @property
    def _shift(self) -> np.ndarray:
        """The places of the next state's entries."""
        return self._places([(signal, lag - 1) for signal, lag in self._state])

    def _display_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        names = self._fitted.lags.names(self.output_names_ + self.input_names_)
        return names, tuple(f"{name}[k]" for name in self.output_names_)

    def _details(self) -> Details:
        outputs, inputs = (
            [list(lags) for lags in each] for each in (self._fitted.lags.outputs, self._fitted.lags.inputs)
        )
        return super()._details() | {"output_lags": outputs, "input_lags": inputs}

    def _opened(self, dynamics: Dynamics, details: Details) -> tuple[Dynamics, tuple[str, ...]]:
        outputs, inputs = dynamics.signals.output_names, dynamics.signals.input_names
        lags = Lags(
            decode_lags(details, "output_lags", len(outputs), 1),
            decode_lags(details, "input_lags", len(inputs), 0),
        )
        return self._with_steps(replace(dynamics, lags=lags), details), lags.names(outputs + inputs)

    def _evident_settings(self) -> dict[str, Any]:
        """Those that a file shows."""
        return {
            "ny": self._fitted.lags.outputs,
            "nu": self._fitted.lags.inputs or None,
            "decimate": self._fitted.signals.factor,
        }
