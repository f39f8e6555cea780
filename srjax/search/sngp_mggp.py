"""What the paper's two algorithms share: plain training error from cached features, the front, and checks."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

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
from srjax.search.algorithm import Finding, Request, Status

Settings = TypeVar("Settings")
Tree = TypeVar("Tree")


class Fit(NamedTuple):
    gram: Any  # of the centred features, then the target; a feature that is left out has zeros
    error: Any  # as a share of the target's variance

    @staticmethod
    def of_the_mean(features: int, dtype: Any) -> "Fit":
        return Fit(np.zeros((features + 1, features + 1), dtype), np.full((), np.inf, dtype))

    def status(self) -> Status:
        return Status(jnp.minimum(self.error, 1), self.error < exact_error(self.error.dtype))


def choose(condition: jax.Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def below(draw: jax.Array, limit: Any) -> jax.Array:
    """A whole number from 0 up to `limit`, from a uniform draw."""
    return jnp.maximum(jnp.minimum((draw * limit).astype(jnp.int32), limit - 1), 0).astype(jnp.int32)


def one_of(mask: jax.Array, draws: jax.Array) -> jax.Array:
    """The index of a true entry for each uniform draw."""
    return pick(jnp.argsort(~mask).astype(jnp.int32), below(draws, mask.sum(dtype=jnp.int32)))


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


def own_settings(name: str, kind: type[Settings], request: Request) -> Settings:
    """The algorithm's settings, after refusing what it has no means to honour."""
    if request.settings is not None and not isinstance(request.settings, kind):
        raise ValueError(
            f"algorithm={name!r} takes settings=srjax.{kind.__name__}(...), but got {request.settings!r}. "
            "Choose the algorithm that they belong to, or leave them out."
        )
    for asked, setting in (
        (request.has_required_terms, "required_terms"),
        (request.has_warm_start, "warm_start"),
    ):
        if asked:
            raise ValueError(
                f"algorithm={name!r} does not support {setting}. Leave it out, or use algorithm='exchange'."
            )
    return request.settings or kind()


def check_fields(settings: Any, least: dict[str, int], probabilities: Sequence[Sequence[str]]) -> None:
    """Check a frozen dataclass and make its numbers plain ones.

    The fields in `least` are whole numbers. Each group of `probabilities` shares a total of at most 1.
    """
    kind, shares = type(settings).__name__, [name for group in probabilities for name in group]
    for name in (field.name for field in fields(settings)):
        value = getattr(settings, name)
        if name in least:
            wanted = f"a whole number of at least {least[name]}"
            valid = isinstance(value, Integral) and least[name] <= int(value) < 2**24
        else:
            wanted = "a number from 0 to 1" if name in shares else "a finite number of at least 0"
            valid = isinstance(value, Real) and 0 <= float(value) <= (1 if name in shares else 1e30)
        if not valid or isinstance(value, bool):
            raise ValueError(f"{kind}: {name} must be {wanted}, but got {value!r}.")
        object.__setattr__(settings, name, int(value) if name in least else float(value))
    for group in probabilities:
        if (total := sum(getattr(settings, name) for name in group)) > 1 + 1e-9:
            raise ValueError(f"{kind}: {' and '.join(group)} add up to {total:g}. Lower them to at most 1.")
