"""The named parameters of a model: as a table, and as names in its equations."""

from typing import TYPE_CHECKING

import numpy as np

from srjax.expressions.tree import Call, Expression, Parameter, Variable, fold
from srjax.model.definition import Definition

if TYPE_CHECKING:
    import pandas as pd


def parameter_table(model: Definition) -> "pd.DataFrame":
    """The columns `value` and `standard_error`, with a row for each parameter's name."""
    import pandas as pd

    rows = [(each.value, each.standard_error) for each in model._parameters]
    return pd.DataFrame(
        np.array(rows, float).reshape(-1, 2),
        index=[each.name for each in model._parameters],
        columns=["value", "standard_error"],
    )


def as_variables(expression: Expression, parameters: tuple[Parameter, ...], inputs: int) -> Expression:
    """The tree with `parameters` as variables after the `inputs`, so that none is written as a number."""
    columns = {each: Variable(column) for column, each in enumerate(parameters, inputs)}
    return fold(
        expression,
        lambda leaf: columns[leaf] if isinstance(leaf, Parameter) else leaf,
        lambda node, operands: Call(node.operator, tuple(operands)),
    )
