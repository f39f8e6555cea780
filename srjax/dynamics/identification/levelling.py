"""The intercepts of a discrete model that integrates, tuned on free runs of whole recordings.

The final fit simulates excerpts of a long recording. An error of an intercept that is too small to show in
those still adds up without end.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srjax.dynamics.one_step import predictor_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, spread_of
from srjax.dynamics.simulation import run_discrete
from srjax.expressions.tree import Variable
from srjax.model.model import Model

_NUDGE = 0.01  # of an intercept. A smaller one might not move the instant at which a sign switches


def levelled(model: Model, recordings: Sequence[Recording], lags: Lags) -> Model:
    """By one step of Gauss and Newton, if that helps. An equation with no intercept gets none."""
    intercepts = np.array([each.intercept for each in model.equations])
    nudges = np.diag(_NUDGE * intercepts)[intercepts != 0]
    if not len(nudges):
        return model
    runs = _Runs(model, [each for each in recordings if len(each) > lags.depth], lags)
    before, *nudged = runs.errors(np.vstack([0 * intercepts, nudges]))
    if not np.isfinite([before, *nudged]).all():
        return model
    shifts = np.linalg.lstsq((before - np.array(nudged)).T, before, rcond=1e-9)[0] @ nudges
    after = runs.errors(np.tile(shifts, (1 + len(nudges), 1)))[0]  # The same shape compiles nothing.
    if not after @ after < before @ before:
        return model
    pairs = zip(model.equations, (intercepts + shifts).tolist(), strict=True)
    return Model([replace(each, intercept=new) for each, new in pairs], model.input_names, model.output_names)


class _Runs:
    """The shift of each intercept is one more input, so that all trials are one batch of one program."""

    def __init__(self, model: Model, recordings: Sequence[Recording], lags: Lags) -> None:
        count, columns = len(model.equations), len(lags.columns)
        equations = [
            replace(each, coefficients=(*each.coefficients, 1.0), features=(*each.features, Variable(k)))
            for k, each in enumerate(model.equations, columns)
        ]
        names = [f"column {k}" for k in range(columns + count)]
        self._predictor = predictor_of(Model(equations, names, model.output_names))
        self._lags, self._recordings = Lags(lags.outputs, lags.inputs + ((1,),) * count), recordings

    def errors(self, shifts: Float[np.ndarray, "trials outputs"]) -> Float[np.ndarray, "trials errors"]:
        depth, spread, parts = self._lags.depth, spread_of(self._recordings), []
        for each in self._recordings:
            u = np.array([np.c_[each.u, np.tile(own, (len(each), 1))] for own in shifts])
            run = run_discrete(self._predictor, self._lags, np.tile(each.y[:depth], (len(shifts), 1, 1)), u)
            parts.append(((each.y[depth:] - run) * each.emphasis[depth:] / spread).reshape(len(shifts), -1))
        return np.hstack(parts)
