"""Times in any of the forms that users have, as numbers in one unit and from one origin."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from srjax.timing.units import SECONDS, is_time_name, time_unit, unit_in, unix_unit

Instant: TypeAlias = pd.Timestamp | pd.Timedelta  # the second for a clock without a date
TimesLike: TypeAlias = ArrayLike | timedelta  # a sampling period, or each sample's time

_LIKE_THE_PERIOD = 5.0  # a ratio of intervals. Units differ by at least 24


class Times(NamedTuple):
    """What a column of times says by itself."""

    values: Float[np.ndarray, "*rows"]  # NaN for a row without one
    unit: str | None = None
    start: Instant | None = None  # of timestamps, whose values are the seconds since this
    unix: str | None = None  # the unit, if they were numbers that count from 1970

    @property
    def interval(self) -> float | None:
        steps = np.abs(np.diff(np.atleast_1d(self.values)))
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


@dataclass(frozen=True)
class Clock:
    """What the times of a model mean. Numbers that state no unit are taken to be in its own."""

    unit: str | None = None
    origin: Instant | None = None  # where its time is 0, if it was fitted to timestamps
    interval: float | None = None  # the usual one between its samples
    reads_unix: bool = True  # A model of format 1 has its rates in whatever unit its times had.

    @classmethod
    def of(cls, ts: Iterable[Any]) -> "Clock":
        """That of the first recording which states a unit."""
        stated = [times_of(t) for t in ts if t is not None]
        first = next((each for each in stated if each.unit), None)
        if first is None:
            return cls()
        origin = first.start
        if origin is not None and (earliest := np.nanmin(first.values)) < 0:
            origin += pd.Timedelta(seconds=earliest)
        return cls(first.unit, origin, first.interval)

    def read(self, t: Any, what: str = "t") -> Float[np.ndarray, "*rows"]:
        """The time of each row, or a sampling period. Without an origin, timestamps count from the first."""
        times = times_of(t, what)
        if times.unix and (not self.reads_unix or (times.unix == "s" and self.origin is None)):
            times = Times(np.asarray(t, float).reshape(times.values.shape), "s" if self.reads_unix else None)
        values = times.values
        if times.start is not None and self.origin is not None and type(times.start) is type(self.origin):
            values = values + (times.start - self.origin) / pd.Timedelta(seconds=1)
        elif times.start is not None:
            values = values - np.nanmin(values)
        if not (times.unit and self.unit) or times.unit == self.unit or self._is_converted(times):
            return values
        return values * SECONDS[times.unit] / SECONDS[self.unit]

    def doubt(self, t: Any) -> str | None:
        """What to tell a user whose times state a unit that `read` does not go by."""
        times = times_of(t)
        if self.unit is None and times.unit not in (None, "s") and times.start is None:
            return (
                f"The times are in {times.unit}, but those that the model was fitted to stated no unit, so "
                "the numbers are taken as they stand. If that is wrong, convert them."
            )
        if times.unit and self.unit and times.unit != self.unit and self._is_converted(times):
            return (
                f"The times are labelled {times.unit}, but their intervals suggest {self.unit}, so the "
                "numbers are taken as they stand. Pass a NumPy array to say so, or else timedeltas."
            )
        return None

    def _is_converted(self, times: Times) -> bool:
        """pandas keeps the name of ``log["t [ms]"] / 1000``."""
        if times.start is not None or not (self.interval and times.interval):
            return False
        return 1 / _LIKE_THE_PERIOD < times.interval / self.interval < _LIKE_THE_PERIOD


def times_of(t: Any, what: str = "t") -> Times:
    """From numbers, timestamps or durations. A pandas object may state a unit, in its name or its attrs."""
    if np.ndim(t) == 2 and np.shape(t)[1] == 1:
        t = t.iloc[:, 0] if hasattr(t, "iloc") else np.asarray(t)[:, 0]
    if np.ndim(t) > 1:
        raise ValueError(f"{what} has shape {np.shape(t)}. Give one time for each sample.")
    shape = np.shape(t)
    column = pd.Series(t if isinstance(t, pd.Series | pd.Index | list | tuple) else np.atleast_1d(t))
    column = column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column.infer_objects()
    if _is_iso_text(column):
        column = pd.to_datetime(column, format="ISO8601", utc=True)
    if column.dtype.kind == "m" and not shape:
        return Times(np.array(column.iloc[0] / pd.Timedelta(seconds=1)), "s")
    if column.dtype.kind in "mM":
        return _stamps(column, shape)
    try:
        values = column.to_numpy(np.float64, na_value=np.nan).reshape(shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers or timestamps: {error}") from None
    name = str(column.name or "")
    unit = time_unit(getattr(t, "attrs", {}).get("units", {}).get(name, "")) or unit_in(name)
    unix = unix_unit(values) if shape else None
    if unix is None or (unix == "s" and unit not in (None, "s")):  # A board's microseconds get that large.
        return Times(values, unit)
    first = values[np.isfinite(values)][0]
    return Times((values - first) * SECONDS[unix], "s", pd.Timestamp(first, unit=unix), unix)


def index_times(*tables: Any) -> pd.Series | None:
    """The index of the first table that has times there: by their type, by their name, or as fractions."""
    for table in (each for each in tables if isinstance(each, pd.Series | pd.DataFrame)):
        index, kind = table.index, table.index.dtype.kind
        is_sorted = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if (
            kind in "mM"
            or isinstance(index, pd.PeriodIndex)
            or _is_iso_text(index)
            or (kind in "iuf" and is_time_name(str(index.name)))
            or (kind == "f" and is_sorted)
        ):
            times = index.to_series()
            times.attrs = table.attrs
            return times
    return None


def _is_iso_text(values: pd.Series | pd.Index) -> bool:
    """As ``pd.read_csv`` leaves timestamps."""
    first = next(iter(values), None)
    return isinstance(first, str) and bool(re.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:[\d:.+Z-]+)?", first))


def _stamps(column: pd.Series, shape: tuple[int, ...]) -> Times:
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    if not (known := column.notna().to_numpy()).any():
        return Times(np.full(shape, np.nan))
    first = column[known].iloc[0]
    seconds = np.array((column - first) / pd.Timedelta(seconds=1), float)
    if column.dtype.kind == "m" and column.max() < pd.Timedelta(days=1):
        seconds[known] = without_wraps(seconds[known], SECONDS["day"])
    return Times(seconds.reshape(shape), "s", first)


def without_wraps(seconds: Float[np.ndarray, " rows"], turn: float) -> Float[np.ndarray, " rows"]:
    """The readings of a clock that starts again after each `turn`, in whichever order they come."""
    steps = np.diff(seconds, prepend=seconds[:1])
    forward = -1 if np.sign(steps).sum() < 0 else 1
    return seconds + forward * turn * np.cumsum(forward * steps < -turn / 2)
