"""Choosing what the data leave open about hidden states: their order, scale and offset.

Each is scaled so that its first term has the coefficient 1. Where that makes the equations no longer, it
also takes over the linear terms beside it, and so becomes the derivative of the state that reads it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srjax.dynamics.hidden.forms import Basis
from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    call,
    fixed_exponent,
    substitute,
    variables_of,
)
from srjax.fitting.final.writing import terms_of
from srjax.model.equation import Equation
from srjax.model.simplify import EXPONENTS

Terms = dict[Expression, float]

_ONE = Constant(1.0)
_LEAST_DEGREE = 0.2  # of a term in a state, below which the scale would come out extreme
_ROUNDING = 1e-10


class Transformed(NamedTuple):
    equations: list[Equation]
    basis: Basis  # the new states in the old ones
    acting: int  # the first states, which the measured ones depend on


def in_standard_basis(
    equations: Sequence[Equation], measured: int, columns: int, step: float | None
) -> Transformed:
    """The same model in other states. `step` is a discrete model's period."""
    states = len(equations)
    rates = [{**{f: c for c, f in terms_of(each)}, _ONE: each.intercept} for each in equations]
    rates = [_sum(each, {Variable(k): -1.0} if step else {}) for k, each in enumerate(rates)]
    basis, order = np.eye(states, states + 1), list(range(measured))

    def read_by(reader: int) -> list[int]:
        return sorted(k for term in rates[reader] for k in variables_of(term) if k < states)

    for reader in order:  # which grows, so that each hidden state follows the first one that reads it
        while new := [k for k in read_by(reader) if k not in order]:
            rates = _as_derivative(rates, basis, reader, new[0])
            order.append(new[0])
            rates = _scaled(rates, basis, order, step if step and read_by(reader) == new[:1] else 1.0)
    acting, order = len(order), order + [k for k in range(states) if k not in order]
    moved = [Variable(order.index(k) if k < states else k) for k in range(columns)]
    written = []
    for k in order:
        terms = _sum({Variable(k): 1.0} if step else {}, rates[k])
        intercept = terms.pop(_ONE, 0.0)
        written.append(Equation(intercept, tuple(terms.values()), tuple(substitute(f, moved) for f in terms)))
    return Transformed(written, basis[order], acting)


def _as_derivative(rates: list[Terms], basis: Basis, reader: int, state: int) -> list[Terms]:
    """It needs a state that stands in linear terms alone. `basis` follows in place."""
    own, states = Variable(state), len(rates)
    if any(state in variables_of(term) and term != own for each in rates for term in each):
        return rates
    linear = {k: c for k in range(states) if (c := rates[reader].get(Variable(k), 0) / rates[reader][own])}
    offset = rates[reader].get(_ONE, 0) / rates[reader][own]

    def moved(weights: dict[int, float]) -> list[Terms]:
        old: Terms = {_ONE: -offset, **{Variable(k): -c for k, c in weights.items() if k != state}}
        combined = _sum(*(_times(rates[k], c) for k, c in weights.items()))
        return [
            _sum(each, _times(old, each.get(own, 0)))
            for each in (*rates[:state], combined, *rates[state + 1 :])
        ]

    for weights in (linear, {state: 1.0}):
        if sum(map(len, new := moved(weights))) <= sum(map(len, rates)):
            basis[state] = sum(c * basis[k] for k, c in weights.items())
            basis[state, -1] += offset
            return new
    return rates


def _scaled(rates: list[Terms], basis: Basis, order: list[int], wanted: float) -> list[Terms]:
    """So that the first coefficient that depends on the scale of the last state in `order` is `wanted`."""
    state = order[-1]
    for is_own, term, coefficient in ((k == state, *each) for k in order for each in rates[k].items()):
        degree = math.log2(abs(_pulled(term, state, 2.0)[0])) - is_own
        if abs(degree) > _LEAST_DEGREE:
            scale = abs(wanted / coefficient) ** (1 / degree)
            is_odd = (_pulled(term, state, -1.0)[0] < 0) != is_own
            scale *= -1 if is_odd and coefficient < 0 else 1
            break
    else:
        return rates
    basis[state] /= scale
    scaled: list[Terms] = []
    for k, terms in enumerate(rates):
        pulled = ((c, *_pulled(term, state, scale)) for term, c in terms.items())
        scaled.append(
            _sum(*({term: c * factor / (scale if k == state else 1)} for c, factor, term in pulled))
        )
    return [{t: _rounded(c, wanted) for t, c in each.items()} for each in scaled]


def _pulled(node: Expression, state: int, scale: float) -> tuple[float, Expression]:
    """A factor and a tree, whose product is `node` at `scale` times the state."""
    if not isinstance(node, Call) or state not in variables_of(node):
        return scale if node == Variable(state) else 1.0, node
    name, (factors, trees) = (
        node.operator.name,
        zip(*(_pulled(each, state, scale) for each in node.operands), strict=True),
    )
    exponent, whole = EXPONENTS.get(name, fixed_exponent(node)), Call(node.operator, trees)
    if name in ("*", "/"):
        return factors[0] * factors[1] ** (1 if name == "*" else -1), whole
    if exponent is not None and (factors[0] > 0 or exponent % 1 == 0):
        return factors[0] ** exponent, whole
    if name in ("abs", "sign"):
        return abs(factors[0]) if name == "abs" else math.copysign(1, factors[0]), whole
    common = next((each for each in factors if each != 1), 1.0) if name in ("+", "-", "min", "max") else 1.0
    trees = tuple(
        tree if f == common else call("*", Constant(f / common), tree)
        for f, tree in zip(factors, trees, strict=True)
    )
    mirrored = {"min": "max", "max": "min"}.get(name) if common < 0 else None
    return common, call(mirrored, *trees) if mirrored else Call(node.operator, trees)


def _rounded(coefficient: float, size: float) -> float:
    return (
        math.copysign(size, coefficient)
        if math.isclose(abs(coefficient), size, rel_tol=_ROUNDING)
        else coefficient
    )


def _times(terms: Terms, factor: float) -> Terms:
    return {term: c * factor for term, c in terms.items()}


def _sum(*parts: Terms) -> Terms:
    """Without the terms that cancel."""
    total: Terms = {}
    for term in dict.fromkeys(term for part in parts for term in part):
        values = [part.get(term, 0.0) for part in parts]
        if abs(sum(values)) > _ROUNDING * max(map(abs, values)):
            total[term] = sum(values)
    return total
