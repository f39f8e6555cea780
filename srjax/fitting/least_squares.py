"""Least squares on the device, by Cholesky factors of equilibrated normal equations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_STEP = 8


def product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` at full precision, which is not the default on a GPU."""
    return jnp.matmul(a, b, precision="highest")


def on_leading(
    compute: Callable[[int], Float[Array, "*shape"]], used: Int[Array, ""] | None, room: int
) -> Float[Array, "*shape"]:
    """`compute(count)` for a count of vectors that holds the `used` ones. The rest of the room is zeros.

    An accelerator would take every branch, so it gives None, and works on the whole room.
    """
    if used is None:
        return compute(room)
    counts = [*range(_STEP, room, _STEP), room]
    return jax.lax.switch((used - 1) // _STEP, [partial(compute, count) for count in counts])


def gram_of(
    vectors: Float[Array, "vectors rows"], used: Int[Array, ""] | None
) -> Float[Array, "vectors vectors"]:
    def compute(count: int) -> Float[Array, "vectors vectors"]:
        return jnp.pad(product(vectors[:count], vectors[:count].T), (0, len(vectors) - count))

    return on_leading(compute, used, len(vectors))


def whitener(
    gram: Float[Array, "vectors vectors"], damping: float | Float[Array, "..."] = 0.0
) -> Float[Array, "vectors vectors"]:
    """The inverse Cholesky factor W: lower triangular with ``W gram W.T = I``, so ``W.T W`` inverts `gram`.

    A leading block of W serves the leading vectors alone. A zero vector gets zeros, and a ridge just above
    rounding level lets dependent vectors share their weight. `damping` adds to that ridge, by vector.
    """
    squares = jnp.diagonal(gram)
    unit = jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    ridge = jnp.finfo(gram.dtype).eps * (256 if gram.dtype == jnp.float64 else 32)
    equilibrated = gram * unit * unit[:, None] + identity * (ridge + damping)
    factor = jax.lax.linalg.cholesky(equilibrated, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True) * unit


def for_each_matrix(function: Callable[[Array], Array], matrices: Array, *, batched: bool) -> Array:
    """A CPU takes them in turn. Its batched factorisations wait for other threads, and two can deadlock."""
    return jax.vmap(function)(matrices) if batched else jax.lax.map(function, matrices)


def solve(
    vectors: Float[Array, "vectors rows"],
    inverse_factor: Float[Array, "vectors vectors"],
    target: Float[Array, " rows"],
    leading: Bool[Array, " vectors"],
) -> tuple[Float[Array, " vectors"], Float[Array, " rows"], Float[Array, " vectors"]]:
    """The leading vectors' coefficients, the true residual, and its coordinates along the other ones."""
    coefficients, residual = jnp.zeros(len(vectors), target.dtype), target
    for _ in range(2):  # the second round is iterative refinement
        coordinates = product(inverse_factor, product(vectors, residual))
        coefficients += product(coordinates * leading, inverse_factor)
        residual = target - product(coefficients, vectors)
    return coefficients, residual, coordinates * ~leading
