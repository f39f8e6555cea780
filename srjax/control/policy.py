"""The policy that a value function implies: try every action on the model and take the best."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import Reward, Step, range_of
from srjax.control.arithmetic import Arithmetic, NotArithmeticError
from srjax.control.convergence import Convergence
from srjax.control.grid import Grid
from srjax.control.problem import TRANSITIONS_PER_BATCH, ControlProblem, best_row
from srjax.control.storage import Saved, read_policy, write_policy
from srjax.expressions.operators import Operator
from srjax.files import File
from srjax.model.inputs import is_traced
from srjax.model.model import Model

_CHECKED_NODES = 256
_TIES = 0.05  # the share of nodes at which rounding may tip the choice


class Policy:
    """`u = argmax [reward(x, u, f(x, u)) + discount · V(f(x, u))]` over the listed actions.

    Made by `fuzzy_v_iteration` or `symbolic_v_iteration`. Call it with one state or a batch. Plain arrays
    give NumPy arrays; under `jit` and `vmap` it is pure JAX, and gives NaN where it would raise.
    """

    def __init__(
        self,
        problem: ControlProblem,
        values: np.ndarray,
        convergence: Convergence,
        model: Model | None = None,
    ) -> None:
        values.flags.writeable = False
        self.values = values  #: V at the grid's nodes, with one axis for each state.
        self.grid = problem.grid.axes
        self.actions = problem.actions
        self.limits = range_of(self.actions)
        self.convergence = convergence
        self.model_ = model  #: V as an equation, or None if it is a blend of `values`.
        self._problem = problem
        self._choices: np.ndarray | None = None  # at the nodes, if it has no step to try actions on
        self._compiled_choice = jax.jit(self._choose)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.values.shape))
        if self.model_ is not None:
            return f"Policy({len(self.actions)} actions, and a value function of {self.model_.size} nodes)"
        return f"Policy({shape} states, {len(self.actions)} actions: {self.convergence})"

    def __call__(self, x: ArrayLike) -> Any:
        """The action in state `x`, of shape (inputs,)."""
        states = self._states(x)
        with jax.enable_x64(self._problem.x64):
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
        with jax.enable_x64(self._problem.x64):
            self._compiled_choice(np.array([axis[0] for axis in self.grid], self._problem.dtype))

    def value(self, x: ArrayLike) -> Any:
        """The discounted return that the model expects from `x` on."""
        if is_traced(x):
            return self._value(_fresh(self._problem.grid), _fresh(self.values), self._states(x))
        with jax.enable_x64(True):
            return np.array(self._value(self._problem.grid, self.values, self._states(x).copy()))[()]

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
        with jax.enable_x64(self._problem.x64):
            wrapped = np.asarray(self._problem.rounded_grid.wrap(states.astype(self._problem.dtype)))
            rewards = self._problem.rewards(wrapped[:-1], inputs, wrapped[1:])
        return float(np.asarray(rewards) @ self._problem.discount ** np.arange(len(inputs)))

    def save(self, path: File) -> None:
        """Write a JSON file for `Policy.load`. If that is interrupted, an earlier file stays whole."""
        problem = self._problem
        choices = self._at_nodes(np.arange(problem.grid.size)) if self._choices is None else self._choices
        contents = problem.grid, self.actions, problem.discount, self.values, choices, self.convergence
        write_policy(path, Saved(*contents, self.model_, self._functions()))

    def _functions(self) -> tuple[Arithmetic, Arithmetic] | None:
        try:
            return None if self._choices is not None else self._problem.arithmetic()
        except NotArithmeticError as error:
            warnings.warn(
                f"The file cannot hold the step and the reward, since one {error}. To act as this policy "
                "does between the nodes, open it with Policy.load(path, step, reward).",
                RuntimeWarning,
                stacklevel=3,
            )
            return None

    @classmethod
    def load(
        cls,
        path: File,
        step: Step | None = None,
        reward: Reward | None = None,
        *,
        operators: Iterable[str | Operator] = (),
    ) -> "Policy":
        """The policy that `save` wrote. The file holds its step and reward, if they are plain arithmetic.

        If not, pass them again. Without them it is a look-up table, which takes the nearest node's action.
        """
        if (step is None) != (reward is None):
            raise ValueError("Pass both step and reward, or neither")
        saved = read_policy(path, operators)
        functions = saved.step_and_reward() if step is None else (step, reward)
        problem = ControlProblem(functions[0], functions[1], saved.grid, saved.actions, saved.discount)
        policy = cls(problem, saved.values, saved.convergence, saved.model)
        if functions[0] is None:
            policy._choices = saved.choices
            warnings.warn(
                f"{path} holds no step and reward, so between its nodes the policy takes the nearest one's "
                "action, which the reward may forbid there. Open it with Policy.load(path, step, reward).",
                RuntimeWarning,
                stacklevel=2,
            )
        if step is None:
            return policy
        nodes = np.random.default_rng(0).permutation(saved.grid.size)[:_CHECKED_NODES]
        if (share := (policy._at_nodes(nodes) != saved.choices[nodes]).mean()) > _TIES:
            warnings.warn(
                f"With this step and reward, the policy acts otherwise than the saved one at {share:.0%} of "
                "its nodes. Pass those that it was planned with, or plan again.",
                RuntimeWarning,
                stacklevel=2,
            )
        return policy

    def _at_nodes(self, numbers: np.ndarray) -> np.ndarray:
        """The row of the action at these nodes."""
        problem = self._problem
        size = min(len(numbers), max(TRANSITIONS_PER_BATCH // len(self.actions), 1))
        batches = np.resize(numbers, (-(-len(numbers) // size), size))  # of one shape
        with jax.enable_x64(problem.x64):
            rows = [self._compiled_choice(problem.grid.nodes(each).astype(problem.dtype)) for each in batches]
        return np.concatenate(rows)[: len(numbers)]

    def _choose(self, x: jax.Array) -> jax.Array:
        """The row of the best action, or -1 if none is usable."""
        grid = self._problem.rounded_grid
        rows = grid.wrap(x.reshape(-1, x.shape[-1]))
        if self._choices is None:
            return best_row(self._problem.scores(rows, self._value_in_choice)).reshape(x.shape[:-1])
        node, fractions = grid.locate(rows)
        for state, fraction in enumerate(fractions):
            node += (fraction > 0.5).astype(node.dtype) * math.prod(grid.shape[state + 1 :])
        return jnp.asarray(self._choices.astype(np.int32))[node].reshape(x.shape[:-1])

    def _value_in_choice(self, x: jax.Array) -> jax.Array:
        grid = self._problem.rounded_grid
        if self.model_ is not None:
            return self.model_(grid.confine(x))
        # Only differences between values matter, and a large common part would cost float32 its digits.
        return grid.interpolate(_fresh(self.values.ravel() - self.values.max()), grid.locate(x))

    def _value(self, grid: Grid, values: Any, x: Any) -> jax.Array:
        return _blend(grid, values, x) if self.model_ is None else self.model_(grid.confine(x))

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
def _blend(grid: Grid, values: jax.Array, x: jax.Array) -> jax.Array:
    return grid.interpolate(values.ravel(), grid.locate(grid.wrap(x)))
