"""The fitted model."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.tree import evaluate_jax, evaluate_numpy
from srjax.model.definition import Definition
from srjax.model.diagnosis import Diagnosis, encode_diagnoses
from srjax.model.export import export_model
from srjax.model.export.latex import display_equations
from srjax.model.export.sympy import sympy_expression
from srjax.model.inputs import jax_inputs, numpy_inputs
from srjax.model.parameters import parameter_table
from srjax.model.storage import write_document
from srjax.model.text import WIDTH, format_equations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, init=False, repr=False)
class Model(Definition):
    """One equation for each output. It is immutable, and comes from a fit or from ``srjax.load``.

    Calling, predicting, printing and exporting all use the same simplified expressions, with no protection:
    outside the domain of ``/``, ``sqrt``, ``log`` or ``pow`` the result is NaN or infinite.

    Attributes:
        input_names: The columns of X, in order.
        output_names: One name for each equation.
        rmse: The training error of each output, or None where it is not known.
        diagnoses: The reasons for doubt that its fit warned of.
    """

    # What the equations give, where that is not the outputs themselves but their derivatives.
    _left_sides: tuple[str, ...] | None = field(default=None, compare=False)
    diagnoses: tuple[Diagnosis, ...] = field(default=(), compare=False)

    def _diagnosed(self, diagnoses: Sequence[Diagnosis]) -> "Model":
        twin = copy.copy(self)
        vars(twin)["diagnoses"] = tuple(diagnoses)
        return twin

    def _giving(self, left_sides: Sequence[str]) -> "Model":
        """The same model, printed with other left-hand sides."""
        twin = copy.copy(self)
        vars(twin)["_left_sides"] = tuple(left_sides)
        return twin

    def _text(self, width: int = WIDTH) -> str:
        return format_equations(
            self._simplified, self.input_names, self._left_sides or self.output_names, width
        )

    @property
    def parameters(self) -> "pd.DataFrame":
        """The `value` and the `standard_error` of each parameter of a template, by name. It may be empty."""
        return parameter_table(self)

    def __call__(self, X: Any) -> jax.Array:
        """As `predict`, in pure JAX and in the precision of X: it works under jit, vmap and grad."""
        X = jax_inputs(X, self.input_names)
        columns = jnp.unstack(X, axis=-1)
        outputs = [
            jnp.broadcast_to(jnp.asarray(evaluate_jax(expression, columns), X.dtype), X.shape[:-1])
            for expression in self._simplified
        ]
        return outputs[0] if len(outputs) == 1 else jnp.stack(outputs, axis=-1)

    def predict(self, X: Any) -> np.ndarray:
        """The outputs in NumPy float64: (rows,) for one output, else (rows, outputs).

        X is (rows, inputs), or more generally (..., inputs). A DataFrame's columns are matched by name.
        """
        X = numpy_inputs(X, self.input_names)
        outputs = np.stack([evaluate_numpy(expression, X) for expression in self._simplified], axis=-1)
        return outputs[..., 0] if len(self.equations) == 1 else outputs

    def to_sympy(self) -> list[Any]:
        """One SymPy expression for each output, in plain symbols named after the inputs.

        Parameters stand as their values.
        """
        return [sympy_expression(expression, self.input_names) for expression in self._simplified]

    def export(self, language: str, *, name: str | None = None, digits: int | None = None) -> str:
        """Source text that computes the model.

        Args:
            language: "c", "python", "matlab", "casadi", "sympy" or "latex".
            name: The name of the function, in place of ``predict``.
            digits: Round every number to this many significant digits. By default all are kept.
        """
        return export_model(self, language, name=name, digits=digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for ``srjax.load``. If that is interrupted, an earlier file stays whole."""
        write_document(path, *self._document())

    def _document(self) -> tuple[str, "Model", dict[str, Any]]:
        return "model", self, {"diagnoses": encode_diagnoses(self.diagnoses)} if self.diagnoses else {}

    def __repr__(self) -> str:
        return self._text()

    def _repr_latex_(self) -> str:
        return display_equations(self._simplified, self.input_names, self._left_sides or self.output_names)
