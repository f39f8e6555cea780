"""Numbers as people write them: decimal points or commas, grouped thousands, and marks for no value."""

import re

import numpy as np
from jaxtyping import Shaped

from srjax.data.options import spell

Column = Shaped[np.ndarray, " rows"]  # of text

# A spreadsheet's errors in any language, and what it shows in a column that is too narrow.
ERROR_VALUE = r"#{3,}|#[^\s#a-z,;]{3,12}[!?]|#[^\W\d]/[^\W\d]|#NV"
_MISSING = re.compile(rf"(?i:-{{0,2}}|\?|n/?a|#n/a|-?nan(?:\(ind\))?|nat|null|none|<na>)|{ERROR_VALUE}")
_TO_ASCII = str.maketrans("−–．＋－０１２３４５６７８９", "--.+-0123456789")
_SPACERS = "'’\u00a0\u2009\u202f"  # not the plain space, which may be parting two numbers


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+)"
    # "1." and ".5" are numbers, but a comma at either end is a separator.
    digits = rf"(?:{whole}(?:\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(?:,\d+)?"
    return re.compile(rf"[+-]?(?:{digits}(?:[ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("dD", "ee", "," + _SPACERS), ",": str.maketrans("dD,", "ee.", "." + _SPACERS)}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is no number."""
    cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_evidence(cells: Column) -> tuple[str | None, str | None]:
    """The decimal mark that a column proves, or else a cell such as 1,234 that reads both ways."""
    doubtful = None
    for cell in cells[(np.strings.find(cells, ".") >= 0) | (np.strings.find(cells, ",") >= 0)]:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ",", None
        doubtful = doubtful or (cell if point != comma else None)
    return None, doubtful


def settle_decimal(cells: Column, cell: str, name: str, proven: set[str], separator: str | None) -> str:
    """The decimal mark of a column whose cells all read both ways, from the marks that the others prove."""
    mark = "," if "," in cell else "."
    if proven == {mark} or (separator == "," and proven == {"."}):
        return proven.copy().pop()
    if mark == "." and separator != ";" and not proven and not _looks_grouped(cells):
        return "."
    raise ValueError(
        f"{cell!r} in column {name!r} is {parse_number(cell, '.'):g} with a decimal point and "
        f"{parse_number(cell, ','):g} with a decimal comma. Give {spell('decimal', '.')} or "
        f"{spell('decimal', ',')}."
    )


def _looks_grouped(cells: Column) -> bool:
    """As 990 and 1.000 do. A program that writes 1.000 for one would write 990.000 too."""
    sizes = {mark: np.abs([parse_number(cell, mark) or np.nan for cell in cells]) for mark in ".,"}
    is_bare = sizes["."] == sizes[","]
    if not is_bare.any() or sizes["."][is_bare].max() >= 1000:
        return False
    ratios = {mark: np.nanmax(each) / np.nanmin(each) for mark, each in sizes.items()}
    return bool(ratios[","] < ratios["."] or np.strings.endswith(cells[sizes[","] > sizes["."]], "0").any())


def parse_column(cells: Column, decimal: str) -> np.ndarray | int:
    """The values of a column, with NaN for missing ones; or the index of the first cell that is no number."""
    # NumPy's conversion is much quicker, but would take 1_2 for 12, and a thousands point for a decimal one.
    if all((np.strings.find(cells, trap) < 0).all() for trap in ("_" if decimal == "." else "_.")):
        plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
        try:
            return np.where(plain == "", "nan", plain).astype(np.float64)
        except ValueError:
            pass
    values = [np.nan if is_missing(cell) else parse_number(cell, decimal) for cell in cells]
    return values.index(None) if None in values else np.array(values)
