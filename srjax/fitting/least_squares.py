"""Least squares on the device, by Cholesky factors of equilibrated normal equations."""

from typing import Any

import jax
import jax.numpy as jnp


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` at full precision, which is not the default on a GPU."""
    return jnp.matmul(a, b, precision="highest")


def whitener(gram: jax.Array, damping: Any = 0.0) -> jax.Array:
    """The lower-triangular W with ``W gram W.T = I``, so that ``W.T W`` inverts the Gram matrix.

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


def solve(vectors: jax.Array, white: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Coefficients and the true residual, after one step of iterative refinement."""
    coefficients, residual = jnp.zeros(len(vectors), target.dtype), target
    for _ in range(2):
        coefficients += product(product(white, product(vectors, residual)), white)
        residual = target - product(coefficients, vectors)
    return coefficients, residual
