"""Values of an input that lie far from all its others: spikes, and drops to 0.

They may as well be real, so they count as faults only where the target has not followed them.
"""

import numpy as np
from jaxtyping import Bool, Float

from srjax.expressions.tree import Expression, evaluate_numpy

_MOST_SHARE = 0.1  # of the rows, at each end
_APART, _ZERO_APART = 3.0, 0.5  # times the range of the other values
_LEAST_LEVELS = 15  # among the first other values, or else the input is a setting and no measurement
_FIRST = 10_000
_TRIALS = 33  # values of the input that are tried in a stray's place

_Column = Float[np.ndarray, " rows"]
_Mask = Bool[np.ndarray, " rows"]


def strays(values: _Column) -> _Mask:
    low, high = np.quantile(values[:: -(-len(values) // _FIRST)], [_MOST_SHARE, 1 - _MOST_SHARE])
    far = (values < low - _APART * (high - low)) | (values > high + _APART * (high - low))
    zeros = values == 0
    for found, apart in ((far, _APART), (zeros, _ZERO_APART)):
        if (
            0 < found.mean() <= 2 * _MOST_SHARE
            and len(np.unique((rest := values[~found])[:_FIRST])) >= _LEAST_LEVELS
        ):
            gaps = np.maximum(rest.min() - values[found], values[found] - rest.max())
            if gaps.min() > apart * np.ptp(rest):
                return found
    return np.zeros(len(values), bool)


def is_as_usual(
    model: Expression, X: Float[np.ndarray, "rows inputs"], y: _Column, column: int, rows: _Mask, slack: float
) -> bool:
    """Whether an ordinary value of the input would give the target, within `slack`, on nearly all these rows."""
    chosen = np.flatnonzero(rows)[:_FIRST]
    points = np.tile(X[chosen], (_TRIALS, 1, 1))
    points[..., column] = np.quantile(X[~rows, column], np.linspace(0, 1, _TRIALS))[:, None]
    values = evaluate_numpy(model, points)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    slack = slack + (high - low) / _TRIALS  # The true value may lie just beyond the others.
    return bool(np.mean((low - slack <= y[chosen]) & (y[chosen] <= high + slack)) > 0.7)
