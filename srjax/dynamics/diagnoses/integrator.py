"""Integrators: a pole so near to 1 that the recording cannot tell it from 1 is tried at exactly 1."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from srjax.dynamics.diagnoses.trial import Trial
from srjax.dynamics.identification.task import Task
from srjax.search.run import operators_for

_SLOW = 4.0  # the most time constants that the longest recording may last
_WEAK = 0.25  # the share of an output's changes that its level may cause
_UNREAD = 1e-7  # the same share, where the differences that give the slopes cannot tell it from 0
_MOST_CHANGES = 5  # of an integrator's output, that stand in for its lags
_TOLERATED = 1.3  # growth of the errors


def nearly_integrating(trial: Trial) -> tuple[int, ...]:
    """The outputs whose level the equations read, but hardly."""
    lags, outputs, task = trial.lags, len(trial.spread), trial.task
    if trial.has_hidden_states or not all(own == tuple(range(1, 1 + len(own))) for own in lags.outputs):
        return ()
    periods = np.concatenate([np.diff(each.t) for each in trial.recordings])
    signal, lag = np.array(lags.columns[: trial.slopes.shape[2]], int).reshape(-1, 2).T
    # The slopes of the change in a sample, by each column and then by each output's level.
    latest = (signal == np.arange(outputs)[:, None]) & (lag == 1)
    slopes = trial.slopes * np.median(periods) if task.holds else trial.slopes - latest
    by_level = slopes @ (signal[:, None] == np.arange(outputs))
    companion = np.eye(outputs * lags.lead, k=-outputs)
    companion[:outputs, (lag - 1) * outputs + signal] = np.median(slopes, 0) + latest
    poles, modes = np.linalg.eig(companion)
    is_slow = (poles.imag == 0) & (np.abs(poles - 1) * max(map(len, trial.recordings)) < _SLOW)
    slow = set(np.abs(modes[:outputs, is_slow] / trial.spread[:, None]).argmax(0).tolist())
    predicted = trial.predictor.predict(trial.points)
    changes = (
        predicted * np.median(periods) if task.holds else predicted - trial.points[:, : len(lag)] @ latest.T
    )
    shares = (np.sqrt(np.square(by_level).mean(0)) * trial.spread / (changes.std(0)[:, None] + 1e-300)).max(0)
    return tuple(k for k in sorted(slow) if lags.outputs[k] and _UNREAD < shares[k] < _WEAK)


def as_integrators(trial: Trial, regressor: Any, outputs: tuple[int, ...]) -> tuple[Any, Task] | None:
    """The settings under which the equations read only those outputs' changes, unless the user has a say."""
    lags, columns = trial.lags, trial.task.columns(trial.lags)
    operators = {each.name for each in operators_for(regressor.algorithm, regressor.operators)}
    allowed = [
        name for name, (signal, _) in zip(columns.names, lags.columns, strict=True) if signal not in outputs
    ]
    if not (allowed and operators & {"+", "-"}):
        return None
    quoted = ["`{}`".format(name.replace("`", "``")) for name in columns.names]
    changes = [
        f"{quoted[k - 1]} - {quoted[k]}"
        for k, (signal, lag) in enumerate(lags.columns)
        if signal in outputs and 1 < lag <= 1 + _MOST_CHANGES
    ]
    bases = tuple(
        lags.latest(k) if not trial.task.holds and (k in outputs or base is not None) else None
        for k, base in enumerate(trial.task.bases)
    )
    task = replace(trial.task, lags=lags, widest=None, bases=bases, integrators=outputs)
    return copy.copy(regressor).set_params(allowed_variables=allowed, suggested_terms=changes or None), task


def agrees(integrating: Trial, free: Trial) -> bool:
    """A leak can follow any slow error of the data that it was tuned on, so it has to gain on others too."""
    assert integrating.outcomes and free.outcomes
    fitted = integrating.misfit.error.mean() / (free.misfit.error.mean() + 1e-300)
    checked = integrating.outcomes.best.chosen.error / (free.outcomes.best.chosen.error + 1e-300)
    return bool(min(fitted, checked) < _TOLERATED and fitted < _TOLERATED**4)
