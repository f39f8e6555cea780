"""Test signals. With the same seed, a shorter signal is the start of a longer one."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from srjax.counts import require_steps


def uniform_noise(steps: int, limits: ArrayLike, *, seed: int | np.random.Generator = 0) -> np.ndarray:
    """Independent uniform inputs of shape (steps, inputs); `limits` has a (low, high) pair for each input.

    >>> uniform_noise(100, [(-5, 5)]).shape
    (100, 1)
    """
    low, high = _bounds(steps, limits)
    return np.random.default_rng(seed).uniform(low, high, (steps, len(low)))


def binary_noise(
    steps: int, limits: ArrayLike, *, switch_probability: float = 0.2, seed: int | np.random.Generator = 0
) -> np.ndarray:
    """Generalised binary noise (Tulleken, 1990) of shape (steps, inputs).

    Each input sits at one of its two limits and jumps to the other with `switch_probability` at every
    step. One half gives white noise; less moves the power to low frequencies.

    >>> np.unique(binary_noise(100, [(-2, 2)]))
    array([-2.,  2.])
    """
    low, high = _bounds(steps, limits)
    if not 0 < switch_probability <= 1:
        raise ValueError(f"switch_probability must be above 0 and at most 1, not {switch_probability!r}")
    draws = np.random.default_rng(seed).random((steps, len(low)))
    switches = draws < switch_probability
    switches[:1] = draws[:1] < 0.5  # either level may come first
    return np.where(np.cumsum(switches, axis=0) % 2 == 1, high, low)


def _bounds(steps: int, limits: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    require_steps(steps)
    pairs = np.atleast_2d(np.asarray(limits, float))
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or (pairs[:, 0] > pairs[:, 1]).any():
        raise ValueError(f"limits must be a finite (low, high) pair for each input, not {limits!r}")
    return pairs[:, 0], pairs[:, 1]
