"""Expressions on the host, as immutable trees. The search's form of them is in `prefix`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srjax.expressions.operators import OPERATORS, Operator


@dataclass(frozen=True, slots=True)
class Constant:
    value: float


@dataclass(frozen=True, slots=True)
class Variable:
    column: int


@dataclass(frozen=True, slots=True)
class Call:
    operator: Operator
    operands: tuple[Expression, ...]


Expression = Constant | Variable | Call


def call(name: str, *operands: Expression) -> Call:
    """Apply the built-in operator `name`."""
    return Call(OPERATORS[name], operands)


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, in prefix order."""
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.operands))


def constants(expression: Expression) -> list[float]:
    """The values of the constants, in prefix order."""
    return [node.value for node in walk(expression) if isinstance(node, Constant)]


def with_constants(expression: Expression, values: Iterator[float]) -> Expression:
    """The same tree with its constants drawn from `values`, in prefix order."""
    if isinstance(expression, Call):
        return Call(expression.operator, tuple(with_constants(each, values) for each in expression.operands))
    return Constant(float(next(values))) if isinstance(expression, Constant) else expression


def substitute(expression: Expression, columns: Sequence[Expression]) -> Expression:
    """The same tree with `columns[i]` in the place of variable i."""
    if isinstance(expression, Call):
        return Call(expression.operator, tuple(substitute(each, columns) for each in expression.operands))
    return columns[expression.column] if isinstance(expression, Variable) else expression


def evaluate_numpy(expression: Expression, X: np.ndarray) -> np.ndarray:
    """The value on each row of X, with no protection: outside an operator's domain it is NaN or infinite."""

    def value(node: Expression) -> Any:
        if isinstance(node, Call):
            return node.operator.in_numpy(*map(value, node.operands))
        return X[..., node.column] if isinstance(node, Variable) else np.float64(node.value)

    with np.errstate(all="ignore"):
        return np.broadcast_to(value(expression), X.shape[:-1])


def evaluate_jax(expression: Expression, columns: Sequence[Any], values: Iterator[Any] | None = None) -> Any:
    """The value as a JAX computation. `values`, which may be traced, replace the constants in prefix order."""
    if isinstance(expression, Call):
        operands = [evaluate_jax(each, columns, values) for each in expression.operands]
        return expression.operator.function(*operands)
    if isinstance(expression, Variable):
        return columns[expression.column]
    return expression.value if values is None else next(values)
