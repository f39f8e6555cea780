"""Quick linear regressions on lagged signals, by which recordings are examined before any search."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from srjax.dynamics.recordings.recording import Recording

MOST_ROWS = 4000
GRAM_ROUNDING = 1e-11  # a share of the variance, below which normal equations cannot see
_RIDGE = 1e-13

Column = tuple[int, int]  # a signal and its lag


class Regression:
    """Of any of its columns on any others, with an intercept."""

    def __init__(
        self,
        signals: Float[np.ndarray, "samples signals"],
        rows: Int[np.ndarray, " rows"],
        columns: Sequence[Column],
    ) -> None:
        self.places = {column: k for k, column in enumerate(dict.fromkeys(columns))}
        signal, lag = np.array(list(self.places)).T
        self.table = standardised(signals[rows[:: -(-len(rows) // MOST_ROWS), None] - lag, signal])
        self.rows = len(self.table)
        self.gram = self.table.T @ self.table / self.rows

    def unexplained(self, target: Column, columns: Sequence[Column]) -> float:
        """The share of the target's variance."""
        return float(np.mean(np.square(self.residuals(target, columns)))) + GRAM_ROUNDING

    def residuals(
        self, target: Column, columns: Sequence[Column], weights: Float[np.ndarray, " rows"] | None = None
    ) -> Float[np.ndarray, " rows"]:
        own, table, gram = [self.places[each] for each in dict.fromkeys(columns)], self.table, self.gram
        if weights is not None:
            table = table - weights @ table / weights.sum()
            gram = table.T * weights @ table / weights.sum()
        place = self.places[target]
        normal = gram[np.ix_(own, own)] + _RIDGE * np.eye(len(own))
        coefficients = np.zeros(len(gram))
        coefficients[own] = np.linalg.solve(normal, gram[own, place])
        return table[:, place] - table @ coefficients

    def gain(self, target: Column, known: Sequence[Column], added: Sequence[Column]) -> float:
        """By what factor, as its logarithm, the added columns cut the squared error."""
        return float(np.log(self.unexplained(target, known) / self.unexplained(target, [*known, *added])))


def affine_fit(
    X: Float[np.ndarray, "rows columns"],
    Y: Float[np.ndarray, "rows outputs"],
    weights: Float[np.ndarray, " rows"] | None = None,
    cutoff: float = 1e-9,
) -> Float[np.ndarray, "columns+1 outputs"]:
    """The coefficients, and then the intercepts, by least squares on standardised columns.

    Directions that are weaker than `cutoff` times the strongest are left out.
    """
    roots = np.ones((len(X), 1)) if weights is None else np.sqrt(weights)[:, None]
    mean, level = np.average(X, 0, weights), np.average(Y, 0, weights)
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(0), np.inf)
    coefficients = (
        np.linalg.lstsq((X - mean) / spread * roots, (Y - level) * roots, rcond=cutoff)[0] / spread[:, None]
    )
    return np.vstack([coefficients, level - mean @ coefficients])


def lagged(signals: Sequence[int], lags: Sequence[int]) -> list[Column]:
    return [(signal, lag) for signal in signals for lag in lags]


def end_to_end(recordings: Sequence[Recording]) -> Float[np.ndarray, "samples signals"]:
    """Outputs, then inputs, standardised. A missing output is held, as its guess knows the future."""
    y, present, u = (
        np.vstack([getattr(each, name) for each in recordings]) for name in ("y", "present", "u")
    )
    latest = np.maximum.accumulate(np.where(present, np.arange(len(y))[:, None], 0))
    return standardised(np.hstack([np.take_along_axis(y, latest, 0), u]))


def rows_beyond(recordings: Sequence[Recording], depth: int) -> Int[np.ndarray, " rows"]:
    """Those of `end_to_end` that have `depth` samples of their own recording before them."""
    return np.flatnonzero(np.concatenate([np.arange(len(each)) >= depth for each in recordings]))


def standardised(values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)
