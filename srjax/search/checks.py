"""The diagnoses of a model of rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.diagnoses.explains_little import explains_little
from srjax.fitting.diagnoses.loses_to_linear import loses_to_linear
from srjax.fitting.diagnoses.outliers import diagnosed
from srjax.fitting.diagnoses.overflow import overflow
from srjax.fitting.losses import noise_size
from srjax.model.diagnosis import Diagnosis
from srjax.search.fit import RowFit
from srjax.search.task import RowTask

_BULK = 5.0  # deviations


@single_threaded_blas()
def diagnoses_of(task: RowTask, fits: Sequence[RowFit], *, judges: bool) -> list[Diagnosis]:
    """`fits` cover the task's outputs. Unless it `judges`, a large error is no cause."""
    loss, found = task.spec.loss, [each for fit in fits for each in fit.diagnoses]
    outliers = np.hstack([fit.outliers for fit in fits])
    residuals = np.hstack([fit.residuals() for fit in fits])
    for name, own in zip(task.outputs, residuals.T, strict=True) if loss.function else ():
        found += overflow(name, loss, own)
    if outliers.any():
        trees = [each for fit in fits for each in fit.model._simplified]
        found += diagnosed(task.inspectors, trees, outliers, task.numbers, (task.inputs, task.outputs))
    for k, factors in enumerate(np.hstack([fit.factors for fit in fits]).T if judges else ()):
        weights = (_in_bulk(residuals[:, k]) if loss.reweights else factors) * task.given * ~outliers[:, k]
        kept = slice(None) if weights.all() else weights > 0
        rows = task.Y[kept, k], residuals[kept, k], weights[kept]
        found += explains_little(task.outputs[k], *rows)
        found += loses_to_linear(task.outputs[k], task.X[kept][:, sorted(task.priors[k].variables)], *rows)
    return found


def _in_bulk(residuals: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """A loss that ignores the tails is not to be judged by them."""
    return np.abs(residuals - np.nanmedian(residuals)) <= _BULK * noise_size(residuals[~np.isnan(residuals)])
