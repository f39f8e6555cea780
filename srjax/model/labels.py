"""Columns whose labels are not text, as in ``pd.DataFrame(array)``. The labels still say which is which."""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any, Self

from srjax.pickles import Pickled, State


class Names(Pickled, tuple[str, ...]):
    """The names of columns. `labels` are what they had in the fitted table, where those were not text."""

    labels: tuple[Hashable, ...] | None

    def __new__(cls, names: Iterable[str], labels: Iterable[Hashable] | None = None) -> Self:
        self = super().__new__(cls, names)
        self.labels = None if labels is None else tuple(labels)
        return self

    def _pickled(self) -> State:
        return {"names": list(self), "labels": self.labels}

    @classmethod
    def of(cls, names: Iterable[str], table: Any) -> Self:
        labels = getattr(table, "columns", None)
        return cls(names, None if labels is None or _is_text(labels) else labels)


def names_of(values: Any) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns or of a Series, if they are text."""
    names: list[Any] = list(values.columns) if hasattr(values, "columns") else [getattr(values, "name", None)]
    return tuple(names) if _is_text(names) else None


def fitted_labels(names: Sequence[str]) -> tuple[Hashable, ...] | None:
    return getattr(names, "labels", None)


def by_label(values: Any, names: Sequence[str], what: str) -> Any:
    """A table whose labels are not text, or one of its rows, in the order of `names`. Others pass through."""
    labels, fitted = _labels(values, names), fitted_labels(names)
    if labels is None or _is_text(labels):
        return values
    if fitted and len(set(fitted)) == len(fitted) and set(fitted) <= set(labels):
        return _selected(values, list(fitted))
    if len(labels) != len(names) or tuple(labels) == fitted:
        return values  # the caller checks the shape
    counting = list(range(len(labels)))
    if labels == counting or (_ascend(labels) and set(labels).isdisjoint(fitted or ())):
        return values  # such labels only count the columns
    by_position = f"To match them by position, pass {what}.to_numpy()."
    if fitted is None and set(labels) == set(counting) and all(re.fullmatch(r"[xyu]\d+", n) for n in names):
        warnings.warn(
            f"The columns {labels} of {what} were put in numerical order. {by_position}", stacklevel=4
        )
        return _selected(values, counting)
    raise ValueError(
        f"{what} has the columns {labels}, but the model was fitted on {list(fitted or names)}. Label them "
        f"alike. {by_position}"
    )


def matched(table: Any, names: Sequence[str], what: str) -> Any:
    """A table in the order of `names`, as far as its labels tell, be they text or not."""
    labels = getattr(table, "columns", None)
    if labels is None or not names:
        return table
    return _selected(table, list(names)) if set(labels) == set(names) else by_label(table, names, what)


def encode_labels(names: Sequence[str]) -> list[Any] | None:
    """The labels for a model file, which holds whole numbers only."""
    labels: Any = fitted_labels(names)
    return list(map(int, labels)) if labels and all(isinstance(each, Integral) for each in labels) else None


def decode_labels(names: Sequence[str], labels: Any) -> Names:
    if labels is not None and not (
        isinstance(labels, list) and len(labels) == len(names) and all(type(each) is int for each in labels)
    ):
        raise ValueError("its labels are not one whole number for each name")
    return Names(names, labels)


def _labels(values: Any, names: Sequence[str]) -> list[Any] | None:
    if not hasattr(values, "iloc"):
        return None
    # A Series is a row of several signals, or else the samples of one.
    return list(values.columns) if values.ndim == 2 else list(values.index) if len(names) > 1 else None


def _selected(values: Any, labels: list[Any]) -> Any:
    return values.loc[:, labels] if values.ndim == 2 else values.loc[labels]


def _is_text(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, str) for label in labels)


def _ascend(labels: list[Any]) -> bool:
    try:
        return labels == sorted(labels)
    except TypeError:
        return False
