"""An ODE's inputs between its samples, and the implicit solver for a stiff one."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.signals import as_vectors, require_finite
from srjax.dynamics.simulation import Predictor
from srjax.model.inputs import Numeric, is_traced

_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # tolerances; the second is a share of the largest state
_MOST_EVALUATIONS = 50_000  # in an interval, beyond which the run has blown up


_Signal = Callable[[Any], ArrayLike]  # the user's function of the time


def held_input(u: Numeric, names: Sequence[str], hold: str, samples: int) -> tuple[Any, Any]:
    """Its value at the start of each interval, and its change until the end."""
    require_finite(u, names, "u")
    if u.shape[-2] not in (samples, samples - 1):
        raise ValueError(f"u has {u.shape[-2]} samples and t has {samples}. Give one input for each time.")
    u = u[..., np.minimum(np.arange(samples), u.shape[-2] - 1), :]
    return u[..., :-1, :], input_changes(u, hold)


def sampled_input(
    u: _Signal, names: Sequence[str], times: Numeric, substeps: int
) -> tuple[Numeric, Numeric, Numeric]:
    """In each substep, the line through the function's values at the two Gauss points; and the substeps."""
    xp = jnp if is_traced(times, u(times[0])) else np
    periods = xp.repeat((times[1:] - times[:-1]) / substeps, substeps)
    middles = times[0] + xp.cumsum(periods) - periods / 2
    early, late = (
        xp.stack([as_vectors(u(each), names, "u(t)") for each in middles + side * periods / 12**0.5])
        for side in (-1, 1)
    )
    change = (late - early) * 3**0.5
    return (early + late - change) / 2, change, periods


def on_clock(u: _Signal, own: np.ndarray, times: np.ndarray) -> _Signal:
    """A function of the user's `own` numbers, as one of the model's `times` for the same instants."""
    if np.array_equal(own, times) or times[-1] == times[0]:
        return u
    return lambda time: u(own[0] + (time - times[0]) * (own[-1] - own[0]) / (times[-1] - times[0]))


def with_time(held: Numeric, change: Numeric, first: Numeric, periods: Numeric) -> tuple[Any, Any]:
    """With the time as one more input. `periods` is (runs, steps), and each run starts at `first`."""
    xp = jnp if is_traced(held, periods, first) else np
    starts = first + xp.cumsum(periods, axis=1) - periods
    return xp.concatenate([held, starts[..., None]], -1), xp.concatenate([change, periods[..., None]], -1)


def run_implicitly(
    predictor: Predictor,
    x0: Float[np.ndarray, "runs states"],
    u: Float[np.ndarray, "runs steps inputs"],
    change: Float[np.ndarray, "runs steps inputs"],
    periods: Float[np.ndarray, "runs steps"],
) -> Float[np.ndarray, "runs steps states"]:
    """As `run_continuous`, by SciPy's LSODA. Each interval starts afresh, since the input may jump."""
    states = np.full((*periods.shape, x0.shape[1]), np.nan)
    with np.errstate(all="ignore"):
        for run, x in enumerate(x0):
            for step in range(periods.shape[1]):
                try:
                    x = _interval(predictor, x, u[run, step], change[run, step], periods[run, step])
                except FloatingPointError:
                    break
                states[run, step] = x
    return states


def _interval(
    predictor: Predictor, x: np.ndarray, u: np.ndarray, change: np.ndarray, period: float
) -> np.ndarray:
    if not period:
        return x
    evaluations = count()

    def rate(share: float, x: np.ndarray) -> np.ndarray:
        rates = period * predictor.predict(np.concatenate([x, u + share * change])[None])[0]
        if next(evaluations) > _MOST_EVALUATIONS or not np.isfinite(rates).all():
            raise FloatingPointError
        return rates

    solution = solve_ivp(rate, (0, 1), x, "LSODA", rtol=_RELATIVE, atol=_ABSOLUTE * (np.abs(x).max() or 1))
    if not solution.success:
        raise FloatingPointError
    return np.asarray(solution.y[:, -1])
