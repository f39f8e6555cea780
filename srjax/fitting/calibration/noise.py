"""Residuals that are correlated in time: a test for them, and the variance that they give an estimate.

The cosine transform makes stationary noise nearly independent, with its spectrum as the variances. The
spectrum is that of an autoregression, times ``1 + height / (1 + (2 time sin(w/2))^2)`` for slow drift.
A fit absorbs slow noise, so candidates are judged by their restricted likelihood (REML), which allows for
that. A short record says little about the slowest noise, so they are averaged, and none is picked.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft, linalg, special

_LAGS, _WINDOWS = (1, 2, 3), (4, 16, 64, 256)
_POSITIVE, _NEGATIVE = 3.1, 3.8  # standard errors
_BANDS = 128  # of frequency, evenly spaced; as many again are spaced by ratio
_MOST_ORDER = 24
_TIMES, _HEIGHTS = 14, 16
_Z = 1.959964  # of a 95% interval


def is_correlated(
    residuals: Float[np.ndarray, " rows"], basis: Float[np.ndarray, "rows directions"], lengths: Sequence[int]
) -> bool:
    """Whether earlier residuals predict the next. The test holds for uneven and heavy-tailed noise too.

    A fit makes independent noise negatively correlated, along the `basis` of what it absorbs. That is undone.
    """
    rows, first = np.arange(len(residuals)), np.repeat(np.cumsum(lengths) - lengths, lengths)
    both = np.column_stack([residuals, basis * np.sqrt(np.mean(residuals**2))])
    sums = np.cumsum(np.pad(both, ((1, 0), (0, 0))), 0)
    for near, far in [*((lag - 1, lag) for lag in _LAGS), *((0, window) for window in _WINDOWS)]:
        earlier = sums[np.maximum(rows - near, first)] - sums[np.maximum(rows - far, first)]
        products = np.einsum("rc,rc->r", both, earlier)
        score = products.sum() / (np.linalg.norm(products) or 1.0)
        if score > _POSITIVE or (far == near + 1 and score < -_NEGATIVE):
            return True
    return False


def in_frequency(
    values: Float[np.ndarray, " rows *other"], lengths: Sequence[int]
) -> Float[np.ndarray, " rows *other"]:
    parts = np.split(values, np.cumsum(lengths)[:-1])
    return np.concatenate([fft.dct(part, axis=0, norm="ortho") for part in parts])


def coloured(
    residuals: Float[np.ndarray, " rows"],
    basis: Float[np.ndarray, "rows directions"],
    influence: Float[np.ndarray, "rows parameters"],
    lengths: Sequence[int],
    spent: float,
) -> tuple[Float[np.ndarray, " parameters"], Float[np.ndarray, " rows"]]:
    """The deviations of ``influence.T @ noise``, and the noise's spectrum. The arrays are `in_frequency`.

    `basis` is orthonormal, and spans what the fit absorbed. 1.96 deviations make a 95% interval.
    """
    # A recording's mean has the variance that the spectrum has a little above zero.
    angles = np.concatenate([np.pi * np.maximum(np.arange(each), 0.5) / each for each in lengths])
    edges = np.union1d(np.linspace(0, np.pi, _BANDS), np.geomspace(angles.min(), np.pi, _BANDS))
    band = np.unique(np.searchsorted(edges, angles), return_inverse=True)[1]
    counts = np.bincount(band)
    centres, members = np.bincount(band, angles) / counts, np.split(band.argsort(), np.cumsum(counts)[:-1])
    both = np.column_stack([basis, residuals])
    grams = np.array([both[each].T @ both[each] for each in members])
    exposure = np.array([np.square(influence[each]).sum(0) for each in members])

    drifts = _drifts(centres, max(lengths))
    order, shape = _autoregression(residuals, angles, centres)
    spectra = np.concatenate([drifts, drifts * shape])
    costs = np.repeat([0.0, order * np.log(len(residuals))], len(drifts))
    # The Cholesky factor holds both the determinant and the generalised residual.
    weighted = np.tensordot(1 / spectra, grams, 1)
    weighted += 1e-13 * weighted * np.eye(both.shape[1])
    pivots = np.diagonal(np.linalg.cholesky(weighted), axis1=1, axis2=2) ** 2
    freedom = len(residuals) - basis.shape[1]
    costs += np.log(spectra) @ counts + np.log(pivots[:, :-1]).sum(1) + freedom * np.log(pivots[:, -1])
    belief = special.softmax(-costs / 2)
    spectra *= pivots[:, -1:] / max(freedom - spent, 1)
    return _covering(np.sqrt(spectra @ exposure), belief), np.exp(belief @ np.log(spectra))[band]


def _drifts(angles: Float[np.ndarray, " bands"], length: int) -> Float[np.ndarray, "candidates bands"]:
    """First-order noise beside white noise, from none of the first to almost none of the second."""
    times = np.geomspace(0.5, max(length / 5, 1), _TIMES)[:, None, None]
    heights = np.geomspace(0.3, 300 * (1 + 4 * times[:, 0, 0] ** 2), _HEIGHTS).T[..., None]
    shapes = 1 + heights / (1 + (2 * times * np.sin(angles / 2)) ** 2)
    return np.concatenate([np.ones((_TIMES, len(angles))), shapes.reshape(-1, len(angles))])


def _autoregression(
    residuals: Float[np.ndarray, " rows"],
    angles: Float[np.ndarray, " rows"],
    centres: Float[np.ndarray, " bands"],
) -> tuple[int, Float[np.ndarray, " bands"]]:
    """The order that BIC chooses, and the shape of its spectrum, by the Yule-Walker equations."""
    rows, power = len(residuals), residuals**2 / (residuals @ residuals)
    lags = np.arange(min(_MOST_ORDER, max(rows // 10, 1)) + 1)
    covariance = np.array([power @ np.cos(lag * angles) for lag in lags]) + 1e-9 * (lags == 0)
    fits = [linalg.solve_toeplitz(covariance[:order], covariance[1 : order + 1]) for order in lags[1:]]
    errors = [covariance[0] - fit @ covariance[1 : len(fit) + 1] for fit in fits]
    fit = fits[np.argmin(rows * np.log(np.maximum(errors, 1e-12)) + lags[1:] * np.log(rows))]
    return len(fit), np.abs(1 - np.exp(1j * np.outer(centres, lags[1 : len(fit) + 1])) @ fit) ** -2


def _covering(
    deviations: Float[np.ndarray, "candidates parameters"], belief: Float[np.ndarray, " candidates"]
) -> Float[np.ndarray, " parameters"]:
    """The deviation of the Gaussian that has the same 95% interval as this mixture of them. By bisection."""
    logs = np.log(np.maximum(deviations, 1e-150))
    low, high = logs.min(0), logs.max(0)
    for _ in range(24):
        middle = (low + high) / 2
        is_short = belief @ special.ndtr(-_Z * np.exp(middle - logs)) > special.ndtr(-_Z)
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.exp(high) * deviations.any(0)
