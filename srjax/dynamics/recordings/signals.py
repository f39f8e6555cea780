"""Users' arrays and tables as float matrices with named columns."""

import re
from collections import Counter
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.model.inputs import is_traced
from srjax.model.labels import Names, by_label, names_of


def as_floats(values: Any, what: str) -> Any:
    """A float64 NumPy array, or a JAX array if `values` is traced."""
    if is_traced(values):
        return jnp.asarray(values) * 1.0
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers, in rows of equal length: {error}") from error


def in_order(values: Any, names: Sequence[str], what: str) -> Any:
    """A DataFrame's columns, or the entries of one of its rows, in the order of `names`."""
    labels = getattr(values, "columns", getattr(values, "index", None))
    if labels is None or callable(labels) or not names:
        return values
    if not all(isinstance(each, str) for each in labels):
        return by_label(values, names, what)
    if set(names) <= set(labels):
        return values[list(names)]
    if set(names).isdisjoint(labels) and all(re.fullmatch(r"[xyu]\d*", name) for name in names):
        return values  # The model was fitted on unnamed columns.
    raise ValueError(f"{what} has the columns {list(labels)}, but the model needs {list(names)}.")


def like(values: Any, table: object) -> Any:
    """`values` with its columns in the order of `table`, if both have the same labels."""
    labels, wanted = (list(getattr(each, "columns", ())) for each in (values, table))
    same = hasattr(values, "loc") and labels != wanted and set(labels) == set(wanted)
    return values.loc[:, wanted] if same else values


def as_vectors(values: Any, names: Sequence[str], what: str) -> Any:
    """An array whose last axis holds the signals `names`. A single signal may come without that axis."""
    array = as_floats(in_order(values, names, what), what)
    if len(names) == 1 and (array.ndim == 0 or (array.ndim == 1 and array.shape != (1,))):
        array = array[..., None]
    if array.ndim == 0 or array.shape[-1] != len(names):
        raise ValueError(
            f"{what} has shape {array.shape}, but its last axis must hold the model's {len(names)} "
            f"signal(s) {list(names)}."
        )
    return array


def as_series(values: Any, names: Sequence[str], what: str) -> Any:
    """An array of shape (..., samples, signals)."""
    array = as_vectors(values, names, what)
    return array[None] if array.ndim == 1 else array


def require_finite(array: Any, names: Sequence[str], what: str, *, allow_gaps: bool = False) -> None:
    if is_traced(array):
        return
    bad = np.argwhere(np.atleast_2d(np.isinf(array) if allow_gaps else ~np.isfinite(array)))
    if len(bad):
        *_, row, column = bad[0]
        raise ValueError(
            f"{what} holds {np.atleast_2d(array)[tuple(bad[0])]} in column {names[column]!r}, row {row}. "
            + ("Replace it with NaN to mark a gap." if allow_gaps else "Remove or fill that row.")
        )


def choose_names(
    given: Sequence[str] | None, values: Any, count: int, stem: str, number_single: bool = True
) -> tuple[str, ...]:
    """The names given, else those that `values` carries, else stem0, stem1, ..."""
    if given is None:
        numbered = tuple(f"{stem}{index}" for index in range(count))
        return Names.of(names_of(values) or (numbered if number_single or count != 1 else (stem,)), values)
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"Got the names {list(names)} for {count} column(s). Give one string for each.")
    return Names.of(names, values)


def require_distinct(names: Sequence[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Several signals are named {repeated[0]!r}. Give each its own name.")


def require_cover(samples: int, given: int) -> None:
    if samples < given:
        raise ValueError(
            f"u has {samples} samples and y_init has {given}. u must start at the same instant as y_init and "
            "cover the whole run."
        )


def join_state_and_input(
    x: ArrayLike, u: ArrayLike | None, states: Sequence[str], inputs: Sequence[str], xp: ModuleType
) -> Any:
    """States and inputs side by side, as an array of the module `xp`. Their other axes are broadcast."""
    if u is None and inputs:
        raise ValueError(f"The model has the input(s) {list(inputs)}. Pass them as u.")
    parts = [as_vectors(x, states, "x")] + ([] if u is None else [as_vectors(u, inputs, "u")])
    try:
        rows = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
    except ValueError:
        raise ValueError(
            f"x has shape {parts[0].shape} and u {parts[1].shape}. Give one input for each state."
        ) from None
    return xp.concatenate([xp.broadcast_to(each, (*rows, each.shape[-1])) for each in parts], axis=-1)
