"""The times that a user gives or that a table carries, on a model's clock."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from srjax.fitting.warning import warn
from srjax.timing.clock import Clock, TimesLike, index_times
from srjax.timing.timeline import LOST, Timeline, rates_differ, timeline_of

_MOST_SKIPPED = 1_000_000  # steps that a run takes through pauses
_JITTER = 0.25  # of a period
_RARE = 0.1  # a share of the rows


class SamplingWarning(UserWarning):
    """The samples are not evenly spaced, or not at the rate that a discrete model was fitted to."""


def given_times(t: TimesLike | None, *tables: Any) -> Any:
    """`t`, or else the index of a table if that holds times. None if nothing tells them."""
    indices = [each for each in map(index_times, tables) if each is not None]
    if len({each.iloc[0] > each.iloc[-1] for each in indices if len(each) > 1}) > 1:
        raise ValueError(
            "The outputs and the inputs are in opposite orders of time. Sort both by their index."
        )
    return next(iter(indices), None) if t is None else t


def row_counts(table: object, restart: int = 1) -> Float[np.ndarray, " rows"] | None:
    """The index of a table, if it counts the rows. It skips those that ``dropna`` has taken out.

    Where it starts again, as after ``concat``, so many are counted on.
    """
    if not isinstance(table, pd.Series | pd.DataFrame) or table.index.dtype.kind not in "iu":
        return None
    steps = np.diff(table.index.to_numpy(float))
    if np.count_nonzero(steps <= 0) > _RARE * len(steps):  # The table has been sorted by something else.
        return None
    return np.r_[0, np.cumsum(np.where(steps > 0, steps, restart))]


def read_times(
    t: TimesLike | None, samples: int | None, clock: Clock, what: str = "t"
) -> Float[np.ndarray, " samples"]:
    """The time of each sample, from the times themselves or from a sampling period."""
    times = clock.read(t, what)
    if doubt := clock.doubt(t):
        warn(doubt, SamplingWarning)
    if times.ndim == 0 and samples is not None:
        if not 0 < times < np.inf:
            raise ValueError(f"{what} is a sampling period, so it must be positive, but got {t!r}.")
        return np.arange(samples) * float(times)
    if times.ndim != 1 or len(times) == 0 or samples not in (None, len(times)):
        raise ValueError(
            f"{what} has shape {times.shape}. Give one time for each of the {samples or 'wanted'} samples."
        )
    return times


def forward_timeline(times: Float[np.ndarray, " samples"], period: float | None = None) -> Timeline:
    """That of a run, which has inputs but no measurements."""
    timeline = timeline_of(times, np.empty((len(times), 0)), period=period)
    if timeline.is_reversed:
        raise ValueError(
            "The times must increase, but the newest row comes first. A run goes forward from its start, so "
            "reverse the table, as with log[::-1], and start from its oldest samples."
        )
    if np.isnan(times).any():
        raise ValueError(f"Row {np.isnan(times).argmax()} has no time. Remove or fill that row.")
    return timeline


def steps_of(timeline: Timeline, rows: int) -> Int[np.ndarray, " rows"]:
    """The sample that each row is, counted from the first and through any pause."""
    if timeline.period is None:
        return np.arange(rows)
    steps, reached, time = np.zeros(rows, int), -1, timeline.stretches[0].times[0] - timeline.period
    for own, times in timeline.stretches:
        first = reached + max(1, int((times[0] - time) / timeline.period + _JITTER))
        if first > rows + _MOST_SKIPPED:
            raise ValueError(
                f"The pauses up to row {own[0]} take more than the limit of {_MOST_SKIPPED:,} steps. Start "
                "another run there."
            )
        steps[own[own != LOST]] = first + np.flatnonzero(own != LOST)
        reached, time = first + len(own) - 1, times[-1]
    return steps


def common_period(timelines: dict[str, Timeline]) -> float | None:
    """Of recordings by their names. A discrete model has one step."""
    periods = {name: each.period for name, each in timelines.items() if each.period}
    if not periods:
        return None
    fast, slow = min(periods, key=periods.__getitem__), max(periods, key=periods.__getitem__)
    if rates_differ(periods.values(), timelines[fast].period_error + timelines[slow].period_error):
        raise ValueError(
            f"There is a sample every {periods[fast]:.6g} in {fast} and every {periods[slow]:.6g} in {slow}, "
            "but a discrete model has one step. Resample them, or fit an ODE (--continuous)."
        )
    return next(iter(periods.values()))


def check_rate(fitted: float | None, period: float | None, source: str = "") -> None:
    """Warn a user who runs a discrete model on data with this period."""
    if fitted and period and rates_differ((fitted, period)):
        warn(
            f"{source}The data have a sample every {period:.6g}, but the model was fitted to one every "
            f"{fitted:.6g}, and holds only at that rate. Resample the data, or fit a model at their rate.",
            SamplingWarning,
        )
