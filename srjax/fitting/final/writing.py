"""Writing features in the user's operators, and equations within the user's limits."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from srjax.expressions.operators import OPERATORS, POW
from srjax.expressions.prefix import Operators
from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    call,
    evaluate_numpy,
    fixed_exponent,
    walk,
)
from srjax.model.equation import Equation
from srjax.model.simplify import EXPONENTS, NAMED_POWERS

Term = tuple[float, Expression]

_ONE = Constant(1.0)


@dataclass(frozen=True, eq=False)
class Language:
    """What a feature may be made of. Constant factors and offsets are always allowed, and take no level."""

    operators: Operators
    max_depth: int
    X: Float[np.ndarray, "rows inputs"]
    keep: Collection[Expression] = ()  # the user's own terms, which count as variables

    def permits(self, node: Expression, levels: int | None = None) -> bool:
        levels = self.max_depth if levels is None else levels
        if not isinstance(node, Call) or node in self.keep:
            return levels > 0
        if not (node.operator.name in ("+", "*") and Constant in map(type, node.operands)):
            levels = levels - 1 if node.operator in self.operators else 0
        return all(self.permits(operand, levels) for operand in node.operands)

    def written(self, feature: Expression) -> Expression:
        """With quotients, roots, squares and cubes where they are allowed and there are levels for them."""
        preferred = self._translated(feature)
        return feature if not self.permits(preferred) and self.permits(feature) else preferred

    def _has(self, *names: str) -> bool:
        return all(OPERATORS[name] in self.operators for name in names)

    def _translated(self, node: Expression) -> Expression:
        if not isinstance(node, Call) or node in self.keep:
            return node
        operands = tuple(map(self._translated, node.operands))
        name, first, last = node.operator.name, operands[0], operands[-1]
        if (exponent := EXPONENTS.get(name, fixed_exponent(node))) is not None:
            return self._power(first, exponent)
        if name == "*":
            return self._product(first, last)
        if name == "/":
            return self._product(first, self._power(last, -1.0))
        if name in ("+", "-"):
            return self._sum(first, last if name == "+" else _scaled(-1.0, last))
        return Call(node.operator, operands)

    def _sum(self, first: Expression, last: Expression) -> Expression:
        if Constant in (type(first), type(last)) or not self._has("-"):
            return call("+", first, last)
        is_negated = isinstance(last, Call) and last == call("*", Constant(-1.0), last.operands[-1])
        if is_negated or not self._has("+"):
            return call("-", first, _scaled(-1.0, last))
        return call("+", first, last)

    def _product(self, first: Expression, last: Expression) -> Expression:
        for number, other in ((first, last), (last, first)):
            if isinstance(number, Constant):
                return _scaled(number.value, other)
        for top, other in ((first, last), (last, first)):
            factor, bare = _factor_and_rest(other)
            if isinstance(bare, Call) and bare == call("/", _ONE, bare.operands[-1]):
                if isinstance(top, Call) and top == call("/", _ONE, top.operands[-1]) and self._has("*"):
                    return _scaled(factor, call("/", _ONE, call("*", top.operands[1], bare.operands[1])))
                return _scaled(factor, call("/", top, bare.operands[1]))
        return call("*", first, last)

    def _power(self, base: Expression, exponent: float) -> Expression:
        if isinstance(base, Constant) or exponent == 0:
            return Constant(float(evaluate_numpy(call("pow", base, Constant(exponent)), self.X[:1])[0]))
        if exponent == 1:
            return base
        if exponent in NAMED_POWERS and self._has(NAMED_POWERS[exponent]):
            return call(NAMED_POWERS[exponent], base)
        is_whole = exponent % 1 == 0
        if exponent < 0 and self._has("/") and (is_whole or exponent == -0.5 or not self._has("pow")):
            return call("/", _ONE, self._power(base, -exponent))
        if self._has("pow"):
            return Call(POW, (base, Constant(exponent)))
        if exponent > 0 and is_whole:
            half = exponent // 2
            if exponent == 2 * half and self._has("square"):
                return call("square", self._power(base, half))
            return call("*", self._power(base, half), self._power(base, exponent - half))
        if exponent > 0.5 and exponent % 1 == 0.5 and self._has("sqrt"):
            return call("*", self._power(base, exponent - 0.5), call("sqrt", base))
        if is_whole and (evaluate_numpy(base, self.X) < 0).any():  # which has no logarithm
            even = self._power(self._power(base, 2.0), exponent // 2)
            return call("*", base, even) if exponent % 2 else even
        return call("exp", _scaled(exponent, call("log", base)))


def _factor_and_rest(node: Expression) -> Term:
    if isinstance(node, Call) and node.operator.name == "*" and isinstance(node.operands[0], Constant):
        return node.operands[0].value, node.operands[1]
    return 1.0, node


def _scaled(factor: float, node: Expression) -> Expression:
    if isinstance(node, Constant):
        return Constant(factor * node.value)
    own, rest = _factor_and_rest(node)
    return rest if factor * own == 1 else call("*", Constant(factor * own), rest)


def as_equation(expression: Expression, keep: Collection[Expression] = ()) -> Equation:
    """The terms of a sum as features. A bracket with a factor is one term, unless it hides a linear one."""

    def factored(node: Expression) -> Term:
        if isinstance(node, Constant):
            return node.value, _ONE
        if not isinstance(node, Call) or node.operator.name not in ("*", "/") or node in keep:
            return 1.0, node
        (a, first), (b, last) = map(factored, node.operands)
        is_product = node.operator.name == "*"
        if last == _ONE or (is_product and first == _ONE):
            return a * b if is_product else a / b, first if last == _ONE else last
        return a * b if is_product else a / b, Call(node.operator, (first, last))

    def terms(node: Expression, factor: float) -> Iterator[Term]:
        own, rest = factored(node)
        parts: list[Term] = []
        if isinstance(rest, Call) and rest.operator.name in ("+", "-") and rest not in keep:
            signs = (1.0, 1.0 if rest.operator.name == "+" else -1.0)
            parts = [
                t for s, each in zip(signs, rest.operands, strict=True) for t in terms(each, s * factor * own)
            ]
        is_open = abs(own) == 1 or any(isinstance(part, Variable) for _, part in parts)
        yield from parts if parts and is_open else [(factor * own, rest)]

    return equation_of(0.0, terms(expression, 1.0))


def terms_of(equation: Equation) -> list[Term]:
    return list(zip(equation.coefficients, equation.features, strict=True))


def equation_of(intercept: float, terms: Iterable[Term]) -> Equation:
    """Terms with one feature are merged."""
    totals: dict[Expression, float] = {}
    for coefficient, feature in terms:
        totals[feature] = totals.get(feature, 0.0) + coefficient
    intercept += totals.pop(_ONE, 0.0)
    return Equation(intercept, tuple(totals.values()), tuple(totals))


def in_reading_order(equation: Equation, required: Collection[Expression]) -> Equation:
    return equation_of(
        equation.intercept, sorted(terms_of(equation), key=lambda term: reading_order(term[1], required))
    )


def reading_order(feature: Expression, required: Collection[Expression]) -> tuple[bool, bool, int, list[int]]:
    nodes = list(walk(feature))
    columns = [node.column for node in nodes if isinstance(node, Variable)]
    return len(nodes) > 1, feature not in required, len(nodes), columns


def packed(equation: Equation, max_features: int) -> Equation:
    """The same equation in at most `max_features` features: first its linear terms become one, then all."""
    for belongs in (lambda feature: isinstance(feature, Variable), lambda feature: True):
        if len(equation.features) <= max_features:
            break
        terms = terms_of(equation)
        bundle = [call("*", Constant(c), feature) for c, feature in terms if belongs(feature)]
        if bundle:
            terms = [(1.0, _sum(bundle)), *(term for term in terms if not belongs(term[1]))]
            equation = Equation(equation.intercept, *map(tuple, zip(*terms, strict=True)))
    return equation


def _sum(terms: Sequence[Expression]) -> Expression:
    half = len(terms) // 2
    return call("+", _sum(terms[:half]), _sum(terms[half:])) if half else terms[0]
