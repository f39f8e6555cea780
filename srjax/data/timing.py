"""The time column, and what it shows about the sampling."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from srjax.data.columns import holds_numbers, numbers_in

_UNIT = r"(?:s|sec|secs|seconds|ms|us|µs|ns|min|minutes|h|hours|days)"
# A capital T is usually a temperature or a torque.
_TIME_NAME = re.compile(
    r"(?:t|tout|(?i:(?:elapsed[ _]?)?time(?:[ _]?stamp)?|date[ _]?time|elapsed|"
    r"seconds|millis|year|zeit|temps))"
    rf"(?:[ _/]{_UNIT}| ?\[.*\]| ?\(.*\))?"
)
_DAY = 86_400.0
_EVEN = 0.01  # intervals within this fraction of the usual one count as equal
_MOST_PAUSES = 0.1  # with a larger share of long intervals, the sampling is uneven rather than interrupted


@dataclass(frozen=True)
class Sampling:
    interval: float  # the usual one
    pauses: np.ndarray  # the rows that follow missing samples
    remark: str | None  # None if the sampling is even


def find_time_column(frame: pd.DataFrame, exclude: Collection[str] = ()) -> str | None:
    """The column of times: by its name or type, and of several the one that tells most rows apart."""
    candidates = [
        name
        for name, column in frame.items()
        if name not in exclude
        and (
            column.dtype.kind in "Mm"
            or holds_numbers(column)
            and _TIME_NAME.fullmatch(name.rpartition(".")[2])
        )
    ]
    advances = {name: np.count_nonzero(np.diff(times_in(frame, name)) > 0) for name in candidates}
    varying = [name for name in candidates if frame[name].nunique() > 1]
    return max(varying, key=advances.__getitem__, default=None)


def times_in(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Numbers as they stand; timestamps and clock times as seconds since the first."""
    column = frame[name]
    if column.dtype.kind not in "Mm":
        return numbers_in(frame, name)
    known = column.notna().to_numpy()
    seconds = np.full(len(column), np.nan)
    if known.any():
        elapsed = (column[known] - column[known].iloc[0]).dt.total_seconds().to_numpy()
        midnights = np.cumsum(np.diff(elapsed, prepend=0) < -_DAY / 2) if column.dtype.kind == "m" else 0
        seconds[known] = elapsed + _DAY * midnights
    return seconds


def check_sampling(times: np.ndarray, name: str, first_row: int = 0) -> Sampling:
    """Describe the intervals between rows, and refuse time that runs backwards. Rows count from 0."""
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows]) / np.diff(rows)
    if (steps < 0).any():
        at = int(np.argmax(steps < 0))
        raise ValueError(
            f"Column {name!r} runs backwards at row {first_row + rows[at + 1]}, from "
            f"{times[rows[at]]:.10g} to {times[rows[at + 1]]:.10g}. Sort the rows, or save each recording in "
            "its own file."
        )
    if not steps.size:
        return Sampling(np.nan, rows[:0], None)
    usual = float(np.quantile(steps, 0.5, method="lower")) or float(steps.mean())
    odd = np.abs(steps - usual) > _EVEN * usual
    long = steps > 1.5 * usual
    pauses = rows[1:][long] if long.sum() <= max(1, _MOST_PAUSES * len(steps)) and steps.all() else rows[:0]
    remark = None
    if odd.any():
        remark = (
            f"The sampling is uneven: {odd.sum()} of {len(steps)} intervals in column {name!r} differ from "
            f"the usual {usual:.6g}, the first before row {first_row + rows[1:][odd][0]}. They range from "
            f"{steps.min():.6g} to {steps.max():.6g}."
        )
    return Sampling(usual, pauses, remark)
