"""Giving numbers simple values where the data allow it and it is no coincidence."""

import math
from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np

from srjax.fitting.criterion import CONSTANT_COST
from srjax.fitting.final.drafts import Fitted
from srjax.fitting.final.estimate import Estimate
from srjax.fitting.parameters import Kind

_NEGLIGIBLE = 1e-8  # share of the target's variance that tidying may always cost
_STANDARD_ERRORS = 4.0  # within which such a number is tidied

# The greatest share of all numbers that may be within reach of some simple one, for such a hit to count.
_CHANCE_OF_FRACTION, _CHANCE_OF_ONE, _CHANCE_OF_DECIMAL = 0.3, 0.2, 0.01
_CHANCE_OF_TIE = 0.5  # summed over all pairs
_DENOMINATORS = (3, 4, 10, 100)  # of exponents, beside whole numbers and halves
_DENOMINATORS_OF_PI = (1, 2, 3, 4, 6, 180)
_MOST_DIGITS = 12


def negligible_error(fitted: Fitted, estimate: Estimate) -> float:
    """A rise of the squared error that the data cannot tell from none, and that matters to nobody."""
    variance = estimate.tuned_error / max(fitted.rows - len(fitted.kind), 1)
    return min(max(_STANDARD_ERRORS**2 * variance, fitted.rounding), _NEGLIGIBLE * fitted.rows)


def affordable_error(fitted: Fitted, estimate: Estimate, saving: float | None = None) -> float:
    """The rise of the squared error that a `saving` of the criterion pays for: by default, one number's."""
    saving = CONSTANT_COST + fitted.parameter_loss if saving is None else saving
    earned = estimate.tuned_error * math.expm1(min(saving / fitted.rows, 1.0))
    return max(earned, negligible_error(fitted, estimate))


def simple_exponent(value: float, reach: float) -> float | None:
    fine = [each for each in _DENOMINATORS if 2 * reach * each < _CHANCE_OF_FRACTION]
    options = (round(value * denominator) / denominator for denominator in (1, 2, *fine))
    return next((option for option in options if abs(option - value) < reach), None)


def simple_number(value: float, reach: float) -> float | None:
    """1, -1, a short decimal or a multiple of pi."""
    return next((each for each in _simple_numbers(value, reach) if each and abs(each - value) < reach), None)


def _simple_numbers(value: float, reach: float) -> Iterator[float]:
    if 2 * reach < _CHANCE_OF_ONE:
        yield math.copysign(1.0, value)
    spacing = max(2 * reach / _CHANCE_OF_DECIMAL, abs(value) * 10.0**-_MOST_DIGITS)
    if not 0 < spacing < 2 * abs(value) < math.inf:
        return
    yield round(value, -math.ceil(math.log10(spacing)))
    for denominator in _DENOMINATORS_OF_PI:
        if spacing < math.pi / denominator and abs(value) < 1e3:
            yield round(value / math.pi * denominator) * math.pi / denominator


def tidy(estimate: Estimate, allowance: float, linear: int, keep: Collection[int]) -> None:
    """Make coefficients 0, 1 or -1, and the intercept 0. Those in `keep` do not get 0."""
    wishes = [(k, 0.0) for k in reversed(range(linear)) if k not in keep]
    reach = estimate.reach(allowance)
    for k, value in [*wishes, *((k, value) for k in range(1, linear) for value in (1.0, -1.0))]:
        if estimate.is_open[k] and abs(value - estimate.values[k]) < reach[k]:
            estimate.fix(k, value)
            reach = estimate.reach(allowance)


def snap(estimate: Estimate, allowance: float, kind: np.ndarray) -> None:
    """Make numbers equal, and then simple, each for at most `allowance` more squared error."""
    pairs = list(combinations(np.flatnonzero(estimate.is_open).tolist(), 2))
    bounds, values = estimate.reach(allowance), estimate.values
    for k, leader in pairs:
        gap = abs(abs(values[k]) - abs(values[leader]))
        is_alike = (kind[k] == Kind.EXPONENT) == (kind[leader] == Kind.EXPONENT)
        if gap < bounds[k] + bounds[leader] and is_alike and estimate.is_open[k] and estimate.is_open[leader]:
            sign = math.copysign(1.0, values[k]) * math.copysign(1.0, values[leader])
            reach = estimate.reach_of_difference(k, leader, sign, allowance)
            if gap < reach and 2 * reach * len(pairs) < _CHANCE_OF_TIE * abs(values[k]):
                estimate.tie(k, leader, sign)

    while True:
        reach, wishes = estimate.reach(allowance).tolist(), []
        for k in np.flatnonzero(estimate.is_open).tolist():
            simple = simple_exponent if kind[k] == Kind.EXPONENT else simple_number
            if value := simple(float(values[k]), reach[k]):
                wishes.append((abs(value - values[k]) / reach[k], k, value))
        if not wishes:
            return
        estimate.fix(*min(wishes)[1:])
