"""Excel workbooks."""

import datetime
from pathlib import Path

import pandas as pd

from srjax.data.cells import Cells, Row
from srjax.data.instruments import read_table
from srjax.data.layout import SAMPLE_ROWS, NoTableError
from srjax.data.options import Options, spell
from srjax.data.table import Sheet


def read_workbook(path: Path, engine: str, options: Options, notes: list[str]) -> pd.DataFrame:
    """Read the chosen sheet, or the only one that holds numbers."""
    # From an open file, since openpyxl would judge a path by its extension.
    with path.open("rb") as file, pd.ExcelFile(file, engine=engine) as book:
        sheets = [str(name) for name in book.sheet_names]
        if options.sheet is not None:
            return _read_sheet(book, _choose(sheets, options.sheet), options, notes)
        tables = {}
        for sheet in sheets:
            remarks: list[str] = []
            try:
                tables[sheet] = _read_sheet(book, sheet, options, remarks), remarks
            except NoTableError:
                continue
            except ValueError as error:
                hint = f" To read another sheet, give {spell('sheet', 'NAME')}." if len(sheets) > 1 else ""
                raise ValueError(f"In sheet {sheet!r}: {error}{hint}") from None
    if not tables:
        raise ValueError("None of its sheets has rows of numbers.")
    if len(tables) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, tables))} all hold numbers. Choose one, as in "
            f"{spell('sheet', next(iter(tables)))}."
        )
    [(frame, remarks)] = tables.values()
    notes.extend(remarks)
    return frame


def _choose(sheets: list[str], choice: str | int) -> str:
    if choice in sheets:
        return str(choice)
    if str(choice).isdecimal() and int(choice) < len(sheets):
        return sheets[int(choice)]
    raise ValueError(
        f"It has no sheet {choice!r}. Its sheets, counted from 0, are {', '.join(map(repr, sheets))}."
    )


def _read_sheet(book: pd.ExcelFile, sheet: str, options: Options, notes: list[str]) -> pd.DataFrame:
    content = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    texts = ([_as_text(value, options.decimal) for value in row] for row in content.itertuples(index=False))
    rows = [Row(k, each, each[0].startswith("#") and not any(each[1:])) for k, each in enumerate(texts, 1)]
    cells = Cells.of([row for row in rows if row.line > options.skip_rows])
    found = Sheet(lambda: cells[:SAMPLE_ROWS], lambda line: cells[cells.lines > line], None, options, notes)
    frame = read_table([found])
    return found.table() if frame is None else frame


def _as_text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        # With an exponent it cannot be taken for grouped thousands, and 17 digits keep it exact.
        return f"{value:.16e}".replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).strip()
