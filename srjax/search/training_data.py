"""What the user passes to `fit`, checked and named."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from srjax.model.labels import Names, names_of

AS_FLOATS = {"dtype": np.float64, "ensure_all_finite": False}


class TrainingData(NamedTuple):
    """Checked, and in the user's order."""

    X: Float[np.ndarray, "rows inputs"]
    Y: Float[np.ndarray, "rows outputs"]
    weights: Float[np.ndarray, " rows"]
    inputs: Names
    outputs: Names
    attributes: dict[str, Any]  # what a fit records of them


def training_data(
    probe: BaseEstimator, X: Any, y: Any, sample_weight: Any, input_names: Any, output_names: Any
) -> TrainingData:
    """scikit-learn's validation writes on an estimator, which is the `probe`."""
    given = (
        names_of(X) if input_names is None else input_names,
        names_of(y) if output_names is None else output_names,
    )
    tables = X, y
    X, y = validate_data(probe, X, y, validate_separately=(AS_FLOATS, {**AS_FLOATS, "ensure_2d": False}))
    if len(X) != len(y):
        raise ValueError(f"X has {len(X)} rows but y has {len(y)}. Give one target for each row.")
    Y = y.reshape(len(y), -1)
    inputs = Names.of(_names("input", given[0], [f"x{k}" for k in range(X.shape[1])]), tables[0])
    defaults = ["y"] if Y.shape[1] == 1 else [f"y{k}" for k in range(Y.shape[1])]
    outputs = Names.of(_names("output", given[1], defaults), tables[1])
    check_finite("X", X, inputs)
    check_finite("y", Y, outputs)
    attributes = {name: value for name, value in vars(probe).items() if name.endswith("_in_")}
    attributes |= {"_target_shape": y.shape[1:], "_target_names": outputs}
    return TrainingData(X, Y, _weights(sample_weight, len(X)), inputs, outputs, attributes)


def _names(kind: str, given: Sequence[str] | None, defaults: list[str]) -> list[str]:
    names = defaults if given is None else [str(name) for name in given]
    if not len(set(names)) == len(names) == len(defaults):
        raise ValueError(
            f"The {len(defaults)} {kind} column(s) need one distinct name each, but got {names}."
        )
    return names


def check_finite(what: str, values: np.ndarray, names: Sequence[str]) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        kind = "NaN" if np.isnan(values[row, column]) else "infinity"
        raise ValueError(
            f"{what} contains {kind} in column {names[column]!r}, row {row} (counting from 0). "
            f"Drop or fill the {(~finite).any(1).sum()} row(s) that are not finite."
        )


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}. Give one weight for each row: ({rows},).")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("sample_weight must have no negative weight, and must not be all zero.")
    return weights
