"""More starts for a calibration, since the user's own may be in the wrong valley or of the wrong size."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_DECADES = (0.3, 3.0)  # how far the second start may be from the first, and how far the last
_SIGN_FLIPS = 0.25


def scattered(
    start: Sequence[float] | Float[np.ndarray, " parameters"],
    lower: Sequence[float] | Float[np.ndarray, " parameters"],
    upper: Sequence[float] | Float[np.ndarray, " parameters"],
    count: int,
    random: np.random.Generator | int,
) -> Float[np.ndarray, "count parameters"]:
    """The user's start, and then others ever further from it, all within the bounds."""
    random = np.random.default_rng(random)
    first, low, high = (np.asarray(each, float) for each in (start, lower, upper))
    shape = (count - 1, len(first))

    def stratified() -> Float[np.ndarray, "others parameters"]:
        return (random.random(shape).argsort(0) + random.random(shape)) / max(count - 1, 1)

    factors = 10 ** (np.geomspace(*_DECADES, count - 1)[:, None] * (2 * stratified() - 1))
    flips = stratified() < np.where(first == 0, 0.5, _SIGN_FLIPS)
    values = np.where(first == 0, 1.0, first) * factors
    values = np.where(flips & (low < -values) & (-values < high), -values, values)
    is_boxed, share = np.isfinite(low) & np.isfinite(high), stratified()
    with np.errstate(all="ignore"):
        # Bounds of one sign often span decades.
        boxed = np.where(low * high > 0, low * (high / low) ** share, low * (1 - share) + high * share)
        bound, inward = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1, -1)
        beside = bound + inward * factors * np.where(first == bound, np.abs(values), np.abs(first - bound))
    is_outside = (values <= low) | (values >= high)
    values = np.where(is_outside, beside, values)
    values = np.where(is_boxed & (is_outside | (stratified() < 0.5)), boxed, values)
    # A start of 0 tells no size, and mostly marks a small correction, which a blind guess would ruin.
    values[::2] = np.where(first == 0, 0.0, values[::2])
    return np.clip(np.vstack([first, values]), low, high)
