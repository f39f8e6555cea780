"""Samples so far apart that they do not show the motion between them, which an ODE describes."""

import numpy as np
from scipy.spatial import KDTree

from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.derivatives import jumps
from srjax.dynamics.recordings.regression import standardised
from srjax.model.diagnosis import Diagnosis

_ROUGH = 0.1  # of the spread: the error of interpolating a wave with seven samples in its period
_NO_NOISE = 0.5  # of that error
_SETTLED = 3.0  # time constants within an interval
_FEWEST_SAMPLES = 30
_ADVICE = (
    "The rates may be those of an alias, so sample faster, or fit a StateSpace, which holds at this rate."
)


def slow_sampling(fit: Fit) -> Verdict:
    recording = fit.longest
    if not fit.task.holds or fit.has_hidden_states or recording.y_dot is not None:
        return None
    period = float(np.median(np.diff(recording.t)))
    if (
        rate := float(np.quantile(np.abs(np.linalg.eigvals(fit.jacobians)).max(1), 0.25))
    ) * period > _SETTLED:
        evidence = f"The model has a time constant of {1 / rate:.2g}, but the samples lie {period:.2g} apart."
        return [Diagnosis("slow-sampling", evidence, _ADVICE)]
    if len(recording) < _FEWEST_SAMPLES or jumps(recording.u) or not recording.present.all():
        return None
    # Noise is rough too, but then like states are not followed by like ones.
    y, states = recording.y / fit.spread, standardised(np.c_[recording.y, recording.u][:-1])
    rough = np.sqrt(np.square(np.diff(y, 4, axis=0) / 6).mean(0))
    changes, nearest = np.diff(y, axis=0), KDTree(states).query(states, [2])[1][:, 0]
    unlike = np.sqrt(np.square(changes - changes[nearest]).mean(0))
    is_ordinary = np.median(np.abs(np.diff(y, 4, axis=0)) / 6, 0) > _ROUGH / 5  # and no brief fast phase
    is_slow = (
        (rough > _ROUGH)
        & is_ordinary
        & ((unlike < _NO_NOISE * rough) | (fit.misfit.error < _NO_NOISE * rough / 2))
    )
    if not is_slow.any():
        return None
    k = int((rough * is_slow).argmax())
    evidence = (
        f"The samples around one of {fit.output_names[k]!r} miss it by {rough[k]:.0%} of the standard "
        "deviation, and not by noise, so the data are sampled too slowly to show its motion."
    )
    return [Diagnosis("slow-sampling", evidence, _ADVICE)]
