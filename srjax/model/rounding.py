"""Rounding for reading: few digits, but more wherever few would mislead."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import count, repeat

from srjax.expressions.operators import POW
from srjax.expressions.tree import Call, Constant, Expression, Parameter, fixed_exponent, fold, walk
from srjax.model.notation import summands

_DIGITS = 4
_ERROR_DIGITS = 2
MOST_DIGITS = 15
_NOISE_RUN = 9  # So many nines or zeros mean an exact fit: 0.9999999999998 reads as 1.


def round_to(expression: Expression, digits: int) -> Expression:
    return with_digits(expression, repeat(digits))


def round_parameter(parameter: Parameter, digits: int, expressions: Sequence[Expression]) -> Parameter:
    """Where it is an exponent in `expressions`, it is rounded as one."""
    calls = (node for each in expressions for node in walk(each) if isinstance(node, Call))
    is_exponent = any(node.operator is POW and node.operands[1] == parameter for node in calls)
    return replace(
        parameter, value=(_rounded_exponent if is_exponent else _rounded)(float(parameter.value), digits)
    )


def value_digits(parameter: Parameter, least: int = 1) -> str:
    """The value down to the last place of its printed error, or as any other number if it has none."""
    value, error = float(parameter.value), float(parameter.standard_error)
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return shortest_digits(_rounded(value, min(max(_DIGITS + _hidden_digits(value), least), MOST_DIGITS)))
    size = Decimal(repr(value)).adjusted()
    last_place = min(Decimal(error_digits(parameter)).adjusted() - _ERROR_DIGITS + 1, size - least + 1)
    if size - last_place >= MOST_DIGITS:
        return shortest_digits(_rounded(value, MOST_DIGITS))
    if size > last_place:  # 9.9996 gains a digit as it becomes 10.000.
        value = round(value, -last_place)
        size = Decimal(repr(value)).adjusted()
    return _significant(value, max(size - last_place + 1, _ERROR_DIGITS))


def error_digits(parameter: Parameter) -> str:
    """A finite standard error."""
    return _significant(parameter.standard_error, _ERROR_DIGITS) if parameter.standard_error else "0"


def shortest_digits(value: float) -> str:
    """The shortest text that reads back as `value`: 2, 0.5, 1e-7, 1.5e23."""
    return _short_exponent(repr(value).removesuffix(".0"))


def _significant(value: float, digits: int) -> str:
    """With its trailing zeros, which say how well it is known."""
    text = f"{value:.{digits - 1}e}"
    return f"{Decimal(text):f}" if -4 <= Decimal(text).adjusted() < max(digits, 6) else _short_exponent(text)


def _short_exponent(text: str) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


def usual_digits(expression: Expression) -> list[int]:
    """For each constant, as far as the equation alone tells."""
    places = []
    pending = [(expression, 0, False)]
    while pending:
        node, extra, within_sum = pending.pop()
        if isinstance(node, Constant):
            digits = _DIGITS + max(extra, _hidden_digits(node.value))
            places.append(min(digits, MOST_DIGITS))
        elif isinstance(node, Call):
            is_sum = node.operator.name in ("+", "-")
            if is_sum and not within_sum:
                extra = _cancelling_digits(node)
            elif not is_sum and node.operator.name not in ("*", "/"):
                extra = 0
            pending += [(each, extra, is_sum) for each in reversed(node.operands)]
    return places


def with_digits(expression: Expression, each_digits: Iterable[int]) -> Expression:
    """Round the constants, each to the next number of digits."""
    digits, places = 0, iter(each_digits)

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
