"""Moves as changes to a model's array: grafting a candidate, and doing without parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.prefix import POWER, Prefix, pick
from srjax.fitting.least_squares import product
from srjax.fitting.parameters import Kind, distance_to_plain, move_constants, plain_constants
from srjax.search.exchange.candidates import Candidates, Piece, Use, assemble
from srjax.search.exchange.effects import Placement
from srjax.search.exchange.parents import Focus
from srjax.search.exchange.scoring import Current, Prediction


def graft(
    index: Int[Array, ""],
    tree: Prefix,
    candidates: Candidates,
    placements: Placement,
    prediction: Prediction,
    current: Current,
    focus: Focus,
    grammar: Grammar,
) -> Prefix:
    """The model with a candidate, whose array is `tree`, put to its use. Other constants make up for that."""
    shape, model = current.structure.shape, current.fit.prefix
    one, placement = jax.tree.map(lambda field: pick(field, index), (candidates, placements))
    site, nodes = pick(prediction.moves.site, index), len(model.code)
    is_term, adds, replaces, multiplies, divides, exponentiates, raises, raises_itself = (
        one.use == use for use in Use
    )
    amount = pick(prediction.coefficient, index) / pick(model.scale, pick(shape.root, site))
    step = product(pick(prediction.coordinates, index), current.fit.inverse_factor)
    model = computed_once(move_constants(model, current.structure, jnp.where(is_term, 0, step)))

    old, top, centre = model.take(site), tree.take(jnp.int32(0)), placement.centre
    frees = ~is_term & ~replaces & (one.code == 0) & (one.first.parent == 0)
    keeps = ~(is_term | replaces | raises_itself)
    # With g - centre as h: n (1 + c h) is c n (h + 1/c), and n / (1 - c h) is -n / c / (h - 1/c).
    factor = jnp.where(multiplies, amount, jnp.where(divides, -1 / amount, jnp.exp(-amount * centre)))
    plus, sign = grammar.sum
    link: tuple[Any, ...] = select(adds, (plus, 1.0, 0.0), (grammar.code("*"), old.scale * factor, old.shift))
    freed = old.scale * jnp.where(adds, 1, 1 + amount), old.shift + jnp.where(adds, amount, 0)
    kept = select(frees, freed, select(adds, (old.scale, old.shift), (1.0, 0.0)))
    scale = jnp.where(adds, amount * sign, jnp.where(exponentiates, amount, 1))
    shift = jnp.where(multiplies, 1 / amount - centre, jnp.where(divides, -1 / amount - centre, 0))
    scale, shift = select(replaces, (placement.scale, placement.shift), (scale, shift))
    scale, shift = select(raises_itself, link[1:], (scale, shift))
    power = grammar.code(POWER.name)
    code, exponent = select(raises | raises_itself, (power, amount + raises_itself), (top.code, top.exponent))
    wrapper = select(divides, (power, 1, 0, -1.0), (grammar.code("exp"), 1, 0, 1.0))

    # A new term's site is just past its equation. Its coefficient starts at 0.
    size, scale = jnp.where(site < focus.stop, pick(shape.size, site), 0), jnp.where(is_term, 0, scale)
    pieces: list[Piece] = [
        ((0, 1, 0, 1, False), (0, site)),
        ((*link, 1, keeps & ~frees), (0, 0)),
        ((old.code, *kept, old.exponent, keeps), (site + 1, (size - 1) * keeps)),
        ((*wrapper, (divides | exponentiates) & ~frees), (0, 0)),
        (
            (code, scale * top.scale, scale * top.shift + shift, exponent, ~frees),
            (nodes + 1, (jnp.count_nonzero(tree.code) - 1) * ~frees),
        ),
        ((0, 1, 0, 1, False), (site + size, nodes - site - size)),
    ]
    return assemble(jax.tree.map(jnp.append, model, tree), pieces, nodes)


def prune(unwanted: Bool[Array, " parameters"], current: Current) -> tuple[Prefix, Bool[Array, " nodes"]]:
    """The model with some constants made plain, and the nodes that stay when some terms go."""
    structure, model, inverse_factor = current.structure, current.fit.prefix, current.fit.inverse_factor
    pull = distance_to_plain(model, structure) / jnp.sum(inverse_factor**2, 0)
    pull = jnp.where(unwanted & structure.is_inner & jnp.isfinite(pull), pull, 0)
    moved = move_constants(model, structure, product(product(inverse_factor, pull), inverse_factor))
    plain = plain_constants(model)
    constants = (
        jnp.where(structure.by_node(unwanted, kind), default, value)
        for kind, default, value in zip(
            (Kind.SCALE, Kind.SHIFT, Kind.EXPONENT), plain[1:], moved[1:], strict=True
        )
    )
    dropped = pick(structure.by_node(unwanted, Kind.COEFFICIENT), structure.shape.root)
    return Prefix(model.code, *constants), ~dropped
