"""The lags that a user's settings give, or name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from srjax.counts import require_count
from srjax.dynamics.recordings.lags import LONGEST_WINDOW, PerSignal

_MOST_LAGS = 1_000  # of one signal
_KNOWLEDGE = ("required_terms", "suggested_terms", "allowed_variables")


def names_lags(regressor: BaseEstimator) -> bool:
    """Whether its settings speak of columns such as u[k-1], which a dead time would take away."""
    has_form = getattr(regressor, "template", None) or hasattr(
        getattr(regressor, "warm_start", None), "equations"
    )
    return bool(has_form) or any(
        "[k" in str(getattr(regressor, each, "")).replace(" ", "") for each in _KNOWLEDGE
    )


def mentions_zero(setting: Any) -> bool:
    if isinstance(setting, Mapping):
        return mentions_zero([each for each in setting.values() if not np.isscalar(each)])
    if isinstance(setting, range):
        return 0 in setting
    if isinstance(setting, list | tuple | np.ndarray):
        return any(map(mentions_zero, setting))
    return bool(setting == 0)


def read_lags(
    setting: Any, what: str, names: Sequence[str], starts: Sequence[int], least: int
) -> PerSignal | None:
    """The lags of each signal, from any of the forms that `ny` and `nu` take."""
    sequences = list | tuple | range | np.ndarray
    if setting is None:
        return None
    if isinstance(setting, Mapping):
        if set(setting) != set(names):
            raise ValueError(f"{what} names {list(setting)}, but needs one entry for each of {list(names)}.")
        entries = [setting[name] for name in names]
    elif isinstance(setting, list | tuple | np.ndarray) and any(
        isinstance(each, sequences) for each in setting
    ):
        entries = list(setting)
        if len(entries) != len(names):
            raise ValueError(
                f"{what} has {len(entries)} lists of lags, but needs one for each of {list(names)}."
            )
    else:
        entries = [setting] * len(names)
    for entry in (each for each in entries if isinstance(each, sequences)):
        require_count(len(entry), f"The number of lags in {what}", 0, _MOST_LAGS)
    return tuple(
        tuple(sorted({require_count(lag, f"Each lag in {what}", least, LONGEST_WINDOW) for lag in entry}))
        if isinstance(entry, sequences)
        else tuple(range(start, start + require_count(entry, what, 0, _MOST_LAGS)))
        for entry, start in zip(entries, starts, strict=True)
    )
