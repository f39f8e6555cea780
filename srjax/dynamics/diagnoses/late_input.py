"""An input that acts at a lag which the model cannot read: after a dead time, or within the sample."""

from srjax.dynamics.diagnoses.remedy import Verdict
from srjax.dynamics.fit import POOR, Fit
from srjax.dynamics.recordings.delays import Responses
from srjax.model.diagnosis import Diagnosis

_USE_NARX = "fit a NARX model with its lags left to choose"


def late_input(fit: Fit) -> Verdict:
    """For a fit that did not choose its delays."""
    data = fit.task.data
    names, has_feedback = data.input_names, bool(data.fed_back)
    if data.onsets is not None or not names or fit.misfit.error.max() < POOR:
        return None
    responses, found = Responses(fit.task.recordings), []
    # Hidden states can pass an input on, one sample each.
    reach = len(fit.model.equations) - len(fit.spread)
    for k, (name, onsets, lags) in enumerate(zip(names, responses.onsets, fit.lags.inputs, strict=False)):
        if (onset := onsets[0]) > max(lags, default=onset) + reach:
            evidence = (
                f"The input {name!r} acts after a dead time of {onset} samples, a delay beyond the lags."
            )
            advice = f"Shift that input {onset - 1} samples later before fitting, or {_USE_NARX}."
            found.append(Diagnosis("dead-time", evidence, advice))
        elif (
            lags and 0 not in lags and not (has_feedback or _interpolates(fit)) and responses.acts_at_once(k)
        ):
            evidence = (
                f"The input {name!r} acts within the sample, and the model has no such direct feedthrough."
            )
            advice = f"Check that inputs and outputs are logged at the same instants, or {_USE_NARX}."
            found.append(Diagnosis("feedthrough", evidence, advice))
    return found or None


def _interpolates(fit: Fit) -> bool:
    return "linear" in fit.task.holds
