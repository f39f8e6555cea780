"""Outliers: markers, a sensor that drops to 0, and spikes. They count as missing."""

from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.dynamics.diagnoses.excursions import excursions, has_a_cause
from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.gaps import bridged, filled
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, spread_of
from srjax.dynamics.recordings.resolution import resolution_of
from srjax.fitting.diagnoses.markers import markers
from srjax.fitting.losses import usual_size
from srjax.model.diagnosis import Diagnosis, listed, named_rows

_FEW = 0.2  # the share of an output's samples that may be outliers
_FAR, _MATERIAL = 6.5, 0.03  # times the usual one-step error, and the output's spread
_MOST_SUSPECTS = 400
_HEALS = 0.5  # of a sample's error, the most that those after it may keep once it is replaced
_RECORDINGS_NAMED = 4

Outliers = set[tuple[int, int, int]]  # the user's recording and row, and the signal
Masks = list[Bool[np.ndarray, "_ outputs"]]  # one for each recording
Ahead = Callable[[Recording], Float[np.ndarray, "_ outputs"]]  # each sample, from those before it


def without_markers(recordings: Sequence[Recording]) -> tuple[list[Recording], Outliers]:
    signals = np.vstack([np.c_[np.where(each.present, each.y, np.nan), each.u] for each in recordings])
    marked = np.array([markers(each) for each in signals.T]).T
    if not marked.any():
        return list(recordings), set()
    masks, outputs = (
        np.split(marked, np.cumsum([len(each) for each in recordings])[:-1]),
        recordings[0].y.shape[1],
    )
    kept, _ = without(recordings, [each[:, :outputs] for each in masks])
    for_inputs = (
        replace(each, u=np.where(mask[:, outputs:], np.nan, each.u))
        for each, mask in zip(kept, masks, strict=True)
    )
    return [piece for each in for_inputs for piece in bridged(each)], _places(recordings, masks)


def without_excursions(recordings: Sequence[Recording]) -> tuple[list[Recording], Outliers]:
    masks = [np.zeros(each.y.shape, bool) for each in recordings]
    for each, mask in zip(recordings, masks, strict=True):
        for k, present in enumerate(each.present.T):
            mask[present, k] = excursions(each.y[present, k], each.root_weights[present, k])
    return without(recordings, _faults(recordings, masks))


def leave_out(fit: Fit) -> Verdict:
    task = fit.task
    if not task.spec.loss.drops_outliers or fit.has_hidden_states:
        return None
    recordings, outliers = without_mispredicted(fit.recordings, fit.ahead, fit.lags)
    return (
        Remedy(replace(task, recordings=recordings, outliers=task.outliers | outliers)) if outliers else None
    )


def without_mispredicted(
    recordings: Sequence[Recording], ahead: Ahead, lags: Lags
) -> tuple[list[Recording], Outliers]:
    """Lesser spikes, which only a model shows.

    A real jolt stays in the system, so the samples after it agree with it. They disagree with an outlier.
    """
    depth = lags.depth
    errors = [
        np.where(_is_judged(each, lags), _weighted(each, ahead(each))[depth:], np.nan) for each in recordings
    ]
    judged = (each[np.isfinite(each)] for each in np.vstack(errors).T)
    usual = np.array([usual_size(each) if len(each) else np.inf for each in judged])
    usual = np.maximum(usual, resolution_of(recordings) / 2)  # A coarse sensor is mostly still.
    bar = np.maximum(_FAR * usual, _MATERIAL * spread_of(recordings))
    masks = [np.zeros(each.y.shape, bool) for each in recordings]
    suspects = [depth + np.flatnonzero((np.abs(each) > bar).any(1)) for each in errors]
    for each, mask, rows in zip(recordings, masks, suspects, strict=True):
        healed = replace(each, y=each.y.copy())
        for row in rows.tolist() if sum(map(len, suspects)) <= _MOST_SUSPECTS else ():
            mask[row] = _heal(healed[row - depth : row + lags.lead + 1], ahead, depth, bar)
    return without(recordings, _faults(recordings, masks))


