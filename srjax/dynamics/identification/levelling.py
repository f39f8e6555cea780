"""The intercepts of a discrete model that integrates, tuned on free runs of whole recordings.

The final fit simulates excerpts of a long recording. An error of an intercept that is too small to show in
those still adds up without end.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.machine import Machine
from srjax.expressions.tree import Variable, call
from srjax.fitting.steps import Steps
from srjax.model.model import Model

_NUDGE = 0.01  # of an intercept. A smaller one might not move the instant at which a sign switches


def levelled(model: Model, recordings: Sequence[Recording], lags: Lags, machine: Machine) -> Steps[Model]:
    """By one step of Gauss and Newton, if that helps. An equation with no intercept gets none."""
    intercepts = np.array([each.intercept for each in model.equations])
    nudges = np.diag(_NUDGE * intercepts)[intercepts != 0]
    if not len(nudges):
        return model
    shifted = [call("+", each, Variable(k)) for k, each in enumerate(model._simplified, len(lags.columns))]
    usable = [each for each in recordings if len(each) > lags.depth]
    shooter = Shooter.of(shifted, usable, lags, None, machine, parameters=len(intercepts))

    def errors(shifts: Float[np.ndarray, "trials outputs"]) -> Steps[Float[np.ndarray, "trials errors"]]:
        trials = Trials(shifts, shooter.guessed(np.zeros((len(shifts), 1, 0))), np.zeros(len(shifts)))
        return (yield from shooter.errors(trials, WHOLE)).reshape(len(shifts), -1)

    before, *nudged = yield from errors(np.vstack([0 * intercepts, nudges]))
    if not np.isfinite([before, *nudged]).all():
        return model
    shifts = np.linalg.lstsq((before - np.array(nudged)).T, before, rcond=1e-9)[0] @ nudges
    (after,) = yield from errors(shifts[None])
    if not after @ after < before @ before:
        return model
    pairs = zip(model.equations, (intercepts + shifts).tolist(), strict=True)
    return Model([replace(each, intercept=new) for each, new in pairs], model.input_names, model.output_names)
