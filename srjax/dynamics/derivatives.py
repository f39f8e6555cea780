"""Derivatives of an equation on many rows at once, in NumPy, so that a new equation costs no compilation."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from srjax.expressions.operators import POW, Operator
from srjax.expressions.tree import Call, Constant, Expression, Variable, fixed_exponent
from srjax.model.equation import Equation

Path = tuple[int, ...]  # The feature's index, then the operand taken at each level.


@dataclass(frozen=True)
class Site:
    """A node of a feature, with its value and the derivative of the equation by that value."""

    path: Path
    node: Expression
    value: Any
    influence: Any
    is_given: bool  # It must stay: it is a whole exponent, or it is or lies in a term that the user wrote.


@dataclass(frozen=True)
class Derivatives:
    """`by_parameter` is (parameters, rows), ordered as `get_parameters`; `by_column` is (columns, rows)."""

    value: np.ndarray
    by_parameter: np.ndarray
    by_column: np.ndarray
    sites: list[Site]


def differentiate(equation: Equation, columns: np.ndarray, given: Collection[Expression] = ()) -> Derivatives:
    """One reverse pass. `columns` is (columns, rows).

    What must not be tuned gets a zero derivative: an intercept of exactly zero, the constants of `given`, and
    whole exponents, without which a simulation would end as soon as the base turned negative.
    """
    values: dict[Path, Any] = {}
    sites: list[Site] = []
    by_column = np.zeros_like(columns)

    def forward(node: Expression, path: Path) -> Any:
        if isinstance(node, Call):
            operands = (forward(each, (*path, index)) for index, each in enumerate(node.operands))
            values[path] = node.operator.in_numpy(*operands)
        else:
            values[path] = columns[node.column] if isinstance(node, Variable) else np.float64(node.value)
        return values[path]

    def backward(node: Expression, path: Path, influence: Any, is_given: bool = False) -> None:
        is_given = is_given or (isinstance(node, Call) and node in given)
        sites.append(Site(path, node, values[path], influence, is_given))
        if isinstance(node, Variable):
            by_column[node.column] += influence
        elif isinstance(node, Call):
            slopes = _slopes(node.operator, [values[(*path, index)] for index in range(len(node.operands))])
            is_whole_power = (exponent := fixed_exponent(node)) is not None and exponent.is_integer()
            for index, (each, slope) in enumerate(zip(node.operands, slopes, strict=True)):
                backward(each, (*path, index), influence * slope, is_given or (is_whole_power and index == 1))

    with np.errstate(all="ignore"):
        features = [forward(feature, (index,)) for index, feature in enumerate(equation.features)]
        for index, feature in enumerate(equation.features):
            backward(feature, (index,), equation.coefficients[index])
        inner = [
            0.0 if site.is_given else site.influence for site in sites if isinstance(site.node, Constant)
        ]
        by_parameter = np.empty((1 + len(features) + len(inner), columns.shape[1]))
        for row, each in zip(by_parameter, [float(equation.intercept != 0), *features, *inner], strict=True):
            row[:] = each
        value = np.array([equation.intercept, *equation.coefficients]) @ by_parameter[: 1 + len(features)]
    return Derivatives(value, by_parameter, by_column, sites)


def _slopes(operator: Operator, operands: list[Any]) -> list[Any]:
    if operator is POW:
        base, exponent = operands
        exact = exponent * base ** (exponent - 1), base**exponent * np.log(base)
        return [np.where(np.isfinite(slope), slope, 0.0) for slope in exact]
    match operator.name:
        case "+":
            return [1.0, 1.0]
        case "-":
            return [1.0, -1.0]
        case "*":
            return operands[::-1]
        case "sign":
            return [_switching_slope(operands[0])]
    slopes = []
    for index, operand in enumerate(operands):
        step = 1e-6 * (np.abs(operand) + 1e-3 * np.mean(np.abs(operand))) + 1e-150
        above, below = (
            operator.in_numpy(*operands[:index], operand + change, *operands[index + 1 :])
            for change in (step, -step)
        )
        slope = (above - below) / (2 * step)
        slopes.append(np.where(np.isfinite(slope), slope, 0.0))
    return slopes


def _switching_slope(operand: Any) -> Any:
    """The slope of sign along a trajectory: changing its argument moves the instant of switching."""
    if np.size(operand) < 2:
        return 0.0
    motion = np.abs(np.diff(operand))
    jump = np.abs(np.diff(np.sign(operand))) / (np.maximum(motion, 0.1 * motion.mean()) + 1e-300)
    return (np.r_[0.0, jump] + np.r_[jump, 0.0]) / 2
