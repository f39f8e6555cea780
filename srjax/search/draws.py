"""Uniform numbers for the inner loop. On a CPU, `jax.random` would take a third of a generation's time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _mixed(bits: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3: every input bit flips every output bit about half of the time."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniform_draws(key: jax.Array, generation: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Float32 numbers strictly between 0 and 1 that depend on the key and the generation alone."""
    high, low = jax.random.key_data(key)
    stream = _mixed(_mixed(low ^ _mixed(high)) + generation.astype(jnp.uint32))
    bits = _mixed(
        stream + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) * np.uint32(0x9E3779B9)
    )
    return ((bits >> 9).astype(jnp.float32) + 0.5) / 2**23


class Dice:
    """Deals out the entries of an array of draws along its first axis, each once."""

    def __init__(self, draws: jax.Array) -> None:
        self.size = draws.shape[-1]
        self._unused = list(jnp.unstack(draws))

    def uniform(self) -> jax.Array:
        return self._unused.pop()

    def chance(self, probability: Any) -> jax.Array:
        return self.uniform() < probability

    def below(self, count: Any) -> jax.Array:
        """A whole number from 0 up to but not including `count`, or 0 if that is 0."""
        return jnp.clip((self.uniform() * count).astype(jnp.int32), 0, jnp.maximum(count - 1, 0))

    def log_uniform(self, low: float, high: float) -> jax.Array:
        return low * jnp.exp(self.uniform() * math.log(high / low))
