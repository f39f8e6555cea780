"""Changes to the model: grafting a candidate, pruning, and freeing constants."""

import jax
import jax.numpy as jnp

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Operators, Prefix, Shape, pick, positions
from srjax.fitting.criterion import inner_constants
from srjax.fitting.least_squares import product
from srjax.fitting.tuning import by_node, distance_to_plain, move_constants
from srjax.search.exchange.candidates import (
    Candidates,
    Piece,
    Use,
    assemble,
    code_of,
    is_sum,
    pieces_of,
    scale_matters,
    sum_code,
)
from srjax.search.exchange.forecast import Current, Forecast
from srjax.search.exchange.parents import Parents

_NUDGE = 2.0**-20  # makes a constant of plain structure, and changes no value that matters


def graft(
    index: jax.Array,
    forecast: Forecast,
    current: Current,
    candidates: Candidates,
    parents: Parents,
    operators: Operators,
) -> Prefix:
    """The model with a candidate put to its use, and its other constants moved to make up for that."""
    layout, model = current.layout, current.fit.prefix
    one, site, nodes = candidates.take(index), pick(forecast.moves.site, index), len(model.code)
    adds, modulates, replaces = (one.use == use for use in (Use.ADD, Use.MODULATE, Use.REPLACE))
    keeps = adds | modulates
    frees = keeps & (one.code == 0) & (one.first.parent == 0)
    amount = pick(forecast.coefficient, index) / pick(model.scale, pick(layout.shape.root, site))
    step = product(pick(forecast.coordinates, index), current.fit.white)
    model = computed_once(move_constants(model, layout, jnp.where(one.use == Use.TERM, 0, step)))

    # A modulated node becomes amount * node * (g + 1 / amount), so without that shift it is a product.
    code, scale, shift = model.take(site)
    plus, sign = sum_code(operators)
    join = jnp.where(adds, plus, code_of("*", operators)), jnp.where(adds, 1, scale * amount), shift * ~adds
    kept_scale = jnp.where(adds, scale, jnp.where(frees, scale * (1 + amount), 1))
    kept_shift = jnp.where(frees, shift + jnp.where(adds, amount, 0), shift * adds)
    new_scale = jnp.where(adds, amount * sign, jnp.where(replaces, scale, 1))
    new_shift = jnp.where(modulates, 1 / amount, shift * replaces)

    # A new term's site is the first padding, or one past the last node.
    size = jnp.where(site < nodes, pick(layout.shape.size, site), 0)
    at, nothing = len(parents.nodes.code), (0, 1, 0, False)
    pieces: list[Piece] = [
        (nothing, (at, site)),
        ((*join, keeps & ~frees), (0, 0)),
        ((code, kept_scale, kept_shift, keeps), (at + site + 1, (size - 1) * keeps)),
        *(
            ((*node[:3], node[3] & ~frees), tail)
            for node, tail in pieces_of(one, parents, new_scale, new_shift, operators)
        ),
        (nothing, (at + site + size, nodes - site - size)),
    ]
    return assemble(jax.tree.map(jnp.append, parents.nodes, model), pieces, nodes)


def prune(unwanted: jax.Array, current: Current) -> Prefix:
    """The model without some parameters: their terms go, and their constants become plain structure."""
    layout, shape, model, white = current.layout, current.layout.shape, current.fit.prefix, current.fit.white
    snapped = unwanted & layout.is_inner
    distance = distance_to_plain(model, layout) * pick(model.scale, pick(shape.root, layout.node))
    pull = distance / jnp.sum(white**2, 0)
    moved = move_constants(
        model, layout, product(product(white, jnp.where(snapped & jnp.isfinite(pull), pull, 0)), white)
    )
    scale = jnp.where(
        by_node(layout, 1, snapped & ~layout.is_shift), jnp.where(model.scale < 0, -1, 1), moved.scale
    )
    shift = jnp.where(by_node(layout, 1, snapped & layout.is_shift), 0, moved.shift)
    stays = (shape.size > 0) & (pick(by_node(layout, 1, unwanted & layout.is_linear), shape.root) == 0)
    model, stays = computed_once((Prefix(model.code, scale, shift), stays))
    return model.take(positions(stays, len(stays))).cut_to(stays.sum())


def loosen(
    model: Prefix, shape: Shape, scales: jax.Array, shifts: jax.Array, parameters: int, operators: Operators
) -> Prefix:
    """Let tuning move the scales and shifts of the chosen nodes, where they matter and there is room."""
    above = model.take(jnp.maximum(shape.parent, 0))
    matters = pick(jnp.asarray(scale_matters(operators)), jnp.maximum(above.code, 0))
    is_summand = is_sum(above.code, operators)
    is_argument = (shape.level > 0) & matters & ~is_summand
    scales &= (is_argument | ((shape.level > 0) & is_summand & ~above.has_scale)) & ~is_sum(
        model.code, operators
    )
    scales, shifts = computed_once((scales & ~model.has_scale, shifts & is_argument & ~model.has_shift))
    fits = (inner_constants(model, shape) + shape.is_root + scales + shifts).sum() + 1 < parameters
    return Prefix(
        model.code,
        model.scale * jnp.where(scales & fits, 1 + _NUDGE, 1),
        jnp.where(shifts & fits, _NUDGE, model.shift),
    )
