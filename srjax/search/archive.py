"""The best model seen at each size: the raw material of the front."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.prefix import Operators, Prefix, decode
from srjax.search.algorithm import Finding

BINS = 20
_SMALLEST, _GROWTH = 4, 1.25


class Archive(NamedTuple):
    models: Prefix  # (BINS, nodes)
    scores: Any  # infinite for an empty bin


def empty_archive(nodes: int, dtype: Any) -> Archive:
    shape = (BINS, nodes)
    blank = Prefix(np.zeros(shape, np.int32), np.ones(shape, dtype), np.zeros(shape, dtype))
    return Archive(blank, np.full(BINS, np.inf, dtype))


def offer(archive: Archive, model: Prefix, size: jax.Array, score: jax.Array) -> Archive:
    """Keep the model if it is the best of about its size. Sizes grow by a quarter from bin to bin."""
    place = jnp.clip(jnp.log(size / _SMALLEST + 1e-3) / np.log(_GROWTH) + 1, 0, BINS - 1).astype(jnp.int32)
    wins = (jnp.arange(BINS) == place) & (score < archive.scores)
    models = jax.tree.map(lambda new, old: jnp.where(wins[:, None], new, old), model, archive.models)
    return Archive(models, jnp.where(wins, score, archive.scores))


def findings(archive: Archive, operators: Operators) -> list[Finding]:
    return [
        Finding(
            tuple(decode(archive.models.take(place), operators, root_constants=False)), float(score), place
        )
        for place, score in enumerate(archive.scores)
        if np.isfinite(score)
    ]
