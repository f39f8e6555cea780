"""What a function may be acting as, on the range that its argument has in the data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srjax.expressions.operators import OPERATORS
from srjax.expressions.tree import Call, Constant, Expression, call, evaluate_numpy, fixed_exponent
from srjax.fitting.criterion import ORDINARY_EXPONENTS
from srjax.fitting.final.writing import as_equation, equation_of, terms_of
from srjax.model.simplify import simplify

_SMALL_ARGUMENT, _LARGEST_ARGUMENT = 0.5, 700.0
_NEARLY_CONSTANT = 0.01
_SATURATED, _MOSTLY = 3.0, 0.9  # a tanh whose argument is that large on that share of rows may be a sign


def _tanh_slopes(t: float) -> list[float]:
    value = math.tanh(t)
    return [value, *((1 - value**2) * each for each in (1, -2 * value, 6 * value**2 - 2))]


# The value at t, and the first derivatives.
_SLOPES = {
    OPERATORS["sin"]: lambda t: [math.sin(t), math.cos(t), -math.sin(t), -math.cos(t), math.sin(t)],
    OPERATORS["cos"]: lambda t: [math.cos(t), -math.sin(t), -math.cos(t), math.sin(t), math.cos(t)],
    OPERATORS["exp"]: lambda t: [math.exp(min(t, _LARGEST_ARGUMENT))] * 4,
    OPERATORS["tanh"]: _tanh_slopes,
}


def stand_ins(node: Expression, X: Float[np.ndarray, "rows inputs"]) -> Iterator[Expression]:
    """Each has about the node's values, and is a start for tuning."""
    if not isinstance(node, Call):
        return
    if (exponent := fixed_exponent(node)) is not None:
        yield from _limits_of_power(node.operands[0], exponent, X)
    if node.operator is OPERATORS["tanh"]:
        yield from _steps(node.operands[0], X)
    if node.operator in (OPERATORS["+"], OPERATORS["-"]):
        values = evaluate_numpy(node, X)
        if np.ptp(values) < _NEARLY_CONSTANT * np.abs(values).min():
            yield Constant(float(values.mean()))
    if node.operator in _SLOPES:
        yield from _polynomials(node, X)


def _limits_of_power(
    base: Expression, exponent: float, X: Float[np.ndarray, "rows inputs"]
) -> Iterator[Expression]:
    """A tiny power of u is a logarithm. A huge one is an exponential of u or of 1/u, where it is greatest."""
    values = evaluate_numpy(base, X)
    if not 0 < values.min() < values.max() < math.inf:
        return
    if abs(exponent) < ORDINARY_EXPONENTS[0]:
        yield call("+", Constant(1.0), call("*", Constant(exponent), call("log", base)))
    elif abs(exponent) > ORDINARY_EXPONENTS[1]:
        logs = exponent * np.log(values)
        centre = float(np.average(values, weights=np.exp(logs - logs.max())))
        for sign, ratio in (
            (1, call("*", Constant(1 / centre), base)),
            (-1, call("/", Constant(centre), base)),
        ):
            argument = as_equation(simplify(call("*", Constant(sign * exponent), ratio)))
            level = exponent * (math.log(centre) - sign) + argument.intercept
            if abs(level) < _LARGEST_ARGUMENT:
                growth = call("exp", replace(argument, intercept=0.0).expression())
                yield call("*", Constant(math.exp(level)), growth)


def _steps(operand: Expression, X: Float[np.ndarray, "rows inputs"]) -> Iterator[Expression]:
    if np.mean(np.abs(evaluate_numpy(operand, X)) > _SATURATED) > _MOSTLY:
        argument = as_equation(operand)
        size = max(map(abs, argument.coefficients), default=1.0)
        terms = [(coefficient / size, part) for coefficient, part in terms_of(argument)]
        yield call("sign", equation_of(argument.intercept / size, terms).expression())


def _polynomials(node: Call, X: Float[np.ndarray, "rows inputs"]) -> Iterator[Expression]:
    """The shortest Taylor polynomials of a function whose argument stays close to its constant part."""
    argument = as_equation(node.operands[0])
    change = replace(argument, intercept=0.0).expression()
    if not np.abs(evaluate_numpy(change, X)).max() < _SMALL_ARGUMENT:
        return
    value, *slopes = _SLOPES[node.operator](argument.intercept)
    polynomial: Expression = Constant(value)
    for degree, slope in [each for each in enumerate(slopes, 1) if each[1]][:3]:
        power = call("pow", change, Constant(float(degree)))
        polynomial = call("+", polynomial, call("*", Constant(slope / math.factorial(degree)), power))
        yield polynomial
