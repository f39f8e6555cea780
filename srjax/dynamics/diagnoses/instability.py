"""A model that runs away under the very inputs that it was fitted to."""

from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import Fit
from srjax.model.diagnosis import Diagnosis

_FAR_OFF = 10.0  # standard deviations


def instability(fit: Fit) -> Verdict:
    if (error := fit.simulations.free_run.error.max()) < _FAR_OFF:
        return None
    result = f"is off by {error:.3g} standard deviations" if error < 1e6 else "blows up"
    advice = (
        "Unless the plant is unstable too, and was held by a controller, use the model only for a few steps "
        "ahead, or take a smaller one from front_."
    )
    return [
        Diagnosis("unstable", f"A free run of the fitted data {result}, so the model is unstable.", advice)
    ]
