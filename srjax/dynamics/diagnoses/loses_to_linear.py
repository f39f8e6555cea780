"""A model that simulates worse than plain least squares on the same lags does."""

import numpy as np

from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import POOR, Fit
from srjax.dynamics.recordings.orders import free_run_errors
from srjax.dynamics.recordings.regression import affine_fit
from srjax.model.diagnosis import Diagnosis

_CLEARLY = 1.5  # a ratio of errors
_USEFUL = 0.7  # a relative error
_ROWS_PER_COLUMN = 10
_EVEN = 1.05  # the longest interval over the shortest


def loses_to_linear(fit: Fit) -> Verdict:
    own, lags, periods = fit.misfit.error.mean(), fit.task.lags, np.diff(fit.longest.t)
    is_uneven = fit.task.holds and periods.max() > _EVEN * periods.min()
    if own < 2 * POOR or fit.task.is_disturbed or fit.task.hidden or is_uneven:
        return None
    X, targets = lags.table(fit.recordings, whole=True)
    if len(X) < _ROWS_PER_COLUMN * X.shape[1]:
        return None
    linear_fit = affine_fit(X, targets)
    rows, measured = lags.table([fit.longest], whole=True)
    coefficients, misses = linear_fit[:-1], measured - rows @ linear_fit[:-1] - linear_fit[-1]
    with np.errstate(all="ignore"):
        errors = free_run_errors(lags, coefficients, misses) * fit.longest.root_weights[lags.depth :]
        linear = np.mean(np.sqrt(np.square(errors).sum(0) / fit.longest.present.sum(0)) / fit.spread)
    if not linear < min(own / _CLEARLY, _USEFUL):
        return None
    evidence = (
        f"A linear model simulates the fitted data better, with an error of {linear:.0%} of the standard "
        f"deviation where this model has {own:.0%}."
    )
    advice = 'Use objective="simulation", and loosen any template, list of operators or limit of time.'
    return [Diagnosis("loses-to-linear", evidence, advice)]
