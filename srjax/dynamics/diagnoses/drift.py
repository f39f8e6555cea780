"""Drift: a slow disturbance, which a fit by simulation error would put into the equations."""

import numpy as np

from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.model.diagnosis import Diagnosis

_MATERIAL = 0.1  # of an output's spread
_MORE = 1.1  # a ratio of sizes, or of errors
_BY_LAGS = 1.5  # likewise
_SLOW = 1.8  # an error over its noise


def resist_feedback(fit: Fit) -> Verdict:
    return _by_prediction_error(fit) if fit.task.data.fed_back else None


def resist_drift(fit: Fit) -> Verdict:
    return (
        _by_prediction_error(fit) if not fit.task.data.fed_back and fit.lags.inputs and drift(fit) else None
    )


def _by_prediction_error(fit: Fit) -> Verdict:
    task = fit.task
    return (
        None
        if task.is_one_step or task.template or fit.has_hidden_states
        else Remedy(task.disturbed, _is_better)
    )


def _is_better(by_prediction: Fit, by_simulation: Fit) -> bool:
    """A slow error may be the model's own, and then a fit that discounts it just simulates worse.

    Under feedback the plant itself does that, so there it counts only beside more terms. And any further
    lag follows a drift somewhat, by a slow mode that the inputs hardly move.
    """
    growth = (by_prediction.simulations.free_run.error / by_simulation.simulations.free_run.error).max()
    sizes, contender = by_prediction.model.size / by_simulation.model.size, by_simulation.contender
    if by_prediction.task.data.fed_back and sizes <= _MORE:
        return True
    is_linear = contender and not any(contender.system.are_nonlinear(contender.chosen.equations))
    return bool(growth <= (_BY_LAGS if is_linear and sizes * _MORE < 1 else _MORE))


def drift(fit: Fit) -> list[Diagnosis] | None:
    error, noise = fit.misfit
    with np.errstate(invalid="ignore"):
        slow = np.where(error > _SLOW * noise, np.sqrt(error**2 - noise**2), 0)
    if slow.max() < _MATERIAL:
        return None
    name = fit.output_names[slow.argmax()]
    evidence = (
        f"The errors of {name!r} in a simulation drift slowly, by {slow.max():.0%} of its standard "
        "deviation, so a disturbance or an effect that is slower than the model acts on it."
    )
    advice = (
        "Trust the model's slow response only as far as that, and record the disturbance as an input, record "
        "for longer, or try hidden states."
    )
    return [Diagnosis("drift", evidence, advice)]
