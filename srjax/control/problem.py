"""A control problem, with the user's model and reward frozen as they are at planning time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import Reward, Step, action_table
from srjax.control.arithmetic import Arithmetic, NotArithmeticError, arithmetic_of, function_of
from srjax.control.grid import Grid
from srjax.control.tracing import traced

Rows = np.ndarray | jax.Array

TRANSITIONS_PER_BATCH = 2**16
_CHECKED = 64  # transitions, on which what is saved must agree with the functions


class ControlProblem:
    """Holds traces of `step` and `reward`, so refitting a model later leaves its policies unchanged.

    Call the methods inside `with jax.enable_x64(problem.x64)`.
    """

    def __init__(
        self,
        step: Step | None,
        reward: Reward | None,
        grid: Grid,
        actions: ArrayLike,
        discount: float,
        *,
        x64: bool = True,
    ) -> None:
        if not 0 <= discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1, not {discount!r}")
        self.grid, self.actions, self.discount = grid, action_table(actions), float(discount)
        self.x64, self.dtype = x64, np.dtype(np.float64 if x64 else np.float32)
        self.rounded_grid = jax.tree.map(lambda axis: axis.astype(self.dtype), grid)
        n_states, n_inputs = len(grid.axes), self.actions.shape[1]
        self._step: Any = _missing
        self._reward: Any = _missing
        if step is None or reward is None:
            return
        with jax.enable_x64(self.x64):
            self._step = traced("step(x, u)", step, (n_states, n_inputs), (n_states,))
            self._reward = traced("reward(x, u, x_next)", reward, (n_states, n_inputs, n_states), ())

    def arithmetic(self) -> tuple[Arithmetic, Arithmetic]:
        """The step and the reward, as a file can hold them."""
        with jax.enable_x64(self.x64):
            step, reward = arithmetic_of(self._step.program), arithmetic_of(self._reward.program)
            random = np.random.default_rng(0)
            x = np.column_stack([random.uniform(axis[0], axis[-1], _CHECKED) for axis in self.grid.axes])
            u = random.choice(self.actions, _CHECKED)
            x_next = self._apply(self._step, x, u)
            for own, written, rows in ((self._step, step, (x, u)), (self._reward, reward, (x, u, x_next))):
                exact = np.ravel(self._apply(own, *rows))
                found = np.ravel(
                    self._apply(function_of(written, sum(each.shape[1] for each in rows)), *rows)
                )
                if not np.allclose(found, exact, equal_nan=True):
                    raise NotArithmeticError("does not come out the same as plain arithmetic")
        return step, reward

    def transitions(self, x: Rows, u: Rows) -> tuple[jax.Array, jax.Array]:
        """The wrapped next states and the rewards, for rows of wrapped states and inputs."""
        x_next = self.rounded_grid.wrap(self._apply(self._step, x, u))
        return x_next, self.rewards(x, u, x_next)

    def rewards(self, x: Rows, u: Rows, x_next: Rows) -> jax.Array:
        return self._apply(self._reward, x, u, x_next)

    def scores(self, x: jax.Array, value: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """The return after each action, (actions, rows), for rows of wrapped states. NaN where there is none.

        `value` takes next states of shape (actions, rows, states).
        """
        count = len(self.actions)
        x_next, rewards = self.transitions(jnp.tile(x, (count, 1)), jnp.repeat(self.actions, len(x), axis=0))
        x_next = x_next.reshape(count, *x.shape)
        scores = rewards.reshape(count, -1) + self.discount * value(x_next)
        return jnp.where(jnp.isfinite(x_next).all(axis=-1), scores, jnp.nan)

    def _apply(self, function: Callable[..., Any], *rows: Rows) -> jax.Array:
        return jax.vmap(function)(*(jnp.asarray(array.astype(self.dtype)) for array in rows))


def best_row(scores: jax.Array) -> jax.Array:
    """Of each column, or -1 if none is finite. argmax cannot compile in float64 inside a float32 program."""
    usable = jnp.isfinite(scores)
    best = usable & (scores >= jnp.where(usable, scores, -jnp.inf).max(axis=0))
    return jnp.where(best, jnp.arange(len(scores), dtype=jnp.int32)[:, None], -1).max(axis=0)


def _missing(*_: Any) -> jax.Array:
    raise ValueError("This policy was loaded without its step and reward: pass them to Policy.load")
