"""Keysight and Agilent oscilloscopes.

x-axis,1,2          InfiniiVision. A channel's name is its number, unless it has a label.
second,Volt,Volt

XInc:,1e-09         Infiniium: settings, each with a colon, down to the line ``Data:``
X Units:,second
"""

import re

import numpy as np
import pandas as pd

from srjax.data.instruments.scope import timed, with_times
from srjax.data.layout import filled_width, is_value
from srjax.data.table import Sheet

READS = "cells"


def recognises(sheet: Sheet) -> bool:
    settings = _settings(sheet)
    return sheet.tagged("x-axis") is not None or ("XInc" in settings and sheet.tagged("Data:") is not None)


def read(sheet: Sheet) -> pd.DataFrame:
    if names := sheet.tagged("x-axis"):
        second = sheet.after(names)
        if second is names or is_value(second.cells[0]):
            return timed(sheet.table_below(names, names.cells, []))
        return timed(sheet.table_below(second, names.cells, second.cells))
    settings, last = _settings(sheet), sheet.tagged("Data:")
    assert last is not None
    count, top = len(settings["XInc"]), sheet.head[0].cells
    channels = top[1 : count + 1] if not top[0] else [f"CH{k + 1}" for k in range(count)]
    if filled_width(sheet.head[-1].cells) > count:
        units = settings.get("XUnits", ["s"])[:1] + settings.get("YUnits", [])
        return timed(sheet.table_below(last, ["time", *channels], units))
    frame = sheet.table_below(last, channels, settings.get("YUnits", []))  # saved as "Y values"
    return with_times(frame, np.arange(len(frame)), settings.get("XOrg", ["0"])[0], settings["XInc"][0])


def _settings(sheet: Sheet) -> dict[str, list[str]]:
    settings = {}
    for first, *others in (row.cells for row in sheet.head):
        # In the wrong split, the other cells are still part of the first.
        if (tag := re.fullmatch(r"([A-Za-z ]+):\s*([^,;\t]*)", first)) and (
            values := [*filter(None, [tag[2], *others])]
        ):
            settings[tag[1].replace(" ", "")] = values
    return settings
