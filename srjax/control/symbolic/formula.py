"""Proposed equations with their numbers set free, in columns that are periodic where the states are."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srjax.control.grid import Grid
from srjax.expressions.operators import POW
from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    call,
    evaluate_jax,
    evaluate_numpy,
    substitute,
)
from srjax.model.equation import Equation

Numbers = Float[np.ndarray, " numbers"]
Trials = Float[np.ndarray, "trials numbers"]

IDLE = 1e-30  # stands for a number that is 0 so far, but free


def columns_of(grid: Grid) -> list[Expression]:
    """What equations read: each state, or its cosine and sine, so that they hold for any count of turns."""
    columns: list[Expression] = []
    for state, axis in enumerate(grid.axes):
        angle: Expression = Variable(state)
        if not np.isclose(frequency := float(2 * np.pi / np.ptp(axis)), 1, rtol=1e-6):
            angle = call("*", Constant(frequency), angle)
        columns += [call("cos", angle), call("sin", angle)] if state in grid.periodic else [Variable(state)]
    return columns


def table_of(expressions: Sequence[Expression], X: np.ndarray) -> np.ndarray:
    return np.stack([evaluate_numpy(each, X) for each in expressions], -1)


class Formula:
    """Equations in `width` columns. Its forms read those, and after them its numbers."""

    def __init__(self, equations: Sequence[Equation], width: int) -> None:
        self.equations, self._width = tuple(equations), width
        numbers: list[float] = []

        def slot(number: float) -> Variable:
            numbers.append(number)
            return Variable(width + len(numbers) - 1)

        def freed(node: Expression) -> Expression:
            if isinstance(node, Constant):
                return slot(node.value)
            if not isinstance(node, Call):
                return node
            first, *others = node.operands  # A whole exponent must stay whole.
            return Call(
                node.operator, (freed(first), *(others if node.operator is POW else map(freed, others)))
            )

        # Each term is a coefficient times a feature, and an intercept's feature is None.
        self._terms = [
            [(slot(c), feature and freed(feature)) for c, feature in _terms(each)] for each in equations
        ]
        self.numbers = np.array(numbers)

    @cached_property
    def _forms(self) -> list[Expression]:
        forms = []
        for terms in self._terms:
            total: Expression = Constant(0.0)
            for coefficient, feature in terms:
                total = call("+", total, call("*", coefficient, feature) if feature else coefficient)
            forms.append(total)
        return forms

    def __call__(
        self, X: Float[Array, "... columns"], numbers: Float[Array, "... room"]
    ) -> Float[Array, "... outputs"]:
        leaves = [*jnp.unstack(X, axis=-1), *jnp.unstack(numbers, axis=-1)]
        values = (jnp.asarray(evaluate_jax(each, leaves), X.dtype) for each in self._forms)
        return jnp.stack([jnp.broadcast_to(each, X.shape[:-1]) for each in values], -1)

    def with_numbers(self, numbers: Numbers) -> "Formula":
        leaves: list[Any] = [*map(Variable, range(self._width)), *map(Constant, numbers.tolist())]
        terms = (
            [(leaves[c.column].value, feature and substitute(feature, leaves)) for c, feature in own]
            for own in self._terms
        )
        return Formula(list(map(_equation, terms)), self._width)

    def amplified(self, gain: float, centre: Float[np.ndarray, " outputs"]) -> "Formula":
        """With as many numbers, and values that lie `gain` times as far from `centre`."""

        def scaled(number: float, middle: float = 0.0) -> float:
            """An idle number must stay so, or it would be neither tuned nor dropped."""
            return middle + gain * (number * (abs(number) > IDLE) - middle) or IDLE

        equations = [
            Equation(
                scaled(each.intercept, middle),
                tuple(map(scaled, each.coefficients)),
                each.features,
            )
            for each, middle in zip(self.equations, centre.tolist(), strict=True)
        ]
        return Formula(equations, self._width)

    def neighbours(self) -> Iterator["Formula"]:
        """Those with one term less, and those with one more linear term or intercept, which is still idle."""
        for k, equation in enumerate(self.equations):
            terms = _terms(equation)
            missing = [
                each
                for each in (None, *map(Variable, range(self._width)))
                if each not in (f for _, f in terms)
            ]
            shorter = [terms[:j] + terms[j + 1 :] for j in range(len(terms))]
            for changed in shorter + [[*terms, (IDLE, feature)] for feature in missing]:
                yield Formula(
                    [*self.equations[:k], _equation(changed), *self.equations[k + 1 :]], self._width
                )

    def without_idle_terms(self) -> "Formula":
        kept = ([term for term in _terms(each) if abs(term[0]) > IDLE] for each in self.equations)
        return Formula(list(map(_equation, kept)), self._width)

    def values(
        self, X: Float[np.ndarray, "rows columns"], trials: Trials
    ) -> Float[np.ndarray, "trials rows outputs"]:
        blank = np.zeros((len(trials), len(X), 1))
        return table_of(self._forms, np.concatenate([X + blank, trials[:, None] + blank], -1))

    def jacobian(self, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "numbers rows outputs"]:
        """By each number, over a step that is long enough to pass a kink."""
        steps = np.where(np.abs(self.numbers) > IDLE, 0.01 * np.abs(self.numbers), 1.0)
        values = self.values(X, self.numbers + np.eye(len(steps) + 1, len(steps), -1) * steps)
        return np.nan_to_num((values[1:] - values[0]) / steps[:, None, None], posinf=0, neginf=0)


def _terms(equation: Equation) -> list[tuple[float, Expression | None]]:
    return [
        *zip(equation.coefficients, equation.features, strict=True),
        *[(equation.intercept, None)] * bool(equation.intercept),
    ]


def _equation(terms: Sequence[tuple[float, Expression | None]]) -> Equation:
    coefficients, features = tuple(c for c, f in terms if f), tuple(f for _, f in terms if f)
    return Equation(sum((c for c, f in terms if not f), 0.0), coefficients, features)
