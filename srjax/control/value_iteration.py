"""Fuzzy V-iteration (Buşoniu, Ernst, De Schutter and Babuška, Automatica, 2010)."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import Reward, Step
from srjax.control.convergence import Convergence
from srjax.control.grid import Cells, Grid, make_grid
from srjax.control.policy import Policy
from srjax.control.problem import TRANSITIONS_PER_BATCH, ControlProblem
from srjax.counts import require_count

# Python, and so Ctrl-C, gets a turn after this many corners of cells have been read.
_CORNERS_PER_CALL = 2**28
_GIB = 2**30
_TOLERANCE, _ITERATIONS = 1e-6, 100_000


def fuzzy_v_iteration(
    step: Step,
    reward: Reward,
    grid: Sequence[ArrayLike],
    actions: ArrayLike,
    discount: float = 0.95,
    periodic: Sequence[int] = (),
    *,
    tolerance: float = _TOLERANCE,
    max_iterations: int = _ITERATIONS,
    max_memory: float | None = None,
) -> Policy:
    """Plan the policy that maximises the discounted sum of rewards on a model.

    Repeats `V(x) ← max_u [reward(x, u, f(x, u)) + discount · V(f(x, u))]` at the nodes of a grid, with
    triangular basis functions between them. Beyond the grid, V keeps its value at the boundary.
    All of it is computed in float64.

    Args:
        step: `step(x, u)`, a JAX function from one state and input to the next state.
        reward: `reward(x, u, x_next)`, a JAX function that gives one number. An action whose reward or
            next state is not finite is never chosen, so `-jnp.inf` forbids it.
        grid: One increasing 1-D array for each state; the spacing may be uneven.
        actions: The inputs to choose from, of shape (choices, inputs).
        discount: From 0 up to, but excluding, 1.
        periodic: The states whose last grid point is the same state as their first, such as an angle on
            [0, 2π]. `step` and `reward` only ever see them within that range.
        tolerance: Stop when no value changes by more than this (times the largest reward, if below 1).
        max_iterations: Stop here with a warning.
        max_memory: Refuse a problem that needs more bytes. By default, half of this machine's memory.

    >>> policy = fuzzy_v_iteration(
    ...     lambda x, u: x + u, lambda x, u, x_next: -abs(x_next[0] - 2), [np.arange(5)], [[-1], [0], [1]]
    ... )
    >>> policy([0.0]), policy([2.0]), policy.convergence.converged
    (array([1.]), array([0.]), True)
    """
    if not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}")
    require_count(max_iterations, "max_iterations")
    problem = ControlProblem(step, reward, make_grid(grid, periodic), actions, discount)
    return solved(problem, tolerance, max_iterations, max_memory)


def solved(
    problem: ControlProblem,
    tolerance: float = _TOLERANCE,
    max_iterations: int = _ITERATIONS,
    max_memory: float | None = None,
) -> Policy:
    _check_memory(problem, max_memory)
    with jax.enable_x64(True):
        values, convergence = _solve(problem, tolerance, max_iterations)
    if not convergence.converged:
        warnings.warn(f"value iteration {convergence}: raise max_iterations", RuntimeWarning, stacklevel=3)
    return Policy(problem, values, convergence)


def _solve(problem: ControlProblem, tolerance: float, max_iterations: int) -> tuple[np.ndarray, Convergence]:
    grid, discount = problem.grid, problem.discount
    x_next, rewards = _tabulate(problem)
    _join_periodic_ends(grid, x_next, rewards)
    diverged = ~np.isfinite(x_next).all(axis=-1)
    usable = np.isfinite(rewards) & ~diverged
    if not usable.any():
        raise ValueError(
            "step or reward is NaN or infinite at every node and action: check them on one state"
        )
    if broken := np.count_nonzero(diverged | np.isnan(rewards) | np.isposinf(rewards)):
        warnings.warn(
            f"step or reward is NaN or infinite in {broken} of {rewards.size} transitions, which the policy "
            "will avoid: refit the model or narrow the grid",
            RuntimeWarning,
            stacklevel=4,
        )
    low, high = rewards.min(where=usable, initial=np.inf), rewards.max(where=usable, initial=-np.inf)
    scale = max(abs(low), abs(high)) or 1.0
    # A state with no usable action is worse than the worst reward for ever, but finite, to allow blending.
    dead_end = (low - scale) / (1 - discount)
    rewards[~usable] = -np.inf
    cells, outside = _locate(grid, x_next)
    del x_next

    table = jnp.asarray(rewards)
    threshold = tolerance * min(scale, 1.0)
    chunk = max(_CORNERS_PER_CALL // (rewards.size << len(grid.axes)), 1)
    values, iterations, converged = jnp.zeros(grid.size), 0, False
    while not converged and iterations < max_iterations:
        limit = min(chunk, max_iterations - iterations)
        values, count, residual, done = _iterate(
            grid, cells, table, values, discount, dead_end, threshold, limit
        )
        iterations, converged = iterations + int(count), bool(done)
    bound = float(residual) * discount / (1 - discount)
    report = Convergence(
        converged, iterations, float(residual), bound, float(outside), float(1 - usable.mean())
    )
    return np.array(values).reshape(grid.shape), report


def _tabulate(problem: ControlProblem) -> tuple[np.ndarray, np.ndarray]:
    """Next states (actions, nodes, states) and rewards (actions, nodes).

    Deliberately not jitted: each transition is computed once, and op by op every model reuses the same
    compiled primitives, where a fused program would be compiled anew for each model.
    """
    grid, actions = problem.grid, problem.actions
    total = len(actions) * grid.size
    x_next, rewards = np.empty((total, len(grid.axes))), np.empty(total)
    batch = min(total, TRANSITIONS_PER_BATCH)
    for start in range(0, total, batch):
        first = min(start, total - batch)  # the last batch overlaps, to keep one shape
        action, node = np.divmod(np.arange(first, first + batch), grid.size)
        with jax.enable_x64(problem.x64):
            results = problem.transitions(grid.nodes(node), actions[action])
        x_next[first : first + batch], rewards[first : first + batch] = results
    return x_next.reshape(len(actions), grid.size, -1), rewards.reshape(len(actions), grid.size)


def _join_periodic_ends(grid: Grid, x_next: np.ndarray, rewards: np.ndarray) -> None:
    """Give the last node of a periodic axis its first node's transitions, and warn if the model disagrees."""
    cell = np.array([np.diff(axis).mean() for axis in grid.axes])
    for state in grid.periodic:
        states_along = np.moveaxis(x_next.reshape(len(rewards), *grid.shape, -1), state + 1, 0)
        rewards_along = np.moveaxis(rewards.reshape(len(rewards), *grid.shape), state + 1, 0)
        with np.errstate(invalid="ignore"):
            cells_apart = np.abs(states_along[-1] - states_along[0]) / cell
        for other in grid.periodic:
            direct = cells_apart[..., other]
            cells_apart[..., other] = np.minimum(direct, grid.shape[other] - 1 - direct)
        if (cells_apart.max(axis=-1) > 0.5).mean() > 0.5:
            ends = grid.axes[state][[0, -1]]
            warnings.warn(
                f"step is not periodic in state {state}: its predictions from {ends[0]:.4g} and "
                f"{ends[1]:.4g} are over half a cell apart, so the policy may fail. "
                "The grid must span one whole period; fit a model on "
                f"stack_transitions(runs, periodic={{{state}: ({ends[0]:.4g}, {ends[1]:.4g})}})",
                RuntimeWarning,
                stacklevel=5,
            )
        states_along[-1], rewards_along[-1] = states_along[0], rewards_along[0]


