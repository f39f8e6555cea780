"""Feedback: an input that follows the outputs, as a controller's does."""

from collections.abc import Sequence

import numpy as np

from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.recordings.regression import (
    GRAM_ROUNDING,
    Column,
    Regression,
    affine_fit,
    end_to_end,
    lagged,
    rows_beyond,
)
from srjax.fitting.losses import usual_size
from srjax.model.diagnosis import Diagnosis, listed

_OWN_LAGS, _OUTPUT_LAGS, _LAW_LAGS = 12, 3, 2
_ROWS_PER_COLUMN = 4
_FORETOLD = 0.15, 35.0  # a gain, and that times the rows. Weaker feedback biases a fit little
_PREDICTABLE = 1e-6  # a share of an input's variance. The rest is rounding, or a smooth signal's tail
_OBEYED = 0.2  # the usual error of a control law, over that of the input's own past
_SET_POINT = 4.0  # times the usual error, which the RMS passes where a set point steps
_PID = 0.01  # the share of an input's changes that a controller's law may leave
_REWEIGHTINGS = 12


def fed_back(recordings: Sequence[Recording]) -> list[int]:
    """The inputs that the outputs act on."""
    outputs, count = recordings[0].y.shape[1], recordings[0].u.shape[1]
    inputs, rows = range(outputs, outputs + count), rows_beyond(recordings, _OWN_LAGS)
    own, past = lagged(inputs, range(1, 1 + _OWN_LAGS)), lagged(range(outputs), range(1, 1 + _OUTPUT_LAGS))
    if not count or len(rows) < _ROWS_PER_COLUMN * len(own + past):
        return []
    signals = end_to_end(recordings)
    regression = Regression(signals, rows, [*own, *past, *lagged(range(outputs + count), [0])])
    return [
        k
        for k, signal in enumerate(inputs)
        if regression.unexplained((signal, 0), own) > _PREDICTABLE
        and (_is_foretold(regression, signal, own, past) or _obeys_a_law(regression, signal, outputs))
    ]


def feedback(names: Sequence[str]) -> Diagnosis:
    return Diagnosis(
        "feedback",
        f"The input {listed([*map(repr, names)])} follows the measured outputs, so the data come from a "
        "closed loop, and feedback can bias a model towards the controller's inverse.",
        "Check the model's static gain, and for a safer one record with larger steps of the set point, or "
        "with a signal added to the input.",
    )


def _is_foretold(regression: Regression, signal: int, own: list[Column], past: list[Column]) -> bool:
    """Granger's test: without feedback, the outputs' past says nothing of an input that its own does not."""
    gain = regression.gain((signal, 0), own, past) - len(past) / regression.rows
    return gain > _FORETOLD[0] and gain * regression.rows > _FORETOLD[1]


def _obeys_a_law(regression: Regression, signal: int, outputs: int) -> bool:
    """Whether it is a linear function of the present outputs, except where a set point steps.

    A plant with feedthrough and no noise obeys such a law on every row. So does a regulator whose set point
    never moves, which is told by its form: that of a PID controller with negative feedback.
    """
    target, own = (signal, 0), lagged([signal], range(1, 1 + _LAW_LAGS))
    law = [*own, *lagged(range(outputs), range(2 + _LAW_LAGS))]
    change = _column(regression, target) - _column(regression, own[0])
    if np.median(np.abs(change)) < GRAM_ROUNDING:  # It mostly rests, which any law describes.
        return False
    alone, errors = (_robust_residuals(regression, target, each) for each in (own, law))
    if usual_size(errors) > _OBEYED * usual_size(alone):
        return False
    if np.sqrt(np.mean(errors**2)) > _SET_POINT * usual_size(errors) + 100 * GRAM_ROUNDING**0.5:
        return True
    terms = np.array([_column(regression, each) for each in lagged(range(outputs), range(3))]).T
    coefficients = affine_fit(terms, change[:, None])[:-1, 0]
    misses = change - terms @ coefficients
    is_pid = misses.std() < _PID * change.std() and change.std() < 1  # or it is white
    return bool(is_pid and coefficients[::3][np.abs(coefficients[::3]).argmax()] < 0)


def _column(regression: Regression, column: Column) -> np.ndarray:
    return regression.table[:, regression.places[column]]


def _robust_residuals(regression: Regression, target: Column, columns: list[Column]) -> np.ndarray:
    errors = regression.residuals(target, columns)
    for _ in range(_REWEIGHTINGS):
        errors = regression.residuals(
            target, columns, 1 / (errors**2 + usual_size(errors) ** 2 + GRAM_ROUNDING)
        )
    return errors
