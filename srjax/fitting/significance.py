"""Whether one model's gain over another is more than the luck of a few rows.

The criterion takes errors to be Gaussian. Where a few large ones dominate, as at impacts, a search finds some
feature that fits just those, and leave-one-out cannot tell, because the feature was chosen on the same rows.
"""

import numpy as np

_HEAVY, _SIGNIFICANT = 3.0, 2.0  # standard errors of the kurtosis, and of the gain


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
