"""Text tables: CSV, TSV, columns between blanks, and the format of Derner et al."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd

from srjax.data.dates import CLOCK, NUMERIC_DATE
from srjax.data.decoding import decode, numbered_lines
from srjax.data.layout import SAMPLE_ROWS, Row, is_value
from srjax.data.numbers import is_number
from srjax.data.options import WHITESPACE, Options, check_size, spell
from srjax.data.table import build_frame

# A comma comes last, because it may be a decimal mark in a table split by any of the others.
_SEPARATORS = ("\t", ";", "|", WHITESPACE, ",")
_COMMENT = re.compile(r"\s*(?:#+(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%+|//|```)")
_NEEDS_PATTERN = re.compile(r'["\[(:]')
# Between blanks, a cell may be quoted, a date with its time, or a name with its unit in brackets.
_SPACED_CELL = re.compile(
    rf'"([^"]*)"|({NUMERIC_DATE} {CLOCK}(?!\S)|[^\W\d]\S* (?:\[[^\]]{{0,40}}\]|\([^)]{{0,40}}\))|\S+)'
)


def read_text(data: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    text = decode(data, options.encoding, notes)
    if not text or text.isspace():
        raise ValueError("It is empty.")
    if re.search(r"^# name: \w+\r?\n# type: ", text[:4096], re.MULTILINE):
        raise ValueError("It is in Octave's own text format. Save it again with `save -v7`.")

    def lines() -> Iterator[tuple[int, str]]:
        return (item for item in numbered_lines(text, options.skip_rows) if item[1].strip(" \u00a0\f"))

    sample = list(islice((item for item in lines() if not _COMMENT.match(item[1])), SAMPLE_ROWS))
    if counts := _transition_counts(sample):
        return _read_transitions(_split(lines(), WHITESPACE), *counts, notes)
    body = lines()
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?', sample[0][1], re.IGNORECASE)):
        separator, body = options.separator or declared[1], (item for item in body if item != sample[0])
    else:
        separator = options.separator or _find_separator(sample, options.decimal)
    # Between semicolons, 1.234 may be grouped thousands, which only the full reading notices.
    plain = separator != ";" and options.decimal != ","
    read_plain = partial(_read_plain, text, separator) if plain else None
    return build_frame(_split(body, separator), options, separator, notes, read_plain)


def _read_plain(text: str, separator: str, first_line: int) -> np.ndarray | None:
    lines = (line for _, line in numbered_lines(text, first_line - 1))
    try:
        return np.loadtxt(
            lines, delimiter=None if separator == WHITESPACE else separator, comments=None, ndmin=2
        )
    except ValueError:
        return None


def _split(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    lines = iter(lines)
    for number, line in lines:
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if separator == WHITESPACE:
            if _NEEDS_PATTERN.search(line):
                cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
            elif not (cells := line.split()):
                continue
        elif '"' in line:
            cells = _split_quoted(number, line, iter(()) if comment else lines, separator)
        else:
            cells = line.split(separator)
        yield Row(number, [cell.strip() for cell in cells], bool(comment))


def _split_quoted(number: int, line: str, rest: Iterator[tuple[int, str]], separator: str) -> list[str]:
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


def _find_separator(sample: list[tuple[int, str]], decimal: str | None) -> str:
    """The first separator that sets numbers apart in most lines, preferring one that a header shares."""
    digits = [item for item in sample if re.search(r"\d", item[1])]
    late = digits[-max(3, min(25, len(digits) // 2)) :]
    fitting = []
    for separator in _SEPARATORS:
        rows = [_split_alone(item, separator) for item in late]
        split = [cells for cells in rows if _sets_numbers_apart(cells, separator)]
        if 2 * len(split) >= max(1, len(rows)):
            fitting.append((separator, max(map(len, split))))
    if len(fitting) > 1:
        for separator, width in fitting:
            for item in sample[:50]:
                if len(cells := _split_alone(item, separator)) == width and not any(map(is_value, cells)):
                    return separator
    if not fitting:
        return "\t"  # one column
    if fitting[0] == (",", 2) and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for _, line in late):
        if decimal == ",":
            return "\t"
        headed = any("," in line and not re.match(r"\s*-?\d+,", line) for _, line in sample)
        if decimal is None and not headed and not sample[0][1].lstrip(" -")[:1].isdigit():
            raise ValueError(
                f"Line {late[0][0]}, {late[0][1].strip()!r}, may be one number or two. Give "
                f"{spell('decimal', ',')} for one, or {spell('separator', ',')} for two."
            )
    return fitting[0][0]


def _split_alone(item: tuple[int, str], separator: str) -> list[str]:
    cells = next((row.cells for row in _split([item], separator)), [])
    check_size(0, len(cells))
    return cells


def _sets_numbers_apart(cells: list[str], separator: str) -> bool:
    if len(cells) < 2 or not any(map(is_number, cells)):
        return False
    # Blanks also occur beside commas and inside text, and then leave cells such as "1.5," or "2,ok".
    return separator != WHITESPACE or not any("," in cell and not is_value(cell) for cell in cells)


def _transition_counts(sample: list[tuple[int, str]]) -> tuple[int, int] | None:
    """The numbers of inputs and of rows, which open a file in the format of Derner et al."""
    if len(sample) < 3 or not all(re.fullmatch(r"\s*[0-9]{1,9}\s*", line) for _, line in sample[:2]):
        return None
    cells = sample[2][1].split()
    return (int(sample[0][1]), int(sample[1][1])) if len(cells) > 1 and all(map(is_number, cells)) else None


def _read_transitions(rows: Iterator[Row], inputs: int, count: int, notes: list[str]) -> pd.DataFrame:
    body = islice((row for row in rows if not row.comment), 2, None)
    frame = build_frame(body, Options(header=False), WHITESPACE, notes)
    if frame.shape != (count, inputs + 1):
        raise ValueError(
            f"Its first lines announce {count} rows of {inputs} inputs and a target, but it has "
            f"{len(frame)} rows of {frame.shape[1]} values. If it is not cut short, give "
            f"{spell('skip_rows', 2)}."
        )
    frame = frame.rename(columns={frame.columns[-1]: "y"})
    frame.attrs["target"] = "y"
    return frame
