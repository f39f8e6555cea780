"""Values that a logger repeated in place of a reading: between its updates, or while it was frozen.

They count as missing. A system at rest repeats its values too, and so does a coarse sensor.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from srjax.dynamics.diagnoses.outliers import Masks, named_places, without
from srjax.dynamics.recordings.recording import Recording
from srjax.model.diagnosis import Diagnosis

_FEWEST_UPDATES, _NEARLY_ALL = 15, 0.9
_CLEAR_STEP = 3.0  # times the sensor's resolution
_SHORTEST_FREEZE, _NEIGHBOURS = 5, 12  # samples
_LEAP = 4.0  # times the changes that follow
_ALTERNATING = 0.6  # the share of third differences that change their sign, which under white noise is 0.77
_CHANCE = 1e-3
_NEAR_LAGS = 4


def without_repeats(
    recordings: Sequence[Recording], names: Sequence[str], count: int
) -> tuple[list[Recording], list[Diagnosis]]:
    """`count` is that of the user's recordings."""
    held, frozen = ([np.zeros(each.y.shape, bool) for each in recordings] for _ in range(2))
    for k in range(len(names)):
        values = np.unique(np.concatenate([each.y[each.present[:, k], k] for each in recordings]))
        for each, is_held, is_frozen in zip(recordings, held, frozen, strict=True) if len(values) > 2 else ():
            own = each.present[:, k]
            y, u, step = each.y[own, k], each.u[own], np.diff(values).min()
            is_held[own, k] = _held(y, u, step)
            is_frozen[own, k] = _frozen(y, u, step, (0, values[0], values[-1])) & ~is_held[own, k]
    masks: Masks = [a | b for a, b in zip(held, frozen, strict=True)]
    found = []
    if (shares := np.vstack(held).mean(0)).any():
        evidence = (
            f"{names[shares.argmax()]!r} is updated on only {1 - shares.max():.0%} of the rows, and repeats "
            "its last reading on the others."
        )
        advice = (
            "The repeats count as missing, so just check that the readings still show the fastest motion."
        )
        found.append(
            Diagnosis("held-values", evidence, advice, named_places(recordings, held, names, count).rows)
        )
    if np.vstack(frozen).any():
        signals, where, rows = named_places(recordings, frozen, names, count)
        evidence = f"The reading of {signals} is frozen at its last value in {where}."
        advice = (
            'Those values were left out, so check the logger there, or set loss="squared" if they are real.'
        )
        found.append(Diagnosis("frozen-values", evidence, advice, rows))
    return without(recordings, masks)[0], found


def _held(
    y: Float[np.ndarray, " samples"], u: Float[np.ndarray, "samples inputs"], step: float
) -> Bool[np.ndarray, " samples"]:
    """Nearly every update is followed or preceded by a repeat, and rounding does not explain that."""
    updates = 1 + np.flatnonzero(np.diff(y))
    lengths, repeats = np.diff(updates), np.diff(y, prepend=np.nan) == 0
    if len(updates) < _FEWEST_UPDATES or np.mean(np.maximum(lengths[1:], lengths[:-1]) > 1) < _NEARLY_ALL:
        return np.zeros(len(y), bool)
    if len(np.unique(y)) < _FEWEST_UPDATES / 2 or _follow_an_input(updates, u):
        return np.zeros(len(y), bool)
    period = np.bincount(lengths).argmax()
    phases = np.bincount(updates % period)
    if period > 1 and phases.max() > _NEARLY_ALL * len(updates):
        return repeats & (np.arange(len(y)) % period != phases.argmax())
    return repeats & (np.median(np.abs(np.diff(y)[updates - 1])) > _CLEAR_STEP * step)


def _frozen(
    y: Float[np.ndarray, " samples"],
    u: Float[np.ndarray, "samples inputs"],
    step: float,
    rests: tuple[float, ...],
) -> Bool[np.ndarray, " samples"]:
    """The noise stops for a while, or the signal leaps to where it has gone in the meantime."""
    frozen, starts = np.zeros(len(y), bool), np.flatnonzero(np.diff(y, prepend=np.nan))
    levels, lengths = y[starts], np.diff(starts, append=len(y))
    is_long = lengths >= _SHORTEST_FREEZE
    if len(starts) < 2 or _follow_an_input(starts[1:], u):
        return frozen
    # A system that sticks does so briefly more often than for long.
    sticks = np.sum((lengths > 1) & ~is_long) > is_long.sum()
    for run in np.flatnonzero(is_long & ~np.isin(levels, rests)).tolist():
        before, after = levels[max(run - _NEIGHBOURS, 0) : run + 1], levels[run + 1 : run + 2 + _NEIGHBOURS]
        if min(len(before), len(after)) <= _NEIGHBOURS // 2:
            continue
        stop, following = starts[run + 1], np.abs(np.diff(after[:4])).max()
        leaps = abs(after[0] - levels[run]) > _LEAP * following and not _follow_an_input(np.array([stop]), u)
        wiggles = [np.diff(each, 3) for each in (before, after)]
        is_noisy = np.mean(np.concatenate([each[1:] * each[:-1] < 0 for each in wiggles])) > _ALTERNATING
        repeat = min(_CLEAR_STEP * step / (min(np.median(np.abs(each)) for each in wiggles) + 1e-300), 1)
        falls_silent = is_noisy and len(y) * repeat ** (lengths[run] - 1) < _CHANCE
        if (leaps and lengths[run + 1] < _SHORTEST_FREEZE) or (
            falls_silent and not (sticks and repeat < _CHANCE)
        ):
            frozen[starts[run] + 1 : stop] = True
    return frozen


def _follow_an_input(rows: Int[np.ndarray, " rows"], u: Float[np.ndarray, "samples inputs"]) -> bool:
    """Whether they come with the steps of the inputs, as they do where a system has no memory."""
    steps = np.diff(u, axis=0, prepend=u[:1]) != 0
    steps = steps[:, steps.mean(0) <= 0.5].any(1)
    return any(steps[np.maximum(rows - lag, 0)].mean() > _NEARLY_ALL for lag in range(_NEAR_LAGS))
