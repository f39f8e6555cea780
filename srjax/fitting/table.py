"""The training data in a form that does not depend on the order or the repetition of rows."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Table:
    """The distinct rows of positive weight, in an order that is random but depends on their values alone."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray  # mean 1

    @classmethod
    def of(cls, X: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> "Table":
        """A repeated row becomes a heavier one: otherwise its twin would vouch for it in leave-one-out."""
        first, group = distinct_rows(X, Y)
        merged = np.bincount(group, weights)
        first, merged = first[merged > 0], merged[merged > 0]
        return cls(np.asfortranarray(X[first]), Y[first], merged / merged.mean())

    def head(self, rows: int) -> "Table":
        weights = self.weights[:rows]
        return Table(self.X[:rows], self.Y[:rows], weights / weights.mean())


def distinct_rows(
    X: Float[np.ndarray, "rows inputs"], Y: Float[np.ndarray, "rows outputs"]
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """Where each first stands, in a table's order, and each row's place among them."""
    digest = np.zeros(len(X), np.uint64)
    for column in (*X.T, *Y.T):
        digest = (digest ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        digest = (digest ^ (digest >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        digest ^= digest >> np.uint64(29)
    _, first, group = np.unique(digest, return_index=True, return_inverse=True)
    return first, group


def mean_and_spread(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Weighted mean and standard deviation, without overflow. The spread of a constant is exactly 0."""
    peak = np.abs(values).max()
    if values.min() == values.max():
        return float(values[0]), 0.0
    scaled = values / peak
    mean = np.average(scaled, weights=weights)
    return float(mean * peak), float(np.sqrt(np.average((scaled - mean) ** 2, weights=weights)) * peak)
