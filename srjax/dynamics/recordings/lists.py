"""Whether a list holds the rows of one recording, or several recordings."""

from itertools import islice
from typing import Any

import numpy as np

_MOST_SIGNALS = 4  # Longer vectors may as well be short experiments.


def are_recordings(y: Any, u: Any, t: Any, names: Any, letter: str) -> bool:
    """Vectors are rows, or recordings of one signal. Raises if u, t and the names leave both open."""
    if not isinstance(y, list | tuple):
        return getattr(y, "ndim", 0) == 3
    if not y or np.ndim(y[0]) != 1:
        return bool(y) and np.ndim(y[0]) == 2
    length = np.size(y[0])
    if len({np.size(each) for each in y}) > 1 or length > len(y):
        return True
    if names is not None:
        return length > 1 and (isinstance(names, str) or len(names) == 1)
    if length <= _MOST_SIGNALS:
        return False
    if hasattr(y[0], "iloc"):  # A row of a table has the columns' names for its index.
        return not isinstance(y[0].index[0], str)
    if _are_lists(t):
        return True
    if u is not None and np.shape(next(iter(u), ()))[:1] not in ((length,), (length - 1,)):
        return False
    raise ValueError(
        f"{letter} is a list of {len(y)} vectors of length {length}, which is ambiguous: they may be "
        f"{len(y)} recordings of one signal, or the rows of one recording of {length} signals. For "
        f"recordings, pass arrays of shape ({length}, 1). For rows, pass np.array({letter})."
    )


def for_each(values: Any, count: int, many: bool, what: str) -> list[Any]:
    if values is None or not many:
        return [values] * count
    if not (isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 1) or len(values) != count:
        raise ValueError(f"Got {count} recordings, so {what} must be a list of {count} arrays, one for each.")
    return list(values)


def times_for_each(t: Any, count: int, many: bool) -> list[Any]:
    """One period, or one vector of times, serves all recordings."""
    return for_each(t, count, many, "t") if _are_lists(t) else [t] * count


def _are_lists(t: Any) -> bool:
    is_single = np.isscalar(t) or not hasattr(t, "__len__") or getattr(t, "shape", None) == ()
    return not is_single and (len(t) == 0 or any(each is None or np.ndim(each) > 0 for each in islice(t, 1)))
