"""A model's numbers as one vector, for tuning them.

For each equation in turn: the intercept, the coefficients, then the features' constants in prefix order.
"""

from typing import Any

import numpy as np

from srjax.expressions.tree import constants, with_constants
from srjax.model.equation import Equation
from srjax.model.model import Model


def get_parameters(model: Model) -> np.ndarray:
    """Every intercept, coefficient and inner constant, in float64."""
    values: list[float] = []
    for equation in model.equations:
        values += [equation.intercept, *equation.coefficients]
        for feature in equation.features:
            values += constants(feature)
    return np.array(values, np.float64)


def set_parameters(model: Model, vector: Any) -> Model:
    """The same structure with other numbers. It has no RMSE, since the old one no longer holds."""
    values = iter(np.asarray(vector, np.float64).tolist())
    equations = [
        Equation(
            next(values),
            tuple(next(values) for _ in equation.coefficients),
            tuple(with_constants(feature, values) for feature in equation.features),
        )
        for equation in model.equations
    ]
    return Model(equations, model.input_names, model.output_names)
