"""Shorter equations for the same system, by adding a number or another state to a hidden one.

Such a change moves many terms at once, so a search that edits one at a time does not find it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from math import comb

import numpy as np

from srjax.dynamics.hidden.forms import Basis
from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    call,
    fixed_exponent,
    variables_of,
    walk,
)
from srjax.model.equation import Equation
from srjax.model.simplify import EXPONENTS, raised, simplify

Monomial = tuple[Expression, ...]  # its factors, sorted
Polynomial = dict[Monomial, float]

_HIGHEST_POWER = 3
_CANCELLED = 0.1  # of the largest part of a coefficient. The search that follows restores what is missed
_MOST_MOVES = 4


def in_shorter_basis(rates: Sequence[Equation], measured: int) -> tuple[list[Equation], Basis] | None:
    """Of derivatives or of changes: about the same ones in new states, if any are shorter."""
    system, basis = [_expanded(each.expression()) for each in rates], np.eye(len(rates), len(rates) + 1)
    for state in range(measured, len(rates)):
        system, basis[state, -1] = _without_inner_shift(system, state)
    for _ in range(_MOST_MOVES):
        moves = (move for state in range(measured, len(rates)) for move in _moves(system, state))
        move = min(moves, key=lambda move: _length(move[0]), default=None)
        if move is None or _length(move[0]) >= _length(system):
            break
        system, state, other, share = move
        basis[state] += share * (np.eye(len(rates) + 1)[-1] if other is None else basis[other])
    if np.array_equal(basis, np.eye(*basis.shape)):
        return None
    return list(map(_equation, system)), basis


def _without_inner_shift(system: list[Polynomial], state: int) -> tuple[list[Polynomial], float]:
    """If functions read the state only as about ``state + shift``, that sum becomes the state."""
    own, shifts = Variable(state), []

    def inside(node: Expression) -> Expression:
        if (affine := _expanded(node)).keys() - {()} == {(own,)}:
            shifts.append(affine.get((), 0.0) / affine[own,])
            return call("*", Constant(affine[own,]), own)
        return Call(node.operator, tuple(map(inside, node.operands))) if isinstance(node, Call) else node

    factors = {each for terms in system for term in terms for each in term} - {own}
    moved: dict[Expression, Polynomial] = {each: {(simplify(inside(each)),): 1.0} for each in factors}
    if not shifts or np.ptp(shifts) >= _CANCELLED * abs(shift := float(np.median(shifts))):
        return system, 0.0
    moved[own] = {(own,): 1.0, (): -shift}
    shifted: list[Polynomial] = []
    for terms in system:
        parts = [
            reduce(_product, (moved[each] for each in term), _expanded(Constant(c)))
            for term, c in terms.items()
        ]
        shifted.append({term: sum(each.get(term, 0) for each in parts) for part in parts for term in part})
    return shifted, shift


def _moves(system: list[Polynomial], state: int) -> Iterator[tuple[list[Polynomial], int, int | None, float]]:
    """For ``new = state + share * other``, each share at which a term vanishes. None stands for 1."""
    own = Variable(state)
    factors = (factor for each in system for term in each for factor in term)
    if any(factor != own and state in variables_of(factor) for factor in factors):
        return
    for other in (None, *(k for k in range(len(system)) if k != state)):
        added = () if other is None else (Variable(other),)
        by_power: list[dict[Monomial, Counter[int]]] = [
            {} for _ in system
        ]  # of the share, in each coefficient
        sources = [(k, each, 0) for k, each in enumerate(system)]
        for k, polynomial, lift in sources + ([] if other is None else [(state, system[other], 1)]):
            for term, coefficient in polynomial.items():
                power, rest = term.count(own), tuple(each for each in term if each != own)
                for taken in range(power + 1):
                    new = by_power[k].setdefault(
                        _sorted(rest + (own,) * (power - taken) + added * taken), Counter()
                    )
                    new[taken + lift] += coefficient * comb(power, taken) * (-1) ** taken  # type: ignore[assignment]
        for powers in (each for terms in by_power for each in terms.values() if len(each) > 1):
            for root in np.roots([powers[k] for k in range(max(powers), -1, -1)]):
                if not root.imag and root.real:
                    yield [_at(each, root.real) for each in by_power], state, other, float(root.real)


def _at(by_power: dict[Monomial, Counter[int]], share: float) -> Polynomial:
    parts = {term: [c * share**power for power, c in powers.items()] for term, powers in by_power.items()}
    return {
        term: sum(each) for term, each in parts.items() if abs(sum(each)) > _CANCELLED * max(map(abs, each))
    }


def _length(system: list[Polynomial]) -> int:
    return sum(2 + sum(2 + len(list(walk(each))) for each in term) for terms in system for term in terms)


def _expanded(node: Expression) -> Polynomial:
    if not isinstance(node, Call):
        return {(node,): 1.0} if isinstance(node, Variable) else {(): node.value} if node.value else {}
    name, exponent = node.operator.name, EXPONENTS.get(node.operator.name, fixed_exponent(node))
    if name in ("+", "-"):
        first, last = map(_expanded, node.operands)
        sign = 1 if name == "+" else -1
        return {term: first.get(term, 0) + sign * last.get(term, 0) for term in first | last}
    if name == "*":
        return _product(*map(_expanded, node.operands))
    if exponent in range(2, 1 + _HIGHEST_POWER):
        return reduce(_product, [_expanded(node.operands[0])] * int(exponent))  # type: ignore[arg-type]
    return {(node,): 1.0}


def _product(first: Polynomial, last: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for a, b in ((a, b) for a in first for b in last):
        term = _sorted(a + b)
        total[term] = total.get(term, 0) + first[a] * last[b]
    return total


def _sorted(factors: Monomial) -> Monomial:
    return tuple(sorted(factors, key=repr))


def _equation(polynomial: Polynomial) -> Equation:
    terms = {term: coefficient for term, coefficient in polynomial.items() if term}
    powers = ([raised(*each) for each in Counter(term).items()] for term in terms)
    features = tuple(reduce(lambda a, b: call("*", a, b), each) for each in powers)
    return Equation(float(polynomial.get((), 0.0)), tuple(map(float, terms.values())), features)
