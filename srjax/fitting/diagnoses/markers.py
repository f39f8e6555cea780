"""Numbers that a logger writes in place of a measurement, such as -999."""

import re

import numpy as np
from jaxtyping import Bool, Float

_NINES = re.compile(r"9\.9+")
_INTEGER_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)}
_APART = 3.0  # times the range of the other values
_MOST_SHARE = 0.3
_MOST_KINDS = 4
_LEAST_NEGATIVE = 99.0  # a marker's size in a signal that is never negative
_LEAST_LEVELS = 10  # of such a signal


def markers(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """They are nines or an integer's limit, and far from all else. NaN is none."""
    found, rest = np.zeros(len(values), bool), values[~np.isnan(values)]
    for _ in range(_MOST_KINDS if len(rest) else 0):
        low, high = rest.min(), rest.max()
        ends = [each for each in (low, high) if _is_conventional(each)]
        if not ends or np.count_nonzero(inner := ~np.isin(rest, ends)) < (1 - _MOST_SHARE) * len(rest):
            break
        rest = rest[inner]
    if len(rest) and (span := np.ptp(rest)) > 0:
        found = (values < rest.min() - _APART * span) | (values > rest.max() + _APART * span)
        # However large a positive signal is, -999 is none of its values.
        if rest.min() >= 0 and (negative := values <= -_LEAST_NEGATIVE).any():
            found |= negative & (len(np.unique(rest)) >= _LEAST_LEVELS)
    return found


def _is_conventional(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{abs(value):.6e}".partition("e")[0].rstrip("0"))) or (
        abs(value) in _INTEGER_LIMITS
    )
