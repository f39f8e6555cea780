"""Predicting what every possible move would do to the criterion, and making the chosen one.

One product of the candidates' effects with the model's orthonormal basis prices them all. With A the model's
features, H the inverse of their Gram matrix, b their coefficients, r the residual, and for a candidate f
z = H A f, d = f.f - (A f).z and c = f.r, the squared error with f in the place of feature j is

    r.r + b_j² / H_jj - (c + b_j z_j / H_jj)² / (d + z_j² / H_jj).

Other moves use the whole Jacobian in the place of A, so they count on the constants being tuned again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srjax.expressions.prefix import ONE, Operators, Prefix, leaf_code, splice
from srjax.fitting import criterion
from srjax.fitting.least_squares import product
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Fit, Layout, move_constants
from srjax.knobs import K
from srjax.search.exchange_breeding import Candidates, Parents, Use, is_sum, product_code, sum_code


class Current(NamedTuple):
    """The model that the search stands on."""

    fit: Fit
    layout: Layout
    basis: jax.Array  # orthonormal vectors that span the weighted Jacobian; the last is the residual
    score: jax.Array


class Extent(NamedTuple):
    size: jax.Array
    height: jax.Array
    constants: jax.Array


class Forecast(NamedTuple):
    """An entry for each candidate, then one for doing without each parameter."""

    loss: jax.Array  # change; infinite for an illegal move
    cost: jax.Array  # change
    site: jax.Array
    coefficient: jax.Array  # of the candidate's effect
    coordinates: jax.Array  # (population, parameters): the effects in the basis
    promise: jax.Array  # (population,): the change of the criterion as a term, whether or not there is room


def extent_of(candidates: Candidates, parents: Parents) -> Extent:
    has_operator, has_second = candidates.code > 0, candidates.second_scale != 0
    first, second = candidates.first, candidates.second
    above = has_operator.astype(jnp.int32) + candidates.summed
    constants = (
        parents.constants[first]
        + (jnp.abs(candidates.first_scale) != 1)
        + (candidates.first_shift != 0)
        + has_second * (parents.constants[second] + (jnp.abs(candidates.second_scale) != 1))
        + (candidates.second_shift != 0)
    )
    return Extent(
        above + parents.size[first] + has_second * parents.size[second],
        above + jnp.maximum(parents.height[first], has_second * parents.height[second]),
        constants,
    )


def feature_count(linear_terms: jax.Array, other_terms: jax.Array) -> jax.Array:
    """The linear terms together are one feature, like a transformed variable in the paper."""
    return other_terms + (linear_terms > 0)


def is_required(code: jax.Array, level: jax.Array, problem: Problem) -> jax.Array:
    return (level == 0) & (code < 0) & problem.required[jnp.maximum(leaf_code(code), 0)]


def forecast(
    current: Current,
    candidates: Candidates,
    extent: Extent,
    effects: jax.Array,
    parents: Parents,
    problem: Problem,
    operators: Operators,
) -> Forecast:
    fit, layout, shape = current.fit, current.layout, current.layout.shape
    model, columns, use = fit.prefix, len(problem.allowed), candidates.use
    nodes, parameters = len(model.code), len(layout.node)
    per_parameter = criterion.parameter_loss(layout.parameter_count, problem)
    free_nodes = nodes - (shape.size > 0).sum()
    free_parameters = parameters - 1 - layout.parameter_count

    def cost_of(size: Any, constants: Any) -> jax.Array:
        return K.pn * size + (K.pc + per_parameter) * constants

    def term_cost(size: Any, constants: Any, is_linear: jax.Array) -> jax.Array:
        return per_parameter + jnp.where(is_linear, K.pl, cost_of(size, constants) + K.pt)

    def loss_change(squared_error: jax.Array) -> jax.Array:
        return criterion.log_error(squared_error, problem) - criterion.log_error(fit.squared_error, problem)

    products = product(effects, current.basis.T)
    coordinates, overlap = products[:, :-1], products[:, -1]
    coordinates = jnp.pad(coordinates, ((0, 0), (0, 1)))
    norm = jnp.sum(effects * effects, 1)
    pending = product(current.basis, fit.residual).at[-1].set(0)
    tuned_error = fit.squared_error - product(pending, pending)
    tuned_overlap = overlap - product(coordinates, pending)
    noise = norm * (K.dmin if norm.dtype == jnp.float64 else 1e-5)
    novelty = jnp.maximum(norm - jnp.sum(coordinates**2, 1), 0) + noise

    # The terms, by parameter.
    is_term = layout.is_linear & ~layout.is_shift
    linear_term = criterion.is_linear_term(model.code, shape, problem)[layout.node] & is_term
    droppable = is_term & ~is_required(model.code, shape.level, problem)[layout.node]
    term_size, term_constants = shape.size[layout.node], parents.constants[columns + layout.node]
    old_cost = term_cost(term_size, term_constants, linear_term)
    linear_terms, other_terms = linear_term.sum(), (is_term & ~linear_term).sum()
    white = fit.white * layout.is_linear[:, None]
    inverse = jnp.sum(white**2, 0) + ~is_term
    beta = model.scale[layout.node]
    dropped_error = fit.squared_error + beta**2 / inverse

    # A candidate as a term: in the place of each term, or added, which takes the intercept's column.
    first_code = parents.nodes.code[parents.start[candidates.first]]
    alone = candidates.code == 0
    is_linear = alone & (first_code < 0) & problem.plain[jnp.maximum(leaf_code(first_code), 0)]
    new_cost = term_cost(extent.size, extent.constants, is_linear)
    z = product(coordinates, white)
    linear_novelty = jnp.maximum(norm - jnp.sum(coordinates**2 * layout.is_linear, 1), 0) + noise
    exchanged = dropped_error - (overlap[:, None] + beta * z / inverse) ** 2 / (
        linear_novelty[:, None] + z**2 / inverse
    )
    added = tuned_error - tuned_overlap**2 / novelty
    adds = jnp.arange(parameters) == 0
    slot_loss = loss_change(jnp.where(adds, added[:, None], exchanged))
    slot_cost = new_cost[:, None] - old_cost * is_term
    features = feature_count(
        linear_terms + is_linear[:, None] - linear_term,
        other_terms + ~is_linear[:, None] - (is_term & ~linear_term),
    )
    fits = (
        (droppable | adds)
        & (features <= problem.max_features)
        & (extent.size[:, None] - term_size * is_term <= free_nodes)
        & (extent.constants[:, None] + 1 - (term_constants + 1) * is_term <= free_parameters)
    )
    # Exchanging a term for itself is no move.
    changes = (jnp.abs(slot_loss) > 1e-3) | (slot_cost < -1e-3)
    slot_change = jnp.where(
        (droppable | adds) & changes & jnp.isfinite(slot_loss), slot_loss + slot_cost, jnp.inf
    )
    best = jnp.where(fits, slot_change, jnp.inf)
    slot, term_change = best.argmin(1), best.min(1)
    term_legal = (
        jnp.isfinite(term_change)
        & (extent.height <= problem.max_depth)
        & ~(alone & is_sum(first_code, operators))
    )
    term_cost_change = new_cost - (old_cost * is_term)[slot]

    # A candidate inside a term.
    site, replaces = candidates.site, use == Use.REPLACE
    frees = alone & (first_code == ONE) & ~replaces
    site_beta = model.scale[shape.root[site]]
    coefficient = jnp.where(replaces, site_beta, tuned_overlap / novelty)
    inner_error = tuned_error - 2 * coefficient * tuned_overlap + coefficient**2 * novelty
    more_nodes = jnp.where(replaces, extent.size - shape.size[site], jnp.where(frees, 0, extent.size + 1))
    more_constants = extent.constants + jnp.where(
        replaces, -parents.constants[columns + site], 1 + ((use == Use.MODULATE) & ~frees)
    )
    height = jnp.where(replaces, extent.height, jnp.maximum(extent.height, shape.height[site]) + ~frees)
    was_linear = criterion.is_linear_term(model.code, shape, problem)[site]
    joinable = jnp.where(use == Use.ADD, sum_code(operators)[0] > 0, product_code(operators) > 0)
    inner_loss, inner_cost = (
        loss_change(inner_error),
        cost_of(more_nodes, more_constants) + was_linear * (K.pn + K.pt - K.pl),
    )
    inner_legal = (
        (replaces | frees | joinable)
        & ~(frees & (shape.level[site] == 0))
        & ~is_required(model.code, shape.level, problem)[site]
        & (shape.level[site] + height <= problem.max_depth)
        & (more_nodes <= free_nodes)
        & (more_constants <= free_parameters)
        & (feature_count(linear_terms - was_linear, other_terms + was_linear) <= problem.max_features)
        & ((norm > 0) | (inner_cost < 0))
    )

    # Doing without a parameter: dropping a term, or setting a constant back to plain structure.
    snap = _distance_to_plain(model, layout) * model.scale[shape.root[layout.node]]
    snapped_error = tuned_error + snap**2 / jnp.sum(fit.white**2, 0)
    without_loss = loss_change(jnp.where(is_term, dropped_error, snapped_error))

    as_term = use == Use.TERM
    loss = jnp.concatenate([jnp.where(as_term, term_change - term_cost_change, inner_loss), without_loss])
    legal = jnp.concatenate([jnp.where(as_term, term_legal, inner_legal), droppable | layout.is_inner])
    term_site = jnp.where(slot == 0, nodes - free_nodes, layout.node[slot])
    return Forecast(
        loss=jnp.where(legal & jnp.isfinite(loss), loss, jnp.inf),
        cost=jnp.concatenate(
            [jnp.where(as_term, term_cost_change, inner_cost), -jnp.where(is_term, old_cost, cost_of(0, 1))]
        ),
        site=jnp.concatenate([jnp.where(as_term, term_site, site), layout.node], dtype=jnp.int32),
        coefficient=coefficient,
        coordinates=coordinates * -coefficient[:, None] + pending,
        promise=jnp.where(as_term & ~alone, slot_change.min(1), jnp.inf),
    )


def _distance_to_plain(model: Prefix, layout: Layout) -> jax.Array:
    scale = model.scale[layout.node]
    return jnp.where(layout.is_shift, -model.shift[layout.node], jnp.where(scale < 0, -1, 1) - scale)


def _pieces(
    one: Candidates, parents: Parents, scale: Any, shift: Any, operators: Operators
) -> tuple[list[Any], list[Any]]:
    """A candidate's tree as four new nodes, each followed by a slice of the parents' nodes.

    Returns the nodes as (code, scale, shift, present), and the slices as (start, length).
    """
    plus, sign = sum_code(operators)
    alone, has_second = one.code == 0, one.second_scale != 0
    first, second = parents.start[one.first], parents.start[one.second]
    first_scale = one.first_scale * jnp.where(alone, scale, 1)
    first_shift = jnp.where(alone, one.first_shift * scale + shift, one.first_shift)
    nodes = [
        (one.code, scale, shift, ~alone),
        (plus, 1, 0, one.summed),
        (parents.nodes.code[first], first_scale, first_shift, True),
        (
            parents.nodes.code[second],
            one.second_scale * jnp.where(one.summed, sign, 1),
            one.second_shift,
            has_second,
        ),
    ]
    tails = [
        (0, 0),
        (0, 0),
        (first + 1, parents.size[one.first] - 1),
        (second + 1, (parents.size[one.second] - 1) * has_second),
    ]
    return nodes, tails


def _assemble(source: Prefix, nodes: list[Any], tails: list[Any], length: int) -> Prefix:
    *fields, present = zip(*nodes, strict=True)
    joined = Prefix(
        *(jnp.concatenate([old, jnp.array(new, old.dtype)]) for old, new in zip(source, fields, strict=True))
    )
    starts = [start for k, tail in enumerate(tails) for start in (len(source.code) + k, tail[0])]
    lengths = [count for here, tail in zip(present, tails, strict=True) for count in (here, tail[1])]
    return splice(joined, jnp.array(starts, jnp.int32), jnp.array(lengths, jnp.int32), length)


def tree_of(one: Candidates, parents: Parents, operators: Operators, length: int) -> Prefix:
    return _assemble(parents.nodes, *_pieces(one, parents, 1, 0, operators), length)


def make_move(
    move: jax.Array,
    outlook: Forecast,
    current: Current,
    candidates: Candidates,
    parents: Parents,
    operators: Operators,
) -> Prefix:
    """The model after entry `move` of the forecast, with its other constants moved to make up for it."""
    layout, shape, white = current.layout, current.layout.shape, current.fit.white
    model, population = current.fit.prefix, len(candidates.code)
    nodes = len(model.code)
    index, parameter = jnp.minimum(move, population - 1), jnp.maximum(move - population, 0)
    one, site = jax.tree.map(lambda field: field[index], candidates), outlook.site[move]
    bred = move < population
    snaps = ~bred & layout.is_inner[parameter]
    adds, modulates, replaces = (bred & (one.use == use) for use in (Use.ADD, Use.MODULATE, Use.REPLACE))
    frees = (adds | modulates) & (one.code == 0) & (one.first == 0)
    joins, grafts = (adds | modulates) & ~frees, bred & ~frees
    keeps = adds | modulates | snaps
    amount = outlook.coefficient[index] / model.scale[shape.root[site]]

    column = white[:, parameter]
    snap = _distance_to_plain(model, layout)[parameter] * model.scale[shape.root[site]]
    coordinates = jnp.where(snaps, column * snap / product(column, column), outlook.coordinates[index])
    model = move_constants(
        model, layout, jnp.where(keeps | replaces, K.comp * product(coordinates, white), 0)
    )

    code, scale, shift = model.take(site)
    kept_scale = jnp.where(modulates, jnp.where(frees, scale * (1 + amount), 1), scale)
    kept_shift = jnp.where(modulates & joins, 0, shift + jnp.where(adds & frees, amount, 0))
    kept_scale = jnp.where(snaps & ~layout.is_shift[parameter], jnp.where(scale < 0, -1, 1), kept_scale)
    kept_shift = jnp.where(snaps & layout.is_shift[parameter], 0, kept_shift)
    plus, sign = sum_code(operators)
    graft_scale = jnp.where(joins, amount * jnp.where(adds, sign, 1), jnp.where(replaces, scale, 1))
    graft_shift = jnp.where(replaces, shift, modulates)
    graft_nodes, graft_tails = _pieces(one, parents, graft_scale, graft_shift, operators)

    source = jax.tree.map(lambda *parts: jnp.concatenate(parts), parents.nodes, model)
    at, end = len(parents.nodes.code), site + shape.size[site]
    join = (
        jnp.where(adds, plus, product_code(operators)),
        jnp.where(adds, 1, scale),
        jnp.where(adds, 0, shift),
        joins,
    )
    nothing = (0, 1, 0, False)
    return _assemble(
        source,
        [
            nothing,
            join,
            (code, kept_scale, kept_shift, keeps),
            *((*node[:3], node[3] & grafts) for node in graft_nodes),
            nothing,
        ],
        [
            (at, site),
            (0, 0),
            (at + site + 1, (shape.size[site] - 1) * keeps),
            *((start, count * grafts) for start, count in graft_tails),
            (at + end, nodes - end),
        ],
        nodes,
    )
