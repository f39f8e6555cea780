"""The checks of a dynamic fit, in their order. Each is a function of the fit, with one of three results.

None lets the next check run. A `Remedy` is a changed task to try. A list of diagnoses ends the checking.
"""

from collections.abc import Callable, Sequence
from functools import partial

from srjax.dynamics.diagnoses import (
    clipping,
    drift,
    forcing,
    integrator,
    lone_event,
    outliers,
    stiffness,
    wrapping,
)
from srjax.dynamics.diagnoses.explains_little import explains_little
from srjax.dynamics.diagnoses.feedback import feedback
from srjax.dynamics.diagnoses.instability import instability
from srjax.dynamics.diagnoses.late_input import late_input
from srjax.dynamics.diagnoses.loses_to_linear import loses_to_linear
from srjax.dynamics.diagnoses.poor_input import poor_input
from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.diagnoses.reweighting import follow_the_loss
from srjax.dynamics.diagnoses.slow_sampling import slow_sampling
from srjax.dynamics.diagnoses.unexplained import unexplained_response
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.task import Task
from srjax.model.diagnosis import Diagnosis

__all__ = ["CHECKS", "Remedy", "of_the_data"]

_REWEIGHTINGS = 4  # fits with new weights for a loss, at most


def _known_cause(fit: Fit) -> Verdict:
    return list(fit.task.causes) or None


def _chaos(fit: Fit) -> Verdict:
    """Any model of it has large errors in free run."""
    return [] if fit.simulations.is_chaotic else None


def _closed_loop(fit: Fit) -> Verdict:
    """Then the plant itself simulates the data poorly."""
    return [] if fit.task.data.fed_back else None


CHECKS: Sequence[Callable[[Fit], Verdict]] = (
    drift.resist_feedback,
    clipping.take_as_bounds,
    outliers.leave_out,
    lone_event.cut_out,
    *[follow_the_loss] * _REWEIGHTINGS,
    stiffness.fit_the_derivatives,
    _known_cause,
    stiffness.stiffness,
    slow_sampling,
    _chaos,
    wrapping.offer_waves,
    late_input,
    forcing.add_the_time,
    _known_cause,
    forcing.forcing,
    *(partial(integrator.integrate, order=order) for order in integrator.ORDERS),
    drift.resist_drift,
    instability,
    _closed_loop,
    loses_to_linear,
    explains_little,
    unexplained_response,
    drift.drift,
    integrator.noisy_start,
)


def of_the_data(task: Task, lags: Lags, is_exact: bool) -> list[Diagnosis]:
    """They hold whatever the model's error."""
    data = task.data
    found = outliers.diagnosed(
        data.outliers | task.outliers, data.output_names + data.input_names, data.count
    )
    found += task.left_out
    if data.fed_back and not is_exact:  # With nothing left to explain, there is nothing to bias.
        return [*found, feedback([data.input_names[k] for k in data.fed_back])]
    has_memory = task.widest is not None or bool(task.unseen or task.hidden)
    is_direct = any(0 in own for own in lags.inputs)
    return found + poor_input(
        data.recordings, data.input_names, has_memory=has_memory, has_feedthrough=is_direct
    )