@jax.jit
def _locate(grid: Grid, x_next: jax.Array) -> tuple[Cells, jax.Array]:
    low, high = (jnp.stack([axis[end] for axis in grid.axes]) for end in (0, -1))
    return grid.locate(jnp.nan_to_num(x_next)), ((x_next < low) | (x_next > high)).any(axis=-1).mean()


@jax.jit
def _iterate(
    grid: Grid,
    cells: Cells,
    rewards: jax.Array,
    values: jax.Array,
    discount: float,
    dead_end: float,
    threshold: float,
    limit: int,
) -> tuple[jax.Array, ...]:
    """The values, the number of iterations, the last change, and whether that was small enough."""

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        old, count, _, _ = state

        def try_action(best: jax.Array, action: tuple[jax.Array, Cells]) -> tuple[jax.Array, None]:
            return jnp.maximum(best, action[0] + discount * grid.interpolate(old, action[1])), None

        # One action at a time stays in the cache: on a CPU, faster than a maximum over the whole table.
        new, _ = jax.lax.scan(try_action, jnp.full_like(old, dead_end), (rewards, cells))
        change = jnp.abs(new - old)
        rounding = 1e-14 * jnp.abs(new)
        return new, count + 1, change.max(), (change <= threshold + rounding).all()

    start = (values, jnp.array(0), jnp.array(jnp.inf), jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state[3] & (state[1] < limit), sweep, start)


def _check_memory(problem: ControlProblem, max_memory: float | None) -> None:
    grid = problem.grid
    transitions = grid.size * len(problem.actions)
    # Next states on the host and the device, their fractions, and rewards, cells and scratch.
    needed = transitions * (24 * len(grid.axes) + 40)
    allowed = _machine_memory() / 2 if max_memory is None else max_memory
    if needed > allowed or grid.size >= 2**31:
        raise ValueError(
            f"a grid of {' x '.join(map(str, grid.shape))} = {grid.size:,} states with "
            f"{len(problem.actions)} actions needs about {needed / _GIB:,.1f} GiB, over the limit of "
            f"{allowed / _GIB:,.1f} GiB or 2^31 states: use fewer points or actions, or raise max_memory"
        )


def _machine_memory() -> float:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 8 * _GIB
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container, or one without a limit
        return memory
