"""Continuous-time models: dx/dt = f(x, u)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from srjax.counts import MOST_STEPS, require_count, require_steps
from srjax.dynamics.details import Details, positive
from srjax.dynamics.diagnoses.forcing import time_name
from srjax.dynamics.diagnoses.screening import examined
from srjax.dynamics.diagnoses.wrapping import unwrapped
from srjax.dynamics.fitted import Dynamics
from srjax.dynamics.fitting import Sweep
from srjax.dynamics.held_out import Validation, with_validation
from srjax.dynamics.integration import held_input, on_clock, sampled_input
from srjax.dynamics.one_step import Columns
from srjax.dynamics.recordings.derivatives import jumps
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.reading import NEEDS_TIMES, read_recordings
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.recordings.signals import as_floats, as_series, join_state_and_input, require_cover
from srjax.dynamics.recordings.times import forward_timeline, given_times, read_times
from srjax.dynamics.restoring import Restorer
from srjax.dynamics.simulation import broadcast_runs, finish_runs
from srjax.dynamics.states import StateModel
from srjax.dynamics.task import Task
from srjax.fitting.warning import warn
from srjax.model.export import Argument, Signature
from srjax.model.inputs import is_traced
from srjax.model.model import Model
from srjax.search.spec import Spec
from srjax.timing.clock import Clock, TimesLike

_RATE = "d({0})/dt"
_SPELLINGS = _RATE, "d{0}/dt", "{0}'"
_MOST_SAMPLED = 16  # lines that stand for an input function within an interval of the implicit solver
_MOST_STEPS_IN_ALL = 10**10  # of Runge-Kutta in a run, which take minutes


class ODE(StateModel):
    """``dx/dt = f(x, u)``, from samples of the state or a part of it. They may be noisy and unevenly spaced.

    Args:
        regressor: A `SymbolicRegressor` with the search's settings, or any scikit-learn regressor.
        objective: "simulation" chooses and tunes the equations through the integrator. "one-step" is plain
            regression on the derivatives, which is also what a regressor without equations gets.
        horizon, validation_fraction, hidden: As for `StateSpace`.
        input_hold: What the input does between samples: "zero" holds it, "linear" interpolates, and "auto"
            takes the one that fits better.

    Attributes:
        model_: The `Model` from states and inputs to derivatives; None if the regressor has no equations.
        input_hold_: "zero" or "linear".
        hidden_names_, parameters_, runs_, diagnoses_, interrupted_: As for `StateSpace`.
        time_unit_, time_origin_: What its times mean. The rates are per `time_unit_`.
        max_step_: The longest Runge-Kutta step that `simulate` takes.
    """

    _kind = "ode"
    _continuous = True

    def __init__(
        self,
        regressor: BaseEstimator | None = None,
        *,
        objective: str = "simulation",
        horizon: int | None = None,
        validation_fraction: float = 0.25,
        input_hold: str = "auto",
        hidden: int | Sequence[str] | str = 0,
    ) -> None:
        self.regressor = regressor
        self.objective = objective
        self.horizon = horizon
        self.validation_fraction = validation_fraction
        self.input_hold = input_hold
        self.hidden = hidden

    def fit(
        self,
        x: ArrayLike,
        u: ArrayLike | None = None,
        t: TimesLike | None = None,
        *,
        x_dot: ArrayLike | None = None,
        validation: Validation | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Self:
        """Fit to measured states (T, n) and inputs (T, m), or to lists of such recordings.

        `t` is the sampling period or the time of each sample, by default that of the index. `x_dot` holds
        measured derivatives; without it they are estimated by smoothing splines. `validation` is as for
        `StateSpace.fit`.
        """
        if self.input_hold not in ("auto", "zero", "linear"):
            raise ValueError(f'input_hold must be "auto", "zero" or "linear", but got {self.input_hold!r}.')

        def fit(spec: Spec, examines: bool) -> Sweep:
            names: dict[str, Any] = {"output_names": state_names, "input_names": input_names}
            data = read_recordings(
                x, u, letter="x", t=t, y_dot=x_dot, continuous=True, bridges=examines, **names
            )
            return self._fit(spec, data, examines, validation, t)

        return self._fit_and_warn(fit)

    def _fit(
        self, spec: Spec, data: Dataset, examines: bool, validation: Validation | None, t: TimesLike | None
    ) -> Sweep:
        recordings = [each for each in data.recordings if len(each) > 1]
        if sum(len(each) - 1 for each in recordings) < 3:
            raise ValueError(
                f"Too few samples: a fit needs at least 4 in a row, and got {max(map(len, data.recordings))}."
            )
        data = replace(data, recordings=recordings)
        data = examined(data, spec.loss) if examines else data
        data = with_validation(data, validation, t, spec.loss, continuous=True)
        recordings = [each for each in data.recordings if len(each) > 1]
        names, count = data.output_names + data.input_names, len(data.output_names)
        columns = Columns(names, names, data.output_names, _RATE, True, spellings=_SPELLINGS)
        smooth = bool(data.input_names) and not any(jumps(each.u) for each in recordings)
        holds = (
            (self.input_hold,) if self.input_hold != "auto" else ("linear", "zero") if smooth else ("zero",)
        )
        lags = Lags.of_state_space(count, len(data.input_names))
        task = Task(
            spec,
            data,
            recordings,
            lags,
            lambda _: columns,
            (None,) * count,
            self.horizon,
            self.validation_fraction,
            data.validation,
        )
        return self._swept(replace(task, holds=holds), Restorer(replace(data, recordings=recordings)))

    def _become(self, dynamics: Dynamics, runs: Sequence[Dynamics]) -> Self:
        self.input_hold_, self.max_step_ = str(dynamics.hold), dynamics.max_step
        return super()._become(dynamics, runs)

    def _named(self, model: Model) -> Model:
        return model._giving(tuple(map(_RATE.format, model.output_names)))

    def rhs(self, t: TimesLike | None, x: ArrayLike, u: ArrayLike | None = None) -> Any:
        """The derivative, in the form that SciPy's ``solve_ivp`` and Diffrax's ``ODETerm`` call.

        u is a value or a function of time. The result is NumPy float64, or a JAX array when traced.
        """
        self._require_fit()
        u = u(t) if callable(u) else u
        xp = jnp if is_traced(x, u) or (self._fitted.time and is_traced(t)) else np
        return self._fitted.predictor(self._columns(x, u, t, xp))

    def predict(self, x: ArrayLike, u: ArrayLike | None = None, *, t: TimesLike | None = None) -> np.ndarray:
        """The derivative for each row of x and u, in NumPy float64. Only a forced model reads the time t."""
        self._require_fit()
        if self._fitted.time and t is None:
            warn("The model reads the time, which counts as 0. Pass it as t.")
        times = (
            0.0
            if t is None or not self._fitted.time
            else self._fitted.signals.clock.read(t if np.asarray(t).ndim == 1 else np.asarray(t).ravel())
        )
        return self._fitted.predictor.predict(self._columns(x, u, times, np))

    def _columns(self, x: ArrayLike, u: ArrayLike | None, t: TimesLike | None, xp: ModuleType) -> Any:
        X = join_state_and_input(x, u, self.state_names_, self.input_names_, xp)
        if not self._fitted.time:
            return X
        times = as_floats(t, "t")
        if times.size not in (1, X[..., 0].size):
            raise ValueError(
                f"t has {times.size} times for {X[..., 0].size} state(s). Give one, or one for each."
            )
        return xp.concatenate(
            [X, xp.broadcast_to(times.ravel(), X[..., 0].size).reshape(*X.shape[:-1], 1)], -1
        )

    def _times(self, t: TimesLike | None, samples: int | None) -> np.ndarray:
        """Those of a run, which may be any that do not go back."""
        if t is None:
            raise ValueError(NEEDS_TIMES)
        forward_timeline(times := read_times(t, samples, self._running_clock))
        return times

    def simulate(
        self,
        x0: ArrayLike,
        u: ArrayLike | Callable[[Any], ArrayLike] | None = None,
        t: TimesLike | None = None,
        *,
        substeps: int | None = None,
    ) -> Any:
        """The states (len(t), n) at the times t, beginning with x0, by fourth-order Runge-Kutta.

        u has a row for each time or each interval, or is a function of time. With an array u, t may be the
        sampling period, and is by default u's index. `substeps` is the number of steps in each interval; it
        is needed only if t is traced. Batches, the result's type and runs that blow up are as for
        `StateSpace.simulate`.
        """
        self._require_fit()
        start = self._whole_state(x0)
        if (u is None) == bool(self.input_names_):
            raise ValueError(f"The model has the input(s) {list(self.input_names_)}, and u must match that.")
        inputs = None if u is None or callable(u) else as_series(u, self.input_names_, "u")
        if is_traced(t):
            times, substeps = as_floats(t, "t"), require_count(substeps, "With a traced t, substeps")
        else:
            t = given_times(t, u)
            times = self._times(t, inputs.shape[-2] if inputs is not None and np.ndim(t) == 0 else None)
            if callable(u) and np.asarray(t).dtype.kind in "iuf":
                u = on_clock(u, np.ravel(t).astype(float), times)
        if len(times) == 1:
            return start[..., None, :]
        periods = times[1:] - times[:-1]
        is_implicit = self._fitted.is_stiff and substeps is None
        substeps = self._fitted.substeps(periods) if substeps is None else require_count(substeps, "substeps")
        most = MOST_STEPS if callable(u) else _MOST_STEPS_IN_ALL
        if substeps * len(periods) > most and not is_implicit:
            raise ValueError(
                f"The run would take {substeps:,} steps in each of {len(periods):,} intervals, and the "
                f"limit is {most:,} in all. Check the unit of t, and start again after a long pause."
            )
        stride = 1
        if callable(u):
            stride = min(substeps, _MOST_SAMPLED) if is_implicit else substeps
            held, change, periods = sampled_input(u, self.input_names_, times, stride)
        else:
            inputs = np.empty((len(times), 0)) if inputs is None else inputs
            held, change = held_input(inputs, self.input_names_, self.input_hold_, len(times))
        batch, (start, held, change, periods) = broadcast_runs(
            start[..., None, :], held, change, periods[:, None]
        )
        states = self._fitted.integrate(
            start[:, 0], held, change, times[0], periods[..., 0], -(-substeps // stride), is_implicit
        )
        return finish_runs(start, states[:, stride - 1 :: stride], batch)

    def forecast(
        self,
        y_init: ArrayLike,
        u: ArrayLike | None = None,
        t: TimesLike | None = None,
        *,
        steps: int | None = None,
    ) -> np.ndarray:
        """The measured states in a free run that is as long as u and begins with the measurements y_init.

        The run starts from `initial_state`. t is the sampling period, or the time of each sample, those of
        y_init too. With no input and a period, `steps` samples are added.
        """
        given, t = len(self._window(y_init, "y_init")), given_times(t, u)
        inputs = None if u is None else as_series(u, self.input_names_, "u")
        if steps is not None and (inputs is not None or np.ndim(t)):
            raise ValueError(
                "Pass steps only with a period and no u: otherwise those give the run its length."
            )
        samples = None if inputs is None else len(inputs)
        if steps is not None:
            samples = given + require_steps(steps)
        times = self._times(t, samples)
        require_cover(len(times), given)
        start, rest = self.initial_state(y_init, inputs, t=times), slice(given - 1, None)
        return self._after(
            y_init, self.simulate(start, None if inputs is None else inputs[rest], times[rest])
        )

    def _dynamics(self, x: jax.Array, u: jax.Array | None) -> jax.Array:
        return self.rhs(0.0, x, u)

    @property
    def _running_clock(self) -> Clock:
        """Far from the origin intervals lose digits, so it counts only if the equations read the time."""
        return (
            self._fitted.signals.clock
            if self._fitted.time
            else replace(self._fitted.signals.clock, origin=None)
        )

    def _read(self, y: ArrayLike, u: ArrayLike | None, t: TimesLike | None) -> Dataset:
        names: dict[str, Any] = {"output_names": self.output_names_, "input_names": self.input_names_}
        data = read_recordings(y, u, letter="x", t=t, clock=self._running_clock, continuous=True, **names)
        return replace(
            data, recordings=[unwrapped(each, self._fitted.signals.turns) for each in data.recordings]
        )

    def _display_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.state_names_ + self.input_names_ + self._fitted.time, tuple(
            map(_RATE.format, self.state_names_)
        )

    def _signature(self) -> Signature:
        arguments = (
            Argument("t", self._fitted.time or (time_name(self._display_names()[0]),), scalar=True),
            Argument("x", self.state_names_),
            Argument("u", self.input_names_),
        )
        unit = f" Time is in {self._fitted.signals.clock.unit}." if self._fitted.signals.clock.unit else ""
        origin = (
            f" It counts from {self._fitted.signals.clock.origin}."
            if self._fitted.time and self._fitted.signals.clock.origin is not None
            else ""
        )
        return Signature("rhs", arguments, "x_dot", f"The derivative of the state.{unit}{origin}")

    def _details(self) -> Details:
        details = {
            "input_hold": self.input_hold_,
            "max_step": self.max_step_,
            "unix_in_seconds": self._fitted.signals.clock.reads_unix,
        }
        details |= {"time": self._fitted.time[0]} if self._fitted.time else {}
        return super()._details() | details | ({"stiff": True} if self._fitted.is_stiff else {})

    def _opened(self, dynamics: Dynamics, details: Details) -> tuple[Dynamics, tuple[str, ...]]:
        hold, step = details.get("input_hold"), positive(details, "max_step")
        if hold not in ("zero", "linear") or step is None:
            raise ValueError("its input_hold or max_step is missing or not valid.")
        states = dynamics.model.output_names if dynamics.model else ()
        time = (details["time"],) if "time" in details else ()
        dynamics = replace(dynamics, hold=hold, max_step=step, is_stiff=details.get("stiff") is True)
        return dynamics, states + dynamics.signals.input_names + time

    def _evident_settings(self) -> dict[str, Any]:
        """Those that a file shows."""
        return {"input_hold": self.input_hold_, "hidden": list(self.hidden_names_) or 0}
