"""Choices without branches: between two states, and by uniform draws."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.prefix import pick

Tree = TypeVar("Tree")


def choose(condition: Bool[Array, "..."], chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def below(draw: Float[Array, "..."], limit: Int[Array, "..."] | int) -> Int[Array, "..."]:
    """A whole number from 0 up to `limit`, from a uniform draw."""
    return jnp.maximum(jnp.minimum((draw * limit).astype(jnp.int32), limit - 1), 0).astype(jnp.int32)


def one_of(mask: Bool[Array, " entries"], draws: Float[Array, "*draws"]) -> Int[Array, "*draws"]:
    """The index of a true entry for each uniform draw."""
    return pick(jnp.argsort(~mask).astype(jnp.int32), below(draws, mask.sum(dtype=jnp.int32)))
