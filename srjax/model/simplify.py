"""Simplification by exact identities, in one pass from the leaves up.

Each subtree becomes a sum of products of atoms. An atom is whatever is not taken apart: a variable, a call,
a quotient, or a sum that is a factor. Nothing is done that could lose digits to cancellation or widen the
domain: products of sums and ``a*(x - 1e6)`` are not multiplied out, and ``x/x`` stays.
"""

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from srjax.expressions.operators import (
    ALREADY_ROUNDED,
    DEFINED_EVERYWHERE,
    EVEN,
    LARGEST_WHOLE_POWER,
    ODD,
    OPERATORS,
    POW,
    Operator,
    is_small_whole,
)
from srjax.expressions.tree import Call, Constant, Expression, Variable, call, fixed_exponent, fold, walk

Product = tuple[tuple[int, float], ...]  # (atom, power), in the order of the atoms' numbers
NAMED_POWERS = {0.5: "sqrt", 2.0: "square", 3.0: "cube"}
EXPONENTS = {name: exponent for exponent, name in NAMED_POWERS.items()}
_FIRST_VARIABLE = -(2**30)  # Variables are numbered below all other atoms, so they lead a product.


@dataclass(slots=True)
class Sum:
    constant: float
    terms: dict[Product, float]

    def key(self) -> Hashable:
        return self.constant, frozenset(self.terms.items())

    def is_product(self) -> bool:
        return self.constant == 0 and len(self.terms) == 1

    def parts(self) -> list[tuple[Product, float]]:
        """The terms, and then any constant as the coefficient of the empty product."""
        return [*self.terms.items(), ((), self.constant)] if self.constant else [*self.terms.items()]

    def has_minus(self) -> bool:
        return min(self.constant, *self.terms.values()) < 0

    def leading(self) -> float:
        return next(iter(self.terms.values()))

    def times(self, factor: float) -> "Sum":
        return Sum(_times(self.constant, factor), {p: _times(c, factor) for p, c in self.terms.items()})

    def over(self, divisor: float) -> "Sum":
        return Sum(_over(self.constant, divisor), {p: _over(c, divisor) for p, c in self.terms.items()})


def simplify(expression: Expression) -> Expression:
    """A shorter tree with the same values, up to rounding."""
    simplifier = _Simplifier()
    try:
        return simplifier.tree(fold(expression, simplifier.leaf, simplifier.branch))
    except ArithmeticError:  # A folded constant would leave the range of float64.
        return expression


def _in_range(value: float) -> float:
    if not sys.float_info.min <= abs(value) <= sys.float_info.max:
        raise ArithmeticError
    return value


def _times(a: float, b: float) -> float:
    return _in_range(a * b) if a and b else 0.0


def _over(a: float, b: float) -> float:
    return _in_range(a / b) if a or not b else 0.0


def _plus(a: float, b: float) -> float:
    return _in_range(a + b) if a != -b else 0.0


def _is_defined_everywhere(node: Expression) -> bool:
    if (exponent := fixed_exponent(node)) is not None:
        return exponent > 0 and exponent.is_integer()
    return not isinstance(node, Call) or node.operator.name in DEFINED_EVERYWHERE


def raised(base: Expression, exponent: float) -> Expression:
    """The shortest tree for a power."""
    name = NAMED_POWERS.get(exponent)
    return (
        base if exponent == 1 else call(name, base) if name else call("pow", base, Constant(float(exponent)))
    )


