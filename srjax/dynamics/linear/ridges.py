"""Starts with a bend of a filtered input, as between the two filters of a Wiener-Hammerstein system.

A search that changes one node at a time hardly finds a sum of many lags inside a function. But the linear
model's errors show it: it is the main direction of their regression on the products of the lags.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from srjax.dynamics.linear.output_error import Transfer
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.recordings.regression import affine_fit
from srjax.expressions.tree import Constant, Expression, Variable, call
from srjax.model.equation import Equation

_MOST_ROWS, _MOST_LAGS = 8192, 8
_SETTLING = 0.05  # of the rows, in which the filter's start still shows
_EXPLAINED = 0.3  # the least share of the errors
_WEAKEST = 0.1  # direction of the lags, beside the strongest. In weaker ones the noise would win
_KNEES = (-0.7, 0.7)  # standard deviations


def bends_of(linear: Transfer, recording: Recording, lags: Lags) -> list[Equation]:
    """With one output and one input: what to add to the linear model, for each of a few knees."""
    recording, columns = recording[:_MOST_ROWS], lags.columns
    X, y = lags.table([recording], whole=True)
    own = [-linear.terms.get((0, lag), 0.0) for lag in range(1, 1 + lags.lead)]
    equation_errors = y[:, 0] - X @ [linear.terms.get(each, 0.0) for each in columns] - linear.intercept
    places = np.flatnonzero([signal for signal, _ in columns])
    places = places[np.unique(np.linspace(0, len(places) - 1, _MOST_LAGS + 2).round().astype(int))][
        -_MOST_LAGS - 1 : -1
    ]
    if len(places) < 2:
        return []
    mean = X[:, places].mean(0)
    directions, sizes, axes = np.linalg.svd(X[:, places] - mean, full_matrices=False)
    kept = sizes > _WEAKEST * sizes[0]
    white, (first, second) = directions[:, kept] * len(X) ** 0.5, np.triu_indices(kept.sum())

    def regression(*columns: np.ndarray) -> tuple[Float[np.ndarray, " columns"], float]:
        """That of the free run's errors on those, and the share of them that it explains."""
        table = np.column_stack([*columns, equation_errors])
        table = lfilter([1], [1, *own], table - table.mean(0), axis=0)[int(_SETTLING * len(X)) :]
        coefficients = affine_fit(table[:, :-1], table[:, -1:])[:-1, 0]
        return coefficients, float(np.var(table[:, :-1] @ coefficients) / (table[:, -1].var() + 1e-300))

    coefficients, share = regression(white[:, first] * white[:, second], white)
    if share < _EXPLAINED:
        return []
    kernel = np.zeros((kept.sum(),) * 2)
    kernel[first, second] = coefficients[: len(first)]
    strengths, vectors = np.linalg.eigh(kernel + kernel.T)
    weights = vectors[:, np.abs(strengths).argmax()] / sizes[kept] @ axes[kept] * len(X) ** 0.5
    bends = []
    for knee in _KNEES:
        offset = float(knee - weights @ mean)
        values = np.c_[X[:, places], np.abs(X[:, places] @ weights + offset)]
        coefficients = regression(values)[0]
        ridge = call("+", _sum(weights, places), Constant(offset))
        terms: list[Expression] = [*map(Variable, places.tolist()), call("abs", ridge)]
        intercept = np.mean(equation_errors - values @ coefficients)
        bends.append(Equation(float(intercept), tuple(coefficients.tolist()), tuple(terms)))
    return bends


def _sum(weights: Float[np.ndarray, " terms"], columns: Sequence[int] | np.ndarray) -> Expression:
    """As a shallow tree."""
    if (half := len(weights) // 2) == 0:
        return call("*", Constant(float(weights[0])), Variable(int(columns[0])))
    return call("+", _sum(weights[:half], columns[:half]), _sum(weights[half:], columns[half:]))
