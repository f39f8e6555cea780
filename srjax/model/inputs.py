"""What users pass to a model, as an array whose last axis follows the model's inputs."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from srjax.model.labels import by_label, fitted_labels

Numeric: TypeAlias = np.ndarray | jax.Array  # for code that runs in NumPy, and also under `jit`


def is_traced(*values: object) -> bool:
    """Whether any value is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(first: Any, *others: Any) -> Any:
    """NumPy if `first` is plain numbers in float64, which JAX would round to float32. Otherwise jax.numpy."""
    dtype = getattr(first, "dtype", None)
    is_narrow = isinstance(dtype, np.dtype) and dtype.kind in "fc" and dtype != np.float64
    return jnp if is_narrow or isinstance(first, jax.Array) or is_traced(first, *others) else np


def numpy_inputs(X: Any, names: Sequence[str]) -> np.ndarray:
    X = _by_name(X, names)
    try:
        array = np.asarray(X)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError("predict works on NumPy values. Under jit, vmap or grad, call model(X).") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"X must be a table of real numbers: {error}") from error
    _check_shape(array.shape, names)
    return array


def jax_inputs(X: Any, names: Sequence[str]) -> jax.Array:
    array = jnp.asarray(numpy_inputs(X, names) if _labels(X) is not None else X)
    _check_shape(array.shape, names)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _labels(X: Any) -> list[Any] | None:
    """The names of a DataFrame's columns, or of the entries of one row of it."""
    if hasattr(X, "columns"):
        return list(getattr(X, "column_names", X.columns))
    return list(X.index) if hasattr(X, "iloc") else None


def _by_name(X: Any, names: Sequence[str]) -> Any:
    labels = _labels(X)
    if labels is None:
        return X
    found = [str(label) for label in labels]
    if fitted_labels(names) and not any(isinstance(label, str) for label in labels):
        return by_label(X, names, "X")
    if set(names).isdisjoint(found):  # Unnamed columns are numbered: 0, 1 in pandas, and x0, x1 here.
        found = [
            text if isinstance(label, str) else f"x{text}" for label, text in zip(labels, found, strict=True)
        ]
    if missing := [name for name in names if name not in found]:
        raise ValueError(
            f"X lacks {_listed(missing)}: it has {_listed(labels)}. Rename its columns, or pass X.to_numpy() "
            "to match them by position."
        )
    if repeated := [name for name in names if found.count(name) > 1]:
        raise ValueError(f"X has more than one column named {_listed(repeated)}. Keep one of each.")
    return np.stack([np.asarray(X[labels[found.index(name)]]) for name in names], axis=-1)


def _check_shape(shape: tuple[int, ...], names: Sequence[str]) -> None:
    if shape[-1:] != (len(names),):
        raise ValueError(
            f"X has shape {shape}, but the model takes {len(names)} input(s): {_listed(names)}. "
            f"Pass shape (rows, {len(names)}), or ({len(names)},) for one row."
        )


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
