"""The subtrees whose values are in the bank, from which candidates are bred.

They are the data's columns, the nodes of the current model, and a pool: recent good candidates, then the
model's outline. A parent's number is its place in that order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.prefix import Prefix, leaf_code
from srjax.fitting.criterion import inner_constants
from srjax.fitting.tuning import Layout

POOL_SIZE, POOL_NODES, POOL_INTAKE = 25, 12, 4
OUTLINE = POOL_SIZE - 1  # its place in the pool; candidates take the others in turn


class Extent(NamedTuple):
    size: jax.Array
    height: jax.Array
    constants: jax.Array  # below the root


class Pool(NamedTuple):
    trees: Prefix  # (POOL_SIZE, POOL_NODES); their values are the last vectors of the bank
    extent: Extent
    added: jax.Array  # candidates ever, so the oldest is at `added % OUTLINE`


class Parents(NamedTuple):
    """`nodes` holds all subtrees. The other fields have an entry a parent."""

    nodes: Prefix
    start: jax.Array
    extent: Extent
    row: jax.Array  # in the bank


def empty_pool(dtype: Any) -> Pool:
    counts, numbers = jnp.zeros(POOL_SIZE, jnp.int32), jnp.zeros((POOL_SIZE, POOL_NODES), dtype)
    return Pool(Prefix(numbers.astype(jnp.int32), numbers, numbers), Extent(*[counts] * 3), jnp.int32(0))


class Entries(NamedTuple):
    trees: Prefix
    extent: Extent
    values: jax.Array


def restock(pool: Pool, bank: jax.Array, winners: Entries, wanted: jax.Array) -> tuple[Pool, jax.Array]:
    """Put POOL_INTAKE trees in the places of the oldest, if they are wanted."""
    pool, bank = store(pool, bank, winners, pool.added % OUTLINE, wanted)
    return pool._replace(added=pool.added + wanted * np.int32(POOL_INTAKE)), bank


def store(pool: Pool, bank: jax.Array, entries: Entries, place: Any, wanted: Any) -> tuple[Pool, jax.Array]:
    def put(old: jax.Array, new: jax.Array, at: Any = place) -> jax.Array:
        corner: Any = (at, *[np.int32(0)] * (old.ndim - 1))
        kept = jax.lax.dynamic_slice(old, corner, new.shape, allow_negative_indices=False)
        new = jnp.where(wanted, new.astype(old.dtype), kept)
        return jax.lax.dynamic_update_slice(old, new, corner, allow_negative_indices=False)

    trees, extent = jax.tree.map(put, (pool.trees, pool.extent), (entries.trees, entries.extent))
    return Pool(trees, extent, pool.added), put(bank, entries.values, np.int32(len(bank) - POOL_SIZE) + place)


def parents_of(model: Prefix, layout: Layout, pool: Pool, columns: int, bank_size: int) -> Parents:
    nodes, shape = len(model.code), layout.shape
    ones = np.ones(columns, np.int32)
    leaves = Prefix(leaf_code(np.arange(columns)), ones, 0 * ones)
    features = model._replace(scale=jnp.where(shape.level == 0, 1, model.scale))
    index = jnp.arange(nodes, dtype=jnp.int32)
    is_below = (index > index[:, None]) & (index < (index + shape.size)[:, None])
    constants = jnp.where(is_below, inner_constants(model, shape), 0).sum(1, dtype=jnp.int32)

    def joined(*parts: Any) -> jax.Array:
        return jnp.concatenate([part.ravel() for part in parts], dtype=parts[1].dtype)

    return Parents(
        jax.tree.map(joined, leaves, features, pool.trees),
        jnp.asarray(np.r_[: columns + nodes, columns + nodes + POOL_NODES * np.arange(POOL_SIZE)], jnp.int32),
        Extent(*map(joined, (ones, ones, 0 * ones), (shape.size, shape.height, constants), pool.extent)),
        joined(np.arange(columns), layout.schedule.row, np.arange(bank_size - POOL_SIZE, bank_size)),
    )
