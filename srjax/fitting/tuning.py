"""Levenberg-Marquardt tuning of the constants inside features, with their coefficients projected out.

The model is an intercept plus the trees of one prefix array, and a root's scale is its tree's coefficient.
One forward and one reverse pass give the Jacobian. Its vectors come in the order intercept, features,
constants, so one Cholesky factor both solves for the coefficients and gives Kaufman's variable-projection
step.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from srjax.expressions.evaluate import Schedule, backward, forward, schedule_of
from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Operators, Prefix, Shape, pick, positions
from srjax.fitting.least_squares import product, solve, whitener
from srjax.fitting.problem import Problem

_FIRST_DAMPING = 1e-6
_WORTH_A_STEP = 0.005  # share of the error that a step must promise
_HOPE = 2.0  # how many times its promise a step may deliver, when deciding to give up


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
    energy: jax.Array  # each Jacobian vector's sum of squares about its mean
    white: jax.Array  # the whitener of the weighted Jacobian, lightly damped


def layout_of(
    prefix: Prefix,
    shape: Shape,
    operators: Operators,
    parameters: int,
    width: int,
    bank_at: jax.Array,
    slopes_at: jax.Array,
) -> Layout:
    nodes = len(prefix.code)
    inside = shape.level > 0
    present = jnp.concatenate([shape.is_root, inside & prefix.has_scale, inside & prefix.has_shift])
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
    slope = pick(workspace.slopes, pick(layout.slope_row, layout.node))[:, rows]
    raw = pick(workspace.bank, jnp.where(layout.is_shift, 0, pick(layout.schedule.row, layout.node)))[:, rows]
    # A cusp, as of a square root at zero, must not spoil the fit of the coefficients.
    usable = layout.is_linear[:, None] | (layout.is_inner[:, None] & jnp.isfinite(slope))
    return jnp.where(usable, slope * raw, 0)


def by_node(layout: Layout, values: jax.Array | int, chosen: jax.Array) -> jax.Array:
    """The values of the chosen parameters, each at its node."""
    index = jnp.arange(len(layout.slope_row), dtype=jnp.int32)[:, None]
    return jnp.where((layout.node == index) & chosen, values, 0).sum(1)


def move_constants(prefix: Prefix, layout: Layout, step: jax.Array) -> Prefix:
    """Move the inner constants by `step`, which is in the units of `jacobian`."""
    change = step / pick(prefix.scale, pick(layout.shape.root, layout.node))
    movable = layout.is_inner & jnp.isfinite(change)
    return prefix._replace(
        scale=prefix.scale + by_node(layout, change, movable & ~layout.is_shift),
        shift=prefix.shift + by_node(layout, change, movable & layout.is_shift),
    )


def distance_to_plain(prefix: Prefix, layout: Layout) -> jax.Array:
    """How far each inner constant is from being plain structure."""
    _, scale, shift = prefix.take(layout.node)
    return jnp.where(layout.is_shift, -shift, jnp.where(scale < 0, -1, 1) - scale)


def unfitted(prefix: Prefix, rows: int, parameters: int) -> Fit:
    zeros = partial(jnp.zeros, dtype=prefix.scale.dtype)
    return Fit(prefix, zeros(()) + jnp.inf, zeros(rows), zeros(parameters), zeros((parameters, parameters)))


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

    If the fit beats that error, the workspace holds its values. One that is not finite has infinite error.
    """
    rows, parameters, dtype = len(problem.target), len(layout.node), problem.target.dtype
    target = problem.target * problem.root_weights

    def iterate(state: _Descent) -> _Descent:
        trial = computed_once(move_constants(state.best.prefix, layout, state.step))
        bank = forward(trial, layout.schedule, state.workspace.bank, operators, width)
        workspace = Workspace(
            bank,
            backward(
                trial, layout.schedule, bank, state.workspace.slopes, layout.slope_row, operators, width
            ),
        )
        vectors = jacobian(layout, workspace, slice(rows)) * problem.root_weights
        gram = product(vectors, vectors.T)
        white = whitener(gram, state.damping * layout.is_inner)
        coefficients, residual = solve(vectors, white * layout.is_linear[:, None], target)
        scale = jnp.where(
            layout.shape.is_root,
            by_node(layout, coefficients, layout.is_linear & ~layout.is_shift),
            trial.scale,
        )
        fit = Fit(
            trial._replace(scale=scale),
            product(residual, residual),
            residual,
            jnp.diagonal(gram) - gram[0] ** 2 / gram[0, 0],
            white,
        )
        downhill = product(white, product(vectors, residual))

        improved = (fit.squared_error < state.best.squared_error) | state.retreating
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), fit, state.best)
        gain = product(downhill, downhill)
        worthwhile = (gain > _WORTH_A_STEP * fit.squared_error) & (
            fit.squared_error - _HOPE * gain < error_to_beat
        )
        beats = best.squared_error < error_to_beat
        retry = (state.iteration < 2) & jnp.isfinite(best.squared_error)
        onward = (
            jnp.where(improved, worthwhile, retry) & (state.iteration + 1 < iterations) & ~state.retreating
        )
        retreating = ~onward & ~improved & beats
        return _Descent(
            workspace,
            best,
            step=jnp.where(retreating, 0, jnp.where(improved, product(downhill, white), state.step * 0.3)),
            damping=state.damping * jnp.where(improved, 0.2, 10).astype(dtype),
            iteration=state.iteration + 1,
            retreating=retreating,
            running=onward | retreating,
        )

    start = _Descent(
        workspace,
        unfitted(prefix, rows, parameters),
        step=jnp.zeros(parameters, dtype),
        damping=jnp.asarray(_FIRST_DAMPING, dtype),
        iteration=jnp.int32(0),
        retreating=jnp.array(False),
        running=iterations > 0,
    )
    end = lax.while_loop(lambda state: state.running, iterate, start)
    return end.best, end.workspace
