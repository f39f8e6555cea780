"""Rigol oscilloscopes. Most save no times, but a start and an increment.

    X,CH1,CH2,Start,Increment,                DS1000Z, DS2000, DS4000
    Sequence,Volt,Volt,-5.0e-02,1.0e-02

    CH1V,CH2V,t0 =-2.0e-03, tInc = 4.0e-07,   the memory of the DHO and MSO series

The older models have times, under ``X`` and ``Second``, which the general reader understands.
"""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from srjax.data.cells import Row
from srjax.data.instruments.scope import with_times
from srjax.data.numbers import is_number
from srjax.data.table import Sheet

READS = "cells"
_SETTING = re.compile(r"(t0|tInc)\s*=\s*(.*)")


def recognises(sheet: Sheet) -> bool:
    return _heading(sheet) is not None


def read(sheet: Sheet) -> pd.DataFrame:
    heading = _heading(sheet)
    assert heading is not None
    names, second = heading[0].cells, heading[1]
    if (settings := _settings(names)).keys() == {"t0", "tInc"}:
        frame = sheet.table_below(heading[0], [name for name in names if not _SETTING.fullmatch(name)], [])
        return with_times(frame, np.arange(len(frame)), settings["t0"], settings["tInc"])
    units, end = second.cells + [""] * len(names), names.index("Start")
    frame = sheet.table_below(second, names[:end], units[:end])
    counts = np.arange(len(frame))
    if names[0] == "X":
        counts = pd.to_numeric(frame.pop("X"), errors="coerce").to_numpy()
        frame.attrs["units"].pop("X", None)
    return with_times(frame, counts, units[end], units[end + 1])


def _heading(sheet: Sheet) -> tuple[Row, Row] | None:
    """The row of names, and the one below it."""
    for names, second in pairwise(sheet.head):
        is_sequence = ("Start", "Increment") in pairwise(names.cells[1:]) and second.cells[0][:1].isalpha()
        if (is_sequence and _are_samples(sheet, second)) or _settings(names.cells).keys() == {"t0", "tInc"}:
            return names, second
    return None


def _are_samples(sheet: Sheet, above: Row) -> bool:
    """A user's own table may have these names too, but then all of its rows begin with a word."""
    return is_number(sheet.after(above).cells[0])


def _settings(names: list[str]) -> dict[str, str]:
    return {match[1]: match[2] for match in map(_SETTING.fullmatch, names) if match}
