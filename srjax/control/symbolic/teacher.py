"""The table that an equation learns from: where it goes, and what it says there."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from srjax.control.policy import Policy
from srjax.control.problem import best_row

States = Float[np.ndarray, "rows states"]
Controller = Callable[[Float[Array, "lanes states"]], Float[Array, "lanes inputs"]]

LANES = 512  # closed loops in one batch
_LAST_WEIGHT, _RUN_STEPS = 0.05, (10, 200)  # a run ends where the discount has fallen so far, within these
_STILL = 0.01  # cells in a step
_JITTER = 0.02  # cells, so that nothing is tuned to one start's rounding
_ENOUGH = 0.05  # of the runs stay on the grid, or else it is just a window on a plant that drifts
_MOST_NODES, _ROWS = 20_000, 1024


class Mix(NamedTuple):
    """Shares of the rows. The rest are on the table's ways from anywhere."""

    from_usual: float  # on its ways from the usual starts
    anywhere: float
    spread: float  # cells by which rows lie off those ways


class Runs(NamedTuple):
    """In JAX or in NumPy."""

    states: Float[Any, "steps lanes states"]
    returns: Float[Any, " lanes"]
    chatter: Float[Any, " lanes"]  # the mean change of the inputs late in a run, in ranges
    is_sound: Bool[Any, " lanes"]  # whether it took no forbidden step


