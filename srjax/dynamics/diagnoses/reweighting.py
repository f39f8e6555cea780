"""A loss other than squares, as rounds of weighted squares."""

from dataclasses import replace

import numpy as np

from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit

_SETTLED = 0.05  # the mean change of the weights, whose mean is 1


def follow_the_loss(fit: Fit) -> Verdict:
    task, residuals = fit.task, fit.simulations.residuals
    if residuals is None or not np.isfinite(residuals).all():
        return None
    old = np.vstack([each.root_weights**2 for each in task.recordings])
    new = np.zeros(old.shape)
    for k, present in enumerate(old.T > 0):  # A weight of 0 would make the value count as missing.
        new[present, k] = np.maximum(task.spec.loss.weights(residuals[present, k, None])[:, 0], 1e-12)
    if np.abs(new - old).sum() < _SETTLED * old.sum():
        return None
    parts = np.split(new, np.cumsum([len(each) for each in task.recordings])[:-1])
    weighted = [replace(each, weights=own) for each, own in zip(task.recordings, parts, strict=True)]
    return Remedy(replace(task, recordings=weighted))
