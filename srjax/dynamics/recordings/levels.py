"""Inputs that only switch between two levels."""

from collections.abc import Sequence

import numpy as np

from srjax.dynamics.recordings.recording import Recording

ONE_STEP = 2  # switches, with its return
_TWO_LEVELS = 0.97  # the share of an input's variance that they explain


def steps_between_two_levels(recordings: Sequence[Recording], column: int) -> float:
    """Those of one input. Infinite if it has more levels."""
    values = np.concatenate([each.u[:, column] for each in recordings])
    is_high = values > (values.min() + values.max()) / 2
    if is_high.all() or not is_high.any():  # They differ by rounding alone.
        return 0
    levels = np.where(is_high, values[is_high].mean(), values[~is_high].mean())
    return int(np.diff(is_high).sum()) if levels.var() > _TWO_LEVELS * values.var() else np.inf
