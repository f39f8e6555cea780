"""A jolt that happens once or twice, as at an end stop. It cannot teach a law, and would bend one."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from srjax.dynamics.diagnoses.outliers import named_places
from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.regression import MOST_ROWS, affine_fit, standardised
from srjax.model.diagnosis import Diagnosis

_MOST_EVENTS, _ROWS_PER_COLUMN = 2, 5
_LONE, _MATERIAL = 3.0, 0.03  # times the largest of the other errors, and the output's spread
_CLEARLY_BETTER = 0.8  # a ratio of errors


def cut_out(fit: Fit) -> Verdict:
    """The fit may have a patch for the event, so that is sought in the errors of a smooth regression."""
    task, lags, recordings = fit.task, fit.lags, fit.recordings
    if not task.spec.loss.drops_outliers or fit.has_hidden_states or task.unseen:
        return None
    X, targets = lags.table(recordings, whole=True)
    rows = np.flatnonzero(np.concatenate([np.arange(len(each)) >= lags.depth for each in recordings]))
    measured = lags.measured(recordings)
    X, rows = standardised(X[measured]), rows[measured]
    weights = np.vstack([each.root_weights for each in recordings])[rows]
    if not (events := _events(np.c_[X, X**2, X**3], targets[measured] / fit.spread, weights, lags.lead)):
        return None
    marked = np.zeros((sum(map(len, recordings)), len(fit.spread)), bool)
    for row, output in events:
        marked[rows[row], output] = True
    masks = np.split(marked, np.cumsum([len(each) for each in recordings])[:-1])
    pieces = [
        each[start:stop]
        for each, mask in zip(recordings, masks, strict=True)
        for start, stop in pairwise([0, *np.flatnonzero(mask.any(1)).tolist(), len(each)])
        if stop - start > lags.depth
    ]
    signals, where, named = named_places(recordings, masks, fit.output_names, task.data.count)
    evidence = f"A lone event jolts {signals} in {where}, as an impact does."
    advice = (
        "That step was left out and the model knows nothing of it, so record more such events if they matter."
    )
    found = Diagnosis("lone-event", evidence, advice, named)
    return Remedy(replace(task, recordings=pieces, left_out=(*task.left_out, found)), _is_better)


def _events(
    X: Float[np.ndarray, "rows columns"],
    Y: Float[np.ndarray, "rows outputs"],
    root_weights: Float[np.ndarray, "rows outputs"],
    lead: int,
) -> list[tuple[int, int]]:
    """The row and the output of each. The rows that read it among their lags are off too."""
    kept, events = np.ones(len(X), bool), dict[tuple[int, int], float]()
    if len(X) < _ROWS_PER_COLUMN * X.shape[1]:
        return []
    while True:
        some = np.flatnonzero(kept)[:: -(-len(X) // MOST_ROWS)]
        coefficients = affine_fit(X[some], Y[some])
        errors = np.abs(Y - X @ coefficients[:-1] - coefficients[-1]) * root_weights
        usual = np.maximum(_LONE * errors[kept].max(0), _MATERIAL)
        if events and all(min(errors[at], 2 * size) > usual[at[1]] for at, size in events.items()):
            return list(events)
        if len(events) == _MOST_EVENTS:
            return []
        errors *= kept[:, None]
        sizes = np.sqrt(np.square(errors).mean(0)) + 1e-300
        row, output = np.unravel_index((errors / sizes).argmax(), errors.shape)
        first = max(row - lead + 1, 0)
        row = first + np.argmax(errors[first : row + 1, output] > errors[row, output] / 2)
        # It must be off while it is fitted too, or it is just the only row of its kind, as at a single step.
        events[int(row), int(output)] = errors[row, output]
        kept[row : row + lead + (lead > 1)] = False


def _is_better(tried: Fit, standing: Fit) -> bool:
    ratio = tried.misfit.error.mean() / (standing.misfit.error.mean() + 1e-300)
    return bool(
        ratio < _CLEARLY_BETTER or (ratio < 1 / _CLEARLY_BETTER and tried.model.size < standing.model.size)
    )
