"""Stiffness: some motion is so much faster than the sampling that explicit steps cannot follow it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.one_step import with_bases
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.steps import Steps
from srjax.model.diagnosis import Diagnosis
from srjax.model.front import front_around
from srjax.model.scored import joined, rmse_of

_BEYOND_THE_FIT = 30.0  # a rate times an interval. Twelve Runge-Kutta steps are unstable from 33 on
_ACCURATE = 0.01  # a relative error
_ESTIMATED = 1e-3  # the relative error of the rates that splines give, where a fast phase ends
_CREEPS = 0.01  # of a state's range in a sample, where it is not leaping


def fit_the_derivatives(fit: Fit) -> Verdict:
    if fit.has_hidden_states or (evidence := _evidence(fit)) is None:
        return None
    advice = (
        "Because of that stiffness the equations were fitted to derivatives alone and simulate by an "
        "implicit solver, so check them on another run, or give their form as a template."
    )
    task = replace(
        fit.task, is_stiff=True, is_one_step=True, causes=(Diagnosis("stiffness", evidence, advice),)
    )
    return Remedy(task, _runs_better, _without_patches)


def stiffness(fit: Fit) -> Verdict:
    if (evidence := _evidence(fit)) is None:
        return None
    advice = (
        "The fit's explicit integrator cannot follow such stiffness, so fit the fast and the slow phase "
        "apart, each sampled at its own pace, or give the equations' form as a template."
    )
    return [Diagnosis("stiffness", evidence, advice)]


def _runs_better(tried: Fit, standing: Fit) -> bool:
    return bool(tried.simulations.free_run.error.mean() < standing.simulations.free_run.error.mean())


def _evidence(fit: Fit) -> str | None:
    """The evidence that an ODE's system is stiff, as a sentence."""
    if not fit.task.holds:
        return None
    interval = float(np.quantile(np.concatenate([np.diff(each.t) for each in fit.recordings]), 0.95))
    names = fit.output_names
    if fit.misfit.error.max() > _ACCURATE:
        for k in range(len(fit.spread)):
            time, is_leap = _quickest_crossing(fit.recordings, k)
            if interval > _BEYOND_THE_FIT * time:
                return (
                    f"{names[k]!r} crosses half its range within {time:.2g}, but samples lie up to "
                    f"{interval:.2g} apart, so the system is stiff."
                )
            if is_leap and fit.simulations.leave_a_pattern and not fit.recordings[0].u.size:
                return f"{names[k]!r} creeps, then leaps half its range in one sample, as if stiff."
    if not fit.has_hidden_states and (rate := fit.fastest_rate) * interval > _BEYOND_THE_FIT:
        return (
            f"The model has a time constant of {1 / rate:.2g}, but samples lie up to {interval:.2g} apart, "
            "so it is stiff."
        )
    return None


def _without_patches(fit: Fit) -> Steps[Fit]:
    """Of a fit to derivatives, the shortest equations that are as accurate as those can be estimated."""
    if fit.task.template or fit.rows is None:
        return fit
    parts = []
    for each in fit.rows[1]:
        front = front_around(each.model, (yield from each.rivals(each.offers)), rmse_of)
        parts.append(
            next((own for own in front if rmse_of(own) <= _ESTIMATED * rmse_of(front[0])), each.model)
        )
    return replace(fit, model=with_bases(joined(parts), fit.task.columns(fit.lags), fit.task.bases))


def _quickest_crossing(recordings: Sequence[Recording], state: int) -> tuple[float, bool]:
    """The least time between the outer quarters of a state's range, and whether that is a leap."""
    values = np.concatenate([each.y[:, state] for each in recordings])
    low, span, crossings = values.min(), np.ptp(values) or np.inf, [(np.inf, 0)]
    for each in recordings:
        side = np.digitize((each.y[:, state] - low) / span, [0.25, 0.75]) - 1
        outer = np.flatnonzero(side)
        at = np.flatnonzero(np.diff(side[outer]))
        crossings += zip(np.diff(each.t[outer])[at].tolist(), np.diff(outer)[at].tolist(), strict=True)
    time, samples = min(crossings)
    return time, samples == 1 and np.quantile(np.abs(np.diff(values)), 0.8) < _CREEPS * span
