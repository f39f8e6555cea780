"""A control problem, with the user's model and reward frozen as they are at planning time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from numpy.typing import ArrayLike

from srjax.control.grid import Grid
from srjax.expressions.precision import enable_x64

Rows = np.ndarray | jax.Array
Step = Callable[[jax.Array, jax.Array], Any]
Reward = Callable[[jax.Array, jax.Array, jax.Array], Any]

# With cells narrower than this share of a state's size, float32 cannot place a state to 1/1000 of a cell.
_FLOAT32_CELL = 1e-4


class Problem:
    """Holds traces of `step` and `reward`, so refitting a model later leaves its policies unchanged.

    They are traced in the caller's precision unless the grid needs float64. Always asking for float64
    would break users' code: JAX (0.10 to 0.12) fails when one NumPy constant is traced in both precisions.
    Call the methods inside `with enable_x64(problem.x64)`.
    """

    def __init__(self, step: Step, reward: Reward, grid: Grid, actions: ArrayLike, discount: float) -> None:
        if not 0 <= discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1, not {discount!r}")
        self.grid, self.actions, self.discount = grid, _check_actions(actions), float(discount)
        self.x64 = is_x64() or any(
            (np.diff(axis) < _FLOAT32_CELL * np.abs(axis[1:])).any() for axis in grid.axes
        )
        self.dtype = np.dtype(np.float64 if self.x64 else np.float32)
        self.rounded_grid = jax.tree.map(lambda axis: axis.astype(self.dtype), grid)
        n_states, n_inputs = len(grid.axes), self.actions.shape[1]
        with enable_x64(self.x64):
            self._step = _trace("step(x, u)", step, (n_states, n_inputs), (n_states,))
            self._reward = _trace("reward(x, u, x_next)", reward, (n_states, n_inputs, n_states), ())

    def transitions(self, x: Rows, u: Rows) -> tuple[jax.Array, jax.Array]:
        """The wrapped next states and the rewards, for rows of wrapped states and inputs."""
        x_next = self.rounded_grid.wrap(self._apply(self._step, x, u))
        return x_next, self.rewards(x, u, x_next)

    def rewards(self, x: Rows, u: Rows, x_next: Rows) -> jax.Array:
        return self._apply(self._reward, x, u, x_next)

    def _apply(self, function: Callable[..., Any], *rows: Rows) -> jax.Array:
        return jax.vmap(function)(*(jnp.asarray(array.astype(self.dtype)) for array in rows))[0]


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _trace(
    name: str, function: Callable[..., Any], sizes: tuple[int, ...], shape: tuple[int, ...]
) -> Callable[..., Any]:
    def checked(*arguments: jax.Array) -> jax.Array:
        result = jnp.asarray(function(*arguments), float)
        if result.size != np.prod(shape):
            wanted = f"one value for each of the grid's {shape[0]} axes" if shape else "one number"
            raise ValueError(f"it returned shape {result.shape} instead of {wanted}")
        return result.reshape(shape)

    dtype = jax.dtypes.canonicalize_dtype(float)
    try:
        return jaxpr_as_fun(
            jax.make_jaxpr(checked)(*(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
        )
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must be a JAX function: use jax.numpy for numpy and math, jnp.where for if, and a "
            f"model's .step for its .predict ({type(error).__name__})"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} failed on x of shape ({sizes[0]},), from grid, and u of shape ({sizes[1]},), from "
            f"actions: {error}"
        ) from error


def _check_actions(actions: ArrayLike) -> np.ndarray:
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
