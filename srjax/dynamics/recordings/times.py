"""Sample times as users give them, and the sampling period that a discrete model is tied to."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from srjax.data.timing import check_sampling, is_time_name, rates_differ
from srjax.data.units import unix_tick
from srjax.dynamics.recordings.signals import as_floats, require_finite
from srjax.fitting.warning import warn
from srjax.model.inputs import is_traced


class RateWarning(UserWarning):
    """The data are sampled at another rate than those that a discrete model was fitted to."""


def read_times(t: Any, samples: int | None, what: str) -> np.ndarray:
    """Sample times that never go back, from the times themselves or from a sampling period."""
    times = as_floats(_in_numbers(t), what)
    if times.ndim == 0 and samples is not None:
        if not 0 < times < np.inf:
            raise ValueError(f"{what} is a sampling period, so it must be positive, but got {t!r}.")
        return np.arange(samples) * float(times)
    times = times[:, 0] if times.ndim == 2 and times.shape[1] == 1 else times
    if times.ndim != 1 or len(times) == 0 or samples not in (None, len(times)):
        raise ValueError(
            f"{what} has shape {times.shape}. Give one time for each of the {samples or 'wanted'} samples."
        )
    require_finite(times[:, None], ["t"], what)
    backwards = np.flatnonzero(np.diff(times) < 0 if times[-1] > times[0] else np.diff(times) <= 0)
    if len(backwards):
        row = backwards[0] + 1
        raise ValueError(
            f"{what} must increase, but goes from {times[row - 1]:g} to {times[row]:g} at row {row}. Sort "
            "the samples, or pass separate experiments as a list of recordings."
        )
    return times


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Seconds since the first, for times that count fractions of a second since 1970. Others stay."""
    tick = unix_tick(times)
    return times if tick is None else (times - times[0]) * tick


def period_of(t: Any, *tables: Any) -> float | None:
    """The time between samples: from `t`, or else from the index of the first table that has times there."""
    if t is not None:
        return None if is_traced(t) else _period(read_times(t, 2 if np.ndim(t) == 0 else None, "t"))
    for index in (getattr(table, "index", None) for table in tables):
        kind = getattr(getattr(index, "dtype", None), "kind", "O")
        if index is not None and (kind in "mM" or (kind in "iuf" and is_time_name(str(index.name)))):
            times = np.asarray(_in_numbers(index), float)
            return _period(times) if (np.diff(times) >= 0).all() else None
    return None


def common_period(periods: Sequence[float]) -> float | None:
    if periods and rates_differ(periods):
        warn(
            f"The recordings have a sample every {min(periods):.6g} to {max(periods):.6g}, but a discrete "
            "model has one step. Resample them, or fit an ODE.",
            RateWarning,
        )
        return None
    return periods[0] if periods else None


def rate_mismatch(fitted: float | None, period: float | None) -> str | None:
    """What to tell a user who runs a discrete model on data with this period, if anything."""
    if fitted is None or period is None or not rates_differ((fitted, period)):
        return None
    return (
        f"The data have a sample every {period:.6g}, but the model was fitted to one every {fitted:.6g}, and "
        "holds only at that rate. Resample the data, or fit a model at their rate."
    )


def _period(times: np.ndarray) -> float | None:
    return check_sampling(in_seconds(times), "t").period if len(times) > 1 else None


def _in_numbers(t: Any) -> Any:
    """Timestamps as seconds since the first, and a single duration as its seconds."""
    if isinstance(t, datetime.timedelta):
        return t.total_seconds()
    is_zoned = getattr(getattr(t, "dtype", None), "tz", None) is not None
    times = np.asarray(t, "datetime64[ns]" if is_zoned else None)
    if times.dtype.kind not in "mM" or not times.size:
        return t
    return (times if times.ndim == 0 and times.dtype.kind == "m" else times - times.flat[0]) / np.timedelta64(
        1, "s"
    )
