"""What is mended in the recordings before any fit, since it would mislead the choice of lags too."""

from dataclasses import replace

import numpy as np

from srjax.dynamics.diagnoses.feedback import fed_back
from srjax.dynamics.diagnoses.growing_noise import weighted_by_noise
from srjax.dynamics.diagnoses.outliers import Outliers, without_excursions, without_markers
from srjax.dynamics.diagnoses.repeats import without_repeats
from srjax.dynamics.diagnoses.wrapping import turns_of, unwrapped, wrapping
from srjax.dynamics.recordings.recording import Dataset, thinned
from srjax.fitting.losses import Loss
from srjax.fitting.warning import report


def examined(data: Dataset, loss: Loss, factor: int = 1) -> Dataset:
    """With one row for every `factor` samples, and with the inputs that follow the outputs."""
    data = thinned(screened(data, loss), factor)
    return replace(data, fed_back=tuple(fed_back(data.recordings)))


def screened(data: Dataset, loss: Loss) -> Dataset:
    """Markers go first, as they hide an angle's range, and spikes last, as a wrap can look like one."""
    recordings, marked = without_markers(data.recordings) if loss.drops_outliers else (data.recordings, set())
    turns = turns_of(recordings)
    report(wrapping(recordings, turns, data.output_names))
    recordings = [unwrapped(each, turns) for each in recordings]
    leaping: Outliers = set()
    if loss.drops_outliers:
        recordings, repeated = without_repeats(recordings, data.output_names, data.count)
        report(repeated)
        recordings, leaping = without_excursions(
            recordings if loss.reweights else weighted_by_noise(recordings)
        )
    if loss.by_measurement:
        ends = np.cumsum([len(each) for each in recordings])[:-1]
        weights = np.split(loss.first_weights(np.vstack([each.y for each in recordings])), ends)
        recordings = [
            replace(each, weights=own * each.present) for each, own in zip(recordings, weights, strict=True)
        ]
    return replace(data, recordings=recordings, turns=turns, outliers=frozenset(marked | leaping))
