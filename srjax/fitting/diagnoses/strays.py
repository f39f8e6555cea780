"""Values of an input that lie far from all its others: spikes, and drops to 0.

They may as well be real, so they count as faults only where the target has not followed them.
"""

import numpy as np
from jaxtyping import Bool, Float

from srjax.expressions.tree import Expression, evaluate_numpy

_MOST_SHARE = 0.1  # of the rows, at each end
_APART, _ZERO_APART = 1.0, 0.5  # times the range of the other values
_PILE = 2  # times the count of the next most common value
_LEAST_LEVELS = 15  # among the first other values, or else the input is a setting and no measurement
_FIRST = 10_000
_TRIALS = 33  # values of the input that are tried in a stray's place

_Column = Float[np.ndarray, " rows"]
_Mask = Bool[np.ndarray, " rows"]


def strays(values: _Column) -> _Mask:
    """Most of them must lie well apart, which those of a long tail do not."""
    low, high = np.quantile(values[:: -(-len(values) // _FIRST)], [_MOST_SHARE, 1 - _MOST_SHARE])
    far = (values < 2 * low - high) | (values > 2 * high - low)
    for found, apart in ((far, _APART), (values == 0, _ZERO_APART)):
        if _are_few(values, found):
            rest = values[~found]
            gaps = np.maximum(rest.min() - values[found], values[found] - rest.max())
            if np.median(gaps) > apart * np.ptp(rest):
                return found
    return np.zeros(len(values), bool)


def zeros(values: _Column) -> _Mask:
    """Where they pile up, as no other value does."""
    found = values == 0
    if not _are_few(values, found):
        return np.zeros(len(values), bool)
    return found & (found.sum() > _PILE * np.unique(values[~found], return_counts=True)[1].max())


def _are_few(values: _Column, found: _Mask) -> bool:
    return 0 < found.mean() <= 2 * _MOST_SHARE and len(np.unique(values[~found][:_FIRST])) >= _LEAST_LEVELS


def is_as_usual(
    model: Expression, X: Float[np.ndarray, "rows inputs"], y: _Column, column: int, rows: _Mask, slack: float
) -> bool:
    """Whether an ordinary value of the input would give the target, within `slack`, on most of the rows."""
    chosen = np.flatnonzero(rows)[:_FIRST]
    points = np.tile(X[chosen], (_TRIALS, 1, 1))
    points[..., column] = np.quantile(X[~rows, column], np.linspace(0, 1, _TRIALS))[:, None]
    values = evaluate_numpy(model, points)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    slack = slack + (high - low) / _TRIALS  # The true value may lie just beyond the others.
    return bool(np.mean((low - slack <= y[chosen]) & (y[chosen] <= high + slack)) > 0.7)
