"""Text tables: CSV, TSV, columns between blanks, and the format of Derner et al."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from srjax.data.cells import COMMENT, LINE_BREAK, Line, UnclosedQuoteError, split
from srjax.data.instruments import arduino, read_table
from srjax.data.layout import SAMPLE_ROWS
from srjax.data.numbers import is_number
from srjax.data.options import MAX_LINE_LENGTH, WHITESPACE, Options, spell
from srjax.data.separators import find_separator
from srjax.data.table import Sheet
from srjax.timing.units import is_time_name

# A header's few letters cannot tell one code page from another, so the commonest stands for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_QUOTED_LINE = re.compile(r'"((?:[^"]|"")*[,;\t](?:[^"]|"")*)"[,;\t]*')


def read_text(data: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    text = _decode(data, options.encoding, notes)
    if not text or text.isspace():
        raise ValueError("It is empty.")
    if re.search(r"^# name: \w+\r?\n# type: ", text[:4096], re.MULTILINE):
        raise ValueError("It is in Octave's own text format. Save it again with `save -v7`.")
    top = list(_top(_records(text, options.skip_rows)))
    is_quoted = 2 * sum(_unquoted(line) != line for _, line in top[-9:]) > len(top[-9:])
    declared = re.fullmatch(r'"?sep=([^"])"?', top[0][1], re.IGNORECASE) if top else None
    if declared:
        options = replace(options, separator=options.separator or declared[1], skip_rows=top[0][0])

    def lines(after: int = 0) -> Iterator[Line]:
        records = _records(text, max(after, options.skip_rows))
        return ((number, _unquoted(line)) for number, line in records) if is_quoted else records

    top = list(_top(lines()))
    sample = [line for line in top if not COMMENT.match(line[1])]

    def sheet(separator: str) -> Sheet:
        cells = cache(lambda: split(top, separator)), lambda line: split(list(lines(line)), separator)
        plain = partial(_plain_numbers, text, separator) if len(sample) >= SAMPLE_ROWS // 10 else None
        return Sheet(*cells, separator[0], options, notes, text[-1] not in "\r\n", plain)

    if _announces_transitions([line.split() for _, line in sample[:3]]):
        return _read_transitions(sheet(WHITESPACE), sample)
    if (frame := read_table(map(sheet, options.separator or ",\t;"))) is not None:
        return frame
    if arduino.recognises(sample, options):
        return arduino.read(lines(), sample, sheet(","))
    separator = find_separator(sample, options)
    return sheet(separator).table(_first_name(top, separator))


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        matches = from_bytes(data, threshold=10, cp_isolation=_ENCODINGS)
        # The library ranks by how much a text is like prose, but letters are never valid UTF-8 by chance.
        encoding = max(
            matches, key=lambda each: each.encoding == "utf_8" and each.multi_byte_usage > 0
        ).encoding
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        raise ValueError(f"It is not {encoding} text ({error}). Give another encoding, or none.") from None
    start = text[:4096].rstrip("\0")
    if len(re.findall("[\x00-\x08\x0e-\x19]", start)) > 4 + len(start) // 20:
        raise ValueError(
            "It is cut short, or is neither a text table nor an Excel, MATLAB, HDF5, NumPy or Parquet file. "
            "If it is compressed, unpack it; otherwise export it as CSV."
        )
    # Degree, plus-minus, micro and no-break space have the same byte in the code pages from 1250 to 1258.
    if encoding in _ENCODINGS[-2:] and re.search("[^\0-\x7f°±µ\u00a0]", text):
        notes.append(
            "It is not UTF-8, and was read as Western European. Numbers are not affected. If names look "
            f"wrong, give the code page, as in {spell('encoding', 'cp1250')}."
        )
    # Loggers pad with NUL, DOS ends a file with Ctrl-Z, and joined files keep their byte-order marks.
    return text.replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")


def _records(text: str, skip: int) -> Iterator[Line]:
    """The lines that are not blank. A quoted cell may go on in later ones, but must not swallow samples."""
    lines = islice(enumerate((line.rstrip("\n") for line in _lines(text)), 1), skip, None)
    for number, line in lines:
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(
                f"Line {number} has {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}. "
                "Save one sample in each line."
            )
        while '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            if COMMENT.match(line):
                line = line.replace('"', "")
            elif is_number(re.split("[,;\t|]", later := next(lines, (0, "0"))[1])[0].strip()):
                raise UnclosedQuoteError(number)
            else:
                line += LINE_BREAK + later
        if line.strip(" \u00a0\f"):
            yield number, line


def _top(lines: Iterable[Line]) -> Iterator[Line]:
    """Enough to find the table in. Comments do not count, and a long line counts as up to ten."""
    count = 0
    for line in lines:
        yield line
        count += 0 if COMMENT.match(line[1]) else min(1 + len(line[1]) // 1000, 10)
        if count >= SAMPLE_ROWS:
            return


def _plain_numbers(text: str, separator: str, skip: int) -> np.ndarray | None:
    try:
        delimiter = None if separator == WHITESPACE else separator[0]
        return np.loadtxt(_lines(text), delimiter=delimiter, skiprows=skip, comments=None, ndmin=2)
    except ValueError:
        return None


def _lines(text: str) -> io.TextIOWrapper:
    """A StringIO would take four bytes for each character."""
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")


def _unquoted(line: str) -> str:
    """A spreadsheet that did not know the separator has saved each line as one cell."""
    inner = _QUOTED_LINE.fullmatch(line)
    return inner[1].replace('""', '"') if inner and not is_number(inner[1]) else line


def _first_name(head: list[Line], separator: str) -> str | None:
    """The % of ``%RH`` opens no comment, unless other lines have one. ROS and MATLAB mean it as a comment."""
    marked = [line for _, line in head if line.startswith("%")]
    name = re.match(rf"%([^\W\d][^{re.escape(separator)}]*)", marked[0]) if len(marked) == 1 else None
    if not name or is_time_name(name[1].strip()) or (separator == WHITESPACE and name[1].islower()):
        return None
    return name[1].strip()


def _announces_transitions(rows: list[list[str]]) -> bool:
    """The numbers of inputs and of rows open a file in the format of Derner et al."""
    counts = [row for row in rows[:2] if re.fullmatch("[0-9]{1,9}", " ".join(row))]
    return len(counts) == 2 < len(rows) and len(rows[2]) > 1 and all(map(is_number, rows[2]))


def _read_transitions(sheet: Sheet, sample: list[Line]) -> pd.DataFrame:
    inputs, count = (int(line) for _, line in sample[:2])
    frame = sheet.table_of(sheet.below(sample[1][0]), [], [])
    if frame.shape != (count, inputs + 1):
        raise ValueError(
            f"Its first lines announce {count} rows of {inputs} inputs and a target, but it has "
            f"{len(frame)} rows of {frame.shape[1]} values. If it is not cut short, give "
            f"{spell('skip_rows', 2)}."
        )
    frame = frame.rename(columns={frame.columns[-1]: "y"})
    frame.attrs["target"] = "y"
    return frame
