"""What an interval between two rows is: one period, several with lost rows in it, or a pause.

Splitting a recording costs a little accuracy, and a sample that never was gives a wrong model. So where the
times leave doubt, they are split.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

MOST_BRIDGED = 5  # missing rows that a simulation can cross
SAME_PERIOD = 0.02  # periods within this fraction of each other count as one rate
_OFTEN, _SEVERAL = 0.02, 5  # places that lack rows, as a share and a count
_JITTER = 0.25  # of a period
_FEW = 30  # intervals, which may keep to a grid that loosely by chance
_RARE = 0.1  # a share of the intervals
_LONG, _FAR = 1.5, 3.0  # times the usual interval, and times the longer ones around
_SURE = 3.0  # standard deviations

Intervals = Float[np.ndarray, " intervals"]


def periods_spanned(
    steps: Intervals,
    changes: Float[np.ndarray, "intervals states"],
    *,
    continuous: bool,
    period: float | None,
) -> Int[np.ndarray, " intervals"]:
    """For each interval, its number of periods, or 0 for a pause. `changes` are the states' across each."""
    moving = steps[steps > 0]
    # A continuous model needs no grid, so only one that most intervals keep to is taken for it.
    short = np.quantile(moving, 0.5 if continuous else _RARE, method="lower")
    tick = np.median(moving[(short / _LONG < moving) & (moving < _LONG * short)])
    ticks = steps / tick
    spans = np.round(ticks).astype(int)
    is_near = spans <= MOST_BRIDGED + 1
    is_off = (np.abs(ticks - spans) > (_JITTER if len(steps) > _FEW else _JITTER / 4)) | (spans == 0)
    if is_off[is_near].mean() > _RARE:
        return np.where(_pauses(steps, continuous), 0, 1)

    spans[(is_off & (ticks > _LONG)) | ~is_near] = 0
    spans[ticks <= _LONG] = 1 if continuous else spans[ticks <= _LONG].clip(max=1)
    # The next interval makes up for a late row.
    is_late = (np.abs(ticks[:-1] + ticks[1:] - 2) < _JITTER) & (ticks[:-1] > _LONG)
    spans[np.r_[is_late, False] | np.r_[False, is_late]] = 1
    lacks = spans > 1
    if not is_often(int(lacks.sum()), len(steps)):
        return np.where(lacks, 0, spans)
    is_known = period is not None and abs(tick / period - 1) < SAME_PERIOD
    if _is_rounding(spans) and not (is_known or _move_further(changes, lacks)):
        return np.where(lacks, int(lacks.mean() > _RARE), spans)
    return spans


def is_often(places: int, rows: int) -> bool:
    """Whether a logger drops rows. A few gaps may as well part experiments."""
    return places >= max(_SEVERAL, _OFTEN * rows)


def _pauses(steps: Intervals, continuous: bool) -> Bool[np.ndarray, " intervals"]:
    """Of times that keep to no grid. A solver's steps grow and shrink, but not from one to the next."""
    moving = steps[steps > 0]
    sides = np.median(sliding_window_view(np.pad(steps, MOST_BRIDGED), MOST_BRIDGED), axis=1)
    around = np.maximum(sides[: len(steps)], sides[-len(steps) :])
    is_far = steps > _FAR * np.maximum(around, np.quantile(moving, 1 - _RARE, method="lower"))
    is_long = steps > _LONG * np.quantile(moving, 0.5, method="lower")
    return is_far if continuous or is_long.sum() > max(1, _RARE * len(moving)) else is_long


def _is_rounding(spans: Int[np.ndarray, " intervals"]) -> bool:
    """Whether even times could look so. At 80 Hz with two decimals, every fourth interval is doubled."""
    kept = spans[spans > 0]
    places, count = np.cumsum(kept), np.arange(len(kept))
    astray = places - np.polyval(np.polyfit(count, places, 1), count)
    return bool(kept.max() == 2 and np.ptp(astray) < 1.1 + (spans == 0).sum())


def _move_further(
    changes: Float[np.ndarray, "intervals states"], is_long: Bool[np.ndarray, " intervals"]
) -> bool:
    """Whether some state changes more across the long intervals than across the short ones beside them."""
    sides = np.diff(is_long.astype(int))
    votes = np.nan_to_num(np.sign(np.diff(changes, axis=0))) * sides[:, None]
    return bool((votes.sum(0) > _SURE * np.sqrt(np.abs(votes).sum(0))).any())
