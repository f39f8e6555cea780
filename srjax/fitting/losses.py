"""What an error costs. The engine minimises weighted squares, so a loss is a rule for the weights.

Those of a robust loss, or of the user's, follow the residuals: iteratively reweighted least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srjax.expressions.precision import enable_x64

NAMES = ("auto", "squared", "robust", "relative")
_CAUCHY_WIDTH = 2.385  # standard deviations, at which Gaussian noise loses 5% of its efficiency
_NEAR_ZERO = 0.1  # of the usual size


@dataclass(frozen=True)
class Loss:
    name: str  # one of NAMES, or "own"
    function: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, setting: Any) -> "Loss":
        if callable(setting):
            return cls("own", setting)
        if not (isinstance(setting, str) and setting in NAMES):
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, NAMES))}, or a JAX function of the residual, but "
                f"got {setting!r}."
            )
        return cls(setting)

    @property
    def drops_wild(self) -> bool:
        return self.name in ("auto", "robust")

    @property
    def reweights(self) -> bool:
        """Whether the weights depend on the residuals."""
        return self.name in ("robust", "own")

    def first_weights(self, measured: Float[np.ndarray, "rows outputs"]) -> Float[np.ndarray, "rows outputs"]:
        """Each output's have mean 1."""
        if self.name != "relative":
            return np.ones(measured.shape)
        return np.column_stack([_with_mean_one(_relative(each)) for each in measured.T])

    def weights(self, residuals: Float[np.ndarray, "rows outputs"]) -> Float[np.ndarray, "rows outputs"]:
        """Each output's have mean 1. A residual is the measurement less the prediction."""
        return np.column_stack([_with_mean_one(self._slope_over_size(each)) for each in residuals.T])

    def _slope_over_size(self, residuals: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        if not (scale := usual_size(residuals)):
            return np.ones(len(residuals))
        if self.function is None:
            return 1 / (1 + np.square(residuals / (_CAUCHY_WIDTH * scale)))
        at = np.copysign(np.maximum(np.abs(residuals), _NEAR_ZERO * scale), residuals)
        with enable_x64(True):
            slopes = jax.grad(lambda each: jnp.sum(self.function(each)))(at)  # type: ignore[misc]
        return np.maximum(np.asarray(slopes) / at, 0)


def usual_size(values: Float[np.ndarray, " rows"]) -> float:
    """The standard deviation of Gaussian noise with the same median size."""
    return float(1.4826 * np.median(np.abs(values)))


def _relative(measured: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """A signal that passes through zero would owe everything to the row nearest to it."""
    sizes = np.abs(measured)
    if not sizes.any():
        return np.ones(len(sizes))
    crosses = measured.min() < 0 < measured.max()
    least = _NEAR_ZERO * np.median(sizes[sizes > 0]) if crosses else sizes[sizes > 0].min()
    return np.square(least / np.maximum(sizes, least))


def _with_mean_one(weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    return weights / weights.mean()
