"""Whether one model's gain over another is more than the luck of a few rows.

The criterion takes errors to be Gaussian. Where a few large ones dominate, as at impacts, a search finds some
feature that fits just those, and leave-one-out cannot tell, because the feature was chosen on the same rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from srjax.expressions.tree import Expression, evaluate_numpy
from srjax.fitting.table import Table, mean_and_spread

_HEAVY, _SIGNIFICANT = 3.0, 2.0  # standard errors of the kurtosis, and of the gain


def left_out_errors(features: Sequence[Expression], table: Table, output: int) -> np.ndarray:
    """Each row's weighted error when least squares does not see it, over the target's standard deviation."""
    columns = [table.Y[:, output], *(evaluate_numpy(feature, table.X) for feature in features)]
    if not np.isfinite(columns).all():
        return np.full(len(table.X), np.inf)
    moments = [mean_and_spread(column, table.weights) for column in columns]
    root_weights = np.sqrt(table.weights)
    target, *vectors = (
        (column - mean) / (spread or 1.0) * root_weights
        for column, (mean, spread) in zip(columns, moments, strict=True)
    )
    basis = orth(np.column_stack([root_weights, *vectors]))
    return (target - basis @ (target @ basis)) / np.maximum(1 - np.square(basis).sum(1), 1e-4)


def is_clear_gain(errors: np.ndarray, rival_errors: np.ndarray) -> bool:
    """Whether the criterion's verdict stands: the rival's errors look Gaussian, or the gain is significant.

    The gain is that in the log of the squared error, and its standard error comes from pairing the rows.
    """
    rows = len(errors)
    with np.errstate(all="ignore"):
        squares = np.square([errors, rival_errors]) + np.finfo(float).tiny
        totals = squares.sum(1)
        shares = squares / totals[:, None]
        excess_kurtosis = rows * np.square(shares[1]).sum() - 3
        gain, standard_error = np.log(totals[1]) - np.log(totals[0]), np.linalg.norm(shares[0] - shares[1])
    return bool(excess_kurtosis < _HEAVY * np.sqrt(24 / rows) or gain > _SIGNIFICANT * standard_error)
