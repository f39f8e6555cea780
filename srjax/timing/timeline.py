"""From the times of a table's rows to stretches of samples that follow one another."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srjax.timing.events import find_events
from srjax.timing.intervals import SAME_PERIOD, periods_spanned

LOST = -1  # in the place of a row, for a sample that the table lacks
_EVEN = 0.01  # intervals within this fraction of the usual one count as equal


class Stretch(NamedTuple):
    rows: Int[np.ndarray, " samples"]  # of the table, oldest first, or LOST
    times: Float[np.ndarray, " samples"]


@dataclass(frozen=True)
class Timeline:
    stretches: list[Stretch]
    period: float | None  # the mean interval apart from pauses, which sees through a coarse clock
    period_error: float  # what jitter leaves open about that
    is_reversed: bool  # whether the newest row comes first
    unevenness: str  # a sentence, or nothing if the sampling is even
    pauses: int


def timeline_of(
    times: Float[np.ndarray, " rows"],
    states: Float[np.ndarray, "rows states"],
    *,
    continuous: bool = False,
    period: float | None = None,
    name: str = "t",
    labels: Sequence[int] | np.ndarray | None = None,
) -> Timeline:
    """Put the rows in order, split them at pauses and restarts, and leave room for lost ones.

    Args:
        states: What was measured. It tells an event from a coarse clock, and may have no columns.
        continuous: Whether the model follows any intervals, and needs the true ones.
        period: That of a model which was fitted before.
        name, labels: What messages call the times and the rows.
    """
    labels = np.arange(len(times)) if labels is None else labels
    runs, is_reversed = _ordered(times, states, name, labels)
    runs = [part for run in runs for part in _between_events(run, states, continuous, name)]
    steps = np.concatenate([np.diff(each.times) for each in runs])
    if not steps.any():
        return Timeline(runs, None, 0.0, is_reversed, "", 0)
    changes = np.vstack([np.abs(np.diff(states[each.rows], axis=0)) for each in runs])
    spans = periods_spanned(steps, changes, continuous=continuous, period=period)
    own = np.split(spans, np.cumsum([len(each.rows) - 1 for each in runs])[:-1])
    stretches = [part for run, each in zip(runs, own, strict=True) for part in _spaced(run, each)]
    intervals = steps[spans > 0] / spans[spans > 0] if spans.any() else steps
    ends = np.concatenate([each.rows[1:] for each in runs])
    return Timeline(
        stretches,
        float(f"{intervals.mean():.9g}"),  # 0.1 for 0.09999999999999998
        float(2 * intervals.std() / np.sqrt(len(intervals))),
        is_reversed,
        _unevenness(steps, np.asarray(labels)[ends], name),
        int(np.count_nonzero(spans == 0)),
    )


def rates_differ(periods: Collection[float], error: float = 0.0) -> bool:
    return max(periods) - error > (1 + SAME_PERIOD) * min(periods)


def _ordered(
    times: Float[np.ndarray, " rows"],
    states: Float[np.ndarray, "rows states"],
    name: str,
    labels: Sequence[int] | np.ndarray,
) -> tuple[list[Stretch], bool]:
    """Time may start again after an empty row, which is how a file parts its runs."""
    if np.isinf(times).any() or np.isnan(times).all():
        row = np.isinf(times).argmax()
        raise ValueError(f"{name} holds {times[row]} at row {labels[row]}. Give the time of each sample.")
    is_empty = np.isnan(times) & np.isnan(states).all(1) & bool(states.size)
    timed = np.flatnonzero(~np.isnan(times))
    steps, is_parted = np.diff(times[timed]), np.diff(np.cumsum(is_empty)[timed]) > 0
    forward = -1 if np.sign(steps[~is_parted]).sum() < 0 else 1
    if (back := np.flatnonzero((forward * steps < 0) & ~is_parted)).size:
        before, row = timed[back[0] : back[0] + 2]
        raise ValueError(
            f"{name} must increase, but runs backwards at row {labels[row]}, from {times[before]:.10g} to "
            f"{times[row]:.10g}. Sort the rows, or give each experiment as a recording or a file of its own."
        )
    rows = np.flatnonzero(~is_empty)
    runs = np.split(rows, np.searchsorted(rows, timed[1:][is_parted & (forward * steps <= 0)]))
    return [_all_timed(each[::forward], times) for each in runs[::forward]], forward < 0


def _all_timed(rows: Int[np.ndarray, " samples"], times: Float[np.ndarray, " rows"]) -> Stretch:
    """A sample without a time lies evenly between its neighbours. At either end it is left out."""
    known = np.flatnonzero(~np.isnan(times[rows]))
    inner = np.arange(known[0], known[-1] + 1)
    return Stretch(rows[inner], np.interp(inner, known, times[rows[known]]))


def _between_events(
    run: Stretch, states: Float[np.ndarray, "rows states"], continuous: bool, name: str
) -> list[Stretch]:
    """Of rows that share their time the last counts. Where the state jumps, a new stretch begins."""
    events = find_events(run.times, states[run.rows], continuous=continuous)
    if events is None and continuous:
        raise ValueError(
            f"{name} repeats {np.count_nonzero(np.diff(run.times) == 0)} of its {len(run.rows)} times while "
            "the states move on, so its clock is too coarse. Give the sampling period in its place."
        )
    if events is None:
        return [run]
    kept = np.delete(np.arange(len(run.rows)), events.superseded)
    parts = np.split(kept, np.searchsorted(kept, events.resets))
    return [Stretch(run.rows[part], run.times[part]) for part in parts if len(part)]


def _spaced(run: Stretch, spans: Int[np.ndarray, " intervals"]) -> list[Stretch]:
    """Split where an interval spans 0 periods, and filled where it spans several."""
    places = np.r_[0, np.cumsum(np.maximum(spans, 1))]
    rows = np.full(places[-1] + 1, LOST)
    rows[places] = run.rows
    times, starts = np.interp(np.arange(len(rows)), places, run.times), places[1:][spans == 0]
    return list(map(Stretch, np.split(rows, starts), np.split(times, starts)))


def _unevenness(
    steps: Float[np.ndarray, " intervals"], ends: Int[np.ndarray, " intervals"], name: str
) -> str:
    usual = float(np.quantile(steps, 0.5, method="lower")) or float(steps.mean())
    if not (odd := np.abs(steps - usual) > _EVEN * usual).any():
        return ""
    return (
        f"The sampling is uneven: {odd.sum()} of {len(steps)} intervals in {name} differ from the usual "
        f"{usual:.6g}, the first before row {ends[odd][0]}. They range from {steps.min():.6g} to "
        f"{steps.max():.6g}."
    )
