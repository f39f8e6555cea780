"""The training error of cached features, and the front that pruning them gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.population import listed, put, repeat
from srjax.expressions.prefix import pick
from srjax.expressions.tree import Expression, walk
from srjax.fitting.criterion import exact_error
from srjax.fitting.least_squares import product, whitener
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Finding, Status


class Fit(NamedTuple):
    gram: Any  # of the centred features, then the target; a feature that is left out has zeros
    error: Any  # as a share of the target's variance

    @staticmethod
    def of_the_mean(features: int, dtype: Any) -> "Fit":
        return Fit(np.zeros((features + 1, features + 1), dtype), np.full((), np.inf, dtype))

    def status(self) -> Status:
        return Status(jnp.minimum(self.error, 1), self.error < exact_error(self.error.dtype))


def write_rows(
    cache: jax.Array,
    rows: jax.Array,
    wanted: jax.Array,
    vector: Callable[[jax.Array], jax.Array],
    batched: bool,
) -> jax.Array:
    """The cache with `vector(k)` in `rows[k]`, for each wanted k. When batched, all k come at once."""
    if batched:
        vectors = vector(jnp.arange(len(rows), dtype=jnp.int32))
        return cache.at[jnp.where(wanted, rows, len(cache))].set(vectors, mode="drop")
    order, count = listed(wanted)
    return repeat(
        count, lambda k, cache: put(cache, pick(rows, pick(order, k)), vector(pick(order, k))), cache
    )


def centred(values: jax.Array, root_weights: jax.Array) -> jax.Array:
    """(..., rows) features less their means, weighted. Those that are constant or not finite become zeros."""
    share, eps = root_weights**2 / jnp.sum(root_weights**2), float(jnp.finfo(values.dtype).eps)
    mean = product(values, share)[..., None]
    variance = product((values - mean) ** 2, share)[..., None]
    # What varies only by rounding, around its mean or around zero, is constant. Squares must not overflow.
    usable = (variance > eps * mean**2 + eps**1.6) & (variance < eps * float(jnp.finfo(values.dtype).max))
    return jnp.where(usable, (values - mean) * root_weights, 0)


def refit(vectors: jax.Array, gram: jax.Array, changed: jax.Array, problem: Problem, batched: bool) -> Fit:
    """Fit the last of the centred `vectors` with the others. `gram` is valid for those not `changed`."""
    if batched:
        gram = product(vectors, vectors.T)
    else:
        order, count = listed(changed)
        index = jnp.arange(len(gram), dtype=jnp.int32)

        def renew(step: jax.Array, gram: jax.Array) -> jax.Array:
            feature = pick(order, step)
            row = product(vectors, pick(vectors, feature))
            return jnp.where(index == feature, row[:, None], jnp.where(index[:, None] == feature, row, gram))

        gram = repeat(count, renew, gram)
    white = whitener(gram[:-1, :-1])
    coefficients = jnp.sum(white * jnp.sum(white * gram[-1, :-1], 1, keepdims=True), 0)
    # The Gram matrix alone cannot tell an exact fit from a close one.
    residual = product(jnp.append(coefficients, -1), vectors)
    error = product(residual, residual) / problem.row_count
    # Errors that differ only by rounding must tie, since both algorithms act on ties.
    exponent_bits, digits = (11, 23) if error.dtype == jnp.float64 else (8, 15)
    return Fit(gram, lax.reduce_precision(jnp.where(jnp.isnan(error), jnp.inf, error), exponent_bits, digits))


def findings_of(features: Sequence[Expression], fit: Fit) -> list[Finding]:
    """The model, then what is left each time that it loses the feature that buys the least for its size."""
    gram = np.asarray(fit.gram, np.float64)
    squares, sizes = np.diag(gram)[:-1], np.array([sum(1 for _ in walk(each)) + 2 for each in features])
    kept, score, findings = np.flatnonzero(squares > 0), float(fit.error), []
    while len(kept):
        size_class = int(np.log(sizes[kept].sum()) / np.log(1.25))
        findings.append(Finding(tuple(features[k] for k in kept.tolist()), score, size_class))
        unit = squares[kept] ** -0.5
        ridge = 1024 * np.finfo(fit.gram.dtype).eps * np.eye(len(kept))
        inverse = np.linalg.pinv(gram[np.ix_(kept, kept)] * unit * unit[:, None] + ridge, hermitian=True)
        harm = (inverse @ (gram[-1, kept] * unit)) ** 2 / np.abs(np.diag(inverse)) / gram[-1, -1]
        weakest = np.argmin(harm / sizes[kept])
        # A pruned model never ranks above the one that it came from.
        kept, score = np.delete(kept, weakest), float(np.nextafter(score + harm[weakest], np.inf))
    return findings or [Finding((), 1.0, 0)]
