"""The Runge-Kutta step of fits and simulations."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Carry = TypeVar("Carry")

# The classical fourth-order tableau, as (node, weight). Each stage goes to its node along the last slope.
STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


def runge_kutta_step(
    rate: Callable[[Carry, Float[Array, "*state"], Float[Array, ""]], tuple[Carry, Float[Array, "*state"]]],
    carry: Carry,
    x: Float[Array, "*state"],
    h: Float[Array, "..."],
    *,
    unroll: bool,
) -> tuple[Carry, Float[Array, "*state"]]:
    """The state after a step of length h. `rate` gets a carry, a state, and the share of the step gone by."""

    def stage(
        loop: tuple[Carry, Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Carry, Array, Array], None]:
        (carry, slope, mean), (node, weight) = loop, row
        carry, slope = rate(carry, x + h * node * slope, node)
        return (carry, slope, mean + weight * slope), None

    nodes, weights = jnp.array(STAGES, x.dtype).T
    start = carry, jnp.zeros_like(x), jnp.zeros_like(x)
    carry, _, mean = lax.scan(stage, start, (nodes, weights), unroll=unroll)[0]
    return carry, x + h * mean
