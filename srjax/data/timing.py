"""The time column, and what it shows about the sampling."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from srjax.data.columns import holds_numbers, numbers_in, own_name, without_unit
from srjax.data.units import seconds_in, unit_in, unix_tick

_UNIT = r"(?:s|sec|secs|seconds|ms|us|µs|ns|min|minutes|h|hours|days)"
# A capital T is usually a temperature or a torque.
_TIME_NAME = re.compile(
    r"%?(?:t|tout|(?i:(?:elapsed[ _]?)?time(?:[ _]?stamp)?|date[ _]?time|elapsed|"
    r"seconds|millis|year|zeit|temps))"
    rf"(?:[ _/]{_UNIT}| ?\[.*\]| ?\(.*\))?"
)
_TIME_HINT = re.compile(
    r"time|stamp|^X_Value$|(?:^|[ _])(?:[mnu]s|secs?|seconds?|millis|micros)(?:\(\))?$", re.I
)
_DAY = 86_400.0
_SAME_PERIOD = 0.02  # periods within this fraction of each other count as one rate
_EVEN = 0.01  # intervals within this fraction of the usual one count as equal
_MOST_PAUSES = 0.1  # with a larger share of long intervals, the sampling is uneven rather than interrupted


@dataclass(frozen=True)
class Sampling:
    period: float | None  # the mean interval apart from pauses, which sees through a coarse clock
    pauses: np.ndarray  # the rows that follow missing samples
    remark: str | None  # None if the sampling is even


def is_time_name(name: str) -> bool:
    return any(map(_TIME_NAME.fullmatch, (own_name(name), name.rpartition(".")[2])))


def find_time_column(frame: pd.DataFrame, exclude: Collection[str] = (), *, hints: bool = True) -> str | None:
    """The column of times: the one that the format declares, or else one whose name or type says so.

    Failing those, with `hints`, a column that keeps rising and whose name or unit speaks of time. Of several,
    it is one from the group of the signals in `exclude`, and the one that tells most rows apart.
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
        return _group(name) in groups, int(np.count_nonzero(np.diff(times_in(frame, name)) > 0))

    return max(candidates, key=merit, default=None)


def seconds_per_unit(frame: pd.DataFrame, name: str) -> float:
    """The length of a unit of `times_in`. Numbers that do not say are taken for seconds."""
    if frame[name].dtype.kind in "Mm":
        return 1.0
    stated = frame.attrs.get("units", {}).get(name, "")
    return unix_tick(times_in(frame, name)) or seconds_in(stated) or seconds_in(unit_in(name)) or 1.0


def _hints_at_time(frame: pd.DataFrame, name: str) -> bool:
    unit = frame.attrs.get("units", {}).get(name) or name[len(without_unit(name)) :].strip(" [()]")
    return bool(seconds_in(unit) if unit else _TIME_HINT.search(own_name(name)))


def _keeps_rising(column: pd.Series) -> bool:
    steps = np.diff(column.dropna().to_numpy(float))
    return bool(len(steps) > 2 and (steps >= 0).all() and 2 * np.count_nonzero(steps) > len(steps))


def _group(name: str) -> str:
    return name.removesuffix(own_name(name))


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


def check_sampling(
    times: np.ndarray, name: str, first_row: int = 0, ignored: np.ndarray | None = None
) -> Sampling:
    """Describe the intervals between rows, and refuse time that runs backwards. Rows count from 0.

    The rows in `ignored` are no samples, whereas a row without a time is one.
    """
    samples = np.delete(np.arange(len(times)), [] if ignored is None else ignored)
    timed = np.flatnonzero(np.isfinite(times[samples]))
    rows = samples[timed]
    steps = np.diff(times[rows]) / np.diff(timed)
    if (steps < 0).any():
        at = int(np.argmax(steps < 0))
        raise ValueError(
            f"Column {name!r} runs backwards at row {first_row + rows[at + 1]}, from "
            f"{times[rows[at]]:.10g} to {times[rows[at + 1]]:.10g}. Sort the rows, or save each recording in "
            "its own file."
        )
    if not steps.any():
        return Sampling(None, rows[:0], None)
    usual = float(np.quantile(steps, 0.5, method="lower")) or float(steps.mean())
    odd = np.abs(steps - usual) > _EVEN * usual
    long = steps > 1.5 * usual
    long &= long.sum() <= max(1, _MOST_PAUSES * len(steps)) and steps.all()
    remark = None
    if odd.any():
        remark = (
            f"The sampling is uneven: {odd.sum()} of {len(steps)} intervals in column {name!r} differ from "
            f"the usual {usual:.6g}, the first before row {first_row + rows[1:][odd][0]}. They range from "
            f"{steps.min():.6g} to {steps.max():.6g}."
        )
    return Sampling(rounded(steps[~long].mean()), rows[1:][long], remark)


def rates_differ(periods: Collection[float]) -> bool:
    return max(periods) > (1 + _SAME_PERIOD) * min(periods)


def rounded(period: float) -> float:
    """0.1 for 0.09999999999999998."""
    return float(f"{period:.9g}")
