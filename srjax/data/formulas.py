"""Keeping text as text in a CSV file. A spreadsheet runs a cell that begins with =, +, - or @."""

import re

import pandas as pd

# Where the separator is another one, a spreadsheet also starts a cell after a semicolon, tab or line break.
_CELL_START = r"((?:^|[;\t\r\n])[\s\"]*)"
_FORMULA = r"(?='*[=+\-@＝＋－＠])"  # with apostrophes of its own, so that every text comes back as it was
_TO_GUARD, _GUARDED = re.compile(_CELL_START + _FORMULA), re.compile(f"{_CELL_START}'{_FORMULA}")


def guarded(text: str) -> str:
    """The text with an apostrophe wherever a formula could begin."""
    return _TO_GUARD.sub(r"\1'", text)


def unguarded(text: str) -> str:
    return _GUARDED.sub(r"\1", text) if "'" in text else text


def csv_text(frame: pd.DataFrame, missing: str = "") -> str:
    """Every CSV file with a user's names in it is written through this."""
    texts = {name: column.map(_guarded_cell) for name, column in frame.items() if column.dtype.kind == "O"}
    header = [guarded(name) for name in frame]
    return str(frame.assign(**texts).to_csv(index=False, header=header, na_rep=missing, lineterminator="\n"))


def _guarded_cell(cell: object) -> object:
    return guarded(cell) if isinstance(cell, str) else cell
