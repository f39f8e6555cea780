"""Integrators: a pole so near to 1 that the recording cannot tell it from 1 is tried at exactly 1."""

from dataclasses import replace

import numpy as np

from srjax.dynamics.diagnoses.instability import instability
from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import POOR, Fit
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.task import Task
from srjax.fitting.priors import WholeTerm
from srjax.model.diagnosis import Diagnosis
from srjax.search.workload import SEARCH_STEPS

_SLOW = 4.0  # the most time constants that the longest run of the fit may last
_WEAK = 0.25  # the share of an output's changes that its level may cause
_UNREAD = 1e-7  # the same share, where the differences that give the Jacobian cannot tell it from 0
ORDERS = (2, 3)  # lags of an integrator's output
_POINTS = 15  # at most of which the pole must be slow


def integrate(fit: Fit, order: int) -> Verdict:
    """A fit whose equations read only the changes of such outputs, with so many lags."""
    task = fit.task
    if task.integrators or task.unseen or not (task.is_free and (task.spec.has("+") or task.spec.has("-"))):
        return None
    outputs = _nearly_integrating(fit) or _nearly_integrating(_as_linear(fit))
    if not outputs or (order > ORDERS[0] and all(len(fit.lags.outputs[k]) < order for k in outputs)):
        return None
    cut = tuple(own[:order] if k in outputs else own for k, own in enumerate(fit.lags.outputs))
    posed = _posed(task, outputs, Lags(cut, fit.lags.inputs))
    return Remedy(posed, _agrees) if posed else None


def _as_linear(fit: Fit) -> Fit:
    """A search that has gone astray may hide what the linear floor shows."""
    found = fit.contender
    if not (found and found.floor):
        return fit
    return replace(fit, model=written(found.system, found.floor.equations, found.operators, shortens=False))


def _nearly_integrating(fit: Fit) -> tuple[int, ...]:
    """The outputs whose level the equations hardly read."""
    lags, outputs, task = fit.lags, len(fit.spread), fit.task
    if fit.has_hidden_states or not all(own == tuple(range(1, 1 + len(own))) for own in lags.outputs):
        return ()
    periods = np.concatenate([np.diff(each.t) for each in fit.recordings])
    signal, lag = np.array(lags.columns[: fit.jacobians.shape[2]], int).reshape(-1, 2).T
    # The Jacobian of the change in a sample, by each column and then by each output's level.
    latest = (signal == np.arange(outputs)[:, None]) & (lag == 1)
    jacobians = fit.jacobians * np.median(periods) if task.holds else fit.jacobians - latest
    by_level = jacobians @ (signal[:, None] == np.arange(outputs))
    some = np.nan_to_num(jacobians[:: -(-len(jacobians) // _POINTS)], posinf=0, neginf=0)
    companions = np.tile(np.eye(outputs * lags.lead, k=-outputs), (len(some), 1, 1))
    companions[:, :outputs, (lag - 1) * outputs + signal] = some + latest
    poles, modes = np.linalg.eig(companions)
    seen = min(max(map(len, fit.recordings)), SEARCH_STEPS[False])
    is_slow = (poles.imag == 0) & (np.abs(poles - 1) * seen < _SLOW)
    moved = np.abs(modes[:, :outputs] / fit.spread[:, None]).argmax(1)
    slow = [k for k in range(outputs) if (is_slow & (moved == k)).any(1).mean() > 0.5]
    predicted = fit.predict(fit.points)
    changes = (
        predicted * np.median(periods) if task.holds else predicted - fit.points[:, : len(lag)] @ latest.T
    )
    shares = (np.sqrt(np.square(by_level).mean(0)) * fit.spread / (changes.std(0)[:, None] + 1e-300)).max(0)
    least = _UNREAD if lags.lead == 1 else 0  # Longer lags may be there only to average the starts.
    return tuple(k for k in slow if lags.outputs[k] and least <= shares[k] < _WEAK)


def _posed(task: Task, outputs: tuple[int, ...], lags: Lags) -> Task | None:
    columns = task.columns(lags)
    allowed = [
        name for name, (signal, _) in zip(columns.names, lags.columns, strict=True) if signal not in outputs
    ]
    if not allowed:
        return None
    changes = [
        WholeTerm(f"{columns.quoted(k - 1)} - {columns.quoted(k)}") for k in lags.later_columns(outputs)
    ]
    bases = tuple(
        lags.latest(k) if not task.holds and (k in outputs or base is not None) else None
        for k, base in enumerate(task.bases)
    )
    task = replace(task, lags=lags, widest=None, bases=bases, integrators=outputs)
    return task.knowing(allowed_variables=allowed, suggested_terms=changes or None, start=None)


def noisy_start(fit: Fit) -> Verdict:
    """The fit has solved for the start of its runs, and a user's run begins at the samples as they are."""
    free, own = fit.simulations.free_run.error, fit.misfit.error
    if not fit.task.integrators or not (free > np.maximum(2 * POOR, 2 * own)).any():
        return None
    name = fit.output_names[free.argmax()]
    evidence = (
        f"{name!r} is an integral and never forgets an error, so a free run from its first samples is off by "
        f"{free.max():.0%} of the standard deviation, where the fit's own runs have {own.max():.0%}."
    )
    advice = "Start a run at rest or from smoothed samples, and trust its level only for a while."
    return [Diagnosis("integrator", evidence, advice)]


def _agrees(integrating: Fit, free: Fit) -> bool:
    """By the score that chose each. A leak is one more number, so it has to earn its place."""
    if not (integrating.contender and free.contender):
        return False
    count = min(integrating.contender.count, free.contender.count)
    own, other = (each.chosen.score(count) for each in (integrating.contender, free.contender))
    return own < other and (not instability(integrating) or bool(instability(free)))
