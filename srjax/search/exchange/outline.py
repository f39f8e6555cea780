"""The model's outline: the sum of its largest terms, as one tree.

Saturation, friction and stops act on the result of the other effects. As a parent, the outline makes such a
function of the whole prediction a single move. Built a summand at a time, no step towards it would pay.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import pick, running_sum
from srjax.fitting.criterion import NODE_COST
from srjax.fitting.least_squares import product
from srjax.search.exchange.candidates import Piece, assemble
from srjax.search.exchange.parents import POOL_NODES, Entries, Extent
from srjax.search.exchange.scoring import Scorer

MOST_TERMS = 4


def outline(known: Scorer, values: Float[Array, "parents points"], most_terms: Int[Array, ""]) -> Entries:
    """One entry, in units of the largest term. It holds as many terms as fit, and may hold none."""
    model, ranks = known.fit.prefix, np.arange(MOST_TERMS, dtype=np.int32)
    plus, sign = known.grammar.sum
    weight = computed_once(jnp.where(known.in_focus, known.fit.energy * known.beta**2, 0))
    rank = computed_once((weight > weight[:, None]).sum(1, dtype=jnp.int32))
    term = jnp.where((rank == ranks[:, None]) & (weight > 0), np.arange(len(rank), dtype=np.int32), 0).max(1)
    node, size, beta = computed_once(
        [pick(each, term) for each in (known.structure.node, known.term.size, known.beta)]
    )
    fits = running_sum(jnp.where(size > 0, size + 1, 2 * POOL_NODES)) <= POOL_NODES + 1
    used = computed_once(fits & (ranks < most_terms) & (plus > 0))
    count, scale = used.sum(dtype=jnp.int32), jnp.where(used, beta / beta[0], 0)

    # ((a + b) + c) + d is all the sums, then all the terms.
    roots = model.take(node)
    pieces: list[Piece] = [((plus, 1, 0, 1, used[k]), (0, 0)) for k in range(1, MOST_TERMS)]
    pieces += [
        (
            (roots.code[k], scale[k] * (sign if k else 1), 0, roots.exponent[k], used[k]),
            (node[k] + 1, (size[k] - 1) * used[k]),
        )
        for k in range(MOST_TERMS)
    ]
    extent = Extent(
        ((size + (ranks > 0)) * used).sum(),
        ((pick(known.term.height, term) + count - np.maximum(ranks, 1)) * used).max(),
        ((pick(known.term.constants, term) + (ranks > 0)) * used).sum(),
        ((pick(known.term.node_cost, term) + NODE_COST * (ranks > 0)) * used).sum(),
    )
    total = product(scale, jnp.where(used[:, None], pick(values, known.parents.model_at + node), 0))
    return jax.tree.map(lambda each: each[None], Entries(assemble(model, pieces, POOL_NODES), extent, total))
