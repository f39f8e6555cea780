"""Where a table begins among titles and settings, and which of its rows hold the names and the units."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from srjax.data.cells import Row
from srjax.data.columns import UNIT
from srjax.data.dates import is_moment
from srjax.data.numbers import is_missing, is_number
from srjax.data.options import spell
from srjax.timing.units import is_time_name

SAMPLE_ROWS = 1000
HEADER_LINES = 50  # how far down a header is looked for while the separator is in doubt
LATE_ROWS = 50  # of a sample, which show what the table looks like. Titles are at the top


class NoTableError(ValueError):
    """There are no rows of numbers."""


class RowKind(Enum):
    """What a row holds in the columns where the table has values."""

    COMPLETE = auto()
    INCOMPLETE = auto()  # values and marks for no value
    BLANK = auto()
    SHORT = auto()  # values, but too few cells
    WORDS = auto()
    MIXED = auto()  # words and values
    COMMENT = auto()


@dataclass(frozen=True)
class RowPattern:
    """What the ordinary rows of a table look like."""

    measured: tuple[int, ...]  # the columns that mostly hold numbers or times
    cells: int
    filled: int  # the cells up to the last that is not empty
    spaced: bool  # split at blanks, so that no cell can be empty

    @classmethod
    def of(cls, rows: list[Row], spaced: bool) -> "RowPattern":
        if not (typical := typical_rows(rows)):
            raise NoTableError(
                "It has no rows of numbers. If its columns were not told apart, give "
                f"{spell('separator', ';')} or its like; if the table starts after line {SAMPLE_ROWS:,}, "
                f"{spell('skip_rows', SAMPLE_ROWS)}."
            )
        # A stray word must not make a column one of text.
        alike = [
            row for row in rows if row.line >= typical[0].line and len(row.cells) == len(typical[0].cells)
        ]
        alike = [row for row in alike if not row.comment][-LATE_ROWS:]
        counts = Counter(k for row in alike for k, cell in enumerate(row.cells) if is_value(cell))
        measured = sorted(k for k, count in counts.items() if 2 * count >= max(counts.values()))
        filled = _commonest(filled_width(row.cells) for row in typical)
        return cls(tuple(measured), len(typical[0].cells), filled, spaced)

    def kind(self, row: Row) -> RowKind:
        if row.comment:
            return RowKind.COMMENT
        if not any(row.cells):
            return RowKind.BLANK
        cells = self.pick(row)
        if any(map(is_word, cells)):
            return RowKind.MIXED if any(map(is_value, cells)) else RowKind.WORDS
        if len(cells) < len(self.measured):
            return RowKind.SHORT if any(map(is_value, row.cells)) else RowKind.WORDS
        return RowKind.COMPLETE if all(map(is_value, cells)) else RowKind.INCOMPLETE

    def pick(self, row: Row) -> list[str]:
        return [row.cells[index] for index in self.measured if index < len(row.cells)]

    def names_in(self, row: Row) -> int:
        """How many measured columns a row would name as the header; 0 if it does not fit the table."""
        fits = len(row.cells) == self.cells if self.spaced else len(row.cells) > self.measured[-1]
        named = sum(map(bool, self.pick(row)))
        return named if fits and 2 * named >= len(self.measured) else 0


class Layout(NamedTuple):
    start: int  # the line of the first sample
    names: list[str]
    units: list[str]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def is_word(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def typical_rows(rows: list[Row]) -> list[Row]:
    """Late rows with words in the same places. Settings may outnumber samples, but have fewer values."""
    groups: dict[tuple[bool, ...], list[Row]] = {}
    for row in [row for row in rows if not row.comment and any(map(is_number, row.cells))][-LATE_ROWS:]:
        groups.setdefault(tuple(map(is_word, row.cells)), []).append(row)

    def weight(group: list[Row]) -> int:
        return (2 * len(group) - 1) * max(sum(map(is_value, row.cells)) for row in group[-3:]) ** 2

    return max(reversed(groups.values()), key=weight, default=[])


def find_layout(rows: list[Row], shape: RowPattern, header: bool | None, notes: list[str]) -> Layout:
    """From the first rows of a file."""
    kinds: list[RowKind] = []
    for row in rows:
        kinds.append(shape.kind(row))
        if kinds[-1] is RowKind.COMPLETE:
            break
    else:
        usable = [index for index, kind in enumerate(kinds) if kind in (RowKind.INCOMPLETE, RowKind.MIXED)]
        del kinds[(usable or [len(kinds)])[-1] + 1 :]
    first = len(kinds) - 1
    above = [index for index in range(first) if kinds[index] is not RowKind.BLANK]
    rows = _with_names_apart(rows[:first], shape) + rows[first:]

    at: int | None = None
    if header:
        at = next((index for index in above if not rows[index].comment or shape.names_in(rows[index])), first)
    elif header is None:
        at = _named_row(rows, [index for index in above if kinds[index] is RowKind.WORDS], shape, notes)
        if at is None:
            at = _unusual_header(rows, above, first, shape, notes)
    if at is None:
        return Layout(rows[_start_without_header(rows, kinds, shape, notes)].line, [], [])

    last, units = at, list[str]()
    while last + 1 < first and (
        kinds[last + 1] in (RowKind.WORDS, RowKind.BLANK, RowKind.COMMENT) or _is_units(rows[last + 1])
    ):
        last += 1
        units = units or (rows[last].cells if _is_units(rows[last]) else [])
    return Layout(rows[last].line + 1, rows[at].cells, units)


def _commonest(widths: Iterable[int]) -> int:
    """Ties go to the wider: a last line may be cut."""
    return max((count, width) for width, count in Counter(widths).items())[1]


def _with_names_apart(above: list[Row], shape: RowPattern) -> list[Row]:
    """Names may have a separator of their own, as ``a, b`` above ``1 2`` has."""

    def holds_names(cells: list[str]) -> bool:
        is_stray = shape.spaced and any(cell.endswith((",", ";")) for cell in cells[:-1])
        fits = filled_width(cells) == shape.filled or (
            filled_width(cells) > shape.filled and not shape.spaced
        )
        return fits and not is_stray and not any(map(is_value, cells))

    if any(holds_names(row.cells) for row in above):
        return above
    others = [re.split(r"\s*[,;|\t]\s*", " ".join(row.cells).strip()) for row in above]
    return [
        row._replace(cells=cells) if holds_names(cells) else row
        for row, cells in zip(above, others, strict=True)
    ]


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return not all(map(is_number, cells)) and 2 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) > len(
        cells
    )


def _named_row(rows: list[Row], worded: list[int], shape: RowPattern, notes: list[str]) -> int | None:
    """The lowest row that names the most columns, unless it holds the units of another."""
    fitting = [index for index in worded if shape.names_in(rows[index])]
    fitting = [index for index in fitting if not _is_units(rows[index])] or fitting[:1]
    if not fitting:
        return None
    most = max(shape.names_in(rows[index]) for index in fitting)
    *others, at = (index for index in fitting if shape.names_in(rows[index]) == most)
    if others and (rival := rows[others[-1]]).line == rows[at].line - 1:
        notes.append(
            f"The names were taken from line {rows[at].line}. If line {rival.line} holds them, give "
            f"{spell('header', True)} and {spell('skip_rows', rival.line - 1)}."
        )
    return at


def _unusual_header(
    rows: list[Row], above: list[int], first: int, shape: RowPattern, notes: list[str]
) -> int | None:
    """A header in a comment, or of column numbers. Raises if a line may be names as well as data."""
    either = f"Give {spell('header', True)} if it holds names, and {spell('header', False)} if not."
    top = above[-1] if above else first
    counting = [str(number) for number in range(len(rows[top].cells))]
    if rows[top].cells == ["", *counting[:-1]]:  # as pandas writes unnamed columns beside an index
        return top
    if not above:
        if len(counting) > 1 and rows[top].cells == counting:
            notes.append(f"Line {rows[top].line} counts 0, 1, ... and was read as data. {either}")
        return None
    for index in reversed(above[-2:]):
        row = rows[index]
        if row.comment and shape.names_in(row) and not any(map(is_value, row.cells)):
            units_follow = (
                index == top and len(above) > 1 and _is_units(row) and shape.names_in(rows[above[-2]])
            )
            if not units_follow and (index == top or _is_units(rows[top])):
                return index
    row, kind = rows[top], shape.kind(rows[top])
    if kind is RowKind.MIXED and shape.names_in(row):
        if all(is_time_name(cell) or cell.isdecimal() for cell in shape.pick(row)):
            return top  # channels that go by their numbers
        raise ValueError(
            f"Line {row.line} holds both words and numbers. {either} To pass over it, give "
            f"{spell('skip_rows', row.line)}."
        )
    if (
        kind in (RowKind.WORDS, RowKind.MIXED)
        and filled_width(row.cells) > 1
        and row.line == rows[first].line - 1
    ):
        raise ValueError(
            f"Line {row.line} has {filled_width(row.cells)} names above {shape.filled} values. "
            f"Name every column, and put quotes around cells that hold the separator; or give "
            f"{spell('skip_rows', row.line)} to number the columns."
        )
    return None


def _start_without_header(rows: list[Row], kinds: list[RowKind], shape: RowPattern, notes: list[str]) -> int:
    start = len(kinds) - 1
    for index in reversed(range(start)):
        if kinds[index] is RowKind.INCOMPLETE or (
            kinds[index] is RowKind.MIXED and shape.names_in(rows[index])
        ):
            start = index
        elif kinds[index] not in (RowKind.BLANK, RowKind.COMMENT):
            notes.append(f"The table has no header, and starts after line {rows[index].line}.")
            break
    return start
