"""The best model seen at each size, which is the raw material of the front, and the best linear one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.prefix import Operators, Prefix, decode
from srjax.search.algorithm import Finding

BINS = 21  # the last is for the linear model
_SMALLEST, _GROWTH = 4, 1.25


class Archive(NamedTuple):
    models: Prefix  # (BINS, nodes)
    scores: Any  # infinite for an empty bin
    costs: Any  # the part of each score that is cost


def empty(simplest: Prefix) -> Archive:
    """Its bins hold the simplest model, as something to return to."""
    costs = np.zeros(BINS, simplest.scale.dtype)
    return Archive(Prefix(*(np.tile(field, (BINS, 1)) for field in simplest)), costs + np.inf, costs)


def offer(archive: Archive, model: Prefix, size: jax.Array, score: jax.Array, cost: jax.Array) -> Archive:
    """Keep the model if it is the best of about its size. Sizes grow by a quarter from bin to bin."""
    place = (size >= _SMALLEST * _GROWTH ** np.arange(BINS - 2)).sum()
    bins = jnp.arange(BINS)
    wins = ((bins == place) | ((bins == BINS - 1) & (cost == 0))) & (score < archive.scores)
    models = jax.tree.map(lambda new, old: jnp.where(wins[:, None], new, old), model, archive.models)
    return Archive(models, jnp.where(wins, score, archive.scores), jnp.where(wins, cost, archive.costs))


def findings(archive: Archive, operators: Operators) -> list[Finding]:
    return [
        Finding(
            tuple(decode(Prefix(*model), operators, root_constants=False)),
            float(score),
            place,
            is_fallback=place == BINS - 1,
        )
        for place, (score, *model) in enumerate(zip(archive.scores, *archive.models, strict=True))
        if np.isfinite(score)
    ]
