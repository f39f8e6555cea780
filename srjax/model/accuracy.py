"""Where a model was fitted, and how closely its printed form must follow it there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

SHARE = 0.003  # of an output's standard deviation, by which rounding may move it
_POINTS = 33


class Accuracy(NamedTuple):
    ranges: tuple[tuple[float, float], ...]  # of each input
    tolerances: tuple[float, ...]  # of each equation's value

    @classmethod
    def of(
        cls, ranges: Float[np.ndarray, "inputs 2"], tolerances: Float[np.ndarray, " equations"]
    ) -> "Accuracy":
        largest = np.finfo(float).max
        pairs = tuple((low, high) for low, high in ranges.tolist())
        return cls(pairs, tuple(np.nan_to_num(tolerances, nan=largest).tolist()))

    def points(self) -> Float[np.ndarray, "points inputs"]:
        """Spread over the ranges, and the same each time."""
        low, high = np.reshape(self.ranges, (-1, 2)).T
        shares = np.random.RandomState(0).random_sample((_POINTS, len(low)))
        return low * (1 - shares) + high * shares


def ranges_of(X: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "inputs 2"]:
    return np.column_stack([X.min(0), X.max(0)])
