"""One output of a model, in the paper's form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from srjax.expressions.tree import Constant, Expression, call, substitute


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

    def substituted(self, leaves: Sequence[Expression]) -> "Equation":
        """With `leaves[k]` in the place of variable k."""
        return replace(self, features=tuple(substitute(each, leaves) for each in self.features))
