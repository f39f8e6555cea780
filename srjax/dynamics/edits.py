"""Small changes to the structure of an equation."""

from collections.abc import Sequence
from dataclasses import replace

from srjax.dynamics.derivatives import Path
from srjax.expressions.tree import Call, Constant, Expression, Variable, call, walk
from srjax.model.equation import Equation

FREE_INTERCEPT = 1e-300  # As good as zero, but an intercept of exactly zero is never tuned.
ONE = Constant(1.0)


def times(left: Expression, right: Expression) -> Expression:
    return right if left == ONE else left if right == ONE else call("*", left, right)


def total(terms: Sequence[Expression]) -> Expression:
    """The sum as a balanced tree, so that a long one stays within `max_depth`."""
    half = len(terms) // 2
    return call("+", total(terms[:half]), total(terms[half:])) if half else terms[0]


def summands(node: Expression) -> list[Expression]:
    if isinstance(node, Call) and node.operator.name == "+":
        return [term for operand in node.operands for term in summands(operand)]
    return [node]


def with_term(equation: Equation, feature: Expression) -> Equation:
    """The equation with `feature` added at a coefficient of zero. A constant is its intercept."""
    if isinstance(feature, Constant):
        return replace(equation, intercept=equation.intercept or FREE_INTERCEPT)
    return Equation(equation.intercept, (*equation.coefficients, 0.0), (*equation.features, feature))


def without_term(equation: Equation, index: int) -> Equation:
    """The equation without feature `index`. Index -1 is the intercept."""
    if index < 0:
        return replace(equation, intercept=0.0)
    keep = [each for each in range(len(equation.features)) if each != index]
    coefficients, features = (
        tuple(values[i] for i in keep) for values in (equation.coefficients, equation.features)
    )
    return Equation(equation.intercept, coefficients, features)  # type: ignore[arg-type]


def with_node(equation: Equation, path: Path, new: Expression, *, fold: bool = False) -> Equation:
    """The equation with `new` at `path`. With `fold`, a 0 or 1 put there takes its operator with it."""

    def rebuilt(node: Expression, rest: Path) -> Expression:
        if not rest or not isinstance(node, Call):
            return new
        operands = tuple(
            rebuilt(each, rest[1:]) if i == rest[0] else each for i, each in enumerate(node.operands)
        )
        changed, name = operands[rest[0]], node.operator.name
        if fold and isinstance(changed, Constant):
            if name == "*" and changed.value == 0:
                return changed
            neutral = {"+": 0, "*": 1} | ({"-": 0, "/": 1} if rest[0] else {})
            if changed.value == neutral.get(name):
                return operands[1 - rest[0]]
        return Call(node.operator, operands)

    index, features = path[0], list(equation.features)
    features[index] = rebuilt(features[index], path[1:])
    if not any(isinstance(node, Variable) for node in walk(features[index])):
        return without_term(equation, index)
    return replace(equation, features=tuple(features))


def flattened(equation: Equation) -> Equation:
    """The same equation with each sum and constant factor at the top of a feature multiplied out."""
    intercept = equation.intercept
    terms: dict[Expression, float] = {}

    def add(node: Expression, factor: float) -> None:
        nonlocal intercept
        name, operands = (node.operator.name, node.operands) if isinstance(node, Call) else ("", ())
        factors = [each.value for each in operands if isinstance(each, Constant)]
        if isinstance(node, Constant):
            intercept += factor * node.value
        elif name in ("+", "-"):
            add(operands[0], factor)
            add(operands[1], factor if name == "+" else -factor)
        elif name == "*" and factors:
            add(operands[isinstance(operands[0], Constant)], factor * factors[0])
        else:
            terms[node] = terms.get(node, 0.0) + factor

    for coefficient, feature in zip(equation.coefficients, equation.features, strict=True):
        add(feature, coefficient)
    return Equation(intercept, tuple(terms.values()), tuple(terms))
