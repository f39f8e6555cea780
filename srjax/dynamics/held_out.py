"""The user's own validation recording, read and mended as the training data were."""

from dataclasses import replace
from typing import Any

import numpy as np

from srjax.dynamics.diagnoses.screening import screened
from srjax.dynamics.diagnoses.wrapping import unwrapped
from srjax.dynamics.recordings.reading import read_recordings
from srjax.dynamics.recordings.recording import Dataset, thinned
from srjax.fitting.losses import Loss
from srjax.fitting.warning import gathered, report
from srjax.timing.clock import TimesLike

Validation = tuple[Any, ...]  # (y, u, t), of which the last may be left out


def with_validation(
    data: Dataset, validation: Validation | None, t: TimesLike | None, loss: Loss, *, continuous: bool = False
) -> Dataset:
    """`t` is that of the fit. If it is a period, it serves for both."""
    if validation is None:
        return data
    if not isinstance(validation, tuple) or not 1 <= len(validation) <= 3:
        raise ValueError(
            "validation must be a tuple (y, u) or (y, u, t), with each part as for fit, and None "
            f"for a u that there is not. Got a {type(validation).__name__}."
        )
    y, u, times = (*validation, None, None)[:3]
    try:
        own = read_recordings(
            y,
            u,
            letter="y",
            t=t if times is None and np.isscalar(t) else times,
            output_names=data.output_names,
            input_names=data.input_names,
            clock=data.clock,
            period=data.period,
            continuous=continuous,
        )
    except ValueError as error:
        raise ValueError(f"In validation: {error}") from None
    with gathered() as found:
        own = screened(
            replace(own, recordings=[unwrapped(each, data.turns) for each in own.recordings]), loss
        )
    report(replace(each, evidence=f"In validation: {each.evidence}", rows=()) for each in found)
    return replace(data, validation=thinned(own, data.factor).recordings)
