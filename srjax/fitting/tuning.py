"""Levenberg-Marquardt tuning of the constants inside features, with their coefficients projected out.

The model is an intercept plus the trees of one prefix array, and a root's scale is its tree's coefficient. One
forward and one reverse pass give the Jacobian. Its vectors come in the order intercept, features, constants, so
one Cholesky factor both solves for the coefficients and gives Kaufman's variable-projection step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from srjax.expressions.evaluate import Schedule, backward, forward, pick, schedule_of
from srjax.expressions.prefix import Operators, Prefix, Shape, positions, shape_of
from srjax.fitting.least_squares import product, solve, whitener
from srjax.fitting.problem import Problem
from srjax.knobs import K


class Layout(NamedTuple):
    """Where an array's nodes and parameters are."""

    shape: Shape
    schedule: Schedule
    slope_row: jax.Array  # by node
    node: jax.Array  # by parameter, as are the next four
    is_shift: jax.Array
    is_linear: jax.Array  # the intercept, first, and the coefficients
    is_inner: jax.Array
    parameter_count: jax.Array  # may exceed the room for them, which makes the array illegal


class Workspace(NamedTuple):
    bank: jax.Array
    slopes: jax.Array  # vector 0 holds ones


class Fit(NamedTuple):
    """A model and its linearisation."""

    prefix: Prefix
    squared_error: jax.Array
    residual: jax.Array  # weighted
    white: jax.Array  # the whitener of the weighted Jacobian, lightly damped


def layout_of(
    prefix: Prefix,
    operators: Operators,
    parameters: int,
    width: int,
    bank_at: jax.Array,
    slopes_at: jax.Array,
) -> Layout:
    nodes = len(prefix.code)
    shape = shape_of(prefix.code, operators)
    is_root = (shape.level == 0) & (shape.size > 0)
    inside = shape.level > 0
    present = jnp.concatenate([is_root, inside & prefix.has_scale, inside & prefix.has_shift])
    slot = jnp.pad(positions(present, parameters - 1), (1, 0))
    index, count = jnp.arange(parameters), 1 + present.sum(dtype=jnp.int32)
    is_linear = (slot < nodes) & (index < count)
    return Layout(
        shape,
        schedule_of(prefix.code, shape, operators, bank_at, width),
        slope_row=jnp.where(inside, slopes_at + jnp.arange(nodes, dtype=jnp.int32), 0),
        node=slot % nodes,
        is_shift=(slot >= 2 * nodes) | (index == 0),
        is_linear=is_linear,
        is_inner=~is_linear & (index < count),
        parameter_count=count,
    )


def jacobian(layout: Layout, workspace: Workspace, rows: slice) -> jax.Array:
    """(parameters, rows) derivatives. Those by inner constants lack their tree's coefficient as a factor."""
    slope = pick(workspace.slopes, layout.slope_row[layout.node])[:, rows]
    raw = pick(workspace.bank, jnp.where(layout.is_shift, 0, layout.schedule.row[layout.node]))[:, rows]
    # A cusp, as of a square root at zero, must not spoil the fit of the coefficients.
    usable = layout.is_linear[:, None] | (layout.is_inner[:, None] & jnp.isfinite(slope))
    return jnp.where(usable, slope * raw, 0)


def _by_node(layout: Layout, values: jax.Array, chosen: jax.Array) -> jax.Array:
    index = jnp.arange(len(layout.slope_row), dtype=jnp.int32)[:, None]
    return jnp.where((layout.node == index) & chosen, values, 0).sum(1)


def move_constants(prefix: Prefix, layout: Layout, step: jax.Array) -> Prefix:
    """Move the inner constants by `step`, which is in the units of `jacobian`."""
    change = step / prefix.scale[layout.shape.root[layout.node]]
    movable = layout.is_inner & jnp.isfinite(change)
    return prefix._replace(
        scale=prefix.scale + _by_node(layout, change, movable & ~layout.is_shift),
        shift=prefix.shift + _by_node(layout, change, movable & layout.is_shift),
    )


class _Descent(NamedTuple):
    workspace: Workspace
    best: Fit
    step: jax.Array
    damping: jax.Array
    iteration: jax.Array
    retreating: jax.Array  # the last step failed, and the workspace must return to the best point
    running: jax.Array


def tune(
    prefix: Prefix,
    layout: Layout,
    workspace: Workspace,
    problem: Problem,
    *,
    error_to_beat: jax.Array,
    iterations: jax.Array,
    operators: Operators,
    width: int,
) -> tuple[Fit, Workspace]:
    """Fit the coefficients and tune the constants. It gives up early where `error_to_beat` is out of reach.

    If the fit beats that error, the workspace holds its values. A model that is not finite has infinite error.
    """
    rows, parameters, dtype = len(problem.target), len(layout.node), problem.target.dtype
    target = problem.target * problem.root_weights
    is_root = (layout.shape.level == 0) & (layout.shape.size > 0)

    def passes(prefix: Prefix, schedule: Schedule, slope_row: jax.Array, space: Workspace) -> Workspace:
        bank = forward(prefix, schedule, space.bank, operators, width)
        return Workspace(bank, backward(prefix, schedule, bank, space.slopes, slope_row, operators, width))

    def iterate(state: _Descent) -> _Descent:
        trial = move_constants(state.best.prefix, layout, state.step)
        workspace = passes(trial, layout.schedule, layout.slope_row, state.workspace)
        vectors = jacobian(layout, workspace, slice(rows)) * problem.root_weights
        white = whitener(product(vectors, vectors.T), state.damping * layout.is_inner)
        coefficients, residual = solve(vectors, white * layout.is_linear[:, None], target)
        scale = jnp.where(
            is_root, _by_node(layout, coefficients, layout.is_linear & ~layout.is_shift), trial.scale
        )
        fit = Fit(trial._replace(scale=scale), product(residual, residual), residual, white)
        downhill = product(white, product(vectors, residual))

        improved = (fit.squared_error < state.best.squared_error) | state.retreating
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), fit, state.best)
        gain = product(downhill, downhill)
        worthwhile = (gain > K.tol * fit.squared_error) & (fit.squared_error - K.hope * gain < error_to_beat)
        beats = best.squared_error < error_to_beat
        retry = (state.iteration < K.retries) & jnp.isfinite(best.squared_error)
        onward = (
            jnp.where(improved, worthwhile, retry) & (state.iteration + 1 < iterations) & ~state.retreating
        )
        retreating = ~onward & ~improved & beats
        return _Descent(
            workspace,
            best,
            step=jnp.where(retreating, 0, jnp.where(improved, product(downhill, white), state.step * 0.3)),
            damping=state.damping * jnp.where(improved, K.down, K.up).astype(dtype),
            iteration=state.iteration + 1,
            retreating=retreating,
            running=onward | retreating,
        )

    unfitted = Fit(
        prefix, jnp.array(jnp.inf, dtype), jnp.zeros_like(target), jnp.zeros((parameters,) * 2, dtype)
    )
    start = _Descent(
        workspace,
        unfitted,
        step=jnp.zeros(parameters, dtype),
        damping=jnp.asarray(K.damp, dtype),
        iteration=jnp.int32(0),
        retreating=jnp.array(False),
        running=iterations > 0,
    )
    end = lax.while_loop(lambda state: state.running, iterate, start)
    return end.best, end.workspace
