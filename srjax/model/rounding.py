"""Rounding for reading: few digits, but more wherever few would mislead."""

import math
import re
from collections.abc import Iterator
from itertools import count, repeat

from srjax.expressions.tree import Call, Constant, Expression, fixed_exponent, fold
from srjax.model.notation import summands

_DIGITS = 4
_MOST_DIGITS = 15
_NOISE_RUN = 9  # So many nines or zeros mean an exact fit: 0.9999999999998 reads as 1.


def round_to(expression: Expression, digits: int) -> Expression:
    return _with_digits(expression, repeat(digits))


def round_for_reading(expression: Expression) -> Expression:
    places = []
    pending = [(expression, 0, False)]
    while pending:
        node, extra, within_sum = pending.pop()
        if isinstance(node, Constant):
            digits = _DIGITS + max(extra, _hidden_digits(node.value))
            places.append(min(digits, _MOST_DIGITS))
        elif isinstance(node, Call):
            is_sum = node.operator.name in ("+", "-")
            if is_sum and not within_sum:
                extra = _cancelling_digits(node)
            elif not is_sum and node.operator.name not in ("*", "/"):
                extra = 0
            pending += [(each, extra, is_sum) for each in reversed(node.operands)]
    return _with_digits(expression, iter(places))


def _with_digits(expression: Expression, places: Iterator[int]) -> Expression:
    """Round the constants, each to the next number of digits."""
    digits = 0

    def leaf(node: Expression) -> Expression:
        nonlocal digits
        if not isinstance(node, Constant):
            return node
        digits = next(places)
        return Constant(_rounded(node.value, digits))

    def branch(node: Call, operands: list[Expression]) -> Expression:
        if (exponent := fixed_exponent(node)) is not None:  # It was the last leaf, so `digits` are its own.
            operands[1] = Constant(_rounded_exponent(exponent, digits))
        return Call(node.operator, tuple(operands))

    return fold(expression, leaf, branch)


def _rounded_exponent(value: float, digits: int) -> float:
    """A whole exponent stays, and no other becomes whole: that decides what a negative base gives."""
    if value.is_integer():
        return value
    return next(each for more in count(digits) if not (each := _rounded(value, more)).is_integer())


def _rounded(value: float, digits: int) -> float:
    rounded = float(f"{value:.{digits}g}")
    return rounded if math.isfinite(rounded) else value


def _hidden_digits(value: float) -> int:
    """The run of nines or zeros by which 0.99998 or 2.0003 would pass for a round number."""
    run = re.match(r"\d\.(0+|9+)", f"{abs(value):.15e}")
    return len(run[1]) if run and len(run[1]) < _NOISE_RUN else 0


def _cancelling_digits(total: Call) -> int:
    """The digits that a sum loses if its constant offsets its terms, as in x - 1234567.8."""
    offset = largest = 0.0
    for _, term in summands(total):
        if isinstance(term, Constant):
            offset = abs(term.value)
            continue
        while isinstance(term, Call) and term.operator.name in ("*", "/"):
            term = term.operands[0]
        largest = max(largest, abs(term.value) if isinstance(term, Constant) else 1.0)
    return int(math.log10(offset) - math.log10(largest)) if 0 < largest < offset < math.inf else 0
