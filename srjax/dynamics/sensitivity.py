"""How exact each equation must be. A slow pole adds up the errors of many steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from srjax.dynamics.recordings.recording import Recording
from srjax.model.accuracy import SHARE, Accuracy, ranges_of
from srjax.model.jacobian import jacobians_of
from srjax.model.model import Model

_POINTS = 9
_LONGEST_LAG = 32  # that is searched for resonances
_DEVIATIONS = 4  # in a signal's range


class Extent(NamedTuple):
    """What the data of a fit covered."""

    ranges: Float[np.ndarray, "signals 2"]  # of the outputs, and then the inputs
    steps: int  # of the longest recording
    duration: float

    @classmethod
    def of(cls, recordings: Sequence[Recording]) -> "Extent":
        signals = np.vstack([np.hstack([each.y, each.u]) for each in recordings])
        longest = max(recordings, key=len)
        return cls(ranges_of(signals), len(longest), float(np.ptp(longest.t)))


def accuracy_of(
    model: Model,
    ranges: Float[np.ndarray, "columns 2"],
    fed_back: Sequence[tuple[int, int]],
    spans: Float[np.ndarray, " measured"],
    length: float,
    *,
    continuous: bool,
) -> Accuracy:
    """For runs of some `length`. The first columns are `fed_back`: each is an equation's value, so many
    steps ago. `spans` are the ranges of the measured ones."""
    count = len(model.equations)
    points = Accuracy.of(ranges, np.zeros(count)).points()[:_POINTS]
    lags = sorted({lag for _, lag in fed_back})
    jacobians = np.zeros((_POINTS, len(lags), count, count))
    for (equation, lag), own in zip(fed_back, jacobians_of(model, points, len(fed_back)).T, strict=True):
        jacobians[:, lags.index(lag), :, equation] = own.T
    with np.errstate(all="ignore"):
        gains = np.median(
            [_peak_gains(each, np.array(lags, int), length, continuous) for each in jacobians], 0
        )
        allowed = SHARE * np.where(spans > 0, spans, np.inf)[:, None] / _DEVIATIONS / gains[: len(spans)]
    return Accuracy.of(ranges, allowed.min(0))


def _peak_gains(
    jacobians: Float[np.ndarray, "lags n n"], lags: np.ndarray, length: float, continuous: bool
) -> Float[np.ndarray, "n n"]:
    """From an error in each equation to each state: at rest, or at a resonance. A run forgets what lies
    further back than its length, which keeps the gain of an integrator finite."""
    count, identity = jacobians.shape[-1], np.eye(jacobians.shape[-1])
    if continuous:
        s = 1 / length + 1j * np.r_[0, np.linalg.eigvals(jacobians[0]).imag]
        return _largest_inverse(s[:, None, None] * identity - jacobians[0])
    depth = min(lags.max(initial=1), _LONGEST_LAG)
    companion = np.eye(depth * count, k=-count)
    for lag, own in zip(lags[lags <= depth], jacobians, strict=False):
        companion[:count, (lag - 1) * count : lag * count] = own
    z = (1 + 1 / length) * np.exp(1j * np.unique(np.abs(np.r_[0, np.angle(np.linalg.eigvals(companion))])))
    return _largest_inverse(identity - np.einsum("fl,lij->fij", z[:, None] ** -lags, jacobians))


def _largest_inverse(matrices: Complex[np.ndarray, "frequencies n n"]) -> Float[np.ndarray, "n n"]:
    return np.abs(np.linalg.pinv(matrices, rtol=0)).max(0)
