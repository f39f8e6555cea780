"""The limits and prior knowledge of a SymbolicRegressor, as they bind the later changes to its equations."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

from srjax.dynamics.one_step import Columns, for_output
from srjax.expressions.operators import BASIC_OPERATORS, Operator, resolve_operators
from srjax.expressions.tree import Call, Constant, Expression, Variable, walk
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.terms import parse_term


@dataclass(frozen=True)
class Rules:
    """`allowed`, `required` and `suggested` have one entry for each output."""

    operators: dict[str, Operator]
    max_features: int
    max_depth: int
    allowed: list[list[int]]
    required: list[list[Expression]]
    suggested: list[list[Expression]]

    @classmethod
    def of(cls, regressor: Any, columns: Columns) -> Self:
        # Revisions do not guard against poles, so for them "auto" means the basic operators.
        operators = resolve_operators(regressor.operators, BASIC_OPERATORS)

        def terms(setting: Any) -> list[list[Expression]]:
            texts = (for_output(setting, output) or () for output in columns.outputs)
            return [[parse_term(text, columns.names, operators) for text in each] for each in texts]

        return cls(
            {operator.name: operator for operator in operators},
            regressor.max_features,
            regressor.max_depth,
            [columns.allowed(regressor, output) for output in range(len(columns.outputs))],
            terms(regressor.required_terms),
            terms(regressor.suggested_terms),
        )

    @property
    def given(self) -> list[Expression]:
        return [term for terms in (*self.required, *self.suggested) for term in terms]

    def room_in(self, equation: Equation) -> int:
        """How many more terms it may have. The plain linear terms together count as one."""
        linear = sum(isinstance(each, Variable) for each in equation.features)
        return self.max_features - len(equation.features) + max(linear - 1, 0)

    def permit(self, equation: Equation) -> bool:
        return self.room_in(equation) >= 0

    def is_required(self, output: int, feature: Expression) -> bool:
        return feature in self.required[output]

    def with_required(self, output: int, equation: Equation) -> Equation:
        """The equation with any required term that it lacks, at a coefficient of zero."""
        missing = tuple(
            term for term in dict.fromkeys(self.required[output]) if term not in equation.features
        )
        return Equation(
            equation.intercept, equation.coefficients + (0.0,) * len(missing), equation.features + missing
        )


def shape(node: Expression) -> Hashable:
    """What expressions share if they differ only in constants and in the order of commuting operands."""
    if isinstance(node, Call):
        operands = [shape(each) for each in node.operands]
        return node.operator.name, *(sorted(operands, key=str) if node.operator.name in "+*" else operands)
    return node.column if isinstance(node, Variable) else None


def levels(node: Expression) -> int:
    """The depth as `max_depth` counts it: tuned factors and offsets take no level."""
    if not isinstance(node, Call):
        return 1
    tuned = node.operator.name in "+*" and any(isinstance(each, Constant) for each in node.operands)
    return max(map(levels, node.operands)) + (not tuned)


def feature_complexity(feature: Expression) -> float:
    """A number to fit counts 1. The choice of an operator or a variable counts less."""
    return 1 + sum(1.0 if isinstance(node, Constant) else 0.3 for node in walk(feature))


def complexity(model: Model) -> float:
    return sum(
        (each.intercept != 0) + sum(map(feature_complexity, each.features)) for each in model.equations
    )
