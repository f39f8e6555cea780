"""One output of a model, in the paper's form."""

from dataclasses import dataclass

from srjax.expressions.tree import Expression


@dataclass(frozen=True)
class Equation:
    """``intercept + sum(coefficients[i] * features[i])``."""

    intercept: float
    coefficients: tuple[float, ...]
    features: tuple[Expression, ...]
