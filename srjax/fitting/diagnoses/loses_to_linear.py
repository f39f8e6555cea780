"""A model that plain linear regression beats clearly."""

import numpy as np
from jaxtyping import Float

from srjax.fitting.significance import is_clear_gain
from srjax.fitting.table import mean_and_spread
from srjax.model.diagnosis import Diagnosis

_CLEARLY = 1.2  # the ratio of the errors
_LUCK = 10.0  # in -2 log likelihood, beside the price of the regression's coefficients
_NEGLIGIBLE = 1e-4  # of the target's spread: an error that no rival needs to beat
_ROWS_PER_COEFFICIENT = 2
_SAMPLE = 20_000


def loses_to_linear(
    name: str,
    X: Float[np.ndarray, "rows allowed"],
    y: Float[np.ndarray, " rows"],
    residuals: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> list[Diagnosis]:
    """The regression is judged on rows that it has not seen, and pays for each coefficient as in BIC."""
    if len(y) > _SAMPLE:
        sample = np.random.default_rng(0).choice(len(y), _SAMPLE, replace=False)
        X, y, residuals, weights = X[sample], y[sample], residuals[sample], weights[sample]
    (mean, spread), roots = mean_and_spread(y, weights), np.sqrt(weights / weights.mean())
    error = mean_and_spread(residuals, weights)[1]  # without a constant bias, which a loss may ask for
    if not error > _NEGLIGIBLE * spread > 0:
        return []
    moments = ((column, *mean_and_spread(column, weights)) for column in X.T)
    columns = [np.ones(len(y)), *((column - centre) / size for column, centre, size in moments if size)]
    basis, singular, _ = np.linalg.svd(np.column_stack(columns) * roots[:, None], full_matrices=False)
    basis, target = basis[:, singular > 1e-10 * singular[0]], roots * (y - mean) / spread
    rows, coefficients = basis.shape
    if rows < _ROWS_PER_COEFFICIENT * coefficients:
        return []
    left_out = (target - basis @ (basis.T @ target)) / np.maximum(1 - np.square(basis).sum(1), 1e-10)
    rival = spread * float(np.sqrt(np.mean(np.square(left_out))))
    needed = max(_CLEARLY, np.exp((_LUCK + coefficients * np.log(rows)) / (2 * rows)))
    if not (error > needed * rival and is_clear_gain(left_out, roots * residuals / spread)):
        return []
    return [
        Diagnosis(
            "loses-to-linear",
            f"Linear regression predicts {name!r} with an RMSE of {rival:.3g} on rows that it has not seen, "
            f"where the model has {error:.3g} on its own rows.",
            "Give the search more generations or max_time, add the missing linear terms to the template "
            "or to required_terms, or widen the bounds of its parameters.",
        )
    ]