class Places(NamedTuple):
    """Of some values, as a message names them."""

    signals: str
    where: str
    rows: tuple[int, ...]

    @classmethod
    def of(cls, values: Set[tuple[int, int, int]], names: Sequence[str], recordings: int) -> "Places":
        """`recordings` counts those that the user gave."""
        rows = {
            k: sorted({row for own, row, _ in values if own == k})
            for k in sorted({each[0] for each in values})
        }
        places = [named_rows(own) + f" of recording {k}" * (recordings > 1) for k, own in rows.items()]
        places[_RECORDINGS_NAMED:] = ["and others"] * (len(places) > _RECORDINGS_NAMED)
        signals = listed([repr(names[k]) for k in sorted({each[2] for each in values})])
        return cls(signals, "; ".join(places), tuple(row for own in rows.values() for row in own))


def named_places(recordings: Sequence[Recording], masks: Masks, names: Sequence[str], count: int) -> Places:
    return Places.of(_places(recordings, masks), names, count)


def diagnosed(outliers: Set[tuple[int, int, int]], names: Sequence[str], recordings: int) -> list[Diagnosis]:
    if not outliers:
        return []
    signals, where, rows = Places.of(outliers, names, recordings)
    evidence = f"{len(outliers)} value(s) of {signals} are outliers among their neighbours: {where}."
    advice = 'They were left out, so check the sensor there, or set loss="squared" if they are real.'
    return [Diagnosis("wild-rows", evidence, advice, rows)]


def _weighted(recording: Recording, predicted: np.ndarray) -> Float[np.ndarray, "samples outputs"]:
    """An error of one step has the noise of the sample before it too."""
    weights = recording.root_weights
    before = np.where(recording.present, weights, np.inf)[np.maximum(np.arange(len(weights)) - 1, 0)]
    return np.where(recording.present, recording.y - predicted, 0) * np.minimum(weights, before)


def _is_judged(recording: Recording, lags: Lags) -> Bool[np.ndarray, "predicted outputs"]:
    """A prediction from a guessed lag says nothing of its sample."""
    guesses, rows = np.r_[0, np.cumsum(~recording.present.all(1))], np.arange(lags.depth, len(recording))
    return recording.present[rows] & (guesses[rows] == guesses[rows - lags.lead])[:, None]


def _heal(window: Recording, ahead: Ahead, at: int, bar: Float[np.ndarray, " outputs"]) -> np.ndarray:
    """Which outputs are outliers at one sample. Those take their predicted values, in place."""
    predicted, logged = ahead(window), window.y[at].copy()
    before = _weighted(window, predicted) / bar
    is_outlier = np.abs(before[at]) > 1
    window.y[at, is_outlier] = predicted[at, is_outlier]
    after = np.square(_weighted(window, ahead(window)) / bar)[at + 1 :].sum()
    least = np.square(before[at + 1 :]).sum() + (3 / _FAR) ** 2
    is_outlier &= window.present[at + 1 :].any() and after < min(
        least, _HEALS**2 * (len(window) - at - 1) * np.square(before[at]).sum()
    )
    window.y[at, ~is_outlier] = logged[~is_outlier]
    return np.asarray(is_outlier)


def _faults(recordings: Sequence[Recording], masks: Masks) -> Masks:
    """Those of the outputs in which the marked samples are few, and have no cause in the recording."""
    shares = np.vstack(masks).sum(0) / np.vstack([each.present for each in recordings]).sum(0).clip(1)
    are_faults = [
        0 < share <= _FEW and not has_a_cause(recordings, [each[:, k] for each in masks], k)
        for k, share in enumerate(shares)
    ]
    return [each & are_faults for each in masks]


def without(recordings: Sequence[Recording], masks: Masks) -> tuple[list[Recording], Outliers]:
    pairs = zip(recordings, masks, strict=True)
    kept = [
        filled(replace(each, weights=each.root_weights**2 * ~mask)) if mask.any() else each
        for each, mask in pairs
    ]
    return kept, _places(recordings, masks)


def _places(recordings: Sequence[Recording], masks: Sequence[np.ndarray]) -> Outliers:
    return {
        (int(each.origin[row, 0]), int(each.origin[row, 1]), signal)
        for each, mask in zip(recordings, masks, strict=True)
        if each.origin is not None
        for row, signal in np.argwhere(mask).tolist()
    }
