"""Rigol oscilloscopes. Most save no times, but a start and an increment.

    X,CH1,CH2,Start,Increment,                DS1000Z, DS2000, DS4000
    Sequence,Volt,Volt,-5.0e-02,1.0e-02

    CH1V,CH2V,t0 =-2.0e-03, tInc = 4.0e-07,   the memory of the DHO and MSO series

The older models have times, under ``X`` and ``Second``, which the general reader understands.
"""

import re

import numpy as np
import pandas as pd

from srjax.data.grid import Grid
from srjax.data.instruments.scope import with_times

_SETTING = re.compile(r"(t0|tInc)\s*=\s*(.*)")


def recognises(grid: Grid) -> bool:
    names = grid.head[0].cells
    return (len(grid.head) > 2 and _has_sequence(grid)) or _settings(names).keys() == {"t0", "tInc"}


def read(grid: Grid) -> pd.DataFrame:
    names = grid.head[0].cells
    if not _has_sequence(grid):
        frame = grid.table_below(grid.head[0], [name for name in names if not _SETTING.fullmatch(name)], [])
        return with_times(frame, np.arange(len(frame)), _settings(names)["t0"], _settings(names)["tInc"])
    units, end = grid.head[1].cells + [""] * len(names), names.index("Start")
    frame = grid.table_below(grid.head[1], names[:end], units[:end])
    counts = np.arange(len(frame))
    if names[0] == "X":
        counts = pd.to_numeric(frame.pop("X"), errors="coerce").to_numpy()
        frame.attrs["units"].pop("X", None)
    return with_times(frame, counts, units[end], units[end + 1])


def _has_sequence(grid: Grid) -> bool:
    names = [name for name in grid.head[0].cells if name]
    return names[-2:] == ["Start", "Increment"] and grid.head[1].cells[0][:1].isalpha()


def _settings(names: list[str]) -> dict[str, str]:
    return {match[1]: match[2] for match in map(_SETTING.fullmatch, names) if match}
