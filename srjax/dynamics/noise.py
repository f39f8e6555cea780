"""How far to trust the samples that a run starts from, where no state is hidden.

Each output is ``y[k] = g(y[k-1], ...) + disturbance``, seen by a noisy sensor. The sizes of the two are those
with which a Kalman filter gives the best forecasts of the training data, by the model's mean Jacobian.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from srjax.dynamics.linear.output_error import stable
from srjax.dynamics.recordings.recording import Recording, spread_of

WINDOW = 20  # samples that give a good start
MOST_ENTRIES = 64  # of the filter's state
_MOST_ROWS, _STARTS, _FORECAST = 4096, 48, 400
_SENSORS = np.geomspace(1, 1e4, 5)  # variances over that of the white noise. A drift acts as a larger one
_DISTURBANCES = np.geomspace(1e-8, 1e4, 9)  # variances over the sensor's
PRIOR_WIDTH = 2.0  # times the spread of the states in training
_NOISELESS, _MATERIAL = 1e-7, 0.01  # shares of an output's spread

Ahead = Callable[[Recording], Float[np.ndarray, "samples outputs"]]  # each sample, from those before it


class Noise(NamedTuple):
    sensor: Float[np.ndarray, " outputs"]  # standard deviations
    disturbance: Float[np.ndarray, " outputs"]  # likewise, in one step
    # An output changes no faster than in training. This turns its first samples into an estimate, and is
    # that estimate's covariance over the sensor's variance.
    smoother: Float[np.ndarray, "outputs lead lead"]
    window: int  # steps that give a good start, where the lags alone do not

    @classmethod
    def of(
        cls,
        recordings: Sequence[Recording],
        ahead: Ahead,
        feedback: Float[np.ndarray, "outputs lead"],
        depth: int,
    ) -> "Noise | None":
        """`feedback` is the mean derivative of each output's step by its own lags."""
        recording, spread = max(recordings, key=len)[:_MOST_ROWS], spread_of(recordings)
        window = min(WINDOW, (len(recording) - depth) // 4)
        with np.errstate(all="ignore"):
            errors = (recording.y - ahead(recording))[depth:] / spread
        if window < 2 or feedback.size > MOST_ENTRIES or not _NOISELESS < np.abs(errors).max() < np.inf:
            return None
        y = recording.y[depth - feedback.shape[1] :] / spread
        own = [_of_one(*each, window) for each in zip(y.T, errors.T, feedback, strict=True)]
        sensor, disturbance, smoother, gain = map(np.array, zip(*own, strict=True))
        needs_window = feedback.shape[1] > 1 and (gain > _MATERIAL**2).any()
        return cls(spread * sensor, spread * disturbance, smoother, window if needs_window else 1)


def _of_one(
    y: Float[np.ndarray, " samples"],
    errors: Float[np.ndarray, " predicted"],
    feedback: Float[np.ndarray, " lead"],
    window: int,
) -> tuple[float, float, Float[np.ndarray, "lead lead"], float]:
    """With the mean square that the filter takes away from a forecast."""
    lead, denominator = len(feedback), stable(np.r_[1, -feedback])
    companion = np.r_[np.eye(lead - 1, lead, 1), -denominator[None, :0:-1]]
    forcing = np.array([np.convolve(np.eye(lead)[k], denominator)[lead:] for k in range(lead)])
    transients = lfilter([-1], denominator, np.pad(forcing, ((0, 0), (0, len(errors)))))[:, : len(errors)]

    # The model's own path shows how fast the output changes beneath the noise.
    misses = lfilter([1], denominator, errors)
    start = np.linalg.lstsq(transients.T, misses, rcond=None)[0]
    changes = sliding_window_view(np.diff(y[lead:] - misses + start @ transients), lead)[:, 1:]
    usual, difference = PRIOR_WIDTH**2 * changes.T @ changes / len(changes), np.diff(np.eye(lead), axis=0)
    white = np.mean(errors**2) / (denominator @ denominator) + _NOISELESS**2
    sensors, ratios = np.array(list(product(white * _SENSORS, _DISTURBANCES))).T
    overlaps = difference @ difference.T + usual / sensors[:, None, None]
    smoothers = np.eye(lead) - difference.T @ np.linalg.solve(overlaps, difference[None])

    # Each run starts at the samples as they are, and the filter estimates by how much they are off.
    length = min(window + _FORECAST, len(errors) // 2)
    firsts = np.linspace(0, len(errors) - length, _STARTS).astype(int)
    runs = lfilter([1], denominator, errors[firsts[:, None] + np.arange(length)])
    state, covariance = (smoothers - np.eye(lead)) @ y[firsts + np.arange(lead)[:, None]], smoothers
    for k in range(window):
        state, covariance = companion @ state, companion @ covariance @ companion.T
        covariance[:, -1, -1] += ratios
        gain = covariance[..., -1:] / (covariance[:, -1:, -1:] + 1)
        state, covariance = (
            state + gain * (runs[:, k] - state[:, -1:]),
            covariance - gain * covariance[:, -1:],
        )
    raw = np.pad(runs, ((0, 0), (lead, 0)))[:, window : window + lead].T
    states = np.r_[state, raw[None]].mT
    losses = np.array(
        [np.square(runs[:, window:] - each @ transients[:, : length - window]).mean() for each in states]
    )
    best = np.nan_to_num(losses[:-1], nan=np.inf).argmin()
    gained = (losses[-1] - losses[best]) * (losses[-1] > 1.2 * losses[best])
    return sensors[best] ** 0.5, (sensors[best] * ratios[best]) ** 0.5, smoothers[best], gained
