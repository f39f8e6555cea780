"""Equations as they are shown: with few digits, but so that the text still behaves like the model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Parameter,
    Variable,
    call,
    constants,
    evaluate_numpy,
    parameters_in,
)
from srjax.model.accuracy import Accuracy
from srjax.model.notation import summands
from srjax.model.parameters import as_variables
from srjax.model.rounding import MOST_DIGITS, shortest_digits, usual_digits, value_digits, with_digits

_MOST_TRIED = 200  # numbers of an equation. Beyond that, it gets all digits if the usual are too few
_NEAR_ONE = 0.1
_FAR = 5.0  # times a variable's range

_Term = tuple[float, Expression | None]  # a factor, and what it multiplies unless it is the constant


class Readable(NamedTuple):
    expressions: list[Expression]  # rounded, with the parameters as variables after the inputs
    values: dict[Parameter, str]


def readable(expressions: Sequence[Expression], inputs: int, accuracy: Accuracy | None) -> Readable:
    parameters = parameters_in(expressions)
    trees = [as_variables(each, parameters, inputs) for each in expressions]
    if accuracy is None:
        rounded = [with_digits(each, usual_digits(each)) for each in trees]
        return Readable(rounded, {each: value_digits(each) for each in parameters})
    points = accuracy.points()
    X = np.hstack([points, np.tile([each.value for each in parameters], (len(points), 1))])
    checks = [_Check(tree, X, tolerance) for tree, tolerance in zip(trees, accuracy.tolerances, strict=True)]
    values = {each: _value_of(each, column, checks) for column, each in enumerate(parameters, inputs)}
    return Readable([each.shortest() for each in checks], values)


class _Check:
    """Whether an equation stays within its tolerance on some points."""

    def __init__(self, tree: Expression, X: Float[np.ndarray, "points columns"], tolerance: float) -> None:
        exact = evaluate_numpy(tree, X)
        self.tree, self.tolerance = tree, tolerance
        self.X, self.exact = X[np.isfinite(exact)], exact[np.isfinite(exact)]

    def holds(self, tree: Expression, X: Float[np.ndarray, "points columns"], shared_by: int = 1) -> bool:
        """By the median, since a pole in the ranges must not decide."""
        errors = np.abs(evaluate_numpy(tree, X) - self.exact)
        return not errors.size or bool(np.median(errors) <= self.tolerance / np.sqrt(shared_by))

    def shortest(self) -> Expression:
        usual = with_digits(self.tree, usual_digits(self.tree))
        if self.holds(usual, self.X):
            return usual
        forms = [
            with_digits(each, self._digits(each)) for each in (self.tree, *_around_offsets(self.tree, self.X))
        ]
        return min(
            forms, key=lambda form: sum(len(shortest_digits(each)) for each in set(map(abs, constants(form))))
        )

    def _digits(self, tree: Expression) -> list[int]:
        digits = usual_digits(tree)
        if (count := len(digits)) > _MOST_TRIED:
            return [MOST_DIGITS] * count
        exact = [MOST_DIGITS + 2] * count
        for k in range(count):
            while digits[k] < MOST_DIGITS and not self.holds(
                with_digits(tree, [*exact[:k], digits[k], *exact]), self.X, count
            ):
                digits[k] += 1
        return digits


def _value_of(parameter: Parameter, column: int, checks: Sequence[_Check]) -> str:
    """Its error may allow fewer digits than the equation does, where parameters make up for each other."""

    def holds(check: _Check, text: str) -> bool:
        X = check.X.copy()
        X[:, column] = float(text)
        return check.holds(check.tree, X, X.shape[1])

    texts = [value_digits(parameter, least) for least in range(1, MOST_DIGITS + 1)]
    return next((text for text in texts if all(holds(each, text) for each in checks)), texts[-1])


def _around_offsets(tree: Expression, X: Float[np.ndarray, "points columns"]) -> Iterator[Expression]:
    """A sum, with the variables that lie far from zero counted from where they lie.

    ``0.9876*T + 3.635`` becomes ``0.9876*(T - 293.2) + 293.2``, and ``T - 0.0124*(T - 293.15)``.
    """
    terms = [_scaled(-1.0 if sign == "-" else 1.0, term) for sign, term in summands(tree)]
    constant = sum(factor for factor, term in terms if term is None)
    terms = [each for each in terms if each[1] is not None]
    middles, spans = (X.max(0) + X.min(0)) / 2, np.ptp(X, axis=0)
    far = {
        k: term
        for k, (_, term) in enumerate(terms)
        if isinstance(term, Variable) and abs(middles[term.column]) > _FAR * spans[term.column] > 0
    }
    if not (constant and far):
        return
    centred, rest = list(terms), constant
    for k, variable in far.items():
        centre = round(float(middles[variable.column]), -math.floor(math.log10(spans[variable.column])))
        centred[k], rest = (terms[k][0], _less(variable, centre)), rest + terms[k][0] * centre
    yield _sum([*centred, (rest, None)])
    for k, variable in far.items() if len(far) == 1 else ():
        for base in (0, 1) if 0 < abs(terms[k][0] - 1) < _NEAR_ONE else (0,):
            slope = terms[k][0] - base
            if abs(-constant / slope - middles[variable.column]) < _FAR * spans[variable.column]:
                yield _sum(
                    [
                        *terms[:k],
                        *[(1.0, variable)] * base,
                        (slope, _less(variable, -constant / slope)),
                        *terms[k + 1 :],
                    ]
                )


def _scaled(sign: float, term: Expression) -> _Term:
    if isinstance(term, Constant):
        return sign * term.value, None
    if isinstance(term, Call) and term.operator.name == "*" and isinstance(term.operands[0], Constant):
        return sign * term.operands[0].value, term.operands[1]
    return sign, term


def _less(variable: Variable, value: float) -> Expression:
    return call("-" if value > 0 else "+", variable, Constant(abs(value)))


def _sum(terms: Sequence[_Term]) -> Expression:
    def product(factor: float, term: Expression | None) -> Expression:
        return (
            Constant(factor) if term is None else term if factor == 1 else call("*", Constant(factor), term)
        )

    total = product(*terms[0])
    for factor, term in terms[1:]:
        total = call("+" if factor > 0 else "-", total, product(abs(factor), term))
    return total
