"""Which separator makes a table of a file's lines, and whether its commas belong to numbers."""

import re
from typing import NamedTuple

from srjax.data.cells import COMMAS_AND_MORE, Line, UnclosedQuoteError, split
from srjax.data.layout import HEADER_LINES, LATE_ROWS, filled_width, is_value, is_word, typical_rows
from srjax.data.numbers import is_number, parse_number
from srjax.data.options import WHITESPACE, Options, spell

_LAST_ROWS = 25  # of a sample, most of which must show a value
# No program prints a whole number as -0 or 05, and 1,5e-3 is one number.
_SURELY_ONE_NUMBER = re.compile(r"-0,\d+|[+-]?\d+,(?:0\d+|\d+[eE][+-]?\d+)")


class _Reading(NamedTuple):
    """The lines under one separator. The greater is the likelier."""

    is_headed: bool = False  # by a row with one name for each of several columns
    is_clean: bool = False  # of other separators
    values: int = 0  # in a row
    separator: str = "\t"
    rows: dict[int, list[str]] = {}  # of samples, by their line


def find_separator(sample: list[Line], options: Options) -> str:
    """Raises if a comma may be a separator as well as part of a number."""
    if options.separator not in (None, ","):
        return str(options.separator)

    parted, further = _reading(sample, ","), _reading(sample, COMMAS_AND_MORE)
    if further.values > parted.values and further.is_headed >= parted.is_headed:
        parted = further
    if options.separator:
        return parted.separator
    readings = (_reading(sample, each) for each in ("\t", ";", "|", WHITESPACE))
    whole = max(readings, key=lambda each: (each.is_headed, max(map(len, each.rows.values()), default=0) > 1))
    unquoted = [line for line, text in sample if '"' not in text]
    rows = {line: whole.rows[line] for line in unquoted if line in whole.rows}
    columns = [each for each in zip(*rows.values(), strict=False) if not any(map(is_word, each))]
    commas = [each for each in columns if any("," in cell and is_number(cell) for cell in each)]
    if not commas or whole.is_headed != parted.is_headed:
        return max(whole, parted, key=lambda each: each[:3]).separator
    line, cell = next((line, cell) for line, cell in zip(rows, commas[0], strict=True) if "," in cell)
    if options.decimal:
        return (parted if parse_number(cell, options.decimal) is None else whole).separator
    # Semicolons between numbers are what a decimal comma calls for. After a timestamp they prove nothing.
    is_european = whole.separator == ";" and sum(is_number(each[0]) for each in columns) > 1
    if (
        whole.is_headed
        or parted.values <= whole.values
        or len(commas) > 1  # As separators, the commas of 1,5 2,5 would take turns with another one.
        or is_european
        or len({cell.count(",") for cell in commas[0][:-1]}) > 1
        or any(map(_SURELY_ONE_NUMBER.fullmatch, commas[0]))
    ):
        return whole.separator
    if len(rows[line]) == 1 and is_number(sample[0][1].strip()):  # A header would have named one column.
        return parted.separator
    raise one_number_or_two(line, cell)


def one_number_or_two(line: int, cell: str) -> ValueError:
    mark = "," if parse_number(cell, ",") is not None else "."
    return ValueError(
        f"Line {line} is ambiguous: {cell!r} may be one number, as with a decimal comma, or several. Give "
        f"{spell('decimal', mark)} for one, or {spell('separator', ',')} for several."
    )


def _reading(sample: list[Line], separator: str) -> _Reading:
    late = [line for line in sample[HEADER_LINES:] if re.search(r"\d", line[1])][-LATE_ROWS:]
    try:
        rows = list(split(sample[:HEADER_LINES] + late, separator).rows())
    except UnclosedQuoteError:  # Quotes may not pair up under the wrong one.
        return _Reading(separator=separator)
    last = [row for row in rows if not row.comment and re.search(r"\d", "".join(row.cells))][-_LAST_ROWS:]
    if (
        not (typical := typical_rows(rows))
        or 2 * sum(any(map(is_value, row.cells)) for row in last) <= len(last) - 2
    ):
        return _Reading(separator=separator)
    cells = max((row.cells for row in typical), key=lambda each: sum(map(is_value, each)))
    words = "".join(filter(is_word, cells))
    is_clean = not (words if separator == COMMAS_AND_MORE else set(words) & set(",;|\t") - {separator})
    if not is_clean and separator in (WHITESPACE, COMMAS_AND_MORE):  # Blanks also occur within text.
        return _Reading(separator=separator)
    names = [row.cells for row in rows if row.line < typical[0].line and not any(map(is_value, row.cells))]
    is_headed = any(max(filled_width(cells), 2) <= filled_width(each) <= len(cells) for each in names)
    alike = {
        row.line: row.cells for row in rows if row.line >= typical[0].line and any(map(is_value, row.cells))
    }
    return _Reading(is_headed, is_clean, sum(map(is_value, cells)), separator, alike)
