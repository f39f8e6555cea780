"""Outliers that a signal shows by itself: it leaps away, and leaps back to where it would have been."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter
from scipy.special import gammaincc

from srjax.dynamics.recordings.gaps import runs_of
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.losses import usual_size

_LONGEST_SPIKE = 3  # samples
_FAR = 6.0  # times the usual change
_BEYOND_OTHERS = 1.5  # times the largest changes that the signal makes elsewhere
_RETURNS = 0.35  # of the leap
_FEWEST_SAMPLES = 20
_CHANCE = 1e-4  # that something else in the recording agrees so well with leaps that have no cause in it
_NEAR_LAGS = 4


def excursions(
    values: Float[np.ndarray, " samples"], root_weights: Float[np.ndarray, " samples"] | None = None
) -> Bool[np.ndarray, " samples"]:
    """Brief ones to any value, and those of any length to exactly 0."""
    found = np.zeros(len(values), bool)
    if len(values) < _FEWEST_SAMPLES:
        return found
    changes = np.diff(values)
    changes -= median_filter(changes, 9, mode="mirror")
    weighted = changes * (1 if root_weights is None else np.minimum(root_weights[1:], root_weights[:-1]))
    is_far = np.abs(weighted) > _FAR * usual_size(weighted)
    zeros = [(start, stop) for start, stop in runs_of(values == 0).tolist() if stop - start < len(values)]
    zeros = [each for each in zeros if is_far[_leaps(*each, len(values))].all()]
    spans = [*zeros, *_spikes(changes, is_far)]
    if not spans:
        return found
    sizes = np.abs([changes, np.diff(values)])
    others = np.delete(
        sizes.max(0), [k for a, b in spans for k in range(max(a - 1, 0), min(b, len(changes)))]
    )
    bar = _BEYOND_OTHERS * np.quantile(others, 0.99) if len(others) else np.inf
    gross = [each for each in spans if sizes[:, _leaps(*each, len(values))].min() > bar]
    # A signal that begins at rest may well begin at 0.
    drops = any(each in zeros and 0 < each[0] < each[1] < len(values) for each in gross)
    for start, stop in [*(each for each in gross if each not in zeros), *(zeros if drops else ())]:
        found[start:stop] = True
    return found


def has_a_cause(
    recordings: Sequence[Recording], masks: Sequence[Bool[np.ndarray, " _"]], output: int
) -> bool:
    """Whether the marked samples of an output come with something else: an impulse, an impact, a threshold.

    Then they are the system's own. A sensor's faults come at any time.
    """
    y, u = (np.vstack([getattr(each, name) for each in recordings]) for name in "yu")
    start, stop = runs_of(mask := np.concatenate(masks)).T
    before, after, last = np.maximum(start - 1, 0), np.minimum(stop, len(y) - 1), len(y) - 1
    chances = []
    for k, values in enumerate(y.T):
        steps, lasting = np.abs(np.diff(values, prepend=values[0])), np.abs(values - np.roll(values, 2))
        chances.append(_chance(steps, before[None]))
        if k != output:
            chances.append(_chance(lasting, np.minimum(start + 1, last)[None]))
        if values[mask].any():  # How far a drop to 0 leaps depends on the level before it.
            chances.append(_chance(values, np.array([before, after]), either_side=True))
    for values in u.T:
        for count in (_NEAR_LAGS, max(map(len, recordings)) // 10 + 1):
            rows = np.maximum(start - np.arange(count)[:, None], 0)
            chances.append(_chance(values, rows, either_side=True))
            chances.append(_chance(np.abs(np.diff(values, prepend=values[0])), rows))
    return min(chances) < _CHANCE or _follows_impulses(u, start, max(map(len, recordings)) // 10 + 1)


def _leaps(start: int, stop: int, samples: int) -> list[int]:
    """The changes that lead into a stretch and out of it."""
    return [each for each in (start - 1, stop - 1) if 0 <= each < samples - 1]


def _spikes(changes: Float[np.ndarray, " _"], is_far: Bool[np.ndarray, " _"]) -> Iterator[tuple[int, int]]:
    total, taken = np.r_[0, np.cumsum(changes)], np.zeros(len(changes), bool)
    for length in range(1, 1 + _LONGEST_SPIKE):
        out = np.flatnonzero(is_far[:-length] & is_far[length:] & ~taken[:-length] & ~taken[length:])
        leap = np.minimum(np.abs(changes[out]), np.abs(changes[out + length]))
        for each in out[np.abs(total[out + length + 1] - total[out]) < _RETURNS * leap].tolist():
            if not taken[each] or length == 1:
                taken[each : each + length + 1] = True
                yield each + 1, each + 1 + length


def _chance(
    values: Float[np.ndarray, " samples"], rows: Int[np.ndarray, "tries events"], either_side: bool = False
) -> float:
    """That as many random rows hold values so high, or with `either_side` so low or so alike, in any try."""
    ordered, (tries, events) = np.sort(values), rows.shape
    above = 1 - np.searchsorted(ordered, values[rows], "left") / len(values)
    below = np.searchsorted(ordered, values[rows], "right") / len(values)
    chances = []
    for shares in (above, below) if either_side else (above,):
        chances.append(gammaincc(events, -np.log(shares).sum(1)).min())  # Fisher's method
        excess = (np.arange(1, events + 1) / events - np.sort(shares, 1)).max(1).clip(0)
        chances.append(np.exp(-2 * events * excess**2).min())  # Kolmogorov and Smirnov's
    return float(tries * min(chances))


def _follows_impulses(
    u: Float[np.ndarray, "samples inputs"], events: Int[np.ndarray, " events"], longest: int
) -> bool:
    """One or two events are too few for chance to tell, but an input's own excursions do."""
    impulses = (np.flatnonzero(excursions(values)) for values in u.T)
    lags = (np.subtract.outer(events, each) for each in impulses if len(each))
    counts = (np.bincount(each[(each >= 0) & (each < longest)], minlength=1) for each in lags)
    return any(each.max() > len(events) / 2 for each in counts)
