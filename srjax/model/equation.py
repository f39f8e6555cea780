"""One output of a model, in the paper's form."""

from dataclasses import dataclass

from srjax.expressions.tree import Constant, Expression, call


@dataclass(frozen=True)
class Equation:
    """``intercept + sum(coefficients[i] * features[i])``."""

    intercept: float
    coefficients: tuple[float, ...]
    features: tuple[Expression, ...]

    def expression(self) -> Expression:
        """The whole right-hand side as one tree, not simplified."""
        total: Expression = Constant(float(self.intercept))
        for coefficient, feature in zip(self.coefficients, self.features, strict=True):
            total = call("+", total, call("*", Constant(float(coefficient)), feature))
        return total
