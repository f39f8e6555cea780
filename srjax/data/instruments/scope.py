"""What the files of all oscilloscopes share."""

import numpy as np
import pandas as pd

from srjax.data.numbers import parse_number
from srjax.timing.units import time_unit


def timed(frame: pd.DataFrame) -> pd.DataFrame:
    """Mark the first column as time, unless its unit says otherwise, as that of a spectrum does."""
    axis = frame.columns[0]
    if time_unit(frame.attrs["units"].get(axis, "s")):
        frame.attrs["time"] = axis
    return frame


def with_times(frame: pd.DataFrame, counts: np.ndarray, start: str, increment: str) -> pd.DataFrame:
    """Put first the times that the header gives by their start and their increment."""
    frame.insert(0, "time", _setting(start) + _setting(increment) * counts)
    frame.attrs["units"]["time"] = "s"
    return timed(frame)


def _setting(cell: str) -> float:
    value = parse_number(cell, "," if "," in cell else ".")
    if value is None:
        raise ValueError(
            f"Its header has {cell!r} for the start or the increment of time. Correct that cell."
        )
    return value
