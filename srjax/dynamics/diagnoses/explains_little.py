"""A model whose simulation is hardly nearer to the data than their mean is."""

from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.measuring import LITTLE
from srjax.model.diagnosis import Diagnosis


def explains_little(fit: Fit) -> Verdict:
    error = fit.misfit.error
    if error.max() < LITTLE:
        return None
    name = fit.output_names[error.argmax()]
    evidence = (
        f"The model explains little of {name!r}: its free run of the fitted data has a fit of "
        f"{1 - error.max():.0%}, where the mean has 0%."
    )
    advice = "Look for an input that is missing, such as the time, or try hidden states or longer lags."
    return [Diagnosis("explains-little", evidence, advice)]
