"""Local linear regression (Atkeson, Moore and Schaal, Artificial Intelligence Review, 1997)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.preprocessing import StandardScaler

from srjax.baselines.base import Baseline, FittedModel

_DISTANCES_PER_BATCH = 2**20


class LLR(Baseline):
    """Remembers the training rows, and answers each query with a plane through its nearest neighbours.

    Args:
        n_neighbors: How many rows each plane is fitted to. Distance is Euclidean in standardised inputs.
        cutoff: The plane is level along directions in which the neighbours spread less than this fraction
            of their widest spread, so duplicate or collinear neighbours give a bounded answer.

    >>> X = np.arange(20.0)[:, None]
    >>> LLR().fit(X, 2 * X[:, 0] + 1).predict([[30.0]]).round(9)
    array([61.])
    """

    def __init__(self, *, n_neighbors: int = 10, cutoff: float = 1e-3) -> None:
        self.n_neighbors = n_neighbors
        self.cutoff = cutoff

    def _fit(
        self, X: np.ndarray, Y: np.ndarray, inputs: StandardScaler, targets: StandardScaler
    ) -> FittedModel:
        self._check_counts("n_neighbors")
        if not 0 < self.cutoff < 1:
            raise ValueError(f"cutoff must be between 0 and 1, not {self.cutoff!r}")
        count = min(int(self.n_neighbors), len(X))
        return FittedModel(_predict, (count,), (X, Y, self.cutoff), inputs, targets)


def _predict(memory: tuple[jax.Array, ...], queries: jax.Array, count: int) -> jax.Array:
    X, Y, cutoff = memory

    def answer(query: jax.Array) -> jax.Array:
        distances = jnp.square(X.T - query[:, None]).sum(axis=0)
        _, nearest = jax.lax.top_k(-distances.astype(jnp.float32), count)  # top_k is fast in float32 only
        points, values = X[nearest], Y[nearest]
        centre, level = points.mean(axis=0), values.mean(axis=0)
        left, spread, right = jnp.linalg.svd(points - centre, full_matrices=False)
        rounding = 10 * count * jnp.finfo(X.dtype).eps * jnp.abs(points).max()
        kept = spread > jnp.maximum(cutoff * spread[0], rounding)
        offset = jnp.where(kept, right @ (query - centre) / jnp.where(kept, spread, 1), 0)
        return level + (left @ offset) @ (values - level)

    batch_size = (
        2 ** (_DISTANCES_PER_BATCH // len(X)).bit_length()
    )  # a power of two divides a full batch of rows
    return jax.lax.map(answer, queries, batch_size=batch_size)
