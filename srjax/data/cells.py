"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from srjax.data.dates import CLOCK, NUMERIC_DATE
from srjax.data.layout import Row
from srjax.data.numbers import is_number
from srjax.data.options import WHITESPACE, check_size

Line = tuple[int, str]  # with its number

# The separator of lines in which a logger has put its own field beside a device's values between commas.
COMMAS_AND_MORE = ",+"
COMMENT = re.compile(r"\s*(?:#+(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%+|//|```)")
_NEEDS_PATTERN = re.compile(r'["\[(:]')
_BRACKETS = r"(?:\[[^\]]{0,40}\]|\([^)]{0,40}\))"
# Between blanks, a cell may be quoted, a date with its time, or a name with its unit in brackets.
_SPACED_CELL = re.compile(rf'"([^"]*)"|({NUMERIC_DATE} {CLOCK}(?!\S)|[^\W\d]\S* {_BRACKETS}|\S+)')
_STAMP = rf"(?:{NUMERIC_DATE}[ T])?{CLOCK}(?: ?[AaPp][Mm]|Z|[+-]\d\d:?\d\d)?"
_LEADING_STAMP = re.compile(rf"\s*({_STAMP})[\s;|]+(?=[^\s,])")
_FIELD = re.compile(rf"{_STAMP}(?![^\s;|])|[^\s;|]+(?: {_BRACKETS})?")


def split_lines(
    lines: Iterable[Line], separator: str, exceptions: dict[int, str] | None = None
) -> Iterator[Row]:
    """`exceptions` gives the separator of single lines, by their number."""
    lines, usual = iter(lines), separator
    for number, line in lines:
        separator = exceptions.get(number, usual) if exceptions else usual
        if comment := COMMENT.match(line):
            line = line[comment.end() :]
        if separator == WHITESPACE:
            if _NEEDS_PATTERN.search(line):
                cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
            elif not (cells := line.split()):
                continue
        elif '"' in line:
            cells = _split_quoted(number, line, iter(()) if comment else lines, separator[0])
        elif separator == COMMAS_AND_MORE:
            cells = _split_at_commas_and_more(line)
        else:
            cells = line.split(separator)
        yield Row(number, [cell.strip() for cell in cells], bool(comment))


def split_line(line: Line, separator: str) -> list[str]:
    cells = next((row.cells for row in split_lines([line], separator)), [])
    check_size(0, len(cells))
    return cells


def _split_at_commas_and_more(line: str) -> list[str]:
    stamp = _LEADING_STAMP.match(line)  # first, since its seconds may have a decimal comma
    pieces = line[stamp.end() if stamp else 0 :].split(",")
    return ([stamp[1]] if stamp else []) + [
        cell for piece in pieces for cell in _FIELD.findall(piece) or [""]
    ]


def _split_quoted(number: int, line: str, rest: Iterator[Line], separator: str) -> list[str]:
    """Split one record. A quoted cell may go on in later lines, but must not swallow rows of data."""

    def continuation() -> Iterator[str]:
        for _, later in rest:
            *inside, _last = later.partition('"')[0].split(separator)
            if any(is_number(cell.strip()) for cell in inside) or is_number(later.strip()):
                raise csv.Error
            yield "\n" + later

    try:
        return next(csv.reader(chain([line], continuation()), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise ValueError(f"Line {number} opens a quote that it does not close. Close or remove it.") from None
