"""The simplifier's sums of products, with real powers and with what the data tells about signs.

The simplifier must keep every digit and the whole domain. Here x/x is 1, and nearly equal numbers are equal.
A quotient is a negative power. ``exp(2*a - b)`` is ``exp(a)^2 * exp(b)^-1``, and ``log(a/b)`` is
``log(a) - log(b)``, so that the laws of both follow from collecting terms and factors.
"""

import math
from bisect import bisect
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.expressions.operators import EVEN, ODD, OPERATORS, POW, RESERVED_NAMES, Operator
from srjax.expressions.tree import Call, Constant, Expression, Variable, evaluate_numpy, fold
from srjax.model.simplify import EXPONENTS, NAMED_POWERS, Product, Sum

Term = tuple[Product, float]  # with its coefficient
LARGEST_LOGARITHM = 69.0  # of a coefficient that an exponential may give up: 1e30 still fits in float32
_MOST_ROOTS = 3  # nested square roots that may stand in for pow
_LEAF, BRACKET = "a leaf", "a bracket"  # No operator can have these names.


class Atom(NamedTuple):
    """A variable or a kept term, which has a `tree`; a sum in brackets; or a call of `operator`."""

    kind: str  # for a call, the name of a built-in operator, or nothing
    operands: tuple[Sum, ...] = ()
    operator: Operator | None = None
    tree: Expression | None = None


def number(value: float) -> Sum:
    return Sum(value, {})


def alone(atom: int) -> Sum:
    return Sum(0.0, {((atom, 1),): 1.0})


