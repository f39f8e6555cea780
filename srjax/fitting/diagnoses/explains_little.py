"""A model that leaves most of its target's variance unexplained."""

import numpy as np
from jaxtyping import Float

from srjax.fitting.table import mean_and_spread
from srjax.model.diagnosis import Diagnosis

_LITTLE = 0.4  # of the variance. The right law explains 0.8 under noise of half its spread.
_ROUNDING = 1e-12  # of the mean: a spread below it is that of a constant


def explains_little(
    name: str,
    y: Float[np.ndarray, " rows"],
    residuals: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> list[Diagnosis]:
    """A constant bias does not count, as a loss may ask for one."""
    mean, spread = mean_and_spread(y, weights)
    if spread <= _ROUNDING * abs(mean):
        return []
    if (share := 1 - (mean_and_spread(residuals, weights)[1] / spread) ** 2) >= _LITTLE:
        return []
    return [
        Diagnosis(
            "explains-little",
            f"The model explains only {max(share, 0):.0%} of the variance of {name!r}.",
            "Unless the rest is noise, look for a missing input or for rows that are out of step, or try "
            "more n_runs, or loss='robust' if many rows are faulty.",
        )
    ]
