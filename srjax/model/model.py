"""The fitted model."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Variable, evaluate_jax, evaluate_numpy, variables_of
from srjax.model.definition import Definition
from srjax.model.diagnosis import Diagnosis, decode_diagnoses, encode_diagnoses
from srjax.model.encoding import custom_operators, decode_model
from srjax.model.export import export_model
from srjax.model.export.latex import display_equations
from srjax.model.export.sympy import sympy_expression
from srjax.model.inputs import array_module, jax_inputs, numpy_inputs
from srjax.model.labels import Names, fitted_labels
from srjax.model.parameters import parameter_table
from srjax.model.readable import readable
from srjax.model.storage import document_text, write_document
from srjax.model.text import WIDTH, format_equations
from srjax.pickles import Pickled, State

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, init=False, repr=False)
class Model(Definition, Pickled):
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

    @classmethod
    def _of_document(cls, document: dict[str, Any], operators: Iterable[str | Operator]) -> Self:
        found = decode_model(document, operators)
        model = cls(
            found.equations, found.input_names, found.output_names, rmse=found.rmse, accuracy=found._accuracy
        )
        return model._diagnosed(decode_diagnoses(document.get("details", {}).get("diagnoses", [])))

    def _with(self, **fields: Any) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **fields)
        return twin

    def _diagnosed(self, diagnoses: Sequence[Diagnosis]) -> Self:
        return self._with(diagnoses=tuple(diagnoses))

    def _giving(self, left_sides: Sequence[str]) -> "Model":
        """The same model, printed with other left-hand sides."""
        return self._with(_left_sides=tuple(left_sides))

    def _without(self, name: str) -> Self | None:
        """The same model with one input less, or None if it reads that."""
        gone = self.input_names.index(name)
        if any(gone in variables_of(each.expression()) for each in self.equations):
            return None
        kept = [k for k in range(len(self.input_names)) if k != gone]
        moved = [Variable(k - (k > gone)) for k in range(len(self.input_names))]
        equations = [each.substituted(moved) for each in self.equations]
        accuracy = self._accuracy and self._accuracy._replace(
            ranges=tuple(self._accuracy.ranges[k] for k in kept)
        )
        names = [self.input_names[k] for k in kept]
        return type(self)(equations, names, self.output_names, rmse=self.rmse, accuracy=accuracy)._diagnosed(
            self.diagnoses
        )

    def _text(self, width: int = WIDTH) -> str:
        left_sides = self._left_sides or self.output_names
        return format_equations(self._simplified, self.input_names, left_sides, width, self._accuracy)

    @property
    def parameters(self) -> "pd.DataFrame":
        """The `value` and the `standard_error` of each parameter of a template, by name. It may be empty."""
        return parameter_table(self)

    def __call__(self, X: Any) -> Any:
        """As `predict`, in the precision of X. For JAX arrays it is pure JAX, for jit, vmap and grad."""
        if array_module(X) is np:
            return self.predict(X)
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

    def _pickled(self) -> State:
        """A file holds no code, and only labels that are whole numbers."""
        extras = {"labels": fitted_labels(self.input_names), "left_sides": self._left_sides}
        return {"document": document_text(*self._document()), "operators": custom_operators(self)} | extras

    @classmethod
    def _unpickled(cls, state: State) -> Self:
        model = cls._of_document(json.loads(state["document"]), state["operators"])
        return model._with(
            input_names=Names(model.input_names, state["labels"]), _left_sides=state["left_sides"]
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __repr__(self) -> str:
        return self._text()

    def _repr_latex_(self) -> str:
        shown = readable(self._simplified, len(self.input_names), self._accuracy)
        return display_equations(shown, self.input_names, self._left_sides or self.output_names)
