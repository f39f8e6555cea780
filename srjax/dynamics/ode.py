"""Continuous-time models: dx/dt = f(x, u)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from srjax.data.units import unix_tick
from srjax.dynamics.identification.outcomes import Outcome
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import Columns, fresh_copy
from srjax.dynamics.recordings.derivatives import jumps
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording, read_recordings, timed_in_seconds
from srjax.dynamics.recordings.signals import (
    as_floats,
    as_series,
    as_vectors,
    join_state_and_input,
    require_count,
    require_cover,
    require_finite,
)
from srjax.dynamics.recordings.times import in_seconds, read_times
from srjax.dynamics.simulation import Predictor, broadcast_runs, finish_runs, run_continuous
from srjax.dynamics.states import StateModel
from srjax.fitting.blas import single_threaded_blas
from srjax.model.export import Argument, Signature
from srjax.model.inputs import is_traced
from srjax.model.model import Model

_RATE = "d({0})/dt"
_SPELLINGS = _RATE, "d{0}/dt", "{0}'"
_TICKS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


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
        hidden_names_, parameters_, runs_, interrupted_: As for `StateSpace`.
        max_step_: The longest Runge-Kutta step that `simulate` takes.
    """

    _kind = "ode"
    # A model of format 1 has its rates in whatever unit its times had, so it must get them as written.
    _unix_in_seconds = False

    def __init__(
        self,
        regressor: Any = None,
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
        x: Any,
        u: Any = None,
        t: Any = None,
        *,
        x_dot: Any = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Self:
        """Fit to measured states (T, n) and inputs (T, m), or to lists of such recordings.

        `t` is the sampling period or the time of each sample. `x_dot` holds measured derivatives; without it
        they are estimated by smoothing splines.
        """
        self._check_settings()
        if self.input_hold not in ("auto", "zero", "linear"):
            raise ValueError(f'input_hold must be "auto", "zero" or "linear", but got {self.input_hold!r}.')
        data = read_recordings(
            x,
            u,
            letter="x",
            output_names=state_names,
            input_names=input_names,
            t=_given(t),
            y_dot=x_dot,
            continuous=True,
        )
        if tick := unix_tick(max(data.recordings, key=len).t):
            warnings.warn(
                f"The times count {_TICKS[tick]} since 1970. The model's rates are per second.",
                stacklevel=2,
            )
        recordings = [each for each in timed_in_seconds(data.recordings) if len(each) > 1]
        if sum(len(each) - 1 for each in recordings) < 3:
            raise ValueError(
                f"Too few samples: a fit needs at least 4 in a row, and got {max(map(len, data.recordings))}."
            )
        names, count = data.output_names + data.input_names, len(data.output_names)
        columns, bases = (
            Columns(names, names, data.output_names, _RATE, True, spellings=_SPELLINGS),
            (None,) * count,
        )
        smooth = bool(data.input_names) and not any(jumps(each.u) for each in recordings)
        holds = (
            (self.input_hold,) if self.input_hold != "auto" else ("linear", "zero") if smooth else ("zero",)
        )
        lags = Lags.of_state_space(count, len(data.input_names))
        regressor = fresh_copy(self.regressor, getattr(self, "regressor_", None))
        task = Task(
            recordings, lags, lambda _: columns, bases, self.horizon, self.validation_fraction, holds=holds
        )
        self._fit_recordings(replace(data, recordings=recordings), regressor, task)
        self.input_hold_, self._unix_in_seconds = self._outcome and self._outcome.hold or holds[0], True
        return self

    def _prepare(self, data: Dataset) -> None:
        self._visited: tuple[float, np.ndarray] | None = None  # the period, and some states with their inputs
        if data.recordings:
            X = np.vstack([np.hstack([each.y, each.u]) for each in data.recordings])
            period = np.median(np.concatenate([np.diff(each.t) for each in data.recordings]))
            self._visited = float(period), X[:: -(-len(X) // 500)]

    def _take(self, predictor: Predictor, outcome: Outcome | None) -> None:
        super()._take(predictor, outcome)
        if outcome and outcome.hold:
            self.input_hold_ = outcome.hold
        if self._visited:
            period, X = self._visited
            if self._observer:
                outputs = len(self.output_names_)
                X = np.insert(X, [outputs] * len(self.hidden_names_), self._observer.mean[outputs:], 1)
            rate = 0.0 if self.model_ is None else _fastest_rate(self.model_, X)
            self.max_step_ = period / float(
                np.clip(np.ceil(period * rate / 0.05), self._observer.substeps if self._observer else 1, 1000)
            )

    def _named(self, model: Model) -> Model:
        return model._giving(self._display_names()[1])

    def rhs(self, t: Any, x: Any, u: Any = None) -> Any:
        """The derivative, in the form that SciPy's ``solve_ivp`` and Diffrax's ``ODETerm`` call.

        u is a value or a function of time. The result is NumPy float64, or a JAX array when traced.
        """
        self._require_fit()
        u = u(t) if callable(u) else u
        if is_traced(x, u):
            return self._predictor(join_state_and_input(x, u, self.state_names_, self.input_names_, jnp))
        return self.predict(x, u)

    def predict(self, x: Any, u: Any = None) -> np.ndarray:
        """The derivative for each row of x and u, in NumPy float64."""
        self._require_fit()
        X = join_state_and_input(x, u, self.state_names_, self.input_names_, np)
        return self._predictor.predict(X.reshape(-1, X.shape[-1])).reshape(*X.shape[:-1], -1)

    def simulate(self, x0: Any, u: Any = None, t: Any = None, *, substeps: int | None = None) -> Any:
        """The states (len(t), n) at the times t, beginning with x0, by fourth-order Runge-Kutta.

        u has a row for each time or each interval, or is a function of time. With an array u, t may be the
        sampling period. `substeps` is the number of steps in each interval; it is needed only if t is traced.
        Batches, the result's type and runs that blow up are as for `StateSpace.simulate`.
        """
        self._require_fit()
        start = self._whole_state(x0)
        if (u is None) == bool(self.input_names_):
            raise ValueError(f"The model has the input(s) {list(self.input_names_)}, and u must match that.")
        inputs = None if u is None or callable(u) else as_series(u, self.input_names_, "u")
        if is_traced(t):
            times, substeps = as_floats(t, "t"), require_count(substeps, "With a traced t, substeps")
        else:
            times = read_times(
                _given(t), inputs.shape[-2] if inputs is not None and np.ndim(t) == 0 else None, "t"
            )
            if self._unix_in_seconds and (tick := unix_tick(times)):
                u, times = _on_clock(u, times[0], tick) if callable(u) else u, in_seconds(times)
        if len(times) == 1:
            return start[..., None, :]
        periods = times[1:] - times[:-1]
        substeps = self._substeps(periods) if substeps is None else require_count(substeps, "substeps")
        stride = 1
        if callable(u):
            held, change, periods = self._sample_input(u, times, substeps)
            stride, substeps = substeps, 1
        else:
            held, change = self._hold_input(
                np.empty((len(times), 0)) if inputs is None else inputs, len(times)
            )
        batch, (start, held, change, periods) = broadcast_runs(
            start[..., None, :], held, change, periods[:, None]
        )
        states = run_continuous(self._predictor, substeps, start[:, 0], held, change, periods[..., 0])
        return finish_runs(start, states[:, stride - 1 :: stride], batch)

    def forecast(self, y_init: Any, u: Any = None, t: Any = None, *, steps: int | None = None) -> np.ndarray:
        """The measured states in a free run that is as long as u and begins with the measurements y_init.

        The run starts from `initial_state`. t is the sampling period, or the time of each sample, those of
        y_init too. With no input and a period, `steps` samples are added.
        """
        given = len(self._window(y_init, "y_init"))
        inputs = None if u is None else as_series(u, self.input_names_, "u")
        if steps is not None and (inputs is not None or np.ndim(t)):
            raise ValueError(
                "Pass steps only with a period and no u: otherwise those give the run its length."
            )
        samples = None if inputs is None else len(inputs)
        if steps is not None:
            samples = given + require_count(steps, "steps", 0)
        times = read_times(_given(t), samples, "t")
        require_cover(len(times), given)
        times = in_seconds(times) if self._unix_in_seconds else times
        start, rest = self.initial_state(y_init, inputs, t=times), slice(given - 1, None)
        return self._after(
            y_init, self.simulate(start, None if inputs is None else inputs[rest], times[rest])
        )

    def _dynamics(self, x: jax.Array, u: jax.Array | None) -> jax.Array:
        return self.rhs(0.0, x, u)

    def _integration(self, recording: Recording) -> tuple[str, int]:
        return self.input_hold_, self._substeps(np.diff(recording.t, prepend=recording.t[0]))

    def _hold_input(self, u: Any, samples: int) -> tuple[Any, Any]:
        require_finite(u, self.input_names_, "u")
        if u.shape[-2] not in (samples, samples - 1):
            raise ValueError(
                f"u has {u.shape[-2]} samples and t has {samples}. Give one input for each time."
            )
        u = u[..., np.minimum(np.arange(samples), u.shape[-2] - 1), :]
        return u[..., :-1, :], input_changes(u, self.input_hold_)

    def _sample_input(self, u: Any, times: Any, substeps: int) -> tuple[Any, Any, Any]:
        """In each substep, the line through the function's values at the two Gauss points."""
        xp = jnp if is_traced(times, u(times[0])) else np
        periods = xp.repeat((times[1:] - times[:-1]) / substeps, substeps)
        middles = times[0] + xp.cumsum(periods) - periods / 2
        early, late = (
            xp.stack(
                [
                    as_vectors(u(each), self.input_names_, "u(t)")
                    for each in middles + side * periods / 12**0.5
                ]
            )
            for side in (-1, 1)
        )
        change = (late - early) * 3**0.5
        return (early + late - change) / 2, change, periods

    def _substeps(self, periods: np.ndarray) -> int:
        return max(1, int(np.ceil(periods.max() / self.max_step_ - 1e-6)))

    def _read(self, y: Any, u: Any, t: Any) -> list[Recording]:
        names = {"output_names": self.output_names_, "input_names": self.input_names_}
        data = read_recordings(y, u, letter="x", fitted=True, t=_given(t), continuous=True, **names)  # type: ignore[arg-type]
        return timed_in_seconds(data.recordings) if self._unix_in_seconds else data.recordings

    def _advance(self, past: np.ndarray, u: np.ndarray, t: np.ndarray) -> np.ndarray:
        periods, change = np.diff(t), input_changes(u, self.input_hold_)
        return run_continuous(
            self._predictor, self._substeps(periods), past[:, 0], u[:, :-1], change, periods
        )

    def _display_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.state_names_ + self.input_names_, tuple(map(_RATE.format, self.state_names_))

    def _signature(self) -> Signature:
        time = "t" + "_" * max(map(len, self._display_names()[0])) if "t" in self._display_names()[0] else "t"
        arguments = (
            Argument("t", (time,), scalar=True),
            Argument("x", self.state_names_),
            Argument("u", self.input_names_),
        )
        return Signature(
            function="rhs", arguments=arguments, result="x_dot", description="The derivative of the state."
        )

    def _details(self) -> dict[str, Any]:
        return super()._details() | {
            "input_hold": self.input_hold_,
            "max_step": self.max_step_,
            "unix_in_seconds": self._unix_in_seconds,
        }


def input_changes(u: np.ndarray, hold: str) -> np.ndarray:
    """How far the input (..., samples, m) moves during each interval between samples."""
    return (u[..., 1:, :] - u[..., :-1, :]) * (hold == "linear")


@single_threaded_blas()
def _fastest_rate(model: Model, X: np.ndarray) -> float:
    """The largest eigenvalue magnitude of the Jacobian on these rows, apart from rare spikes."""
    states = len(model.equations)
    sizes = 1e-6 * (X.std(0) + 1e-3 * np.abs(X).max(0))[:states] + 1e-150
    steps = np.eye(states, X.shape[1]) * sizes[:, None]
    with np.errstate(all="ignore"):
        above, below = (
            model.predict(X[:, None] + each).reshape(-1, states, states) for each in (steps, -steps)
        )
        jacobian = np.nan_to_num((above - below) / (2 * sizes[:, None]), posinf=0, neginf=0)
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobian)).max(axis=1), 0.98))


def _on_clock(u: Callable[[Any], Any], first: float, tick: float) -> Callable[[Any], Any]:
    """A function of the user's own times, as one of the seconds since the first."""
    return lambda seconds: u(first + seconds / tick)


def _given(t: Any) -> Any:
    if t is None:
        raise ValueError("A continuous-time model needs t: the time of each sample, or the sampling period.")
    return t
