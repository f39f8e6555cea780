"""Errors that follow the inputs or the model's own run. They are no disturbance, but the model's fault."""

import numpy as np

from srjax.dynamics.diagnoses.drift import drift
from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.regression import Column, Regression, lagged, standardised
from srjax.model.diagnosis import Diagnosis

_MOST_LAGS, _ROWS_PER_COLUMN = 12, 8
_EXPLAINED = 0.15, 40.0  # a gain beyond chance, and that times the rows


def unexplained_response(fit: Fit) -> Verdict:
    """In the place of "drift". The run stands for the state, since unlike the samples it has no noise."""
    recording, run = fit.simulations.recording, fit.simulations.simulated
    if not drift(fit) or not np.isfinite(run).all():
        return None
    output, inputs = int(fit.misfit.error.argmax()), recording.u.shape[1]
    kept = recording.present[:, output]
    run, u = standardised(run[kept]), standardised(recording.u[kept])
    errors = (recording.y - fit.simulations.simulated)[kept, output] * recording.root_weights[kept, output]
    count = int(np.clip(len(errors) // (_ROWS_PER_COLUMN * 4 * max(inputs, 1)), 1, _MOST_LAGS))
    both = np.c_[run, u]
    bends = (both[:, :, None] * both[:, None])[:, *np.triu_indices(both.shape[1])]
    signals = np.c_[errors, u, run, bends, both**3]
    own, late = lagged([0], range(1, 5)), [lagged([1 + k], range(1 + count)) for k in range(inputs)]
    bent = lagged(range(1 + inputs, signals.shape[1]), [0, 1])
    rows = np.arange(max(count, 4), len(errors))
    if len(rows) < _ROWS_PER_COLUMN * (count + 1):
        return None
    regression = Regression(
        signals, rows, [(0, 0), *own, *bent, *(column for each in late for column in each)]
    )

    def gain(added: list[Column]) -> float:
        is_affordable = regression.rows > 2 * len(added) + 8
        return (
            regression.gain((0, 0), own, added) - 2 * len(added) / regression.rows if is_affordable else 0.0
        )

    by_column = [k for k, own in enumerate(fit.lags.inputs) for _ in own]  # The inputs' columns come last.
    names = dict(zip(by_column[::-1], fit.task.columns(fit.lags).signals[::-1], strict=False))
    causes = [(gain(late[k]), f"the input {name!r}") for k, name in names.items()]
    most, cause = max([*causes, (gain(bent), "the state of the system")])
    if most < _EXPLAINED[0] or most * regression.rows < _EXPLAINED[1]:
        return None
    evidence = (
        f"The errors of {fit.output_names[output]!r} in a simulation are {fit.misfit.error[output]:.0%} "
        f"of its standard deviation and follow {cause}, so the model lacks a delay, a lag or a term."
    )
    advice = "Try more runs, hidden states or a NARX model, or give what you know of the law as a template."
    return [Diagnosis("unexplained-response", evidence, advice)]
