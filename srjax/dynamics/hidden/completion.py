"""From what a search found to the model that the user gets: in the standard basis, and with its observer."""

from dataclasses import replace

import numpy as np

from srjax.dynamics.fit import Fit, with_rmse
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.hidden.search import calibration_of, is_bound
from srjax.dynamics.hidden.standard_basis import Transformed, in_standard_basis
from srjax.dynamics.identification.calibration import tuned, with_simple_numbers_fixed
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.task import Task
from srjax.expressions.tree import Variable
from srjax.fitting.final.writing import in_reading_order
from srjax.fitting.steps import Steps, within
from srjax.model.diagnosis import Diagnosis
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.search.time_shares import MOST

_INTEGRATOR_DIGITS = 7  # that mean anything
_NO_DRIFT = 0.01  # a relative error
# A start that is solved with hindsight can hide an unstable mode, so the run from a guess must not suffer.
_AS_WELL, _GUESS = 1.25, 0.1


def completed_with_hidden(task: Task, contender: Contender) -> Steps[Fit]:
    """`task` is without the hidden states."""
    contender = yield from within(MOST, contender.finished())
    system, horizon = contender.system, contender.horizon
    model = readable(system, contender.chosen.equations, contender.operators, shortens=True)
    standard = Transformed(model, np.eye(len(model), len(model) + 1), len(model))
    if not is_bound(system):
        step = None if system.hold else task.period or 1.0
        standard = in_standard_basis(model, system.measured, len(system.columns.names), step)
    if task.chooses and system.measured < standard.acting:
        standard = _without_idle(standard, len(system.columns.names))
    model, basis, acting = standard
    whole = task.with_hidden(task.unseen[: len(model) - system.measured])
    columns = whole.columns(whole.lags)
    diagnoses = []
    if idle := columns.outputs[acting:]:
        evidence = f"The data show no effect of the hidden state(s) {list(idle)}, which therefore stay 0."
        diagnoses.append(Diagnosis("idle-state", evidence, 'Ask for fewer, or for hidden="auto".'))
        model[acting:], basis[acting:] = [Equation(0.0, (), ())] * len(idle), 0
    form, found = yield from calibration_of(contender.scorer, model, basis, horizon)
    if found.error < _NO_DRIFT or not system.most_drift:  # There it has more digits, or sees more data.
        tried = yield from tuned(*found[:3], with_simple_numbers_fixed(form, found.best.values[0]))
        free, before = (yield from tried.free_error()), (yield from found.free_error())
        if tried.error < found.error and free <= _AS_WELL * before + _GUESS:
            digits = _INTEGRATOR_DIGITS if system.hold else 17
            values = np.array([float(f"{each:.{digits}g}") for each in tried.best.values[0]])
            found, model = tried, list(form.holes(values))
    observer = yield from KalmanObserver.of(found.shooter, found.best)
    ordered = [
        in_reading_order(each, prior.required)
        for each, prior in zip(model, system.space.priors, strict=False)
    ]
    named = with_rmse(Model(ordered, columns.names, columns.outputs), observer.noise)
    fit = Fit(task, named, whole.lags, horizon, system.hold, observer, found.states)
    return replace(fit, contender=contender, diagnoses=tuple(diagnoses))


def _without_idle(standard: Transformed, columns: int) -> Transformed:
    equations, basis, acting = standard
    moved = [Variable(k if k < acting else k - len(equations) + acting) for k in range(columns)]
    kept = [each.substituted(moved) for each in equations[:acting]]
    return Transformed(kept, basis[:acting], acting)
