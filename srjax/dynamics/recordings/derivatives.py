"""States and their derivatives from noisy, unevenly spaced samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline, make_lsq_spline

from srjax.dynamics.recordings.recording import Recording, if_enough
from srjax.fitting.blas import single_threaded_blas


@single_threaded_blas()
def rates_table(recordings: Sequence[Recording], solver: str = "norm-eq") -> tuple[np.ndarray, np.ndarray]:
    """States and inputs, and the derivatives of the states there: those given, or else estimates."""
    X, rates = zip(*(_rates(each, solver) for each in recordings), strict=True)
    kept = _measured(recordings)
    return np.vstack(X)[kept], np.vstack(rates)[kept]


def at_rates(recordings: Sequence[Recording], values: Sequence[np.ndarray]) -> np.ndarray:
    """For each row of `rates_table`, the values of the sample at which it lies or begins."""
    return np.concatenate([own[_rows(each)] for each, own in zip(recordings, values, strict=True)])[
        _measured(recordings)
    ]


def _measured(recordings: Sequence[Recording]) -> np.ndarray | slice:
    parts = []
    for each in recordings:
        is_whole = np.asarray(each.present.all(1))
        parts.append((is_whole if each.y_dot is not None else is_whole & np.roll(is_whole, -1))[_rows(each)])
    return if_enough(np.concatenate(parts))


def _rows(recording: Recording) -> slice:
    """A spline is least sure at its ends."""
    if recording.y_dot is not None:
        return slice(None)
    return slice(2, -3) if len(recording) > 40 and not jumps(recording.u) else slice(-1)


def _rates(recording: Recording, solver: str) -> tuple[np.ndarray, np.ndarray]:
    x, u, t = recording.y, recording.u, recording.t
    if recording.y_dot is not None:
        return np.hstack([x, u]), recording.y_dot
    middle = (t[1:] + t[:-1]) / 2
    # The guesses at the ends keep a curve from straying beyond its last measurement.
    known = recording.present | np.isin(np.arange(len(t)), [0, len(t) - 1])[:, None]
    curves = [smooth_curve(t[own], each[own], solver) for each, own in zip(x.T, known.T, strict=True)]
    if jumps(u):
        # The derivative jumps with the input, so the slope is taken across each interval alone.
        x = np.column_stack([curve(t) for curve in curves])
        return np.hstack([(x[1:] + x[:-1]) / 2, u[:-1]]), np.diff(x, axis=0) / np.diff(t)[:, None]
    inner = np.arange(len(t))[_rows(recording)]
    states, rates = (np.column_stack([curve(middle, order) for curve in curves]) for order in (0, 1))
    return np.hstack([states, (u[1:] + u[:-1]) / 2])[inner], rates[inner]


def jumps(u: np.ndarray) -> bool:
    """Whether some input moves in steps, and not smoothly, from sample to sample."""
    return bool(
        np.any(np.square(np.diff(u, 2, axis=0)).sum(axis=0) > np.square(np.diff(u, axis=0)).sum(axis=0))
    )


def smooth_curve(t: np.ndarray, values: np.ndarray, solver: str = "norm-eq") -> Any:
    """A quintic spline, with as many knots as generalised cross-validation asks for."""
    count, degree = len(t), 5
    if count < 16:
        return make_interp_spline(t, values, k=min(3, count - 1))
    best, best_score, densest = None, np.inf, True
    for index, spacing in enumerate(np.geomspace(1.5, count / 2, 2 + int(4 * np.log(count)))):
        positions = np.linspace(0, count - 1, max(2, round((count - degree) / spacing)))
        knots = np.pad(np.interp(positions, np.arange(count), t), degree, mode="edge")
        curve = make_lsq_spline(t, values, knots, degree, method=solver)
        score = np.mean(np.square(curve(t) - values)) / (1 - len(curve.c) / count) ** 2
        if score < best_score:
            best, best_score, densest = curve, score, index == 0
        elif score > 30 * best_score:
            break
    # Where even the most knots are too few, there is no noise to remove.
    return make_interp_spline(t, values, k=degree) if densest else best
