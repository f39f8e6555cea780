"""Other ways to write a sum or a term. Any of them may be longer: the search decides.

To add one, write a function that yields the equal sums or terms, and list it in `OF_SUMS` or `OF_TERMS`.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

from srjax.expressions.operators import OPERATORS
from srjax.model.rewriting.algebra import BRACKET, LARGEST_LOGARITHM, Algebra, Term, alone, number
from srjax.model.simplify import Product, Sum

_MOST_EXPANDED_TERMS = 24
_HIGHEST_EXPANDED_POWER = 4
_MOST_FACTORINGS = 4  # that are tried on one sum
_SHORT_SUM = 3  # parts, up to which every one is tried as a divisor


def _replaced(algebra: Algebra, value: Sum, old: Iterable[Product], new: Iterable[Term]) -> Sum:
    gone = set(old)
    parts = value.parts()
    place = next(index for index, (product, _) in enumerate(parts) if product in gone)
    return algebra.collect([*parts[:place], *new, *(part for part in parts[place:] if part[0] not in gone)])


def _calls(algebra: Algebra, value: Sum, *names: str) -> Iterator[tuple[Product, float, str, Sum]]:
    """The terms that are one call of these functions: its product, coefficient, name and operand."""
    for product, coefficient in value.terms.items():
        if len(product) == 1 and product[0][1] == 1 and (atom := algebra.atoms[product[0][0]]).kind in names:
            yield product, coefficient, atom.kind, atom.operands[0]


def _denominator(parts: Sequence[Term]) -> Product:
    """The least common one."""
    powers: dict[int, float] = {}
    for product, _ in parts:
        for atom, power in product:
            if power < 0:
                powers[atom] = max(powers.get(atom, 0), -power)
    return tuple(sorted(powers.items()))


def _common_factor(algebra: Algebra, parts: Sequence[Term]) -> Product:
    common = dict(parts[0][0])
    for product, _ in parts[1:]:
        common = {
            atom: min(power, common[atom], key=abs)
            for atom, power in product
            if power * common.get(atom, 0) > 0
            and (power == common[atom] or algebra.atoms[atom].kind != "exp")
        }
    return tuple(common.items())


def _divided(algebra: Algebra, parts: Iterable[Term], divisor: Product) -> Sum:
    terms = (algebra.term(algebra.times(product, divisor, -1), coefficient) for product, coefficient in parts)
    return algebra.collect(part for term in terms for part in term.parts())


def multiplied_out(algebra: Algebra, parts: Iterable[Term]) -> list[Term]:
    """The terms without brackets, as far as that makes few enough. Like terms are not collected."""
    result: list[Term] = []
    for part in parts:
        terms = [part]
        for atom, power in part[0]:
            if algebra.atoms[atom].kind == BRACKET and power in range(1, _HIGHEST_EXPANDED_POWER + 1):
                inner = algebra.collect(multiplied_out(algebra, algebra.atoms[atom].operands[0].parts()))
                if len(terms) * len(inner.parts()) ** power > _MOST_EXPANDED_TERMS:
                    continue
                terms = [(algebra.times(product, ((atom, power),), -1), factor) for product, factor in terms]
                for _ in range(int(power)):
                    terms = [each for term in terms for each in algebra.distribute(inner, *term)]
        result += terms
    return result


def _substitutes(algebra: Algebra, atom: int, power: float) -> Iterator[tuple[float, Sum]]:
    """Sums that equal a power of the atom, each after that power."""
    kind, operands = algebra.atoms[atom][:2]
    if kind == BRACKET and power in (1, 2):
        yield power, algebra.collect(multiplied_out(algebra, [(((atom, power),), 1.0)]))
    elif kind in ("sin", "cos") and power == 2 and {"sin", "cos"} <= algebra.allowed:
        other = algebra.call(OPERATORS["cos" if kind == "sin" else "sin"], *operands)
        yield 2, algebra.add(number(1.0), algebra.power(other, 2), -1.0)
    elif kind == "abs" and power == 1:  # |a - b| = 2*max(a, b) - (a + b) = (a + b) - 2*min(a, b)
        a = algebra.collect(part for part in operands[0].parts() if part[0] and part[1] > 0)
        b = algebra.add(a, operands[0], -1.0)
        for name, sign in (("max", 1.0), ("min", -1.0)):
            if name in algebra.allowed:
                extreme = algebra.scale(algebra.call(OPERATORS[name], a, b), 2 * sign)
                yield 1, algebra.add(extreme, algebra.add(a, b), -sign)
    elif kind in ("min", "max") and power == 1:
        (a, b), opposite = operands, "min" if kind == "max" else "max"
        if a.terms and not b.terms:  # max(2*x + 1, 0) = 2*max(x, -0.5) + 1
            product, scale = algebra.factor(Sum(0.0, a.terms))
            if (name := kind if scale > 0 else opposite) in algebra.allowed:
                limit = number(algebra.snap((b.constant - a.constant) / scale))
                plain = algebra.call(OPERATORS[name], algebra.term(product, 1.0), limit)
                yield 1, algebra.add(number(a.constant), plain, scale)
        if opposite in algebra.allowed:
            yield 1, algebra.add(algebra.add(a, b), algebra.call(OPERATORS[opposite], a, b), -1.0)
        if "abs" in algebra.allowed:
            gap = algebra.absolute(algebra.add(a, b, -1.0))
            yield 1, algebra.scale(algebra.add(algebra.add(a, b), gap, 1.0 if kind == "max" else -1.0), 0.5)


def _substituted(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    for product, coefficient in value.terms.items():
        for atom, power in product:
            for used, substitute in _substitutes(algebra, atom, power):
                rest = algebra.times(product, ((atom, used),), -1)
                new = algebra.distribute(substitute, rest, coefficient)
                # More terms can pay only if they meet others, or if the brackets held the whole term.
                if len(new) == 1 or not rest or any(each in value.terms or not each for each, _ in new):
                    yield _replaced(algebra, value, [product], new)


def _merged_waves(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    """Sines and cosines of one frequency add as phasors."""
    alike = defaultdict(list)
    for product, amplitude, name, angle in _calls(algebra, value, "sin", "cos"):
        phasor = cmath.rect(amplitude, angle.constant) * (1j if name == "cos" else 1)
        alike[frozenset(angle.terms.items())].append((product, phasor, name, angle))
    for waves in alike.values():
        if len(waves) > 1:
            products, phasors, names, angles = zip(*waves, strict=True)
            name = "sin" if "sin" in names else "cos"
            amplitude, phase = cmath.polar(sum(phasors) / (1j if name == "cos" else 1))
            if amplitude < algebra.tolerance * abs(phasors[0]):
                amplitude = 0.0
            wave = algebra.wave(name, Sum(phase, angles[0].terms))
            yield _replaced(algebra, value, products, algebra.distribute(wave, (), amplitude))


def _merged_logarithms(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    """``c*log(a) - 2*c*log(b) + d`` is ``c*log(a/b^2) + d``, and ``c*log(exp(d/c)*a/b^2)``."""
    logarithms = list(_calls(algebra, value, "log"))
    for scale in {abs(each[1]): each[1] for each in reversed(logarithms)}.values():
        whole = [each for each in logarithms if algebra.snap(2 * each[1] / scale).is_integer()]
        for chosen in (whole, logarithms)[: 1 + (len(whole) < len(logarithms))]:
            operand, products = number(1.0), [each[0] for each in chosen]
            for _, coefficient, _, each in chosen:
                operand = algebra.multiply(operand, algebra.power(each, coefficient / scale))
            options = [(products, operand)] if len(chosen) > 1 else []
            if 0 < abs(value.constant / scale) < LARGEST_LOGARITHM:
                options.append(([*products, ()], algebra.scale(operand, math.exp(value.constant / scale))))
            for old, inside in options:
                merged = algebra.call(OPERATORS["log"], inside)
                yield _replaced(algebra, value, old, algebra.distribute(merged, (), scale))


def _joined_fractions(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    """Over one denominator: a fraction, with the terms that can cancel its numerator."""
    coefficients = dict(value.parts())
    for product in value.terms:
        for atom, power in product:
            if power != -1 or algebra.atoms[atom].kind != BRACKET:
                continue
            below: Product = ((atom, 1),)
            above = algebra.times(product, below)
            partners = (algebra.times(above, each, -1) for each, _ in algebra.atoms[atom].operands[0].parts())
            for partner in filter(coefficients.__contains__, partners):
                parts = [(algebra.times(each, below), coefficients[each]) for each in (product, partner)]
                top, scale = algebra.factor(algebra.collect(multiplied_out(algebra, parts)))
                yield _replaced(algebra, value, [product, partner], [(algebra.times(top, below, -1), scale)])


def completed_squares(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    """``a*p^2 + 2*a*b*p*q`` is ``a*(p + b*q)^2 - a*b^2*q^2``, where q is 1 or the sum has a q^2."""
    for square, a in value.terms.items() if len(value.terms) > 1 else ():
        if any(power % 2 for _, power in square):
            continue
        root = algebra.times((), square, 0.5)
        others = [
            (other, coefficient / (2 * a))
            for product, coefficient in value.terms.items()
            if product != square and any(atom == root[0][0] for atom, _ in product)
            if not (other := algebra.times(product, root, -1)) or algebra.times(other, other) in value.terms
        ]
        if others:
            shift = algebra.collect(others)
            base, scale = algebra.factor(algebra.add(algebra.term(root, 1.0), shift))
            excess = [each for other, b in others for each in algebra.distribute(shift, other, -a * b)]
            old = [square, *(algebra.times(root, other) for other, _ in others)]
            yield _replaced(algebra, value, old, [(algebra.times(base, base), a * scale**2), *excess])


def _factored(algebra: Algebra, value: Sum) -> Iterator[Sum]:
    """The terms that share a factor or a coefficient, in brackets. What promises most comes first."""
    sharing: dict[Hashable, list[Term]] = defaultdict(list)
    for product, coefficient in value.terms.items():
        for atom, power in product:
            sharing[atom, power if algebra.atoms[atom].kind == "exp" else power > 0].append(
                (product, coefficient)
            )
        if abs(coefficient) != 1:
            sharing[abs(coefficient)].append((product, coefficient))
    groups = dict.fromkeys(tuple(parts) for parts in sharing.values() if len(parts) > 1)
    options = [(parts, _common_factor(algebra, parts)) for parts in groups]

    def promise(option: tuple[Sequence[Term], Product]) -> int:
        parts, common = option
        repeated = len(parts) - len({abs(coefficient) for _, coefficient in parts})
        weight = sum(1 + len(algebra.atoms[atom].operands) for atom, _ in common)
        return (len(parts) - 1) * weight + repeated

    for parts, common in sorted(options, key=promise, reverse=True)[:_MOST_FACTORINGS]:
        rest, scale = algebra.factor(_divided(algebra, parts, common))
        yield _replaced(algebra, value, dict(parts), [(algebra.times(common, rest), scale)])


def _rebalanced(algebra: Algebra, product: Product, coefficient: float) -> Iterator[Term]:
    """A factor moves out of brackets or into them: ``1/(1 + 3/s)`` is ``s/(s + 3)``."""
    for atom, power in product:
        if algebra.atoms[atom].kind != BRACKET:
            continue
        inner = algebra.atoms[atom].operands[0]
        parts, rest = inner.parts(), algebra.times(product, ((atom, power),), -1)
        divisors = [algebra.times((), _denominator(parts), -1), _common_factor(algebra, parts)]
        if len(parts) <= _SHORT_SUM:  # Dividing by a term pays if that cancels something outside.
            outside = {each for each, _ in rest}
            divisors += [term for term in inner.terms if any(each in outside for each, _ in term)]
        for divisor in filter(None, dict.fromkeys(divisors)):
            if any(
                (each > 0 and algebra.may_vanish(factor) and divisor != divisors[1])
                or (power % 1 and algebra.atom_range(factor)[0] < 0 and (each % 2 or each * power % 2))
                for factor, each in divisor
            ):
                continue
            left = algebra.collect(multiplied_out(algebra, _divided(algebra, parts, divisor).parts()))
            new, scale = algebra.factor(algebra.power(left, power))
            yield algebra.times(algebra.times(rest, divisor, power), new), coefficient * scale
        # The coefficient goes where it can stand in for another, or where it leaves a 1.
        for scale in dict.fromkeys(abs(each) for _, each in parts):
            if scale != 1 and abs(algebra.snap(coefficient * scale**power)) == 1:
                rescaled = algebra.bracket(algebra.scale(inner, 1 / scale))
                yield algebra.times(rest, rescaled, power), math.copysign(1.0, coefficient)


def _absorbed_offsets(algebra: Algebra, product: Product, coefficient: float) -> Iterator[Term]:
    """``y*log(3*x)`` has no fewer nodes than ``y*(log(x) + 1.1)``, but fewer brackets."""
    for atom, power in product:
        if algebra.atoms[atom].kind == BRACKET and power % 1 == 0:
            for merged in filter(
                Sum.is_product, _merged_logarithms(algebra, algebra.atoms[atom].operands[0])
            ):
                new, scale = algebra.factor(merged)
                rest = algebra.times(product, ((atom, power),), -1)
                yield algebra.times(rest, new, power), coefficient * scale**power


def _traded_signs(algebra: Algebra, product: Product, coefficient: float) -> Iterator[Term]:
    """``sign(u)*abs(u)`` is u, ``sign(u)*u`` is ``abs(u)``, and ``abs(u)^2`` is ``u^2``."""
    for atom, _ in product:
        kind, operands = algebra.atoms[atom][:2]
        if kind not in ("abs", "sign") or (factored := algebra.factor(operands[0]))[1] != 1:
            continue
        u = factored[0]
        sign, size = (algebra.factor(algebra.call(OPERATORS[name], *operands))[0] for name in ("sign", "abs"))
        ratio = algebra.times(u, size, -1)
        powers = dict(product)
        for one in (algebra.times(sign, ratio), algebra.times(sign, ratio, -1), algebra.times(ratio, ratio)):
            for direction in (1, -1):
                new = algebra.times(product, one, direction)
                if all(
                    (each in powers or algebra.atoms[each].kind not in {"abs", "sign"} - algebra.allowed)
                    and (power > 0 or powers.get(each, 0) < 0)
                    and (power % 1 == 0 or (each, 1) not in u)
                    for each, power in new
                ) and len(new) <= len(product):
                    yield new, coefficient


def _doubled_angles(algebra: Algebra, product: Product, coefficient: float) -> Iterator[Term]:
    """``sin(u)*cos(u)`` is ``sin(2*u)/2``."""
    for atom, power in product if len(product) > 1 else ():
        kind, operands = algebra.atoms[atom][:2]
        if kind == "sin" and power % 1 == 0:
            cosine = algebra.factor(algebra.call(OPERATORS["cos"], *operands))[0]
            if (cosine[0][0], power) in product:
                pair = algebra.times(algebra.factor(alone(atom))[0], cosine)
                double, sign = algebra.factor(algebra.wave("sin", algebra.scale(operands[0], 2.0)))
                rest = algebra.times(product, pair, -power)
                yield algebra.times(rest, double, power), coefficient * (sign / 2) ** power


OF_SUMS = (_substituted, _merged_waves, _merged_logarithms, _joined_fractions, completed_squares, _factored)
OF_TERMS = (_rebalanced, _absorbed_offsets, _traded_signs, _doubled_angles)
