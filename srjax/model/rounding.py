"""Rounding for reading: few digits, but more wherever few would mislead."""

import math
import re

from srjax.expressions.tree import Call, Constant, Expression, constants, with_constants
from srjax.model.notation import summands

_DIGITS = 4
_MOST_DIGITS = 15
_NOISE_RUN = 9  # So many nines or zeros mean an exact fit: 0.9999999999998 reads as 1.


def round_to(expression: Expression, digits: int) -> Expression:
    return with_constants(expression, (_rounded(value, digits) for value in constants(expression)))


def round_for_reading(expression: Expression) -> Expression:
    values = []
    pending = [(expression, 0, False)]
    while pending:
        node, extra, within_sum = pending.pop()
        if isinstance(node, Constant):
            digits = _DIGITS + max(extra, _hidden_digits(node.value))
            values.append(_rounded(node.value, min(digits, _MOST_DIGITS)))
        elif isinstance(node, Call):
            is_sum = node.operator.name in ("+", "-")
            if is_sum and not within_sum:
                extra = _cancelling_digits(node)
            elif not is_sum and node.operator.name not in ("*", "/"):
                extra = 0
            pending += [(each, extra, is_sum) for each in reversed(node.operands)]
    return with_constants(expression, iter(values))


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