class Algebra:
    """Arithmetic on sums, which it never changes in place. Numbers out of range raise an ArithmeticError."""

    def __init__(
        self,
        points: Float[np.ndarray, "points inputs"],
        rows: int,
        operators: Collection[Operator],
        tolerance: float,
    ) -> None:
        """Signs are taken from the first `rows` of the points. No new pole may lie among any of them."""
        self.points, self.rows, self.tolerance = points, rows, tolerance
        self.allowed = {each.name for each in operators if OPERATORS.get(each.name) is each}
        self.atoms = [Atom(_LEAF, tree=Variable(column)) for column in range(points.shape[1])]
        self._numbers: dict[Hashable, int] = {}
        self._values: dict[int, Any] = {}
        self._ranges: dict[int, tuple[float, float]] = {}
        self._magnitudes = [0.0, math.inf]
        self._snapped = {0.0: 0.0}

    # Numbers, products and sums

    def snap(self, value: float) -> float:
        """The half, whole number or earlier number that `value` agrees with, so that `==` can compare."""
        if (known := self._snapped.get(value)) is not None:
            return known
        size = abs(value)
        if not size < math.inf:
            raise ArithmeticError
        place = bisect(self._magnitudes, size)
        for near in (round(2 * size) / 2, *self._magnitudes[place - 1 : place + 1]):
            if abs(near - size) <= self.tolerance * size:
                size = near
                break
        else:
            self._magnitudes.insert(place, size)
        self._snapped[value] = result = math.copysign(size, value)
        return result

    def collect(self, terms: Iterable[Term]) -> Sum:
        totals: dict[Product, float] = {}
        for product, coefficient in terms:
            total = totals.get(product, 0.0) + coefficient
            totals[product] = 0.0 if abs(total) < self.tolerance * abs(coefficient) else total
        constant = self.snap(totals.pop((), 0.0))
        return Sum(constant, {product: self.snap(total) for product, total in totals.items() if total})

    def times(self, left: Product, right: Product, power: float = 1) -> Product:
        """``left * right^power``."""
        if not right:
            return left
        powers = dict(left)
        for atom, each in right:
            total = powers.pop(atom, 0) + each * power
            if abs(total) > self.tolerance * abs(each * power):
                powers[atom] = self.snap(total)
        return tuple(sorted(powers.items()))

    def distribute(self, value: Sum, product: Product, coefficient: float) -> list[Term]:
        return [(self.times(each, product), factor * coefficient) for each, factor in value.parts()]

    def scale(self, value: Sum, factor: float) -> Sum:
        return value if factor == 1 else self.collect(self.distribute(value, (), factor))

    def add(self, left: Sum, right: Sum, factor: float = 1.0) -> Sum:
        return self.collect(left.parts() + self.distribute(right, (), factor))

    def term(self, product: Product, coefficient: float) -> Sum:
        """The term as a sum, without brackets if they are all of it."""
        if len(product) == 1 and product[0][1] == 1 and self.atoms[product[0][0]].kind == BRACKET:
            return self.scale(self.atoms[product[0][0]].operands[0], coefficient)
        return self.collect([(product, coefficient)])

    def factor(self, value: Sum, keep_sign: bool = False) -> Term:
        """`value` as one term. Sums that differ only by a factor get the same brackets."""
        if len(parts := value.parts()) < 2:
            return parts[0] if parts else ((), 0.0)
        # The commonest coefficient becomes 1, or else that of the highest degree.
        terms, sizes = sorted(value.terms.items()), list(map(abs, value.terms.values()))
        _, scale = max(terms, key=lambda term: (sizes.count(abs(term[1])), self._degree(term[0])))
        scale = abs(scale) if keep_sign else scale
        rest = {product: self.snap(coefficient / scale) for product, coefficient in terms}
        return self.bracket(Sum(self.snap(value.constant / scale), rest)), scale

    def _degree(self, product: Product) -> float:
        return sum(power for atom, power in product if self.atoms[atom].kind != "exp")

    def bracket(self, value: Sum) -> Product:
        return ((self._atom(value.key(), Atom(BRACKET, (value,))), 1),)

    def call(self, operator: Operator, *operands: Sum) -> Sum:
        """The call just as it is."""
        kind = operator.name if operator.name in RESERVED_NAMES else ""
        return alone(self._atom((operator, *map(Sum.key, operands)), Atom(kind, operands, operator)))

    def _atom(self, key: Hashable, atom: Atom) -> int:
        index = self._numbers.setdefault(key, len(self.atoms))
        if index == len(self.atoms):
            self.atoms.append(atom)
        return index

    def multiply(self, left: Sum, right: Sum) -> Sum:
        if not (left.terms and right.terms):
            return self.scale(left, right.constant) if left.terms else self.scale(right, left.constant)
        (first, a), (second, b) = self.factor(left), self.factor(right)
        return self.term(self.times(first, second), a * b)

    # What the data tells

    def _value(self, value: Sum) -> Any:
        total: Any = value.constant
        for product, coefficient in value.terms.items():
            term, exponent = coefficient, 0.0  # An exponential's factors may overflow one by one.
            for atom, power in product:
                if self.atoms[atom].kind == "exp":
                    exponent = exponent + power * self._value(self.atoms[atom].operands[0])
                else:
                    term = term * self._atom_value(atom) ** power
            total = total + term * np.exp(exponent)
        return total

    def _atom_value(self, index: int) -> Any:
        if index not in self._values:
            _, operands, operator, tree = self.atoms[index]
            values = list(map(self._value, operands))
            if tree is not None:
                self._values[index] = evaluate_numpy(tree, self.points)
            else:
                self._values[index] = operator.in_numpy(*values) if operator else values[0]
        return self._values[index]

    def range_of(self, value: Sum) -> tuple[float, float]:
        values = np.atleast_1d(self._value(value))[: self.rows]
        return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))

    def atom_range(self, atom: int) -> tuple[float, float]:
        """Only its signs count. The factors of an exponential are positive without a look at the data."""
        if atom not in self._ranges:
            self._ranges[atom] = (1.0, 1.0) if self.atoms[atom].kind == "exp" else self.range_of(alone(atom))
        return self._ranges[atom]

    def may_vanish(self, atom: int) -> bool:
        if self.atoms[atom].kind == "exp":
            return False
        values = self._atom_value(atom)
        return bool(np.any(values <= 0) and np.any(values >= 0))

    # Functions

    def can_raise(self, exponent: float) -> bool:
        """Whether the operators can write this power."""
        if "pow" in self.allowed or exponent == 1:
            return True
        if exponent < 0:
            return "/" in self.allowed and self.can_raise(-exponent)
        if exponent % 1:
            return (
                "sqrt" in self.allowed and not exponent * 2**_MOST_ROOTS % 1 and self.can_raise(2 * exponent)
            )
        return "*" in self.allowed or NAMED_POWERS.get(exponent) in self.allowed

    def power(self, base: Sum, exponent: float) -> Sum:
        exponent = self.snap(exponent)
        product, coefficient = self.factor(base, keep_sign=not exponent.is_integer())
        if exponent.is_integer():
            return self.term(self.times((), product, exponent), coefficient**exponent)
        if not product and coefficient < 0:
            raise ArithmeticError
        # Only factors that are not negative may leave a root.
        free, bound, result = [], [], number(abs(coefficient) ** exponent)
        for atom, power in product:
            if power % 1 or self.atom_range(atom)[0] >= 0:
                free.append((atom, power))
            elif power % 2 == 0 and ("abs" in self.allowed or self.atom_range(atom)[1] <= 0):
                result = self.multiply(result, self.power(self.absolute(alone(atom)), power * exponent))
            else:
                bound.append((atom, power))
        if coefficient > 0 and len(bound) == 1 and bound[0][1] % 2:
            free += bound  # It is negative only where the root was undefined.
        elif bound or coefficient < 0:
            free += self.bracket(self.term(tuple(bound), math.copysign(1.0, coefficient)))
        return self.multiply(result, self.term(self.times((), tuple(free), exponent), 1.0))

    def exponential(self, exponent: Sum) -> Sum:
        result = number(1.0)
        for product, coefficient in exponent.parts():
            logarithms = [each for each in product if self.atoms[each[0]].kind == "log" and each[1] == 1]
            if not product and abs(coefficient) <= LARGEST_LOGARITHM:
                factor = number(math.exp(coefficient))
            elif logarithms and len(product) == 1 and self.can_raise(coefficient):
                factor = self.power(self.atoms[logarithms[0][0]].operands[0], coefficient)
            elif logarithms and "pow" in self.allowed:
                rest = self.term(self.times(product, (logarithms[0],), -1), coefficient)
                factor = self.call(POW, self.atoms[logarithms[0][0]].operands[0], rest)
            else:
                factor = self.power(self.call(OPERATORS["exp"], self.collect([(product, 1.0)])), coefficient)
            result = self.multiply(result, factor)
        return result

    def logarithm(self, value: Sum) -> Sum:
        product, coefficient = self.factor(value, keep_sign=True)
        if coefficient <= 0 or not all(self.atom_range(atom)[0] >= 0 for atom, _ in product):
            return self.call(OPERATORS["log"], value)
        total = number(math.log(coefficient))
        for atom, power in product:
            if self.atoms[atom].kind == "exp":
                total = self.add(total, self.atoms[atom].operands[0], power)
            else:
                total = self.add(total, self.call(OPERATORS["log"], self.term(((atom, 1),), 1.0)), power)
        return total

    def absolute(self, value: Sum) -> Sum:
        return self._without_signs("abs", value)

    def _without_signs(self, name: str, value: Sum) -> Sum:
        """abs or sign. The factors that keep their sign leave it."""
        product, coefficient = self.factor(value)
        steady, changing, sign = [], [], math.copysign(1.0, coefficient)
        for atom, power in product:
            low, high = self.atom_range(atom)
            if (low >= 0 or high <= 0 or power % 2 == 0) if name == "abs" else (low > 0 or high < 0):
                steady.append((atom, power))
                sign *= -1 if low < 0 and power % 2 == 1 else 1
            else:
                changing.append((atom, power))
        outside = self.term(tuple(steady), sign * coefficient) if name == "abs" else number(sign)
        if not changing:
            return outside
        if len(changing) == 1 and name == "abs":
            atom, power = changing[0]
            size = self.call(OPERATORS[name], self.term(((atom, 1),), 1.0))
            return self.multiply(outside, self.power(size, power))
        return self.multiply(outside, self.call(OPERATORS[name], self.term(tuple(changing), 1.0)))

    def wave(self, name: str, angle: Sum) -> Sum:
        """sin or cos, with its phase in (-pi, pi], and with none if whole quarter turns make it up."""
        quarters = angle.constant / (math.pi / 2)
        turned = round(quarters) + (name == "cos")
        plain = "cos" if turned % 2 else "sin"
        if abs(quarters - round(quarters)) <= self.tolerance and plain in {name, *self.allowed}:
            return self.scale(self.call(OPERATORS[plain], Sum(0.0, angle.terms)), -1 if turned % 4 > 1 else 1)
        return self.call(
            OPERATORS[name], Sum(self.snap(math.remainder(angle.constant, math.tau)), angle.terms)
        )

    def _symmetric(self, name: str, operand: Sum) -> Sum:
        sign = math.copysign(1.0, min(operand.terms.items())[1])
        operand = self.scale(operand, sign)
        result = self.wave(name, operand) if name in ("sin", "cos") else self.call(OPERATORS[name], operand)
        return self.scale(result, sign) if name in ODD else result

    def _extremum(self, name: str, first: Sum, second: Sum) -> Sum:
        low, high = self.range_of(self.add(first, second, -1.0))
        if low >= 0 or high <= 0:
            return first if (low >= 0) == (name == "max") else second
        return self.call(OPERATORS[name], *((first, second) if first.terms else (second, first)))

    def read(self, expression: Expression, keep: Collection[Expression]) -> Sum:
        """The sum for a tree. Each subtree in `keep` is one atom."""

        def leaf(node: Constant | Variable) -> Sum:
            return alone(node.column) if isinstance(node, Variable) else number(float(node.value))

        def branch(node: Call, operands: list[Sum]) -> Sum:
            if node in keep:
                return alone(self._atom(node, Atom(_LEAF, tree=node)))
            return self._apply(node.operator, *operands)

        return fold(expression, leaf, branch)

    def _apply(self, operator: Operator, *operands: Sum) -> Sum:
        name, first, last = operator.name, operands[0], operands[-1]
        if name in ("+", "-"):
            return self.add(first, last, 1.0 if name == "+" else -1.0)
        if name in ("*", "/"):
            return self.multiply(first, last if name == "*" else self.power(last, -1.0))
        if name == "exp":
            return self.exponential(first)
        if not (first.terms or last.terms):
            return number(
                self.snap(float(operator.in_numpy(*(np.float64(each.constant) for each in operands))))
            )
        if exponent := EXPONENTS.get(name):
            return self.power(first, exponent)
        if operator is POW and not last.terms:
            return self.power(first, last.constant)
        if name == "log":
            return self.logarithm(first)
        if name in ("abs", "sign"):
            return self._without_signs(name, first)
        if name in ODD or name in EVEN:
            return self._symmetric(name, first)
        if name in ("min", "max"):
            return self._extremum(name, first, last)
        return self.call(operator, *operands)
