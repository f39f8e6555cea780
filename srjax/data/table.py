"""From cells of text to a DataFrame. Text files and spreadsheets both come this way."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from srjax.data.cells import LINE_BREAK, Cells, Row, UnclosedQuoteError
from srjax.data.columns import distinct_names
from srjax.data.dates import is_moment, matches_format, parse_moments
from srjax.data.formulas import unguarded
from srjax.data.layout import SAMPLE_ROWS, RowPattern, filled_width, find_layout
from srjax.data.numbers import Column, decimal_evidence, is_missing, is_number, parse_column, settle_decimal
from srjax.data.options import WHITESPACE, Options, check_size
from srjax.data.samples import GAP, samples_of
from srjax.data.time_column import find_time_column
from srjax.timing.clock import times_of

_HEAD_ROWS = 200


@dataclass
class Sheet:
    """A file's cells. `top` gives up to a thousand first rows, and `below` all that follow a line."""

    top: Callable[[], Cells]
    below: Callable[[int], Cells]
    separator: str | None
    options: Options
    notes: list[str]
    may_be_cut: bool = False  # Its last line has no end.
    plain: Callable[[int], np.ndarray | None] | None = None  # as `below`, if all are plain numbers

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not blank. There are none if the separator proves wrong."""
        try:
            return [row for row in self.top()[:_HEAD_ROWS].rows() if any(row.cells)]
        except UnclosedQuoteError:
            return []

    def tagged(self, *tags: str) -> Row | None:
        """The first row of the head that begins with one of `tags`."""
        return next((row for row in self.head if row.cells[0] in tags), None)

    def after(self, above: Row) -> Row:
        """The next row of the head, or at its end the same."""
        return next((row for row in self.head if row.line > above.line), above)

    def table(self, percent_name: str | None = None) -> pd.DataFrame:
        """Wherever it stands in the file. `percent_name` is a first name that has lost its %."""
        rows = list(self.top().rows())
        shape = RowPattern.of(rows, self.separator == WHITESPACE)
        start, names, units = find_layout(rows, shape, self.options.header, self.notes)
        names = [f"%{name}" if name == percent_name else name for name in names[:1]] + names[1:]
        return self.table_below(Row(start - 1, []), names, units, shape)

    def table_below(
        self, above: Row, names: Sequence[str], units: Sequence[str], shape: RowPattern | None = None
    ) -> pd.DataFrame:
        """A long table of plain numbers is read at once, for speed, if its top comes out the same."""
        values = self.plain(above.line) if self.plain and not self.may_be_cut else None
        if values is not None and len(values) > len(self.top().lines):
            check_size(*values.shape)
            trial, cells = replace(self, notes=[]), self.top()
            frame = trial.table_of(cells[cells.lines > above.line], names, units, shape)
            top = values[: len(frame)]
            # Points that come only later may be grouping thousands.
            with np.errstate(invalid="ignore"):
                is_sure = ((top % 1 > 0).any(0) >= (values % 1 > 0).any(0)).all()
            if is_sure and frame.set_axis(range(frame.shape[1]), axis=1).equals(pd.DataFrame(top)):
                self.notes += trial.notes
                whole = pd.DataFrame(values, columns=frame.columns)
                whole.attrs = frame.attrs
                return whole
        return self.table_of(self.below(above.line), names, units, shape)

    def table_of(
        self, cells: Cells, names: Sequence[str], units: Sequence[str], shape: RowPattern | None = None
    ) -> pd.DataFrame:
        """Of samples under a heading that is known."""
        shape = shape or RowPattern.of(list(cells[:SAMPLE_ROWS].rows()), spaced=False)
        width = max(shape.cells, filled_width([*names]))
        heading = [[*map(unguarded, each), *[""] * width][:width] for each in (names, units)]
        lines, text = samples_of(cells, shape, heading, self.may_be_cut, self.notes)
        kept = [k for k in range(width) if heading[0][k] or (text[:, k] != "").any()]
        places = dict(zip(distinct_names([heading[0][k] for k in kept], self.notes), kept, strict=True))
        frame = self._typed({name: text[:, k] for name, k in places.items()}, lines)
        frame.attrs["units"] = {
            name: heading[1][k].strip("[]()") for name, k in places.items() if heading[1][k]
        }
        return _without_gaps(_with_dated_clock(frame), lines == GAP)

    def _typed(self, texts: dict[str, Column], lines: np.ndarray) -> pd.DataFrame:
        """A column that cannot be read stays text, and ``attrs["faults"]`` says why."""
        columns: dict[str, np.ndarray | pd.Series] = {}
        faults: dict[str, str] = {}
        evidence: dict[str, tuple[str | None, str | None]] = {}
        for name, cells in texts.items():
            filled = cells[cells != ""]
            some = [cell for cell in filled[:: len(filled) // 100 + 1] if not is_missing(cell)]
            if not some or 2 * sum(map(is_number, some)) >= len(some):
                evidence[name] = (
                    (self.options.decimal, None) if self.options.decimal else decimal_evidence(filled)
                )
                continue
            try:
                columns[name] = self._not_numbers(cells, some[0])
            except ValueError as error:
                faults[name] = str(error)
        proven = {mark for mark, _ in evidence.values() if mark}
        for name, (mark, doubtful) in evidence.items():
            cells = texts[name]
            mark = settle_decimal(cells, doubtful, name, proven, self.separator) if doubtful else mark or "."
            if isinstance(values := parse_column(cells, mark), int):
                faults[name] = f"line {lines[values]} holds {cells[values]!r}, which is not a number"
                faults[name] += f" with the decimal mark {mark!r}" if is_number(cells[values]) else ""
            else:
                columns[name] = values
        self.notes.extend(f"Column {name!r} is left as text: {fault}." for name, fault in faults.items())
        frame = pd.DataFrame(
            {name: columns[name] if name in columns else texts[name].tolist() for name in texts}
        )
        frame.attrs["faults"] = faults
        return frame

    def _not_numbers(self, cells: Column, first: str) -> pd.Series:
        text = pd.Series([None if is_missing(cell) else cell for cell in cells])
        if is_moment(first) or matches_format(first, self.options.date_format):
            return parse_moments(text, self.options.date_format, self.notes)
        if re.fullmatch("(?i)true|false", first) and text.dropna().str.lower().isin(["true", "false"]).all():
            return text.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
        return pd.Series(
            [unicodedata.normalize("NFC", unguarded(cell.replace(LINE_BREAK, "\n"))) for cell in cells]
        )


def _with_dated_clock(frame: pd.DataFrame) -> pd.DataFrame:
    """A clock beside a column of bare dates is the time on those days."""
    for place, (name, clock) in enumerate(frame.items()):
        beside = (frame.iloc[:, k] for k in (place - 1, place + 1) if 0 <= k < frame.shape[1])
        days = [each for each in beside if each.dtype.kind == "M" and each.dt.normalize().equals(each)]
        if days and clock.dtype.kind == "m" and clock.max() <= pd.Timedelta(days=1):
            frame[name] = days[0].ffill() + clock
    return frame


def _without_gaps(frame: pd.DataFrame, is_gap: np.ndarray) -> pd.DataFrame:
    """Times show by themselves whether samples are missing. A gap after which they start again stays."""
    if not is_gap.any() or (name := find_time_column(frame)) is None:
        return frame
    times = pd.Series(times_of(frame[name]).values)
    restarts = (times.bfill() - times.ffill()) * np.sign(times.dropna().diff()).sum() < 0
    return frame[~is_gap | restarts.to_numpy()].reset_index(drop=True)
