"""Campbell Scientific data loggers.

TOA5 has four lines of header: the station, the names, the units, and how each value was processed. The older
TOACI1 has the first two. A file to which later collections were appended repeats its header.
"""

import numpy as np
import pandas as pd

from srjax.data.options import spell
from srjax.data.table import Sheet

READS = "cells"
_HEADER_LINES = {"TOA5": 4, "TOACI1": 2}


def recognises(sheet: Sheet) -> bool:
    top = sheet.head[0].cells
    return top[0] in _HEADER_LINES and len(top) > 1 and len(sheet.head) > 1


def read(sheet: Sheet) -> pd.DataFrame:
    cells, length = sheet.below(0), _HEADER_LINES[sheet.head[0].cells[0]]
    _, names, *others = (row.cells for row in cells[:length].rows())
    starts = np.flatnonzero(cells.text[:, 0] == cells.text[0, 0])
    for start in starts[starts < len(cells.text) - 1].tolist():
        line = cells.lines[start]
        if (cells.text[start + 1] != cells.text[1]).any():
            raise ValueError(
                f"Line {line} begins a table with other fields. Save each table in its own file, or read the "
                f"later one with {spell('skip_rows', int(line) - 1)}."
            )
    records = cells[~np.isin(np.arange(len(cells.text)), starts[:, None] + np.arange(length))]
    return sheet.table_of(records, names, others[0] if others else [])
