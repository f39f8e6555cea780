"""Inputs too poor to show the system: constant, a single step, a single wave, or a copy of other signals."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srjax.dynamics.recordings.levels import ONE_STEP, steps_between_two_levels
from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.recordings.regression import Regression, end_to_end, lagged
from srjax.model.diagnosis import Diagnosis

_ONE_WAVE, _COPY = 1e-8, 1e-5  # the share that a wave, or the other signals, leave
_FEWEST_ROWS = 30
_RICHER = "Record with an input that steps between several levels at random times"


def poor_input(
    recordings: Sequence[Recording], names: Sequence[str], *, has_memory: bool, has_feedthrough: bool
) -> list[Diagnosis]:
    """A model `has_memory` if it infers dynamics that no sensor shows, by lags or by hidden states."""
    outputs, found = recordings[0].y.shape[1], []
    if not names or sum(map(len, recordings)) < _FEWEST_ROWS:
        return []
    signals = end_to_end(recordings)
    regression = Regression(signals, np.arange(len(signals)), lagged(range(signals.shape[1]), [0]))
    for k, name in enumerate(names):
        parts = [each.u[:, k] for each in recordings]
        others = lagged(range(outputs * has_feedthrough, outputs + k), [0])
        if np.ptp(np.concatenate(parts)) == 0:
            evidence = f"The input {name!r} is constant, so the data cannot show its effect."
        elif (steps := steps_between_two_levels(recordings, k)) <= ONE_STEP:
            moves = "one step" if steps < 2 else "one step and its return"
            evidence = f"The input {name!r} makes just {moves}, and one step cannot show nonlinearity."
        elif has_memory and len(parts) == 1 and _is_one_wave(parts[0]):
            evidence = (
                f"The input {name!r} is a single sine wave, which shows the dynamics at one frequency only."
            )
        elif others and regression.unexplained((outputs + k, 0), others) < _COPY:
            evidence = f"The input {name!r} is a linear function of other signals, which masks its effect."
        else:
            continue
        found.append(
            Diagnosis("poor-input", evidence, f"{_RICHER}, before you rely on the model under other inputs.")
        )
    return found


def _is_one_wave(values: Float[np.ndarray, " samples"]) -> bool:
    """Then each sample is a fixed multiple of the sum of its neighbours, at any distance."""
    lag = max(len(values) // 20, 1)
    rows, signal = np.arange(2 * lag, len(values)), values[:, None]
    regression = Regression(signal, rows, lagged([0], [0, lag, 2 * lag]))
    return regression.unexplained((0, 0), lagged([0], [lag, 2 * lag])) < _ONE_WAVE
