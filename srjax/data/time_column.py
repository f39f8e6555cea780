"""Which column of a table is its time."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from srjax.data.columns import holds_numbers, own_name, without_unit
from srjax.timing.clock import times_of
from srjax.timing.units import is_time_name, time_unit

_TIME_HINT = re.compile(
    r"time|stamp|^X_Value$|(?:^|[ _])(?:[mnu]s|secs?|seconds?|millis|micros)(?:\(\))?$", re.I
)


def find_time_column(frame: pd.DataFrame, exclude: Collection[str] = (), *, hints: bool = True) -> str | None:
    """The one that the format declares, or else one whose name or type says so.

    Failing those, with `hints`, a column that keeps rising and whose name or unit speaks of time.
    Of several, it is one from the group of the signals in `exclude`, and the one that tells most rows apart.
    """
    usable = [
        name
        for name, column in frame.items()
        if name not in exclude and (column.dtype.kind in "Mm" or holds_numbers(column))
    ]
    if frame.attrs.get("time") in usable:
        return str(frame.attrs["time"])
    named = [name for name in usable if frame[name].dtype.kind in "Mm" or is_time_name(name)]
    candidates = [name for name in named if frame[name].nunique() > 1]
    if hints and not candidates:
        candidates = [name for name in usable if _hints_at_time(frame, name) and _keeps_rising(frame[name])]
    groups = {_group(name) for name in exclude} - {""}

    def merit(name: str) -> tuple[bool, int]:
        steps = np.sign(np.diff(times_of(frame[name]).values))
        return _group(name) in groups, abs(int(np.nansum(steps)))

    return max(candidates, key=merit, default=None)


def _hints_at_time(frame: pd.DataFrame, name: str) -> bool:
    unit = frame.attrs.get("units", {}).get(name) or name[len(without_unit(name)) :].strip(" [()]")
    return bool(time_unit(unit) if unit else _TIME_HINT.search(own_name(name)))


def _keeps_rising(column: pd.Series) -> bool:
    steps = np.diff(column.dropna().to_numpy(float))
    return bool(len(steps) > 2 and (steps >= 0).all() and 2 * np.count_nonzero(steps) > len(steps))


def _group(name: str) -> str:
    return name.removesuffix(own_name(name))
