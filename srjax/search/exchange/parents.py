"""The subtrees whose values are at hand, from which candidates are bred.

They are the data's columns, the nodes of the member's model, those of a *donor*, which is another member's
model, and a pool: recent good candidates, then the model's outline. A parent's number is its place in that
order.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import select
from srjax.expressions.prefix import Prefix, Shape, leaf_code, pick
from srjax.fitting import criterion
from srjax.fitting.parameters import Free

POOL_SIZE, POOL_NODES, POOL_INTAKE = 25, 12, 4
OUTLINE = POOL_SIZE - 1  # its place in the pool; candidates take the others in turn


class Extent(NamedTuple):
    """Of a subtree, without its root's scale and shift."""

    size: Int[Array, "*trees"]
    height: Int[Array, "*trees"]
    constants: Int[Array, "*trees"]
    node_cost: Float[Array, "*trees"]


class Subtrees(NamedTuple):
    """Those of one model, whose roots have no coefficients."""

    nodes: Prefix
    extent: Extent

    @classmethod
    def of(
        cls, model: Prefix, shape: Shape, grammar: Grammar, equation: Int[Array, " nodes"] | None = None
    ) -> "Subtrees":
        free, inside = Free.of(model, shape), shape.level > 0
        return cls(
            model._replace(scale=jnp.where(inside, model.scale, 1), shift=jnp.where(inside, model.shift, 0)),
            Extent(
                shape.size,
                shape.height,
                shape.subtree_sums(free.total) - free.scale - free.shift,
                shape.subtree_sums(criterion.node_costs(model, shape, grammar, equation)),
            ),
        )

    @property
    def count(self) -> Int[Array, ""]:  # type: ignore[override]
        return (self.extent.size > 0).sum(dtype=jnp.int32)


class Focus(NamedTuple):
    """The equation that a generation breeds for, and its nodes."""

    equation: Int[Array, ""] | None  # None where the model is one equation
    start: Int[Array, ""] | int
    stop: Int[Array, ""]

    def holds(self, node: Int[Array, "*nodes"]) -> Bool[Array, "*nodes"] | bool:
        return self.equation is None or (node >= self.start) & (node < self.stop)


class Pool(NamedTuple):
    trees: Prefix  # (POOL_SIZE, POOL_NODES)
    extent: Extent
    added: Int[Array, ""]  # candidates ever, so the oldest is at `added % OUTLINE`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parents:
    nodes: Prefix  # of all subtrees
    start: Int[Array, " parents"]
    extent: Extent
    model_count: Int[Array, ""]
    donor_count: Int[Array, ""]
    pool_count: Int[Array, ""]
    model_at: int = field(metadata={"static": True})  # the numbers of the first parents of each kind
    donor_at: int = field(metadata={"static": True})
    pool_at: int = field(metadata={"static": True})


class Entries(NamedTuple):
    trees: Prefix
    extent: Extent
    values: Float[Array, "trees points"]


def empty_pool(dtype: Any) -> Pool:
    counts, numbers = jnp.zeros(POOL_SIZE, jnp.int32), jnp.ones((POOL_SIZE, POOL_NODES), dtype)
    trees = Prefix(0 * numbers.astype(jnp.int32), numbers, numbers, numbers)
    return Pool(trees, Extent(counts, counts, counts, numbers[:, 0]), jnp.int32(0))


def restock(
    pool: Pool, values: Float[Array, "parents points"], winners: Entries, wanted: Bool[Array, ""]
) -> tuple[Pool, Float[Array, "parents points"]]:
    """Put POOL_INTAKE trees in the places of the oldest, if they are wanted."""
    pool, values = store(pool, values, winners, pool.added % OUTLINE, wanted)
    return pool._replace(added=pool.added + wanted * np.int32(POOL_INTAKE)), values


def store(
    pool: Pool, values: Float[Array, "parents points"], entries: Entries, place: Any, wanted: Any
) -> tuple[Pool, Float[Array, "parents points"]]:
    rank, count = jnp.arange(POOL_SIZE, dtype=jnp.int32) - place, len(entries.values)
    # Selecting the small arrays makes one kernel of what would be a write for each.
    old = pool.trees, pool.extent
    new = jax.tree.map(
        lambda field, like: pick(field, jnp.clip(rank, 0, count - 1)).astype(like.dtype),
        tuple(entries[:2]),
        old,
    )
    trees, extent = select(wanted & (rank >= 0) & (rank < count), new, old)
    corner: Any = (np.int32(len(values) - POOL_SIZE) + place, np.int32(0))
    kept = lax.dynamic_slice(values, corner, entries.values.shape, allow_negative_indices=False)
    written = jnp.where(wanted, entries.values, kept)
    return Pool(trees, extent, pool.added), lax.dynamic_update_slice(
        values, written, corner, allow_negative_indices=False
    )


def parents_of(columns: int, model: Subtrees, donor: Subtrees, pool: Pool) -> Parents:
    ones, nodes = np.ones(columns, np.int32), len(model.nodes.code)
    leaves = Prefix(leaf_code(np.arange(columns)), ones, 0 * ones, ones)  # type: ignore[arg-type]
    extent = Extent(ones, ones, 0 * ones, criterion.NODE_COST * ones)  # type: ignore[arg-type]
    pool_at = columns + 2 * nodes

    def joined(*parts: Any) -> Array:
        return jnp.concatenate([part.ravel() for part in parts], dtype=parts[1].dtype)

    return Parents(
        jax.tree.map(joined, leaves, model.nodes, donor.nodes, pool.trees),
        jnp.asarray(np.r_[:pool_at, pool_at + POOL_NODES * np.arange(POOL_SIZE)], jnp.int32),
        jax.tree.map(joined, extent, model.extent, donor.extent, pool.extent),
        model.count,
        donor.count,
        jnp.minimum(pool.added, OUTLINE),
        columns,
        columns + nodes,
        pool_at,
    )
