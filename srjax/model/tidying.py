"""A template as its author wrote it, without the traces of parsing it and of filling its holes.

Terms and named factors keep their order, and nothing cancels: every parameter stays.
"""

import math

from srjax.expressions.operators import is_small_whole
from srjax.expressions.tree import Call, Constant, Expression, call, fixed_exponent, fold, is_number
from srjax.model.notation import summands
from srjax.model.simplify import EXPONENTS, raised

_Chain = list[tuple[str, Expression]]  # operands, each with the operator before it
_ZERO, _ONE = Constant(0.0), Constant(1.0)


def tidy(expression: Expression) -> Expression:
    """A tree that reads well and has the same values, up to rounding."""
    return fold(expression, lambda leaf: leaf, _branch)


def _branch(node: Call, operands: list[Expression]) -> Expression:
    name = node.operator.name
    if name in ("+", "-"):
        return _sum(name, *operands)
    if name == "*":
        return _product(*operands)
    if name == "/" and operands[1] == _ONE:
        return operands[0]
    if name in ("square", "cube"):
        base, exponent = _as_power(operands[0])
        return _power(base, exponent * EXPONENTS[name])
    return Call(node.operator, tuple(operands))


def _sum(sign: str, total: Expression, other: Expression) -> Expression:
    for before, term in summands(other) if sign == "+" else [(sign, other)]:
        if term == _ZERO:
            continue
        if total == _ZERO:
            total = term if before == "+" else _product(Constant(-1.0), term)
            continue
        coefficient, factors = _split(term)
        if coefficient < 0:
            before, term = "-" if before == "+" else "+", _joined(-coefficient, factors)
        total = _sum("+", total, term) if before == "+" and summands(term)[1:] else call(before, total, term)
    return total


def _product(left: Expression, right: Expression) -> Expression:
    """``m*(-2*x)`` is ``-2*m*x``, and ``x*x`` is ``x^2``."""
    (a, first), (b, second) = _split(left), _split(right)
    if (first and not second and b >= 0 and b != 1) or (a and b and not 0 < abs(a * b) < math.inf):
        return call("*", left, right)
    if first and second and first[-1][0] == second[0][0] == "*":
        (base, p), (other, q) = _as_power(first[-1][1]), _as_power(second[0][1])
        if base == other:
            first[-1], second = ("*", _power(base, p + q)), second[1:]
    return _joined(a * b, first + second)


def _split(node: Expression) -> tuple[float, _Chain]:
    """The number that leads a product or a quotient, and the rest."""
    factors: _Chain = []
    while isinstance(node, Call) and node.operator.name in ("*", "/"):
        factors.insert(0, (node.operator.name, node.operands[1]))
        node = node.operands[0]
    if isinstance(node, Constant) and is_number(node):
        return node.value, factors
    return 1.0, [("*", node), *factors]


def _joined(coefficient: float, factors: _Chain) -> Expression:
    total: Expression = Constant(coefficient)
    for symbol, factor in factors:
        total = factor if symbol == "*" and total == _ONE else call(symbol, total, factor)
    return total


def _as_power(node: Expression) -> tuple[Expression, float]:
    """A base and a positive whole exponent. ``x^1.5`` is the cube of a root, as the parser spells it."""
    if isinstance(node, Call):
        exponent = fixed_exponent(node) or EXPONENTS.get(node.operator.name, 0.0)
        if exponent > 1 and is_small_whole(2 * exponent):
            base = node.operands[0]
            return (base, exponent) if exponent.is_integer() else (call("sqrt", base), 2 * exponent)
    return node, 1.0


def _power(base: Expression, exponent: float) -> Expression:
    if isinstance(base, Call) and base.operator.name == "sqrt" and exponent % 2:  # An even one keeps the NaN.
        return raised(base.operands[0], exponent / 2)
    return raised(base, exponent)
