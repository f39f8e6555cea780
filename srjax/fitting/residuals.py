"""When a fit leaves nothing to explain: its errors are those of the arithmetic, or white noise.

All sizes are root mean squares, relative to the output's spread. The search itself stops at a larger error,
`criterion.exact_error`, since it works with normal equations, which lose half the digits.
"""

from typing import TypeVar

import jax
import numpy as np

ROUNDING = 1e-14  # of a value that took a few operations
EXACT = 1e-10  # No fit below it is better than another, and no noise counts as less.
ACCURACY = {False: EXACT, True: 1e-5}  # of a simulation, by whether time is continuous
# An error near that limit is the integrator's, and no evidence for a term.
NEGLIGIBLE = {continuous: 10 * limit for continuous, limit in ACCURACY.items()}
WHITE = 0.7  # errors look like noise where more than this share of them is independent
CLEARLY_WHITE = 0.8  # to try no further hidden state: a fast one leaves little trace in the errors

_Errors = TypeVar("_Errors", np.ndarray, jax.Array)


def independence(errors: _Errors, previous: _Errors) -> _Errors:
    """For each column, the share of its errors that count as independent, by their correlation with the last.

    It goes by the correlation's size: a test of significance would find even a slight one in a long record.
    """
    xp = errors.__array_namespace__()
    correlation = xp.clip((errors * previous).sum(0) / (errors**2).sum(0), 0, 1)
    return xp.nan_to_num((1 - correlation) / (1 + correlation), nan=1)
