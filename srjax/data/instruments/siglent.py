"""Siglent oscilloscopes, and the LeCroy WaveAce and Atten models that share their firmware.

Vertical Units,CH1:V CH2:A     settings, above the table or to its left
Source,CH1,CH2
Second,Volt,Volt               newer models have ``Value`` here
"""

import re
from itertools import pairwise

import pandas as pd

from srjax.data.cells import Row
from srjax.data.instruments.scope import timed
from srjax.data.table import Sheet

READS = "cells"


def recognises(sheet: Sheet) -> bool:
    return _heading(sheet) is not None


def read(sheet: Sheet) -> pd.DataFrame:
    heading = _heading(sheet)
    assert heading is not None
    names, units, left = heading
    channels, setting = names.cells[left:], sheet.tagged("Vertical Units")
    stated = dict(re.findall(r"(\w+):(\S+)", " ".join(setting.cells))) if setting else {}
    pairs = zip(channels, units.cells[left:], strict=False)
    known = [stated.get(name, "") if unit == "Value" else unit for name, unit in pairs]
    return timed(sheet.table_of(sheet.below(units.line).columns(slice(left, None)), channels, known))


def _heading(sheet: Sheet) -> tuple[Row, Row, int] | None:
    """The rows of names and of units, and the column in which the table begins."""
    for names, units in pairwise(sheet.head):
        for column, cells in enumerate(zip(names.cells[:-1], units.cells, strict=False)):
            if cells == ("Source", "Second"):
                return names, units, column
    return None
