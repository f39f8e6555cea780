"""What an ODE's inputs do between two samples: a "zero" hold keeps them, and a "linear" one interpolates."""

from typing import Any

import numpy as np

from srjax.model.inputs import Numeric

# The last input is the time, which moves on whatever the others do.
ZERO_BESIDE_TIME = "zero, time"


def beside_time(hold: str) -> str:
    return ZERO_BESIDE_TIME if hold == "zero" else hold


def without_time(hold: str) -> str:
    return "zero" if hold == ZERO_BESIDE_TIME else hold


def input_changes(u: Numeric, hold: str) -> Any:
    """How far the input (..., samples, m) moves during each interval between samples."""
    moves = np.full(u.shape[-1], hold == "linear")
    moves[-1:] |= hold == ZERO_BESIDE_TIME
    return (u[..., 1:, :] - u[..., :-1, :]) * moves
