"""From a task to the system that is searched: its columns, what is known of it, and an ODE's step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srjax.dynamics.identification.system import System
from srjax.dynamics.one_step import changes_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, spread_of
from srjax.dynamics.recordings.regression import affine_fit
from srjax.dynamics.recordings.resolution import resolution_of
from srjax.dynamics.task import Task
from srjax.expressions.machine import Machine
from srjax.expressions.tree import Expression, Variable, call, substitute
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table

# An ODE's step times its fastest rate: where the data are so smooth that the integrator's error would show,
# and elsewhere.
_FINE_STEP, _COARSE_STEP, _SMOOTH = 0.15, 0.5, 1e-3
_WEAKEST = 0.03  # direction of the data that counts for a rate. Noise makes up the rest
_AFFORDABLE = 1300  # steps


def system_of(task: Task, lags: Lags) -> System:
    """`lags` may be wider than the task's."""
    spec, template, recordings = task.spec, task.template, task.recordings
    X, targets = task.training_rows if lags == task.lags else task.rows(task.split(lags)[0], lags)
    bases = tuple(None if base is None else lags.latest(k) for k, base in enumerate(task.bases))
    priors = [_widened(each, task, lags) for each in task.priors(task.training_rows[0])]
    if template:
        priors = [*(priors[k] for k in template.owners), *[Prior(frozenset())] * len(template.names)]
    table = Table.of(X, changes_of(X, targets, bases), np.ones(len(X)))
    system = System(
        lags,
        task.columns(lags),
        SearchSpace(table, priors, spec.max_features, spec.max_depth, np.float64),
        bases,
        spread_of(recordings),
        resolution_of(recordings)[: len(lags.outputs) - task.hidden],
        samples=sum(map(len, recordings)),
        hidden=task.hidden,
        may_hide=task.chooses,
        recordings=len(recordings),
        is_disturbed=task.is_disturbed,
        integrators=task.integrators,
        template=template,
        machine=Machine.beside(spec.operators),
    )
    if not task.holds:
        return system
    return replace(system, hold=task.holds[0], max_step=_max_step(recordings, X, targets))


def moved(term: Expression, old: Lags, new: Lags) -> Expression:
    """The same term in the columns of wider lags."""
    return substitute(term, [Variable(new.columns.index(each)) for each in old.columns])


def _widened(prior: Prior, task: Task, lags: Lags) -> Prior:
    """An output's latest change is suggested too, since friction and damping act on it."""
    old = {task.lags.columns[k] for k in prior.variables}
    limited = {signal for signal, _ in set(task.lags.columns) - old}
    allowed = {k for k, each in enumerate(lags.columns) if each in old or each[0] not in limited}
    subtracts = task.spec.has("+") or task.spec.has("-")
    latest = (lags.latest(output) for output, own in enumerate(lags.outputs) if 2 in own and subtracts)
    changes = [
        call("-", Variable(k), Variable(k + 1)) for k in latest if k is not None and {k, k + 1} <= allowed
    ]
    required, suggested = (
        tuple(moved(each, task.lags, lags) for each in terms) for terms in (prior.required, prior.suggested)
    )
    return Prior(frozenset(allowed), required, (*suggested, *changes))


def _max_step(recordings: Sequence[Recording], X: np.ndarray, rates: np.ndarray) -> float:
    """From a linear model's eigenvalues and the states' own speed, so that it holds for every run."""
    spread = spread_of(recordings)
    coefficients = affine_fit(X, rates, cutoff=_WEAKEST)[: len(spread)]
    speed = np.quantile(np.abs(rates) / spread, 0.95, 0).max() / 2
    wiggles = np.vstack([spread, *(np.diff(each.y, 5, 0) for each in recordings)])
    rate = max(np.abs(np.linalg.eigvals(coefficients)).max(), speed, 1e-300)
    if (np.median(np.abs(wiggles), 0) > _SMOOTH * spread).any():
        return float(_COARSE_STEP / rate)
    # A brief fast phase escapes those rates, so few samples get more steps in any case.
    periods = np.concatenate([np.diff(each.t) for each in recordings])
    return float(min(_FINE_STEP / rate, np.median(periods) / np.clip(_AFFORDABLE // len(periods), 1, 4)))
