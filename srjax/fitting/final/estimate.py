"""A fit's parameters with their covariance, which tell what it costs to fix some without fitting again."""

import copy
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dtrtri

from srjax.fitting.final.drafts import Fitted

_DEPENDENT = 1e-10  # a vector with less than this share of its spread its own
_CONSTANT = 1e-13  # or of its length, which is what rounding leaves of a constant one


class Estimate:
    """The least-squares solution of a linearised model, in the user's units apart from inner constants.

    Moving the values by ``units * (factor @ e)`` adds ``e @ e`` to the squared error. A parameter that those
    before it can stand in for is *redundant*: such a coefficient is 0, and such an inner constant stays.
    """

    def __init__(self, fitted: Fitted, leaves: Sequence[tuple[float, float]], *, inner: bool = True) -> None:
        """Each feature was fitted as ``(feature + offset) * factor``, for that pair in `leaves`."""
        count, linear = len(fitted.kind), fitted.linear
        wanted = list(range(not fitted.start.has_intercept, count if inner else linear))
        peaks = np.maximum(np.abs(fitted.triangle[:, :-1]).max(0), np.finfo(float).tiny)
        kept, triangle = _independent(fitted.triangle / np.append(peaks, 1), wanted)
        self.is_redundant = np.zeros(count, bool)
        self.is_redundant[list(set(wanted) - set(kept))] = True

        inverse, coordinates = np.zeros((count, len(kept))), triangle[:-1, -1].copy()
        if kept:
            inverse[kept] = dtrtri(triangle[:-1, :-1])[0]
        # Tuning has done what steps can do, unless its normal equations lacked the digits to finish.
        is_inner = np.array(kept, int) >= linear
        self.squared_error, gain = float(triangle[-1, -1] ** 2), float(np.sum(coordinates[is_inner] ** 2))
        self.tuned_error = self.squared_error + gain
        if gain < self.squared_error:
            coordinates[is_inner], self.squared_error = 0, self.tuned_error

        with np.errstate(all="ignore"):
            coefficients = (inverse[:, ~is_inner] @ coordinates[~is_inner] / peaks)[fitted.owner]
            units = 1 / (peaks * np.where(np.arange(count) < linear, 1 / fitted.spread, coefficients))
            units[~np.isfinite(units)] = 0
            for k, (offset, factor) in enumerate(leaves, 1):
                units[k] *= factor
                if offset:
                    inverse[0] += offset * units[k] / units[0] * inverse[k]
            self.values = np.concatenate([[fitted.offset], np.zeros(linear - 1), fitted.constants])
            self.values += units * (inverse @ coordinates)
        self._units, self._factor = units, inverse
        self.is_open = inverse.any(1) & (units != 0)  # neither redundant, fixed, nor following another
        self.leaders: dict[int, tuple[int, float]] = {}  # whom a tied parameter follows, and with what sign

    def copy(self) -> "Estimate":
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def reach(self, allowance: float) -> Float[np.ndarray, " parameters"]:
        """How far each parameter can move, with the others following, for this much more squared error."""
        return np.abs(self._units) * np.sqrt(allowance * np.square(self._factor).sum(1))

    def reach_of_difference(self, k: int, other: int, sign: float, allowance: float) -> float:
        unit, direction = self._difference(k, other, sign)
        return unit * float(np.sqrt(allowance * (direction @ direction)))

    def fix(self, k: int, value: float) -> None:
        self._condition(self._factor[k].copy(), (value - self.values[k]) / self._units[k])
        self.values[k], self._factor[k], self.is_open[k] = value, 0, False
        self._follow()

    def tie(self, k: int, leader: int, sign: float) -> None:
        """From now on parameter k is `sign` times the leader."""
        unit, direction = self._difference(k, leader, sign)
        self._condition(direction, (sign * self.values[leader] - self.values[k]) / unit)
        self.leaders[k], self.is_open[k] = (leader, sign), False
        self._follow()

    def _difference(self, k: int, other: int, sign: float) -> tuple[float, Float[np.ndarray, " kept"]]:
        unit = max(abs(self._units[k]), abs(self._units[other]))
        own, others = self._units[k] / unit, sign * self._units[other] / unit
        return unit, own * self._factor[k] - others * self._factor[other]

    def _condition(self, direction: Float[np.ndarray, " kept"], gap: float) -> None:
        if variance := direction @ direction:
            pull = self._factor @ direction / variance
            self.values += self._units * pull * gap
            self._factor -= np.outer(pull, direction)
            self.squared_error += gap**2 / variance

    def _follow(self) -> None:
        for k, (leader, sign) in reversed(self.leaders.items()):
            self.values[k] = sign * self.values[leader]


def _independent(
    vectors: Float[np.ndarray, "any vectors"], wanted: list[int]
) -> tuple[list[int], Float[np.ndarray, "kept kept"]]:
    """The wanted vectors that are independent, preferring earlier ones, and the R of those and the last."""
    lengths, spreads = np.linalg.norm(vectors, axis=0), np.linalg.norm(vectors[1:], axis=0)
    least, kept = _DEPENDENT * spreads + _CONSTANT * lengths, list(wanted)
    while True:
        triangle = np.asarray(np.linalg.qr(vectors[:, [*kept, -1]], mode="r"))
        weak = np.flatnonzero(np.abs(np.diag(triangle)[:-1]) <= least[kept])
        if not len(weak):
            return kept, triangle
        del kept[weak[0]]
