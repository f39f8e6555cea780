"""A file as cells of text, before anything is known of its layout. pandas splits the lines."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from srjax.data.dates import STAMP
from srjax.data.numbers import ERROR_VALUE
from srjax.data.options import WHITESPACE, check_size

Line = tuple[int, str]  # with its number

# The separator of lines in which a logger has put its own field beside a device's values between commas.
COMMAS_AND_MORE = ",+"
LINE_BREAK = "\u2028"  # within a quoted cell
COMMENT = re.compile(rf" *(?:(?!(?:{ERROR_VALUE})[,;|\s]+[^\s,;|]*\d(?![^\s,;|]*[a-df-z]))#+|%+|//|```)")
_TEXT = np.dtypes.StringDType()  # which takes a quarter of the memory of Python's strings
_CELLS_PER_BLOCK = 1_000_000
_UNIT = r"(?: (?:\[[^\]]{0,40}\]|\([^)]{0,40}\)))?"
# Between blanks, a cell may be quoted, a date with its time, or a name with its unit in brackets.
_FIELDS = {
    WHITESPACE: re.compile(rf'"([^"]*)"|({STAMP}(?!\S)|(?i:date +time)(?!\S)|[^\W\d]\S*{_UNIT}|\S+)'),
    COMMAS_AND_MORE: re.compile(rf'"([^"]*)"|({STAMP}(?![^\s,;|])|[^\s,;|]+{_UNIT}|(?<=,)(?=,))'),
}


class UnclosedQuoteError(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__(f"Line {line} opens a quote that it does not close. Close or remove it.")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


@dataclass(frozen=True)
class Cells:
    lines: Int[np.ndarray, " rows"]
    text: Shaped[np.ndarray, "rows columns"]  # padded with empty cells
    counts: Int[np.ndarray, " rows"]  # without that padding
    comments: Bool[np.ndarray, " rows"]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Cells":
        counts = np.array([len(row.cells) for row in rows], int)
        check_size(len(rows), width := counts.max(initial=1))
        text = np.array([row.cells + [""] * (width - len(row.cells)) for row in rows], _TEXT)
        lines, comments = np.array([row.line for row in rows], int), [row.comment for row in rows]
        return cls(lines, text.reshape(len(rows), width), counts, np.array(comments, bool))

    def __getitem__(self, rows: slice | Bool[np.ndarray, " rows"]) -> "Cells":
        text = self.text[rows] if isinstance(rows, slice) else rows_of(self.text, rows)
        return Cells(self.lines[rows], text, self.counts[rows], self.comments[rows])

    def columns(self, places: slice | list[int]) -> "Cells":
        text = (
            self.text[:, places]
            if isinstance(places, slice)
            else np.stack([self.text[:, k] for k in places], 1)
        )
        return Cells(self.lines, text, np.full(len(text), text.shape[1]), self.comments)

    def rows(self) -> Iterator[Row]:
        for line, text, count, comment in zip(self.lines, self.text, self.counts, self.comments, strict=True):
            yield Row(int(line), text[:count].tolist(), bool(comment))


def rows_of(
    text: Shaped[np.ndarray, "rows columns"], chosen: Bool[np.ndarray, " rows"]
) -> Shaped[np.ndarray, "chosen columns"]:
    """By a mask of the whole shape. Other indices can give wrong strings (NumPy's issues 27737 and 29279)."""
    return text[np.broadcast_to(chosen[:, None], text.shape)].reshape(-1, text.shape[1])


def split(lines: Sequence[Line], separator: str) -> Cells:
    """The marks of comments are taken off."""
    marks = [COMMENT.match(text) for _, text in lines]
    texts = [text[mark.end() :] if mark else text for (_, text), mark in zip(lines, marks, strict=True)]
    quoting: Any = csv.QUOTE_MINIMAL
    if separator in _FIELDS:
        texts = ["\x1f".join(_fields(text, separator)) for text in texts]
        separator, quoting = "\x1f", csv.QUOTE_NONE
    counts = np.array([text.count(separator) + 1 for text in texts], int)
    check_size(len(texts), width := counts.max(initial=1))
    try:
        blocks = pd.read_csv(
            io.BytesIO("\n".join([*texts, ""]).encode()),
            sep=separator,
            names=range(width),
            dtype=object,
            quoting=quoting,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CELLS_PER_BLOCK // width,
        )
        text = np.concatenate([np.strings.strip(each.to_numpy().astype(_TEXT)) for each in blocks])
        if len(text) != len(lines):
            raise pd.errors.ParserError
    except pd.errors.ParserError:
        raise UnclosedQuoteError(next((number for number, text in lines if '"' in text), 1)) from None
    numbers = np.array([number for number, _ in lines], int)
    return Cells(numbers, text, counts, np.array([mark is not None for mark in marks], bool))


def _fields(text: str, separator: str) -> list[str]:
    if separator == WHITESPACE and not re.search(r'["\[(:]|(?i:date)', text):
        return text.split()  # which is much quicker
    return [quoted or bare for quoted, bare in _FIELDS[separator].findall(text)]