class Teacher:
    """Call it inside `with enable_x64(table._problem.x64)`."""

    def __init__(self, table: Policy, starts: ArrayLike | None, random: np.random.Generator) -> None:
        self.table, self.problem, self.random = table, table._problem, random
        grid, discount = self.problem.grid, self.problem.discount
        self.steps = int(np.clip(math.log(_LAST_WEIGHT) / math.log(max(discount, 1e-9)), *_RUN_STEPS))
        self.cell = np.array([np.median(np.diff(axis)) for axis in grid.axes])
        numbers = random.permutation(grid.size)[:_MOST_NODES]
        self.worst = float(table.values.min() - np.ptp(table.values))
        self._run_table = jax.jit(lambda x: self.run(self.greedy(table._value_in_choice), x))
        self._scores = jax.jit(lambda x: self.problem.scores(x, table._value_in_choice))
        # No equation is judged where the table itself runs into a forbidden state, or off its grid.
        self._nodes = grid.nodes(numbers)
        runs = self.own_runs(self._nodes[np.resize(np.arange(len(numbers)), LANES)])
        if not runs.is_sound.any():
            raise ValueError(
                "The table meets a forbidden or NaN step from every state: check step and reward"
            )
        stays = (np.abs(self.near(runs.states, 0) - runs.states) < self.cell).all((0, 2))
        judged = runs.is_sound & stays if (runs.is_sound & stays).mean() > _ENOUGH else runs.is_sound
        self._from_anywhere = runs.states[:, judged]
        self.value_range = float(np.ptp(np.quantile(runs.returns[judged], [0.05, 0.95]))) or 1.0
        self._usual = self._at_rest() if starts is None else table._states(starts).reshape(-1, len(grid.axes))
        if not len(self._usual):
            raise ValueError("starts is empty: give at least one state, or None")
        runs = self.own_runs(self.usual(LANES))
        self._from_usual = runs.states[:, runs.is_sound] if runs.is_sound.any() else self._from_anywhere

    def own_runs(self, x: States) -> Runs:
        return Runs(*map(np.asarray, self._run_table(x.astype(self.problem.dtype))))

    def usual(self, count: int) -> States:
        """Where the plant is likely to start, some of them exactly and some nearly."""
        x = self._usual[np.resize(self.random.permutation(len(self._usual)), count)]
        return self.near(x, _JITTER * (self.random.random((count, 1)) < 0.5))

    def anywhere(self, count: int) -> States:
        return self.near(self.random.choice(self._from_anywhere[0], count), 0.3)

    def rows(self, mix: Mix) -> States:
        """To fit an equation on."""
        from_usual, anywhere = int(mix.from_usual * _ROWS), int(mix.anywhere * _ROWS)
        ways = (
            self._on_the_way(self._from_usual, from_usual),
            self._on_the_way(self._from_anywhere, _ROWS - from_usual - anywhere),
        )
        return np.vstack([self.near(np.vstack(ways), mix.spread), self.anywhere(anywhere)])

    def scores(self, x: States) -> Float[np.ndarray, "rows actions"]:
        """The table's return after each action, and -inf where that is not usable."""
        scores = np.asarray(self._scores(x.astype(self.problem.dtype)), float).T
        return np.where(np.isfinite(scores), scores, -np.inf)

    def _on_the_way(self, runs: Float[np.ndarray, "steps runs states"], count: int) -> States:
        """Early states are likelier, as the discount weighs them."""
        weights = max(self.problem.discount, 0.5) ** np.arange(self.steps)
        times = self.random.choice(self.steps, count, p=weights / weights.sum())
        return runs[times, self.random.integers(runs.shape[1], size=count)]

    def starts(self, count: int) -> States:
        """Half are usual starts. The rest test that a law works everywhere, and that it keeps the goal."""
        ends = self.random.choice(self._from_usual[-1], count // 8)
        return np.vstack(
            [
                self.random.choice(self._from_usual[0], count // 2),
                self.near(ends, 0.3),
                self.anywhere(count - count // 2 - len(ends)),
            ]
        )

    def near(self, x: States, cells: float | np.ndarray) -> States:
        moved = x + cells * self.cell * self.random.standard_normal(x.shape)
        return np.asarray(self.problem.rounded_grid.confine(moved.astype(self.problem.dtype)), float)

    def greedy(self, value: Callable[[Array], Array]) -> Controller:
        """The controller that a value function implies. It gives NaN where no action is usable."""
        actions = np.vstack([self.problem.actions, np.nan * self.problem.actions[:1]])
        return lambda x: jnp.asarray(actions, x.dtype)[best_row(self.problem.scores(x, value))]

    def run(self, controller: Controller, x: Float[Array, "lanes states"]) -> Runs:
        """The table vouches for what follows the last step. A forbidden one ends a run at the worst value."""
        problem = self.problem

        def advance(carry: Any, weight: Array) -> tuple[Any, tuple[Array, Array]]:
            x, total, was_sound = carry
            u = controller(x)
            x_next, reward = problem.transitions(x, u)
            is_sound = was_sound & jnp.isfinite(reward) & jnp.isfinite(jnp.hstack([x_next, u])).all(-1)
            total += weight * was_sound * jnp.where(is_sound, reward, self.worst)
            return (jnp.where(is_sound[:, None], x_next, x), total, is_sound), (x, jnp.nan_to_num(u))

        weights = problem.discount ** np.arange(self.steps + 1, dtype=problem.dtype)
        start = problem.rounded_grid.wrap(x), jnp.zeros(len(x), x.dtype), jnp.ones(len(x), bool)
        (last, total, is_sound), (states, inputs) = jax.lax.scan(advance, start, jnp.asarray(weights[:-1]))
        span = np.ptp(self.table.limits, axis=1)
        chatter = (jnp.abs(jnp.diff(inputs[self.steps // 2 :], axis=0)) / (span + (span == 0))).mean((0, 2))
        return Runs(states, total + weights[-1] * is_sound * self.table.value(last), chatter, is_sound)

    def _at_rest(self) -> States:
        """The nodes that move least under the smallest action."""
        actions = self.problem.actions
        idle = np.tile(actions[np.abs(actions).sum(1).argmin()], (len(self._nodes), 1))
        x = np.asarray(self.problem.rounded_grid.wrap(self._nodes.astype(self.problem.dtype)))
        change = np.abs(np.asarray(self.problem.transitions(x, idle)[0]) - x)
        for state in self.problem.grid.periodic:
            turn = np.ptp(self.problem.grid.axes[state])
            change[:, state] = np.minimum(change[:, state], np.abs(turn - change[:, state]))
        motion = np.nan_to_num(change / self.cell, nan=np.inf).max(1)
        return self._nodes[motion <= 1.5 * motion.min() + _STILL]
