"""What all baselines share: checks, standardisation, and a fitted model that is a JAX function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from importlib import import_module
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted, validate_data

from srjax.counts import require_count
from srjax.dynamics.recordings.signals import in_order
from srjax.model.inputs import array_module
from srjax.model.labels import Names, by_label, matched
from srjax.pickles import Pickled, PickledEstimator, State

_ROWS_PER_BATCH = 4096
_FUNCTIONS = {"dnn": "_forward", "llr": "_predict", "lm_network": "_forward"}  # by their names in a pickle
_MOST = {"n_runs": 256, "n_neurons": 1000, "n_neighbors": 1000}


@dataclasses.dataclass(eq=False, repr=False)
class FittedModel(Pickled):
    """`function(parameters, X, *settings)` works on standardised rows and targets; this adds the units."""

    function: Callable[..., jax.Array]
    settings: tuple[Hashable, ...]
    parameters: Any
    inputs: StandardScaler
    targets: StandardScaler
    input_names: tuple[str, ...] = ()

    def __call__(self, X: ArrayLike) -> Any:
        """From (..., inputs) to (...,) for one output, or (..., outputs). It is pure JAX for JAX arrays."""
        if array_module(X) is not np:
            return self._in_jax(X)
        rows = np.asarray(in_order(X, self.input_names, "X"), float)
        y = self.predict(rows.reshape(-1, rows.shape[-1]))
        return y.reshape(rows.shape[:-1] + y.shape[1:])

    def _pickled(self) -> State:
        method = self.function.__module__.rpartition(".")[2]
        return super()._pickled() | {"function": method}

    @classmethod
    def _unpickled(cls, state: State) -> Self:
        module = import_module(f"srjax.baselines.{state['function']}")
        return cls(**state | {"function": getattr(module, _FUNCTIONS[state["function"]])})

    def _in_jax(self, X: ArrayLike) -> jax.Array:
        rows = jnp.asarray(X, float)
        if rows.shape[-1:] != self.inputs.mean_.shape:
            raise ValueError(f"X must have {len(self.inputs.mean_)} columns, but its shape is {rows.shape}")
        # Copies, because JAX remembers the precision in which it first traced an array.
        arrays = jax.tree.map(
            lambda array: np.array(array, rows.dtype),
            (self.parameters, self.inputs.mean_, self.inputs.scale_, self.targets.mean_, self.targets.scale_),
        )
        y = _evaluate(self.function, self.settings, arrays, rows.reshape(-1, rows.shape[-1]))
        return y.reshape(rows.shape[:-1] + (y.shape[1:] if y.shape[1] > 1 else ()))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """As a call on (rows, inputs), in NumPy float64. A DataFrame's columns are matched by name."""
        rows = np.atleast_2d(np.asarray(in_order(X, self.input_names, "X"), float))
        with jax.enable_x64(True):
            starts = range(0, max(len(rows), 1), _ROWS_PER_BATCH)
            return np.concatenate([self._in_jax(rows[start : start + _ROWS_PER_BATCH]) for start in starts])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    function: Callable[..., jax.Array], settings: tuple[Hashable, ...], arrays: Any, X: jax.Array
) -> jax.Array:
    parameters, x_mean, x_scale, y_mean, y_scale = arrays
    with jax.default_matmul_precision("highest"):
        return function(parameters, (X - x_mean) / x_scale, *settings) * y_scale + y_mean


class Baseline(PickledEstimator, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regressor that trains on standardised inputs and targets."""

    model_: FittedModel

    def _fit(
        self, X: np.ndarray, Y: np.ndarray, inputs: StandardScaler, targets: StandardScaler
    ) -> FittedModel:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train on X (rows, inputs) and y (rows,) or (rows, outputs)."""
        rows, values = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        columns = np.asarray(values, float).reshape(len(rows), -1)
        inputs, targets = StandardScaler().fit(rows), StandardScaler().fit(columns)
        standardised = (rows - inputs.mean_) / inputs.scale_, (columns - targets.mean_) / targets.scale_
        self.model_ = self._fit(*standardised, inputs, targets)
        self._name(_names(X, "x", rows.shape[1]), _names(y, "y", columns.shape[1]), values.shape[1:])
        return self

    def _name(self, inputs: Names, targets: Names, shape: tuple[int, ...]) -> None:
        self._input_names, self._target_names, self._target_shape = inputs, targets, shape
        for model in (self.model_, *getattr(self, "runs_", ())):
            model.input_names = inputs

    def _pickled(self) -> State:
        keys = ("input_names", "target_names", "target_shape") if hasattr(self, "model_") else ()
        return super()._pickled() | {key: getattr(self, f"_{key}") for key in keys}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        if "target_shape" in state:
            self._name(state["input_names"], state["target_names"], state["target_shape"])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions in float64, with as many axes as y had."""
        check_is_fitted(self, "model_")
        rows = validate_data(
            self, by_label(X, self._input_names, "X"), dtype=np.float64, reset=False, ensure_min_samples=0
        )
        return self.model_.predict(rows).reshape(len(rows), *self._target_shape)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², as in scikit-learn. The columns of y are matched by name too."""
        return super().score(X, matched(y, self._target_names, "y"), sample_weight)

    def _check_counts(self, *names: str) -> None:
        for name in names:
            require_count(getattr(self, name), name, 1, _MOST.get(name, 2**31 - 1))


def _names(table: Any, stem: str, count: int) -> Names:
    labels = getattr(table, "columns", [None] * count)
    return Names.of((each if isinstance(each, str) else f"{stem}{k}" for k, each in enumerate(labels)), table)
