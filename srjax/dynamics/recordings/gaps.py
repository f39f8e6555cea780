"""Values that a recording lacks: a fit simulates across single ones, and splits the recording at a gap."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from srjax.dynamics.recordings.derivatives import jumps
from srjax.dynamics.recordings.recording import Recording
from srjax.timing.intervals import MOST_BRIDGED, is_often

_BRIDGED_READINGS = 3  # the longest gap of a slow sensor, in its own intervals
_LEAP = 2.0  # times the fastest usual change: a new experiment, and no missed sample
_GUESSABLE = 0.1  # of an input's spread


def bridged(recording: Recording, *, bridges: bool = True) -> list[Recording]:
    """The stretches between the gaps of a recording that holds NaN, with guesses for what else is missing."""
    y, u, rates = recording.y, recording.u, recording.y_dot
    lacks = np.isnan(np.hstack([y if rates is None else y + rates, u]))
    if not lacks.any():
        return [recording]
    is_gap = _gap_rows(y, u) if bridges else lacks.any(1)
    weights = ~lacks[:, : y.shape[1]] * recording.root_weights**2
    has_input = ~lacks[:, y.shape[1] :].any(1) & (
        True if recording.has_input is None else recording.has_input
    )
    whole, pieces = replace(recording, weights=weights, has_input=has_input), []
    for start, stop in runs_of(~is_gap):
        # A run starts from the first row at which every signal has been read.
        seen = np.logical_or.accumulate(~lacks[start:stop]).all(1)
        if seen.any():
            pieces.append(filled(whole[start:stop])[seen.argmax() :])
    return pieces


def filled(recording: Recording) -> Recording:
    """With guesses in the place of outputs that have no weight, and of inputs that are NaN."""
    t, y, u, rates = recording.t, recording.y.copy(), recording.u.copy(), recording.y_dot
    for values, present in zip(y.T, recording.present.T, strict=True):
        if present.any():
            values[~present] = np.interp(t[~present], t[present], values[present])
    for values in u.T:
        known = ~np.isnan(values)
        held = values[known][np.maximum(np.cumsum(known) - 1, 0)]
        values[~known] = (held if jumps(values[known]) else np.interp(t, t[known], values[known]))[~known]
    return replace(recording, y=y, u=u, y_dot=rates if rates is None else np.nan_to_num(rates))


def runs_of(mask: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, "runs 2"]:
    """The start and the stop of each stretch in which it is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _gap_rows(
    y: Float[np.ndarray, "rows outputs"], u: Float[np.ndarray, "rows inputs"]
) -> Bool[np.ndarray, " rows"]:
    """Those that lack a value, and that no simulation can cross."""
    lacks = np.isnan(np.hstack([y, u]))
    is_empty, outputs = lacks.all(1), y.shape[1]
    count = len(runs_of(is_empty))
    drops_values = (lacks.any(1) & ~is_empty).any() or is_often(count, len(y))
    is_gap = is_empty & (not drops_values)
    for signal, values in enumerate(np.hstack([y, u]).T):
        known = np.flatnonzero(~lacks[:, signal])
        if len(known) < 3:
            is_gap |= lacks[:, signal]
            continue
        spans, changes = np.diff(known), np.abs(np.diff(values[known]))
        spacing = np.median(spans)
        if signal < outputs:
            is_lost = changes > _LEAP * spans * np.quantile((changes / spans)[spans <= spacing], 0.99)
            is_lost &= spans > spacing
        else:
            is_lost = _is_unknown(values[known]) & (spacing == 1)
        longest = max(MOST_BRIDGED, _BRIDGED_READINGS * spacing)
        is_lost = np.r_[known[0] > longest, is_lost | (spans - 1 > longest), len(y) - known[-1] - 1 > longest]
        is_gap |= lacks[:, signal] & is_lost[np.cumsum(~lacks[:, signal])]
    return is_gap


def _is_unknown(u: Float[np.ndarray, " readings"]) -> Any:
    """For each interval between readings, whether they say little of the input within it."""
    tolerance = _GUESSABLE * u.std()
    is_rough = np.median(np.abs(np.diff(u, 2))) / 2 > tolerance
    return is_rough | (jumps(u) & (np.abs(np.diff(u)) > tolerance))
