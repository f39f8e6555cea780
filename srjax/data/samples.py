"""Which rows of a table are samples: not its comments, repeated headers and footers, nor a line cut short."""

import re

import numpy as np
from jaxtyping import Int, Shaped

from srjax.data.cells import Cells, Row, rows_of
from srjax.data.layout import RowKind, RowPattern, filled_width, is_value, is_word
from srjax.data.numbers import Column, is_missing, parse_number
from srjax.data.options import spell

GAP = 0  # the line number of a row that stands for no sample
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum(?:me)?|gesamt|mean|median|average|avg|mittelwert|min|max|std(?:ev)?)\W*", re.I
)
_LONGEST_SUMMARY = 10  # rows
_ENOUGH_ABOVE = 8  # rows that show how long a column's cells are


def samples_of(
    cells: Cells, shape: RowPattern, heading: list[list[str]], may_be_cut: bool, notes: list[str]
) -> tuple[Int[np.ndarray, " rows"], Shaped[np.ndarray, "rows columns"]]:
    """Their lines and their text, as wide as the `heading`, which is the names and the units."""
    width = len(heading[0])
    spare = np.full((len(cells.text), max(width - cells.text.shape[1], 0)), "")
    text = np.hstack([cells.text, spare]) if spare.shape[1] else cells.text
    first = text[:, shape.measured[0]]
    # Most rows are seen to be samples at a glance.
    suspects = (
        cells.comments
        | (cells.counts <= shape.measured[-1])
        | (np.strings.rstrip(first, "0123456789") == first)
    )
    suspects |= first == heading[0][shape.measured[0]]
    is_odd = np.zeros(len(text), bool)
    is_odd[suspects] = [_is_odd(row, shape, heading) for row in cells[suspects].rows()]
    is_odd[_summaries(cells)] = True
    last = filled_width(text[-1].tolist()) - 1 if may_be_cut and not is_odd[-1:].all() else None
    if last in shape.measured:
        is_odd[-1] = _is_cut(text[:, last][~is_odd])
    if is_odd.all():
        raise ValueError("It has names, but no rows of numbers.")
    named = max(shape.filled, filled_width(heading[0]), shape.measured[-1] + 1)
    for row in cells[~is_odd & (cells.counts > width) & (text[:, named:] != "").any(1)][:1].rows():
        raise _wrong_width(row, named)

    start, end = np.flatnonzero(~is_odd)[[0, -1]] + [0, 1]
    if footer := [row.line for row in cells[end:].rows() if not row.comment and any(row.cells)]:
        notes.append(f"The table ends before line {footer[0]}, which is cut short or is not a sample.")
    lines, kept = cells.lines.copy(), np.arange(len(text)) < end
    for place, row in zip(np.flatnonzero(is_odd & kept), cells[is_odd & kept].rows(), strict=True):
        if row.comment and shape.kind(row._replace(comment=False)) is not RowKind.COMPLETE:
            kept[place] = False
        elif row.comment or not any(row.cells) or _is_text(row, heading, notes):
            lines[place], text[place] = GAP, ""  # Dropping it could join two runs.
            kept[place] = place > start
        elif len(row.cells) <= shape.measured[-1] or filled_width(row.cells) > width:
            raise _wrong_width(row, shape.filled)
    return (lines, text[:, :width]) if kept.all() else (lines[kept], rows_of(text[:, :width], kept))


def _is_odd(row: Row, shape: RowPattern, heading: list[list[str]]) -> bool:
    kind = shape.kind(row)
    if kind is RowKind.MIXED:
        return len(row.cells) <= shape.measured[-1] or _repeats(row, heading)
    return kind not in (RowKind.COMPLETE, RowKind.INCOMPLETE)


def _repeats(row: Row, heading: list[list[str]]) -> bool:
    return any(row.cells[: filled_width(row.cells)] == each[: filled_width(each)] for each in heading)


def _is_text(row: Row, heading: list[list[str]], notes: list[str]) -> bool:
    is_title = not any(map(is_value, row.cells)) and filled_width(row.cells) < max(len(heading[0]), 2)
    if is_text := _repeats(row, heading) or (
        is_title and (len(row.cells) < len(heading[0]) or " " in row.cells[0])
    ):
        notes.append(f"Line {row.line} interrupts the table with text.")
    return is_text


def _summaries(cells: Cells) -> list[int]:
    """The last rows that are one word, or begin with one such as Total that labels no sample."""
    places = []
    for place in range(len(cells.text) - 1, max(len(cells.text) - 1 - _LONGEST_SUMMARY, 0), -1):
        column = (cells.text[place] != "").argmax()
        label, has_values = cells.text[place, column], any(map(is_value, cells.text[place]))
        is_total = _SUMMARY.fullmatch(label) and (cells.text[:, column] == label).sum() == 1
        if is_total or (is_word(label) and not has_values and not any(cells.text[place, column + 1 :])):
            places.append(place)
        elif has_values:
            break
    return places


def _is_cut(cells: Column) -> bool:
    """Whether the last is shorter than all above it, and either by much or with a leap in its value."""
    lacking = np.strings.str_len(cells[:-1][cells[:-1] != ""]).min(initial=99) - len(cells[-1])
    if len(cells) <= _ENOUGH_ABOVE or lacking < 1 or is_missing(cells[-1]):
        return False
    mark = "," if "," in cells[-2] else "."
    changes = np.abs(np.diff(np.array([parse_number(cell, mark) for cell in cells[-100:]], float)))
    return bool(lacking > 1 or not changes[-1] <= 2 * np.fmax.reduce(changes[:-1]))


def _wrong_width(row: Row, expected: int) -> ValueError:
    return ValueError(
        f"Line {row.line} has {filled_width(row.cells)} values where the table has {expected}. Correct that "
        "line: write NaN for a missing value, and put quotes around cells that hold the separator. If the "
        f"table starts there, give {spell('skip_rows', row.line - 1)}."
    )
