"""Checks of the whole numbers that users give, with their limits."""

import math
from typing import Any

import numpy as np

MOST_STEPS = 10_000_000


def require_count(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, but got {value!r}.")
    if value > most:
        raise ValueError(f"{what} is {value:,}, and the limit is {most:,}.")
    return int(value)


def require_steps(steps: Any) -> int:
    """The length of a run."""
    return require_count(steps, "steps", 0, MOST_STEPS)
