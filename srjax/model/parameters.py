"""A model's numbers as one vector, for tuning them by gradients.

For each equation in turn: the intercept, the coefficients, then the features' constants in prefix order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.tree import constants, evaluate_jax, with_constants
from srjax.model.equation import Equation
from srjax.model.inputs import jax_inputs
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
    _check_length(model, np.shape(vector))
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


def apply(model: Model, vector: Any, X: Any) -> jax.Array:
    """The outputs, shaped (..., outputs), with `vector` for the model's numbers. Pure JAX."""
    vector, X = jnp.asarray(vector), jax_inputs(X, model.input_names)
    _check_length(model, vector.shape)
    values, columns = iter(jnp.unstack(vector)), jnp.unstack(X, axis=-1)
    outputs = []
    for equation in model.equations:
        total = next(values) + jnp.zeros(X.shape[:-1], X.dtype)
        coefficients = [next(values) for _ in equation.coefficients]
        for coefficient, feature in zip(coefficients, equation.features, strict=True):
            total = total + coefficient * evaluate_jax(feature, columns, values)
        outputs.append(total)
    return jnp.stack(outputs, axis=-1)


def _check_length(model: Model, shape: tuple[int, ...]) -> None:
    if shape != (expected := get_parameters(model).shape):
        raise ValueError(f"The model's parameters have shape {expected}, but the vector has shape {shape}.")
