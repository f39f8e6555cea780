"""Whether a model is the law: true on new rows, and about as short."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from srjax.experiments.benchmarks.laws.collection import Law, Rows

NEW_ROWS = 2000
CLEAN_TOLERANCE = 1e-7  # of the target's standard deviation
NOISY_TOLERANCE = 0.15  # of the noise's standard deviation
# Outside the range, the small errors of a true model's constants grow too.
OUTSIDE_ALLOWANCE = 10.0

Predict = Callable[[Float[np.ndarray, "rows columns"]], ArrayLike]


class Verdict(NamedTuple):
    found: bool
    error: float  # the RMSE over the target's standard deviation; infinite if a prediction is not finite
    size: int


def judge(law: Law, predict: Predict, size: int, noise: float, seed: int) -> Verdict:
    """Judge a model of `size` nodes that was fitted to `law.sample(rows, seed, noise)`.

    A case must also hold on a widened range. Its error is the greater of the one inside the range and the
    one on the widened range over `OUTSIDE_ALLOWANCE`.
    """
    error = _error(predict, law.new_rows(NEW_ROWS, seed))
    if law.is_case:
        error = max(error, _error(predict, law.new_rows(NEW_ROWS, seed, widened=True)) / OUTSIDE_ALLOWANCE)
    return Verdict(is_short(law, size) and is_true(error, noise), error, size)


def is_short(law: Law, size: int) -> bool:
    return size <= 2 * law.nodes + 4


def is_true(error: float, noise: float, clean_tolerance: float = CLEAN_TOLERANCE) -> bool:
    return error < (NOISY_TOLERANCE * noise if noise else clean_tolerance)


def _error(predict: Predict, rows: Rows) -> float:
    X, y = rows
    with np.errstate(all="ignore"):
        residuals = np.asarray(predict(X), np.float64).reshape(y.shape) - y
        error = float(np.sqrt(np.mean(residuals**2)) / y.std())
    return error if np.isfinite(error) else np.inf
