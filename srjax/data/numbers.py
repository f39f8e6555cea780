"""Numbers as people write them: decimal points or commas, grouped thousands, and marks for no value."""

import re
from collections.abc import Iterable

import numpy as np

from srjax.data.options import spell

MISSING = frozenset(
    {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "nat", "null", "none", "<na>", "-nan(ind)"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_TO_ASCII = str.maketrans("−–．＋－０１２３４５６７８９", "--.+-0123456789")
_SPACERS = "'’\u00a0\u2009\u202f"  # not the plain space, which may be parting two numbers


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+)"
    # "1." and ".5" are numbers, but a comma at either end is a separator.
    digits = rf"(?:{whole}(?:\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(?:,\d+)?"
    return re.compile(rf"[+-]?(?:{digits}(?:[ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _SPACERS),
    ",": str.maketrans("dD,", "ee.", "." + _SPACERS),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is no number."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that a column proves, or else a cell such as 1,234 that reads both ways."""
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell or not cell.isascii():
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ",", None
            if point != comma:
                doubtful = doubtful or cell
    return None, doubtful


def settle_decimal(cell: str, name: str, proven: set[str], separator: str | None) -> str:
    """The decimal mark of a column whose cells all read both ways, from the marks that the others prove."""
    mark = "," if "," in cell else "."
    if proven == {mark}:
        return mark
    if separator == "," and proven == {"."}:
        return "."
    if mark == "." and separator != ";" and not proven:
        return "."
    raise ValueError(
        f"{cell!r} in column {name!r} is {parse_number(cell, '.'):g} with a decimal point and "
        f"{parse_number(cell, ','):g} with a decimal comma. Give {spell('decimal', '.')} or "
        f"{spell('decimal', ',')}."
    )


def parse_column(cells: np.ndarray, decimal: str) -> np.ndarray | int:
    """The values of a column, with NaN for missing ones; or the index of the first cell that is no number."""
    # NumPy's conversion is much quicker, but would take 1_2 for 12, and a thousands point for a decimal one.
    if all((np.strings.find(cells, trap) < 0).all() for trap in ("_" if decimal == "." else "_.")):
        plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
        try:
            return np.where(plain == "", "nan", plain).astype(np.float64)
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if (value := parse_number(cell, decimal)) is not None:
            values[index] = value
        elif not is_missing(cell):
            return index
    return values
