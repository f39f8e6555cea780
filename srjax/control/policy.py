"""The policy that a value function implies: try every action on the model and take the best."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import range_of
from srjax.control.grid import Grid
from srjax.control.problem import Problem
from srjax.expressions.precision import enable_x64
from srjax.model.inputs import is_traced


@dataclasses.dataclass(frozen=True)
class Convergence:
    """How value iteration ended."""

    converged: bool
    iterations: int
    residual: float  #: The largest change of a value in the last iteration.
    error_bound: float  #: No value is further than this from the iteration's fixed point.
    outside_grid: float  #: The share of transitions that end beyond the grid.
    not_finite: float  #: The share of transitions whose next state or reward is NaN or infinite.

    def __str__(self) -> str:
        return (
            f"{'converged' if self.converged else 'did not converge'} in {self.iterations} iterations; "
            f"values within {self.error_bound:.1e} of the fixed point; "
            f"{self.outside_grid:.1%} of transitions leave the grid"
        )


class Policy:
    """`u = argmax [reward(x, u, f(x, u)) + discount · V(f(x, u))]` over the listed actions.

    Made by `fuzzy_v_iteration`. Call it with one state or a batch. Plain arrays give NumPy arrays;
    under `jit` and `vmap` it is pure JAX, and gives NaN where it would raise.
    """

    def __init__(self, problem: Problem, values: np.ndarray, convergence: Convergence) -> None:
        values.flags.writeable = False
        self.values = values  #: V at the grid's nodes, with one axis for each state.
        self.grid = problem.grid.axes
        self.actions = problem.actions
        self.limits = range_of(self.actions)
        self.convergence = convergence
        self._problem = problem
        self._compiled_choice = jax.jit(jnp.vectorize(self._choose, signature="(n)->()"))

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.values.shape))
        return f"Policy({shape} states, {len(self.actions)} actions: {self.convergence})"

    def __call__(self, x: ArrayLike) -> Any:
        """The action in state `x`, of shape (inputs,)."""
        states = self._states(x)
        with enable_x64(self._problem.x64):
            choice = self._compiled_choice(states.astype(self._problem.dtype))
        if is_traced(choice):
            return jnp.where(choice[..., None] < 0, jnp.nan, _fresh(self.actions)[choice])
        choice = np.asarray(choice)
        if (choice < 0).any():
            raise ValueError(
                f"the model or the reward is NaN or infinite for every action in state "
                f"{states[choice < 0][0]}: refit the model with data from there"
            )
        return self.actions[choice].copy()

    def compile(self) -> None:
        """Compile now what the first call would, which takes longer than most sampling periods."""
        with enable_x64(self._problem.x64):
            self._compiled_choice(np.array([axis[0] for axis in self.grid], self._problem.dtype))

    def value(self, x: ArrayLike) -> Any:
        """The discounted return that the model expects from `x` on."""
        if is_traced(x):
            return _value(*_fresh((self._problem.grid, self.values)), self._states(x))
        with enable_x64(True):
            return np.array(_value(self._problem.grid, self.values, self._states(x).copy()))[()]

    def discounted_return(self, x: ArrayLike, u: ArrayLike) -> float:
        """The discounted sum of rewards along a run of T inputs and T + 1 states."""
        states, inputs = self._states(x), np.asarray(u, float)
        if inputs.ndim == 1:
            inputs = inputs[:, None]
        if states.ndim != 2 or inputs.shape != (len(states) - 1, self.actions.shape[1]):
            raise ValueError(
                f"x must have shape (T + 1, {len(self.grid)}) and u (T, {self.actions.shape[1]}), "
                f"not {states.shape} and {np.shape(u)}"
            )
        with enable_x64(self._problem.x64):
            wrapped = np.asarray(self._problem.rounded_grid.wrap(states.astype(self._problem.dtype)))
            rewards = self._problem.rewards(wrapped[:-1], inputs, wrapped[1:])
        return float(np.asarray(rewards) @ self._problem.discount ** np.arange(len(inputs)))

    def _choose(self, x: jax.Array) -> jax.Array:
        """The row of the best action, or -1 if none is usable."""
        problem, grid = self._problem, self._problem.rounded_grid
        x_next, rewards = problem.transitions(jnp.tile(grid.wrap(x), (len(self.actions), 1)), self.actions)
        # Only differences between values matter, and a large common part would cost float32 its digits.
        values = _fresh(self.values.ravel() - self.values.max())
        scores = rewards + problem.discount * grid.interpolate(values, grid.locate(x_next))
        usable = jnp.isfinite(rewards) & jnp.isfinite(x_next).all(axis=-1)
        # Not argmax, which cannot be compiled in float64 inside a caller's float32 program.
        best = usable & (scores >= jnp.where(usable, scores, -jnp.inf).max())
        return jnp.where(best, jnp.arange(len(best), dtype=jnp.int32), -1).max()

    def _states(self, x: Any) -> Any:
        states = jnp.asarray(x, float) if is_traced(x) else np.asarray(x, float)
        if states.shape[-1:] != (len(self.grid),):
            raise ValueError(
                f"a state has {len(self.grid)} values, as the grid has axes, not shape {states.shape}"
            )
        if isinstance(states, np.ndarray) and not np.isfinite(states).all():
            raise ValueError(f"the state holds NaN or infinity: {states}")
        return states


def _fresh(arrays: Any) -> Any:
    """Copies in the current precision, because JAX remembers the one in which it first traced an array."""
    return jax.tree.map(lambda array: jnp.asarray(array.astype(jax.dtypes.canonicalize_dtype(float))), arrays)


@jax.jit
def _value(grid: Grid, values: jax.Array, x: jax.Array) -> jax.Array:
    return grid.interpolate(values.ravel(), grid.locate(grid.wrap(x)))
