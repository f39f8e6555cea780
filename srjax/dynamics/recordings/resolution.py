"""The steps in which a signal was recorded: those of a converter, of its printed digits, or of float32."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srjax.dynamics.recordings.recording import Recording, is_single

_FEWEST_LEVELS = 12  # With fewer they may be all that the system has, as a relay's are.
_OFF_THE_GRID, _ON_THE_GRID = 0.1, 0.95  # of a step, and the share of the gaps between levels


def resolution_of(recordings: Sequence[Recording]) -> Float[np.ndarray, " outputs"]:
    """Each value stands for an interval of this width. It is 0 where no rounding shows."""
    y, present = (np.vstack([getattr(each, name) for each in recordings]) for name in ("y", "present"))
    return np.array([step_of(values[own]) for values, own in zip(y.T, present.T, strict=True)])


def step_of(values: Float[np.ndarray, " samples"]) -> float:
    gaps = np.diff(np.unique(values))
    if len(gaps) < _FEWEST_LEVELS:
        return 0.0
    smallest = gaps[gaps < 1.5 * gaps.min()]
    step = float(np.median(smallest))
    multiples = gaps[gaps < 20 * step] / step
    is_on_grid = np.mean(np.abs(multiples - multiples.round()) < _OFF_THE_GRID) > _ON_THE_GRID
    if is_on_grid and len(multiples) >= _FEWEST_LEVELS and len(gaps) < 0.9 * len(values):
        return step
    return float(np.spacing(np.float32(np.abs(values).max()))) if is_single(values) else 0.0
