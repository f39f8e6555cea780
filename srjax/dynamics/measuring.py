"""Simulating a fit's own data, so that the checks can be plain functions of the result."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np
from jaxtyping import Float

from srjax.dynamics.fit import POOR, Fit, Measures, Misfit
from srjax.dynamics.identification.scoring import Scorer
from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.identification.system import Equations
from srjax.dynamics.integration import run_implicitly
from srjax.dynamics.one_step import predictor_of
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.machine import Machine
from srjax.fitting.steps import Steps, together

LITTLE = 0.7  # a relative error, at which a model explains little
_SHORT_HORIZON = 30  # samples
_STEP, _SUBSTEPS = 0.2, (2, 64)  # of an ODE times its fastest rate; the fewest and the most in a sample
_NUDGE, _AMPLIFIED, _BOUNDED = 1e-7, 1e4, 10.0  # of the spread; of the nudge; of the spread


def measured(fit: Fit) -> Steps[Fit]:
    if fit.is_exact:
        return fit
    horizon = fit.horizon or 1
    if fit.contender and fit.equations:  # Its programs are compiled already.
        measures = yield from _by_scorer(fit, fit.contender.scorer, fit.equations)
    else:
        residuals = yield from _of_longest(fit)
        misfit = _misfit(residuals, fit)
        measures = Measures(misfit, misfit, fit.longest, fit.longest.y - residuals)
    free_run, misfit = measures.free_run, measures.misfit
    if measures.leave_a_pattern or misfit.error.max() >= LITTLE:
        is_tame = free_run.error.max() <= _BOUNDED and 4 * horizon <= len(fit.longest)
        measures = measures._replace(is_chaotic=is_tame and (yield from _amplifies(fit)))
    if fit.task.spec.loss.reweights and fit.horizon:
        length = horizon if horizon <= _SHORT_HORIZON else WHOLE  # about that of the fit's own runs
        pairs = zip_longest(fit.task.recordings, fit.states or ())
        parts = yield from together(_residuals(fit, *each, length) for each in pairs)
        measures = measures._replace(residuals=np.vstack(parts))
    return replace(fit, measures=measures)


def _by_scorer(fit: Fit, scorer: Scorer, equations: Equations) -> Steps[Measures]:
    data, outputs, horizon = scorer.data, len(fit.spread), fit.horizon or 1
    length = (
        horizon if fit.lags.lead > 1 and horizon > _SHORT_HORIZON else scorer.system.longest_horizon(data)
    )
    own = yield from scorer.simulated(equations, data, length)
    free_run = misfit = Misfit(*np.sqrt((yield from scorer.forecasts(equations, data, own))))
    if fit.task.integrators or free_run.error.max() > POOR:
        misfit = min(free_run, Misfit(*np.sqrt(own.squares[:, :outputs])), key=lambda each: each.error.max())
    rows, signals, states = np.asarray(data.live), np.asarray(data.signals), len(data.adds)
    recording = Recording(
        signals[:, :outputs],
        signals[:, states : states + len(fit.lags.inputs)],
        np.asarray(data.age),
        weights=np.square(data.root_weights[:, :outputs]),
    )
    return Measures(free_run, misfit, recording[rows], np.asarray(own.path)[rows, :outputs])


def _amplifies(fit: Fit) -> Steps[bool]:
    """In chaos even the true law parts from the data in free run, as it does from a twin of its own."""
    plain, nudged = yield from together(_of_longest(fit, each) for each in (0, _NUDGE))
    return bool((np.abs(nudged - plain) / fit.spread).max() > _AMPLIFIED * _NUDGE)


def _of_longest(fit: Fit, nudge: float = 0) -> Steps[Float[np.ndarray, "samples outputs"]]:
    return _residuals(fit, fit.longest, max(fit.states, key=len) if fit.states else None, WHOLE, nudge)


def _residuals(
    fit: Fit,
    recording: Recording,
    states: Float[np.ndarray, "_ states"] | None,
    horizon: int,
    nudge: float = 0,
) -> Steps[Float[np.ndarray, "samples outputs"]]:
    """Of runs that start at the measurements, or at the fit's `states`, moved by a share of the spread."""
    depth, outputs, residuals = fit.lags.depth, len(fit.spread), np.zeros(recording.y.shape)
    if len(recording) <= depth:
        return residuals
    if fit.task.is_stiff and fit.input_hold:
        inputs = recording.u[:-1], input_changes(recording.u, fit.input_hold), np.diff(recording.t)
        start = recording.y[:1] + nudge * fit.spread
        (run,) = run_implicitly(predictor_of(fit.model), start, *(each[None] for each in inputs))
        return np.r_[residuals[:1], recording.y[1:] - run]
    plain = replace(recording, weights=None)
    machine = Machine.beside(fit.task.spec.operators)
    shooter = Shooter.of(fit.model._simplified, [plain], fit.lags, fit.input_hold, machine)
    if fit.input_hold:
        rate = 0 if fit.observer else np.diff(recording.t).max() * fit.fastest_rate / _STEP
        least = _SUBSTEPS[0] * (fit.observer.substeps if fit.observer else 1)
        shooter = replace(shooter, substeps=int(min(max(np.ceil(rate), least), _SUBSTEPS[1])))
    paths = shooter.guessed(np.zeros((1, 1, shooter.hidden)))
    if states is not None:
        paths[0, : len(recording) - depth] = states[depth - 1 : len(recording) - 1]
    paths[..., : fit.lags.lead * outputs] += nudge * np.tile(fit.spread, fit.lags.lead)
    _, errors, _ = yield from shooter.simulated(Trials(np.zeros((1, 0)), paths, np.zeros(1)), horizon)
    residuals[depth:] = errors[0, : len(recording) - depth]
    return residuals


def _misfit(residuals: Float[np.ndarray, "samples outputs"], fit: Fit) -> Misfit:
    squares, errors = [], residuals * fit.longest.root_weights / fit.spread
    for own, present in zip(errors.T, fit.longest.present.T, strict=True):
        own, before = own[present], np.r_[0, own[present][:-1]]
        share = np.nan_to_num(own @ before / (before @ before)).clip(0, 1)
        squares.append([np.square(each).sum() / max(len(own), 1) for each in (own, own - share * before)])
    return Misfit(*np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf).T)
