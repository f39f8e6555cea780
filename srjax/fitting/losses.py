"""What an error costs. The engine minimises weighted squares, so a loss is a rule for the weights.

Those of a robust loss, or of the user's, follow the residuals: iteratively reweighted least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.fitting.own_loss import OwnLoss
from srjax.fitting.residuals import EXACT

NEAR_ZERO = 0.1  # of the usual size
MEDIAN_TO_DEVIATION = 1.4826  # of Gaussian noise
_CAUCHY_WIDTH = 2.385  # standard deviations, at which Gaussian noise loses 5% of its efficiency
_TAIL, _TRIMMINGS = 3.5, 3  # deviations beyond which a residual says nothing of the noise, and how often

_Column = Float[np.ndarray, " rows"]


class Noise(NamedTuple):
    """Residuals as a loss sees them. With its slope psi, in the terms of M-estimation:"""

    size: float
    curvature: float  # E[psi']
    dispersion: float  # E[psi^2] / E[psi'], over which twice the loss is -2 log likelihood


@dataclass(frozen=True)
class Loss:
    """Squares, unless a field says otherwise. `LOSSES` has those with a name."""

    drops_outliers: bool = False
    by_measurement: Callable[[_Column], _Column] | None = None  # each row's weight
    # Each row's cost and its slope, from the residuals and the size of the noise.
    by_residual: Callable[[_Column, float], tuple[_Column, _Column]] | None = None
    function: Callable[[Any], Any] | None = None  # the user's, in place of that

    @classmethod
    def of(cls, setting: object) -> "Loss":
        if callable(setting):
            loss = cls(function=setting)
            loss._own.check()
            return loss
        if not (isinstance(setting, str) and setting in LOSSES):
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, LOSSES))}, or a JAX function of the residual, but "
                f"got {setting!r}."
            )
        return LOSSES[setting]

    @property
    def is_plain(self) -> bool:
        """Whether every row that counts has the user's weight."""
        return not (self.by_measurement or self.reweights)

    @property
    def reweights(self) -> bool:
        """Whether the weights depend on the residuals."""
        return self.by_residual is not None or self.function is not None

    def first_weights(self, measured: Float[np.ndarray, "rows outputs"]) -> Float[np.ndarray, "rows outputs"]:
        """Each output's have mean 1."""
        if self.by_measurement is None:
            return np.ones(measured.shape)
        return np.column_stack([_with_mean_one(self.by_measurement(each)) for each in measured.T])

    def weights(self, residuals: Float[np.ndarray, "rows outputs"]) -> Float[np.ndarray, "rows outputs"]:
        """Each output's have mean 1. A residual is the measurement less the prediction."""
        return np.column_stack([_with_mean_one(self._slope_over_size(each)) for each in residuals.T])

    def costs(self, residuals: _Column, size: float) -> tuple[_Column, _Column]:
        """Each row's cost and its slope, for a loss that reweights. `size` is that of the noise."""
        return self.by_residual(residuals, size) if self.by_residual else self._own(residuals)

    def smoothed(self, residuals: _Column, size: float, width: float) -> tuple[_Column, _Column]:
        """The costs and the weights, with a parabola within `width` times `size` of 0."""
        at = np.copysign(np.maximum(np.abs(residuals), width * size), residuals)
        costs, slopes = self.costs(at, size)
        with np.errstate(all="ignore"):
            weights = np.maximum(slopes / at, 0)
            return costs - weights * (at - residuals) * (at + residuals) / 2, weights

    def noise(self, residuals: _Column, weights: _Column, spread: float) -> Noise:
        """`spread` is the target's. The curvature is a difference of slopes, as a kink has no other."""
        residuals, weights = residuals[weights > 0], weights[weights > 0]
        size = max(noise_size(residuals, centred=True), EXACT * spread)
        step = 1.5 * size * len(residuals) ** -0.2  # as a kernel's bandwidth
        below, slopes, above = (self.costs(residuals + each, size)[1] for each in (-step, 0.0, step))
        with np.errstate(all="ignore"):
            curvature = np.average(above - below, weights=weights) / (2 * step)
            if not curvature > 0:
                curvature = np.average(self.smoothed(residuals, size, NEAR_ZERO)[1], weights=weights)
            power = max(np.average(np.square(slopes), weights=weights), (curvature * EXACT * spread) ** 2)
            return Noise(size, float(curvature), float(power / curvature) if curvature > 0 < power else 1.0)

    @cached_property
    def _own(self) -> OwnLoss:
        assert self.function is not None
        return OwnLoss(self.function)

    def _slope_over_size(self, residuals: _Column) -> _Column:
        """A residual at which the weight is not finite gets none."""
        finite = residuals[np.isfinite(residuals)]
        if not finite.any():
            return np.ones(len(residuals))
        size = noise_size(finite, centred=True) or EXACT * np.abs(finite).max()
        weights = np.nan_to_num(self.smoothed(residuals, size, NEAR_ZERO)[1], posinf=0)
        return weights / weights.max() if weights.any() else np.ones(len(residuals))


def usual_size(values: _Column) -> float:
    """The standard deviation of Gaussian noise with the same median size."""
    return float(MEDIAN_TO_DEVIATION * np.median(np.abs(values)))


def noise_size(residuals: _Column, *, centred: bool = False) -> float:
    """As `usual_size`, which many outliers would raise. It is about the median unless `centred`."""
    sizes = np.abs(residuals if centred else residuals - np.median(residuals))
    for _ in range(_TRIMMINGS):
        size = usual_size(sizes)
        if (usual := sizes <= _TAIL * size).all() or not usual.any():
            break
        sizes = sizes[usual]
    return size


def usual_spread(values: _Column) -> float:
    """Of a target with outliers. It is positive even for a constant."""
    return noise_size(values) or abs(float(np.median(values))) or float(np.ptp(values)) or 1.0


def _relative(measured: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """A signal that passes through zero would owe everything to the row nearest to it."""
    sizes = np.abs(measured)
    if not sizes.any():
        return np.ones(len(sizes))
    crosses = measured.min() < 0 < measured.max()
    least = NEAR_ZERO * np.median(sizes[sizes > 0]) if crosses else sizes[sizes > 0].min()
    return np.square(least / np.maximum(sizes, least))


@np.errstate(all="ignore")
def _cauchy(residuals: _Column, size: float) -> tuple[_Column, _Column]:
    squares = np.square(residuals / (width := _CAUCHY_WIDTH * size))
    return np.square(width) / 2 * np.log1p(squares), residuals / (1 + squares)


LOSSES = {
    "auto": Loss(drops_outliers=True),
    "squared": Loss(),
    "robust": Loss(drops_outliers=True, by_residual=_cauchy),
    "relative": Loss(by_measurement=_relative),
}


def _with_mean_one(weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    return weights / weights.mean()
