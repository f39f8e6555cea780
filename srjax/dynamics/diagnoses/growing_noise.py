"""Noise that grows with the value, so that small values are known better than large ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.losses import NEAR_ZERO, usual_size

_FEWEST_SAMPLES, _GROUPS = 100, 5
_GROWTH = 4.0  # of the noise, from the smallest values to the largest
_MATERIAL = 0.003  # of the spread
_ALTERNATING = 0.68  # the share of third differences that change their sign: 0.77 under white noise


def weighted_by_noise(recordings: Sequence[Recording]) -> list[Recording]:
    """The weighted errors have the size of the mean noise, so that they compare with the output's spread."""
    ends = np.cumsum([len(each) for each in recordings])[:-1]
    weights = np.column_stack([_weights(recordings, k) for k in range(recordings[0].y.shape[1])])
    if (weights == 1).all():
        return list(recordings)
    pairs = zip(recordings, np.split(weights, ends), strict=True)
    return [replace(each, weights=own * each.present) for each, own in pairs]


def _weights(recordings: Sequence[Recording], output: int) -> Float[np.ndarray, " samples"]:
    """For a variance of ``a + b*y^2``. Third differences leave little but the noise."""
    levels = [median_filter(each.y[:, output], 5, mode="nearest") for each in recordings]
    sizes, wiggles, flips = [], [], []
    for each, level in zip(recordings, levels, strict=True):
        third = np.diff(np.where(each.present[:, output], each.y[:, output], np.nan), 3) / 20**0.5
        own = np.isfinite(third[1:] * third[:-1])
        sizes.append(np.abs(level[2:-2][own]))
        wiggles.append(third[1:][own])
        flips.append((third[1:] * third[:-1] < 0)[own])
    size, wiggle, flip, level = map(np.concatenate, (sizes, wiggles, flips, levels))
    if len(size) < _FEWEST_SAMPLES:
        return np.ones(len(level))
    groups = np.array_split(np.argsort(size), _GROUPS)
    noise, typical = np.array([(usual_size(wiggle[each]), np.median(size[each])) for each in groups]).T
    is_noise = all(flip[each].mean() > _ALTERNATING - 0.1 for each in groups[-2:]) and (
        flip[np.concatenate(groups[-3:])].mean() > _ALTERNATING
    )
    grows = noise[-1] > _GROWTH * noise[0] and typical[-1] > _GROWTH * typical[0]
    if not (is_noise and grows and noise[-1] > _MATERIAL * level.std()):
        return np.ones(len(level))
    share = noise[-1] / typical[-1]
    least = max(noise[0] ** 2 - (share * typical[0]) ** 2, 0) / share**2
    if level.min() <= 0 <= level.max():  # No model is so exact that it could meet the weight of a zero.
        least = max(least, (NEAR_ZERO * typical[-1]) ** 2)
    variances = least + level**2
    return np.asarray(variances.mean() / variances)
