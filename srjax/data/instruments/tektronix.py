"""Tektronix oscilloscopes.

Vertical Units,V,A                          MSO, MDO and DPO: settings above the names
TIME,CH1,CH2

Record Length,2500,Points,-0.0012,0.04,     TDS and TBS, and older LeCroy models: for each channel,
Source,CH1,,-0.0011,0.08,                   settings in three columns beside the time and the value
"""

import pandas as pd

from srjax.data.cells import Row
from srjax.data.instruments.scope import timed
from srjax.data.numbers import is_number
from srjax.data.table import Sheet

READS = "cells"


def recognises(sheet: Sheet) -> bool:
    return bool(_blocks(sheet) or (sheet.tagged("Sample Interval") and sheet.tagged("TIME", "Time")))


def read(sheet: Sheet) -> pd.DataFrame:
    if blocks := _blocks(sheet):
        places = [blocks[0] + 3, *(left + 4 for left in blocks)]
        names = [_setting(sheet, "Source", left) or f"CH{k + 1}" for k, left in enumerate(blocks)]
        units = [_setting(sheet, "Vertical Units", left) for left in blocks]
        axis = _setting(sheet, "Horizontal Units", blocks[0]) or "s"
        return timed(sheet.table_of(sheet.below(0).columns(places), ["time", *names], [axis, *units]))
    header = next(row for row in reversed(sheet.head) if row.cells[0] in ("TIME", "Time"))
    vertical = sheet.tagged("Vertical Units")
    stated = (cell for cell in (vertical.cells if vertical else ()) if cell not in ("", "Vertical Units"))
    axis = _setting(sheet, "Horizontal Units", 0) or "s"
    units = [axis if name == header.cells[0] else name and next(stated, "") for name in header.cells]
    return timed(sheet.table_below(header, header.cells, units))


def _blocks(sheet: Sheet) -> list[int]:
    """The first column of each channel, where the settings stand beside the samples."""
    top = sheet.head[0]
    starts = (left for left, cell in enumerate(top.cells) if cell == "Record Length")
    # In a row of settings alone, as in Record Length,5,5,5,5, the third cell is a number too.
    return [
        left for left in starts if [is_number(_cell(top, left + k)) for k in (2, 3, 4)] == [False, True, True]
    ]


def _setting(sheet: Sheet, tag: str, left: int) -> str:
    return next((_cell(row, left + 1) for row in sheet.head if _cell(row, left) == tag), "")


def _cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""
