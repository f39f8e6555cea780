"""How each candidate would change the model's output, to first order."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import POWER, Shape, pick
from srjax.search.exchange.candidates import Candidates, Join, Use
from srjax.search.exchange.parents import Parents

# A replacement keeps the constants that are there, or gets the scale, or both, that imitate the old node
# best.
_FITS_SCALE, _FITS_SHIFT = (0.0, 0.55), (0.25, 0.6)
_FITS_FREE_SCALE = 0.8  # these are ranges of one uniform number


class Placement(NamedTuple):
    """The constants that put each candidate g to its use."""

    scale: Float[Array, "*candidates"]  # a replacement is ``scale * g + shift``
    shift: Float[Array, "*candidates"]
    centre: Float[Array, "*candidates"]  # a node is modulated by ``g - centre``, so that it keeps its size
    free_scale: Bool[Array, "*candidates"]  # the site's scale costs no constant, since its parent takes it


def place(
    candidates: Candidates,
    g: Float[Array, "candidates window"],
    parents: Parents,
    shape: Shape,
    samples: Float[Array, "parents window"],
    importance: Float[Array, "slots window"],
    choice: Float[Array, " candidates"],
    grammar: Grammar,
) -> Placement:
    """`importance` is the weighted adjoint of the constant term, then of each node."""
    site, replaces = candidates.site, candidates.use == Use.REPLACE
    old = parents.nodes.take(parents.model_at + site)
    node = pick(samples, parents.model_at + site)
    weights = (pick(importance, 1 + site) * jnp.where(replaces[:, None], 1, node)) ** 2
    weights, node, g = computed_once((weights, node, g))
    total, g_sum, node_sum, square, cross = (
        (weights * each).sum(1) for each in (1, g, node, g * g, g * node)
    )
    g_mean, node_mean = g_sum / total, node_sum / total

    parent_code = pick(parents.nodes.code, parents.model_at + jnp.maximum(pick(shape.parent, site), 0))
    free_scale = (pick(shape.level, site) == 0) | grammar.is_any(parent_code, "*", POWER.name, "log")
    fits_scale, fits_shift = (
        (low <= choice) & (choice < high) & (total > 0) for low, high in (_FITS_SCALE, _FITS_SHIFT)
    )
    fits_scale |= free_scale & ~fits_shift & (choice < _FITS_FREE_SCALE) & (total > 0)
    slope = (cross - fits_shift * g_mean * node_sum) / (square - fits_shift * g_mean * g_sum)
    # An operand that moves up alone brings its own constants.
    alone = (candidates.code == 0) & (candidates.join == Join.NONE)
    own = parents.nodes.take(pick(parents.start, candidates.first.parent))
    moves_up = alone & (pick(shape.size, site) > 1)
    scale = old.scale * jnp.where(fits_scale, slope, jnp.where(moves_up, own.scale, 1))
    shift = old.shift + jnp.where(
        fits_shift, old.scale * node_mean - scale * g_mean, old.scale * own.shift * (moves_up & ~fits_scale)
    )
    is_number = alone & (candidates.first.parent == 0)
    return Placement(scale, shift, jnp.where(is_number | ~(total > 0), 0, g_mean), free_scale)


def effects_of(
    candidates: Candidates,
    results: Float[Array, "candidates points"],
    placement: Placement,
    parents: Parents,
    values: Float[Array, "parents points"],
    adjoints: Float[Array, "slots points"],
) -> Float[Array, "candidates points"]:
    """Whatever the use, the change is ``adjoint * (g * (a + b * node) + c + d * node)``."""
    use, site = candidates.use, candidates.site
    old = parents.nodes.take(parents.model_at + site)
    replaces, modulates = use == Use.REPLACE, use >= Use.MULTIPLY
    factors = (
        jnp.where(replaces, placement.scale, ~modulates),
        jnp.where(modulates, old.scale, 0),
        jnp.where(replaces, placement.shift - old.shift, 0),
        -old.scale * jnp.where(modulates, placement.centre, replaces),
    )
    rows = jnp.where(use < Use.REPLACE, 0, parents.model_at + site), jnp.where(use == Use.TERM, 0, 1 + site)
    factors, rows = computed_once((factors, rows))
    a, b, c, d = (each[:, None] for each in factors)
    node, adjoint = pick(values, rows[0]), pick(adjoints, rows[1])
    return adjoint * (results * (a + b * node) + c + d * node)
