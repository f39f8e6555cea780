"""The text export of Vernier's Logger Pro.

After ``Vernier Format 2`` and a title come the data set's name, the columns' names, their short names if any,
and their units. Each further data set repeats all that. Vernier's CSV files are ordinary tables.
"""

from itertools import takewhile

import pandas as pd

from srjax.data.layout import filled_width
from srjax.data.numbers import is_number
from srjax.data.options import spell
from srjax.data.table import Sheet

READS = "cells"
_SIGNATURE = "Vernier Format 2"


def recognises(sheet: Sheet) -> bool:
    return sheet.tagged(_SIGNATURE) is not None and any(
        filled_width(row.cells) > 1 and all(map(is_number, row.cells[:2])) for row in sheet.head
    )


def read(sheet: Sheet) -> pd.DataFrame:
    top = sheet.tagged(_SIGNATURE)
    assert top is not None
    cells = sheet.below(top.line)
    header = list(takewhile(lambda row: not is_number(row.cells[0]), cells.rows()))
    names, *below = [row.cells for row in header[2:] if any(row.cells)] or [[]]
    for end in cells.lines[cells.text[:, 0] == _SIGNATURE][:1].tolist():
        sheet.notes.append(
            f"Only the first data set was read. For the next, give {spell('skip_rows', end - 1)}."
        )
        cells = cells[cells.lines < end]
    return sheet.table_of(cells[len(header) :], names, below[-1] if below else [])
