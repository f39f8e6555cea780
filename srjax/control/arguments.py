"""What users hand to planners and runners, checked: functions, limits, actions and counts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Step = Callable[[jax.Array, jax.Array], Any]
Reward = Callable[[jax.Array, jax.Array, jax.Array], Any]


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def action_table(actions: ArrayLike) -> Float[np.ndarray, "choices inputs"]:
    table = np.array(actions, float)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"actions must have shape (choices, inputs), at least one of each, not {table.shape}"
        )
    if not np.isfinite(table).all():
        raise ValueError("actions holds NaN or infinity: give finite inputs only")
    table.flags.writeable = False
    return table


def range_of(actions: Float[np.ndarray, "choices inputs"]) -> Float[np.ndarray, "inputs 2"]:
    return np.column_stack([actions.min(axis=0), actions.max(axis=0)])


def action_distances(actions: Any, u: Any) -> Any:
    """From each u to each row of `actions`: squared, in shares of each input's range. NumPy or JAX."""
    span = actions.max(axis=0) - actions.min(axis=0)
    return (((u[..., None, :] - actions) / (span + (span == 0))) ** 2).sum(-1)


def nearest_action(actions: Any, u: Any) -> Any:
    return actions[action_distances(actions, u).argmin(-1)]


def input_limits(limits: ArrayLike, *, finite: bool = True) -> Float[np.ndarray, "inputs 2"]:
    try:
        bounds = np.array(limits, float, ndmin=2)
    except (TypeError, ValueError):
        bounds = np.empty(0)
    if (
        bounds.shape[1:] != (2,)
        or not (bounds[:, 0] <= bounds[:, 1]).all()
        or (finite and not np.isfinite(bounds).all())
    ):
        raise ValueError(
            f"limits must be a {'finite ' * finite}(low, high) pair for each input, not {limits!r}"
        )
    return bounds


def magnitudes(name: str, values: ArrayLike, count: int, each: str) -> np.ndarray:
    """`values` as `count` numbers that are zero or positive."""
    array = np.asarray(values, float)
    if array.shape not in ((), (count,)) or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(
            f"{name} must be one number, or one for each {each} ({count}), at least 0, not {values!r}"
        )
    return np.broadcast_to(array, count)
