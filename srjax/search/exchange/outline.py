"""The model's outline: the sum of its largest terms, as one tree.

Saturation, friction and stops act on the result of the other effects. As a parent, the outline makes such a
function of the whole prediction a single move. Built a summand at a time, no step towards it would pay.
"""

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import pick, running_sum
from srjax.fitting.least_squares import product
from srjax.search.exchange.candidates import Piece, assemble, sum_code
from srjax.search.exchange.forecast import Forecaster
from srjax.search.exchange.parents import POOL_NODES, Entries, Extent

MOST_TERMS = 4


def outline(known: Forecaster, bank: jax.Array, most_terms: jax.Array) -> Entries:
    """One entry, in units of the largest term. It holds as many terms as fit, and may hold none."""
    model, layout, ranks = known.fit.prefix, known.layout, np.arange(MOST_TERMS, dtype=np.int32)
    plus, sign = sum_code(known.operators)
    weight = computed_once(jnp.where(known.is_term, known.fit.energy * known.beta**2, 0))
    rank = computed_once((weight > weight[:, None]).sum(1, dtype=jnp.int32))
    term = jnp.where((rank == ranks[:, None]) & (weight > 0), np.arange(len(rank), dtype=np.int32), 0).max(1)
    node, size, beta = computed_once([pick(each, term) for each in (layout.node, known.size, known.beta)])
    fits = running_sum(jnp.where(size > 0, size + 1, 2 * POOL_NODES)) <= POOL_NODES + 1
    used = computed_once(fits & (ranks < most_terms) & (plus > 0))
    count, scale = used.sum(dtype=jnp.int32), jnp.where(used, beta / beta[0], 0)

    # ((a + b) + c) + d is all the sums, then all the terms.
    code = pick(model.code, node)
    pieces: list[Piece] = [((plus, 1, 0, used[k]), (0, 0)) for k in range(1, MOST_TERMS)]
    pieces += [
        ((code[k], scale[k] * (sign if k else 1), 0, used[k]), (node[k] + 1, (size[k] - 1) * used[k]))
        for k in range(MOST_TERMS)
    ]
    extent = Extent(
        ((size + (ranks > 0)) * used).sum(),
        ((pick(layout.shape.height, node) + count - np.maximum(ranks, 1)) * used).max(),
        ((pick(known.constants, term) + (ranks > 0)) * used).sum(),
    )
    values = product(scale, jnp.where(used[:, None], pick(bank, pick(layout.schedule.row, node)), 0))
    return jax.tree.map(lambda each: each[None], Entries(assemble(model, pieces, POOL_NODES), extent, values))
