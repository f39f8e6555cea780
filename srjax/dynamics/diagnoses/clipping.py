"""A sensor at the end of its range. Such a value only says that the output is at least so far out.

A limit of the system itself looks the same, until the output leaves it: it does so at once, and a clipped one
only when it is back in range. So both are fitted.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srjax.dynamics.diagnoses.outliers import named_places
from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.model.diagnosis import Diagnosis

_FEWEST_ROWS, _MOST = 8, 0.7  # at a limit, and their share
_PILED_UP = 4.0  # times the rows at each of the next levels
_CLEARLY_BETTER, _ALIKE = 0.7, 1.05  # ratios of errors
_CLEAR = 3.0  # times its error, by which the model must pass the limit


class Limit(NamedTuple):
    output: int
    side: int  # 1 for the top of the range, and -1 for the bottom
    level: float


def take_as_bounds(fit: Fit) -> Verdict:
    task = fit.task
    if not task.spec.loss.drops_outliers or task.unseen or task.hidden or not (limits := _limits(fit)):
        return None
    masks = [np.zeros(each.y.shape, bool) for each in task.recordings]
    for each, mask in zip(task.recordings, masks, strict=True):
        for output, _, level in limits:
            mask[:, output] |= (each.y[:, output] == level) & each.present[:, output]
    signals, _, rows = named_places(task.recordings, masks, fit.output_names, task.data.count)
    levels = " and ".join(f"{each.level:.6g}" for each in limits)
    evidence = (
        f"The reading of {signals} is clipped at {levels} in {len(rows):,} rows, and the output goes beyond."
    )
    advice = "Those values count as bounds, so clip the model's runs before you compare them with the log."
    pairs = zip(task.recordings, masks, strict=True)
    recordings = [replace(each, weights=each.root_weights**2 * ~mask) for each, mask in pairs]
    left_out = (*task.left_out, Diagnosis("clipped-values", evidence, advice, rows))
    return Remedy(replace(task, recordings=recordings, left_out=left_out), partial(_is_better, limits))


def _limits(fit: Fit) -> list[Limit]:
    y, present = (np.vstack([getattr(each, name) for each in fit.recordings]) for name in ("y", "present"))
    limits = []
    for output, (values, own) in enumerate(zip(y.T, present.T, strict=True)):
        levels, counts = np.unique(values[own], return_counts=True)
        for side, level, (count, *others) in ((1, levels[-1], counts[::-1][:4]), (-1, levels[0], counts[:4])):
            is_reached = (
                np.diff((values == level).astype(int)) == 1
            ).any()  # and not only left, as a rest is
            if (
                others
                and is_reached
                and max(_FEWEST_ROWS, _PILED_UP * np.mean(others)) <= count <= _MOST * own.sum()
            ):
                limits.append(Limit(output, side, float(level)))
    return limits


def _is_better(limits: list[Limit], tried: Fit, standing: Fit) -> bool:
    """On all the values, once its run is clipped as the sensor would."""
    recording, run = tried.simulations.recording, tried.simulations.simulated.copy()
    counted, beyond = recording.present.copy(), 0.0
    for output, side, level in limits:
        counted[:, output] |= recording.y[:, output] == level
        beyond = max(
            beyond,
            np.max(side * (run[:, output] - level)) / tried.spread[output] / tried.misfit.error[output],
        )
        run[:, output] = side * np.minimum(side * run[:, output], side * level)
    errors = np.where(counted, recording.y - run, 0) * np.where(recording.present, recording.root_weights, 1)
    error = np.sqrt(np.square(errors).sum(0) / counted.sum(0)) / tried.spread
    ratio = error.mean() / standing.misfit.error.mean()
    return bool(
        beyond > _CLEAR
        and (ratio < _CLEARLY_BETTER or (ratio < _ALIKE and tried.model.size < standing.model.size))
    )
