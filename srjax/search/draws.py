"""Uniform numbers for the inner loop. On a CPU, `jax.random` would take a third of a generation's time."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from srjax.expressions.approximations import fast_exp
from srjax.expressions.prefix import pick


def _mixed(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The finaliser of MurmurHash3: every input bit flips every output bit about half of the time."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniform_draws(
    key: PRNGKeyArray, generation: Int[Array, ""], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Float32 numbers strictly between 0 and 1 that depend on the key and the generation alone."""
    high, low = jax.random.key_data(key)
    stream = _mixed(_mixed(low ^ _mixed(high)) + generation.astype(jnp.uint32))
    bits = _mixed(
        stream + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) * np.uint32(0x9E3779B9)
    )
    return ((bits >> 9).astype(jnp.float32) + 0.5) / 2**23


class Draws:
    """Deals out the entries of an array of uniform numbers along its first axis, each once."""

    def __init__(self, numbers: Float[Array, "draws ..."]) -> None:
        self._unused = list(jnp.unstack(numbers))

    def uniform(self) -> Float[Array, "*size"]:
        return self._unused.pop()

    def chance(self, probability: Any) -> Bool[Array, "*size"]:
        return self.uniform() < probability

    def below(self, count: Any) -> Int[Array, "*size"]:
        """A whole number from 0 up to but not including `count`, or 0 if that is 0."""
        return jnp.clip((self.uniform() * count).astype(jnp.int32), 0, jnp.maximum(count - 1, 0))

    def log_uniform(self, low: float, high: float) -> Float[Array, "*size"]:
        return low * fast_exp(self.uniform() * math.log(high / low))

    def category(self, chances: Sequence[Any]) -> Int[Array, "*size"]:
        """k with the k-th of `chances`, and their number with whatever chance they leave."""
        number = self.uniform()
        return sum((number >= total for total in accumulate(chances)), jnp.int32(0))

    def one_of(self, values: Sequence[float]) -> Float[Array, "*size"]:
        number = self.uniform()
        return pick(jnp.array(values, number.dtype), (number * len(values)).astype(jnp.int32))
