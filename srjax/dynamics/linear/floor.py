"""Whole systems from the output-error models of each output."""

from collections.abc import Sequence

import numpy as np

from srjax.dynamics.identification.shooting import excerpts
from srjax.dynamics.linear.output_error import OutputError, Transfer
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.tree import Variable
from srjax.model.equation import Equation

_MOST_SAMPLES, _MOST_PIECES = 8192, 16
_KEPT = 4  # models
_COLOURED = 0.3  # a correlation


def output_error_models(
    recordings: Sequence[Recording], widest: Lags, most_drift: float
) -> list[list[Transfer]]:
    """The best few, each with an equation for every output."""
    usable = sorted((each for each in recordings if len(each) > 2 * widest.depth), key=len)[-_MOST_PIECES:]
    if not usable or not any(widest.inputs):
        return []
    pieces = (
        usable if sum(map(len, usable)) <= _MOST_SAMPLES else excerpts(usable, _MOST_SAMPLES, widest.depth)
    )
    with np.errstate(all="ignore"):
        found = [_of_output(pieces, widest, k, most_drift) for k in range(len(widest.outputs))]
    ranks = range(min(max(map(len, found)), _KEPT) if all(found) else 0)
    return [[own[min(rank, len(own) - 1)] for own in found] for rank in ranks]


def _of_output(pieces: Sequence[Recording], widest: Lags, output: int, most_drift: float) -> list[Transfer]:
    """Errors that drift may be the model's or a disturbance's, so then there are models for both."""
    plain = OutputError.of(pieces, widest, output, 0.0).models()
    if not plain or (drift := min(plain[0].correlation, most_drift)) < _COLOURED:
        return plain[: _KEPT - 1]
    wary = OutputError.of(pieces, widest, output, drift).models()
    return [each for pair in zip(wary, plain, strict=False) for each in pair]


def lags_of(models: Sequence[Sequence[Transfer]], widest: Lags) -> Lags:
    """Those of `widest`, up to the longest that the models read."""
    read = {column for model in models for each in model for column in each.terms}
    longest = [
        max((lag for own, lag in read if own == k), default=-1)
        for k in range(len(widest.outputs + widest.inputs))
    ]
    kept = [
        tuple(lag for lag in own if lag <= most)
        for own, most in zip(widest.outputs + widest.inputs, longest, strict=True)
    ]
    return Lags(tuple(kept[: len(widest.outputs)]), tuple(kept[len(widest.outputs) :]))


def changes_by(model: Sequence[Transfer], lags: Lags, bases: Sequence[int | None]) -> list[Equation]:
    """Its equations in the columns of `lags`, less their bases."""
    equations = []
    for (terms, intercept, *_), base in zip(model, bases, strict=True):
        columns = [lags.columns.index(each) for each in terms]
        coefficients = (value - (k == base) for k, value in zip(columns, terms.values(), strict=True))
        equations.append(Equation(intercept, tuple(coefficients), tuple(map(Variable, columns))))
    return equations
