"""Tuning a formula's numbers by closed-loop return, with an evolution strategy.

The return has no useful slope: one swing more or less is a jump, and a choice among actions is a step.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from srjax.control.symbolic.formula import IDLE, Numbers

POPULATION = 16
_FIRST_STEP = 0.15  # the change of the formula's values, relative to their spread
_LEARNING = 0.15  # the share of the covariance that a generation renews
_SMOOTHING = 0.25  # of the path along which the mean has moved
_WEIGHTS = np.log(POPULATION / 2 + 0.5) - np.log(np.arange(1, POPULATION // 2 + 1))
_WEIGHTS /= _WEIGHTS.sum()


class Tuner:
    """A small CMA-ES (Hansen and Ostermeier, 2001). The mean itself is the first of each population."""

    def __init__(self, numbers: Numbers, jacobian: Float[np.ndarray, "numbers values"]) -> None:
        """`jacobian` is relative. It shapes the first steps, so that numbers that cancel move together."""
        self.mean, count = numbers, len(numbers)
        natural = 1 / (np.sqrt(np.square(jacobian).mean(1)) + IDLE)
        sizes = np.where(np.abs(numbers) > IDLE, np.abs(numbers), natural)
        scaled = jacobian * sizes[:, None]
        metric = count * scaled @ scaled.T / jacobian.shape[1] / _FIRST_STEP**2 + 4 * np.eye(count)
        self._root = sizes[:, None] * np.linalg.inv(np.linalg.cholesky(metric)).T
        self._path = np.zeros(count)

    def advance(self, returns: Callable[[np.ndarray], np.ndarray], random: np.random.Generator) -> None:
        """One generation. `returns` scores a population, all on the same starts."""
        count = len(self.mean)
        draws = random.standard_normal((POPULATION, count))
        draws[0] = 0
        scores = returns(self.mean + draws @ self._root.T)
        chosen = np.argsort(-scores, kind="stable")[: len(_WEIGHTS)]
        move = _WEIGHTS @ draws[chosen]
        self.mean = self.mean + self._root @ move
        self._path += _SMOOTHING * (move * np.sqrt((2 / _SMOOTHING - 1) / (_WEIGHTS @ _WEIGHTS)) - self._path)
        rate = min(_LEARNING, 1.5 / max(count, 1))
        shape = (1 - rate) * np.eye(count) + rate * (draws[chosen].T * _WEIGHTS) @ draws[chosen]
        growth = np.exp(_SMOOTHING * min(np.linalg.norm(self._path) / np.sqrt(max(count, 1)) - 0.9, 1))
        self._root = growth * self._root @ np.linalg.cholesky(shape)
