"""Expressions on the host, as immutable trees. The search's form of them is in `prefix`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from srjax.expressions.operators import OPERATORS, POW, Operator


@dataclass(frozen=True, slots=True)
class Constant:
    value: float


@dataclass(frozen=True, slots=True)
class Parameter(Constant):
    """A number of a template, which is written by its name. `place` counts them in the user's order."""

    name: str
    place: int
    standard_error: float = field(default=math.nan, compare=False)


@dataclass(frozen=True, slots=True)
class Variable:
    column: int


@dataclass(frozen=True, slots=True)
class Call:
    operator: Operator
    operands: tuple[Expression, ...]


Expression = Constant | Variable | Call
Result = TypeVar("Result")


def call(name: str, *operands: Expression) -> Call:
    """Apply the built-in operator `name`."""
    return Call(OPERATORS[name], operands)


def is_number(node: Expression) -> bool:
    """Whether a node is a constant without a name."""
    return isinstance(node, Constant) and not isinstance(node, Parameter)


def fixed_exponent(node: Expression) -> float | None:
    """The p of a built-in ``pow(base, p)`` in which it is a number without a name. Otherwise None."""
    if isinstance(node, Call) and node.operator is POW:
        exponent = node.operands[1]
        if isinstance(exponent, Constant) and is_number(exponent):
            return float(exponent.value)
    return None


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, in prefix order."""
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.operands))


def fold(
    expression: Expression,
    leaf: Callable[[Constant | Variable], Result],
    branch: Callable[[Call, list[Result]], Result],
) -> Result:
    """Combine results from the leaves up, left to right. It does not recurse: a long sum is a deep tree."""
    order, pending = [], [expression]
    while pending:
        node = pending.pop()
        order.append(node)
        if isinstance(node, Call):
            pending.extend(node.operands)
    results: list[Result] = []
    for node in reversed(order):
        if isinstance(node, Call):
            first = -len(node.operands)
            results[first:] = [branch(node, results[first:])]
        else:
            results.append(leaf(node))
    return results[0]


def depth(expression: Expression) -> int:
    """The number of operators on the longest path from the root to a leaf."""
    return fold(expression, lambda _: 0, lambda _, depths: 1 + max(depths))


def constants(expression: Expression) -> list[float]:
    """The values of the constants, in prefix order."""
    return [node.value for node in walk(expression) if isinstance(node, Constant)]


def variables_of(expression: Expression) -> list[int]:
    """The columns that it reads, in rising order."""
    return sorted({node.column for node in walk(expression) if isinstance(node, Variable)})


def parameters_in(expressions: Iterable[Expression]) -> tuple[Parameter, ...]:
    """The distinct parameters, in the user's order."""
    found = dict.fromkeys(node for each in expressions for node in walk(each) if isinstance(node, Parameter))
    return tuple(sorted(found, key=lambda parameter: parameter.place))


def substitute(expression: Expression, columns: Sequence[Expression]) -> Expression:
    """The same tree with `columns[i]` in the place of variable i."""
    return fold(
        expression,
        lambda leaf: columns[leaf.column] if isinstance(leaf, Variable) else leaf,
        lambda node, operands: Call(node.operator, tuple(operands)),
    )


def evaluate_numpy(expression: Expression, X: np.ndarray) -> np.ndarray:
    """The value on each row of X, with no protection: outside an operator's domain it is NaN or infinite."""

    def value(leaf: Constant | Variable) -> Any:
        return X[..., leaf.column] if isinstance(leaf, Variable) else np.float64(leaf.value)

    with np.errstate(all="ignore"):
        result = fold(expression, value, lambda node, operands: node.operator.in_numpy(*operands))
    return np.broadcast_to(result, X.shape[:-1])


def evaluate_jax(expression: Expression, columns: Sequence[Any]) -> Any:
    """The value as a JAX computation."""

    def value(leaf: Constant | Variable) -> Any:
        return columns[leaf.column] if isinstance(leaf, Variable) else leaf.value

    return fold(expression, value, lambda node, operands: node.operator.function(*operands))
