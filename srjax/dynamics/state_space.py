"""Discrete-time state-space models: x[k+1] = f(x[k], u[k])."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from srjax.counts import require_steps
from srjax.dynamics.details import Details
from srjax.dynamics.discrete import DiscreteModel
from srjax.dynamics.fitted import Dynamics
from srjax.dynamics.fitting import Sweep
from srjax.dynamics.held_out import Validation, with_validation
from srjax.dynamics.one_step import (
    Columns,
    choose_bases,
    fit_foreign,
    fresh_copy,
    is_symbolic,
    predictor_of,
    with_bases,
)
from srjax.dynamics.recasting.recast import Recast, Transitions
from srjax.dynamics.recasting.stops import are_free
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.reading import read_recordings
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.recordings.signals import (
    as_floats,
    choose_names,
    in_order,
    join_state_and_input,
    like,
    require_distinct,
    require_finite,
)
from srjax.dynamics.recordings.times import read_times
from srjax.dynamics.restoring import Restorer
from srjax.dynamics.states import StateModel
from srjax.dynamics.task import row_task
from srjax.model.inputs import array_module
from srjax.model.model import Model
from srjax.search.spec import Spec
from srjax.timing.clock import Clock, TimesLike


class StateSpace(StateModel, DiscreteModel):
    """``x[k+1] = f(x[k], u[k])``, from measurements of the state, or of a part of it.

    Args:
        regressor: A `SymbolicRegressor` with the search's settings, or any scikit-learn regressor.
        objective: "simulation" chooses and tunes the equations by their free-run error. "one-step" is plain
            regression, which is also what a regressor without equations gets.
        horizon: The length in steps of the free runs in the fit. None: the longest that can be predicted.
        validation_fraction: The share of each recording, at its end, that the search for the form does not
            see. Its findings are then tuned and compared on all the data.
        increments: Whether the regressor fits ``x[k+1] - x[k]``. "auto": where a state moves slowly.
        decimate: Make one step of the model this many samples long.
        hidden: The states that are not measured: a count, their names, or "auto", which chooses the count.

    Attributes:
        model_: The `Model` from states and inputs to the next state; None if the regressor has no equations.
        output_names_, hidden_names_, input_names_: Those of the measured states, the others, and the inputs.
        parameters_: Those of the regressor's template, with their standard errors.
        runs_: A whole fitted model for each of the regressor's `n_runs` seeds.
        diagnoses_: The reasons for doubt that the fit warned of.
        interrupted_: Whether Ctrl-C ended the fit early.
        period_: The sampling period of the data, or None. Data at another rate give a warning.
    """

    _kind = "state-space"
    _letter = "x"
    _title = "state-space"
    _exported_as = "step"

    def __init__(
        self,
        regressor: BaseEstimator | None = None,
        *,
        objective: str = "simulation",
        horizon: int | None = None,
        validation_fraction: float = 0.25,
        increments: bool | str = "auto",
        decimate: int = 1,
        hidden: int | Sequence[str] | str = 0,
    ) -> None:
        self.regressor = regressor
        self.objective = objective
        self.horizon = horizon
        self.validation_fraction = validation_fraction
        self.increments = increments
        self.decimate = decimate
        self.hidden = hidden

    def fit(
        self,
        x: ArrayLike,
        u: ArrayLike | None = None,
        *,
        t: TimesLike | None = None,
        validation: Validation | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Self:
        """Fit to measured states (T, n) and inputs (T, m) or (T - 1, m), or to lists of such recordings.

        `t` is the sampling period or the time of each sample, by default that of the index. It sets
        `period_`, and shows the order of the rows, pauses, and rows that are lost. `validation` is a tuple
        (x, u) or (x, u, t) of other recordings. They choose among the models, and are not fitted.
        """

        def fit(spec: Spec, examines: bool) -> Sweep:
            names: dict[str, Any] = {"output_names": state_names, "input_names": input_names}
            given = self._in_steps(
                read_recordings(x, u, letter="x", t=t, bridges=examines, **names), spec, examines
            )
            given = with_validation(given, validation, t, spec.loss)
            restorer = self._restorer(spec, given, _transitions(given), examines)
            spec, data, lags, columns = _recast(spec, given, restorer.recast)
            task = self._task(spec, data, data.recordings, lags, lambda _: columns, restorer.recast.angles)
            return self._swept(task, restorer)

        return self._fit_and_warn(fit)

    def fit_transitions(
        self,
        x: ArrayLike,
        u: ArrayLike | None,
        x_next: ArrayLike,
        *,
        t: TimesLike | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Self:
        """Fit one step ahead to rows that need not be consecutive.

        u is None if there is no input. `t` is the time that a transition takes, and sets `period_`.
        """
        if np.asarray(t).ndim:
            raise ValueError(
                "Single transitions have no sample times. Give one number for t: their duration."
            )
        clock = Clock.of([t])
        period = None if t is None else float(read_times(t, 2, clock)[1])
        if self.decimate != 1:
            raise ValueError("Single transitions cannot be decimated. Use decimate=1, or fit recordings.")
        if self.hidden not in (0, None, [], ()):
            raise ValueError("Single transitions cannot show hidden states. Use hidden=0, or fit recordings.")
        states = _rows(x, "x")
        inputs = np.empty((len(states), 0)) if u is None else _rows(u, "u")
        names = choose_names(state_names, x, states.shape[1], "x")
        data = Dataset([], names, choose_names(input_names, u, inputs.shape[1], "u"), clock, period)
        same_columns = set(getattr(x_next, "columns", ())) == set(names)
        targets = _rows(in_order(x_next, names, "x_next") if same_columns else like(x_next, x), "x_next")
        if targets.shape != states.shape or len(inputs) != len(states):
            raise ValueError(
                f"x, u and x_next need one row for each transition, and x_next the shape of x, but their "
                f"shapes are {states.shape}, {inputs.shape} and {targets.shape}."
            )
        require_distinct(names + data.input_names)
        for values, labels, what in (
            (states, names, "x"),
            (inputs, data.input_names, "u"),
            (targets, names, "x_next"),
        ):
            require_finite(values, labels, what)

        data = replace(data, recordings=[Recording(states, inputs, np.arange(len(states)))])
        return self._fit_and_warn(partial(self._fit_transitions, data, (states, inputs, targets)))

    def _fit_transitions(self, given: Dataset, rows: Transitions, spec: Spec, examines: bool) -> Sweep:
        """They are independent rows, and get the checks of a plain fit."""
        restorer, regressor = self._restorer(spec, given, rows, examines), fresh_copy(self.regressor)
        recast, (x, u, x_next) = restorer.recast, rows
        spec, _, lags, columns = _recast(spec, replace(given, recordings=[]), recast)
        kept = are_free(recast.stops, x_next)
        now, then = recast.circles.transitions(x, x_next) if recast.circles else (x, x_next)
        X, targets = np.hstack([now, u])[kept], then[kept]
        increments = False if self.increments == "auto" else self.increments
        bases = choose_bases(increments, spec, X, targets, columns, range(now.shape[1]), recast.angles)
        if not is_symbolic(regressor):
            dynamics = restorer.of_predictor(fit_foreign(regressor, X, targets, bases), lags, None)
            return Sweep(dynamics, [dynamics], dynamics.predictor.estimator)
        spec = replace(spec, allowed_variables=columns.expand(spec.allowed_variables)).placed(
            *targets.shape, is_dynamic=False
        )
        regressor._fit_task(row_task(spec, (X, targets), np.ones(len(X)), columns, bases), checks=True)

        def restored(model: Model) -> Dynamics:
            dynamics = restorer.of_predictor(predictor_of(with_bases(model, columns, bases)), lags, None)
            return replace(dynamics, diagnoses=model.diagnoses)

        return Sweep(
            restored(regressor.model_),
            list(map(restored, regressor.runs_)),
            regressor,
            regressor.interrupted_,
        )

    def _restorer(self, spec: Spec, data: Dataset, rows: Transitions, examines: bool) -> Restorer:
        """Where the rows show an angle or a hard limit, the fit is spared that."""
        if not examines or self.hidden not in (0, None, [], ()):
            return Restorer(data)
        return Restorer(data, Recast.of(rows, data.output_names, spec), rows)

    def predict(self, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The next state for each row of x and u, in NumPy float64."""
        self._require_fit()
        X = join_state_and_input(x, u, self.state_names_, self.input_names_, np)
        return self._fitted.predictor.predict(X)

    def step(self, x: ArrayLike, u: ArrayLike | None = None) -> Any:
        """The next state (n,), in the precision of x: NumPy float64 for plain numbers, or else pure JAX."""
        self._require_fit()
        return self._fitted.predictor(
            join_state_and_input(x, u, self.state_names_, self.input_names_, array_module(x, u))
        )

    def simulate(
        self,
        x0: ArrayLike,
        u: ArrayLike | None = None,
        *,
        steps: int | None = None,
        t: TimesLike | None = None,
    ) -> Any:
        """A free run, shaped (len(u) + 1, n), that begins with x0. With no input, pass `steps`.

        x0 may be a batch (runs, n), and u a batch (runs, T, m). The result is NumPy float64, or under `jit`,
        `grad` and `vmap` a JAX array. A run that blows up gives a warning, and NaN from that step on.
        `t` is the period or the times of u, by default those of its index. Where they lack rows, the run goes
        on with the input held. Another rate than `period_` gives a warning.
        """
        self._require_fit()
        start = self._whole_state(x0)
        inputs = self._input_series(u, None if steps is None else require_steps(steps))
        length = inputs.shape[-2]
        if length == 0:
            return start[..., None, :]
        padded = inputs[..., np.minimum(np.arange(length + 1), length - 1), :]
        return self._run(start[..., None, :], padded, self._steps(t, u, length + 1))

    def forecast(
        self,
        y_init: ArrayLike,
        u: ArrayLike | None = None,
        *,
        steps: int | None = None,
        t: TimesLike | None = None,
    ) -> np.ndarray:
        """The measured states in a free run that is as long as u and begins with the measurements y_init.

        The run starts from `initial_state`. With no input, `steps` samples are added. The result is (T,) if
        y_init is a vector of one signal. `t` is as for `simulate`.
        """
        given = len(self._window(y_init, "y_init"))
        inputs = self._covering(u, steps, given)
        samples = self._steps(t, u, len(inputs), y_init)
        times = (
            samples[:given] * (self._fitted.signals.period or 1.0) if samples[given - 1] >= given else None
        )
        start = self.initial_state(
            self._window(y_init, "y_init"), inputs if self.input_names_ else None, t=times
        )
        rest = slice(given - 1, None)
        return self._after(y_init, self._run(start[None], inputs[rest], samples[rest] - samples[given - 1]))

    def _opened(self, dynamics: Dynamics, details: Details) -> tuple[Dynamics, tuple[str, ...]]:
        states = dynamics.model.output_names if dynamics.model else ()
        return self._with_steps(dynamics, details), states + dynamics.signals.input_names

    def _evident_settings(self) -> dict[str, Any]:
        """Those that a file shows."""
        return {"decimate": self._fitted.signals.factor, "hidden": list(self.hidden_names_) or 0}

    def _display_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        signals = self.state_names_ + self.input_names_
        return tuple(f"{name}[k]" for name in signals), tuple(f"{name}[k+1]" for name in self.state_names_)


def _recast(spec: Spec, given: Dataset, recast: Recast) -> tuple[Spec, Dataset, Lags, Columns]:
    data = recast.dataset(given)
    names = data.output_names + data.input_names
    lags = Lags.of_state_space(len(data.output_names), len(data.input_names))
    change, spellings = "{0}[k+1] - {0}[k]", ("{0}[k]", "{0}[k+1]")
    columns = Columns(names, names, data.output_names, change, spellings=spellings)
    return recast.circles.search(spec, columns) if recast.circles else spec, data, lags, columns


def _transitions(data: Dataset) -> Transitions:
    """Those with no missing state."""
    steps = [
        (each, np.flatnonzero((each.present[:-1] & each.present[1:]).all(1))) for each in data.recordings
    ]
    x, u, x_next = map(
        np.vstack, zip(*((each.y[k], each.u[k], each.y[k + 1]) for each, k in steps), strict=True)
    )
    return x, u, x_next


def _rows(values: ArrayLike, what: str) -> np.ndarray:
    array = as_floats(values, what)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(f"{what} has shape {array.shape}. Use (rows,) or (rows, signals).")
    return array[:, None] if array.ndim == 1 else array