class _Simplifier:
    """Numbers the atoms, so that equal ones are found without comparing trees."""

    def __init__(self) -> None:
        self.numbers: dict[Hashable, int] = {}
        self.atoms: dict[int, Expression] = {}
        self.sums: dict[Product, Sum] = {}  # the atoms that are sums
        self.quotients: dict[int, tuple[Product, Expression]] = {}  # their numerators and divisors

    def leaf(self, node: Constant | Variable) -> Sum:
        if isinstance(node, Constant):
            return Sum(_in_range(float(node.value)) if node.value else 0.0, {})
        atom = _FIRST_VARIABLE + int(node.column)
        self.atoms[atom] = node
        return Sum(0.0, {((atom, 1),): 1.0})

    def branch(self, node: Call, operands: list[Sum]) -> Sum:
        name, first, last = node.operator.name, operands[0], operands[-1]
        if name in ("+", "-"):
            return self.add(first, last if name == "+" else last.times(-1.0))
        if name == "*":
            return self.multiply(first, last)
        if name == "/":
            return self.divide(first, last)
        if not (first.terms or last.terms):
            with np.errstate(all="ignore"):
                value = node.operator.in_numpy(*(np.float64(each.constant) for each in operands))
            return self.leaf(Constant(float(value)))
        if name in ("square", "cube"):
            return self.power(first, 2 if name == "square" else 3)
        if node.operator is POW and not last.terms:
            return self.real_power(first, last.constant)
        if name in ODD or name in EVEN:
            return self.symmetric(node.operator, first)
        return Sum(0.0, {self.atom(node.operator, *operands): 1.0})

    def atom(self, operator: Operator, *operands: Sum) -> Product:
        number = self.numbers.setdefault((operator, *map(Sum.key, operands)), len(self.numbers))
        if number not in self.atoms:
            self.atoms[number] = Call(operator, tuple(map(self.tree, operands)))
        return ((number, 1),)

    def factor(self, value: Sum) -> tuple[float, Product]:
        """`value` as a coefficient and a product. A sum gives up a common factor: 2*x + 1 is 2*(x + 0.5)."""
        if value.is_product():
            return value.leading(), next(iter(value.terms))
        coefficient = value.leading() or 1.0
        if any(abs(each) == 1 for each in value.terms.values()):
            coefficient = math.copysign(1.0, coefficient)
        rest = value.over(coefficient)
        number = self.numbers.setdefault(rest.key(), len(self.numbers))
        if number not in self.atoms:
            self.atoms[number], self.sums[((number, 1),)] = self.tree(rest), rest
        return coefficient, ((number, 1),)

    def term(self, coefficient: float, product: Product) -> Sum:
        if abs(coefficient) == 1 and product in self.sums:
            return self.sums[product].times(coefficient)
        return Sum(0.0, {} if coefficient == 0 and self.is_defined(product) else {product: coefficient})

    def is_defined(self, product: Product) -> bool:
        nodes = (node for atom, _ in product for node in walk(self.atoms[atom]))
        return all(map(_is_defined_everywhere, nodes))

    def add(self, total: Sum, other: Sum) -> Sum:
        total.constant = _plus(total.constant, other.constant)
        for product, coefficient in other.terms.items():
            total.terms[product] = _plus(total.terms.get(product, 0.0), coefficient)
            if total.terms[product] == 0 and self.is_defined(product):
                del total.terms[product]
        return total

    def scale(self, value: Sum, factor: float) -> Sum:
        if not value.terms or abs(factor) == 1:
            return value.times(factor)
        if factor and not value.is_product() and self.may_multiply_out(value):
            return value.times(factor)
        coefficient, product = self.factor(value)
        return self.term(_times(coefficient, factor), product)

    def may_multiply_out(self, value: Sum) -> bool:
        """Whether that adds no nodes, and rounds nothing that was exact, such as the x in x - 1e6."""
        bare = [product for product, coefficient in value.terms.items() if abs(coefficient) == 1]
        if len(bare) != 1:
            return not bare
        tree = self.product_tree(1.0, bare[0])
        return isinstance(tree, Call) and (tree.operator is POW or tree.operator.name in ALREADY_ROUNDED)

    def multiply(self, left: Sum, right: Sum) -> Sum:
        if not left.terms:
            return self.scale(right, left.constant)
        if not right.terms:
            return self.scale(left, right.constant)
        (a, first), (b, second) = self.factor(left), self.factor(right)
        powers = dict(first)
        for atom, power in second:
            powers[atom] = powers.get(atom, 0) + power
        return self.term(_times(a, b), tuple(sorted(powers.items())))

    def divide(self, top: Sum, bottom: Sum) -> Sum:
        if not bottom.terms:
            if not top.terms:
                return Sum(_over(top.constant, bottom.constant), {})
            return self.scale(top, _over(1.0, bottom.constant))
        b, below = self.factor(bottom)
        a, above = self.factor(top) if top.terms else (top.constant, ())
        numerator, divisor = self.term(1.0, above) if above else Sum(1.0, {}), self.term(1.0, below)
        quotient = self.atom(OPERATORS["/"], numerator, divisor)
        self.quotients[quotient[0][0]] = above, self.tree(divisor)
        return self.term(_over(a, b), quotient)

    def power(self, base: Sum, exponent: int) -> Sum:
        coefficient, product = self.factor(base)
        atom, power = product[0]
        if len(product) > 1 or power * exponent > LARGEST_WHOLE_POWER:
            atom, power = self.numbers.setdefault(product, len(self.numbers)), 1
            self.atoms[atom] = self.product_tree(1.0, product)
        return self.term(
            _in_range(coefficient**exponent) if coefficient else 0.0, ((atom, power * exponent),)
        )

    def real_power(self, base: Sum, exponent: float) -> Sum:
        if exponent in (0, 1):
            return base if exponent else Sum(1.0, {})  # In NumPy even NaN to the power of 0 is 1.
        if exponent == 0.5:
            return Sum(0.0, {self.atom(OPERATORS["sqrt"], base): 1.0})
        if exponent != -0.5 and not is_small_whole(exponent):
            return Sum(0.0, {self.atom(POW, base, Sum(exponent, {})): 1.0})
        if exponent < 0:
            return self.divide(Sum(1.0, {}), self.real_power(base, -exponent))
        return self.power(base, int(exponent))

    def symmetric(self, operator: Operator, operand: Sum) -> Sum:
        """Pull the sign out of an odd or even function, and the whole coefficient out of abs and sign."""
        leading = operand.leading() or 1.0
        sign = math.copysign(1.0, leading)
        outside = sign if operator.name in ODD else 1.0
        if operator.name in ("abs", "sign") and operand.leading():
            leading, product = self.factor(operand)
            operand = self.term(1.0, product)
            outside = abs(leading) if operator.name == "abs" else sign
        elif sign < 0:
            operand = operand.times(sign)
        return Sum(0.0, {self.atom(operator, operand): outside})

    def tree(self, value: Sum) -> Expression:
        """The terms in their first order, then the constant. What needs no extra node for its sign leads."""
        parts = value.parts() or [((), 0.0)]
        product, coefficient = first = min(
            parts, key=lambda part: (part[1] <= 0, part[1] == -1 and bool(part[0]))
        )
        parts.remove(first)
        total = self.product_tree(coefficient, product)
        for product, coefficient in parts:
            total = call("-" if coefficient < 0 else "+", total, self.product_tree(abs(coefficient), product))
        return total

    def product_tree(self, coefficient: float, product: Product) -> Expression:
        factors: list[Expression] = []
        divisors: list[Expression] = []
        powers: dict[int, float] = {}
        pending = list(product)
        for atom, power in pending:
            if power == 1 and atom in self.quotients:  # 3*x/y, not 3*(x/y)
                above, divisor = self.quotients[atom]
                pending += above
                divisors.append(divisor)
            else:
                powers[atom] = powers.get(atom, 0) + power
        for atom, power in sorted(powers.items()):
            node = self.atoms[atom]
            if coefficient < 0 and power % 2 and (inner := self.sums.get(((atom, 1),))) and inner.has_minus():
                coefficient, node = -coefficient, self.tree(inner.times(-1.0))  # x*(1 - x), not -x*(x - 1)
            factors.append(raised(node, power))
        total = Constant(coefficient) if coefficient != 1 or not factors else factors.pop(0)
        for factor in factors:
            total = call("*", total, factor)
        for divisor in divisors:
            total = call("/", total, divisor)
        return total
