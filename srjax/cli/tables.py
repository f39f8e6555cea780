"""The files named on a command line, and their columns."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from srjax.data.columns import find_column, numbers_in
from srjax.data.dates import is_moment
from srjax.data.options import Options
from srjax.data.reading import open_table
from srjax.data.time_column import find_time_column
from srjax.timing.clock import Clock, times_of


@dataclass(frozen=True)
class DataFile:
    path: str
    frame: pd.DataFrame
    first_row: int = 0

    @property
    def holds_transitions(self) -> bool:
        """Whether it is in the format of Derner et al.: separate rows, each with its target last."""
        return "target" in self.frame.attrs

    def error(self, message: object) -> ValueError:
        return ValueError(f"{self.path}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=2)

    def find(self, choices: Sequence[str]) -> list[str]:
        try:
            return [find_column(list(self.frame), choice) for choice in choices]
        except ValueError as error:
            raise self.error(error) from None

    def numbers(self, choices: Sequence[str], names: Sequence[str], *, gaps: bool) -> pd.DataFrame:
        """The chosen columns under new names. They must be finite, or with `gaps` may be NaN."""
        columns = {}
        for column, name in zip(self.find(choices), names, strict=True):
            try:
                values = columns[name] = numbers_in(self.frame, column)
            except ValueError as error:
                raise self.error(error) from None
            if (bad := np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))).size:
                row = self.first_row + self.frame.index[bad[0]]
                fault = "has no value" if np.isnan(values[bad[0]]) else "is infinite"
                raise self.error(
                    f"Column {column!r} {fault} in row {row}, counted from 0. "
                    + ("Empty that cell to mark a gap." if gaps else "Fill or remove that row.")
                )
        return pd.DataFrame(columns, index=self.frame.index)

    def time_column(self, args: Namespace, signals: Sequence[str]) -> str | None:
        """`signals` are not taken for time. A simulation may do without some of them."""
        if args.time:
            return self.find([args.time])[0]
        taken = []
        for choice in signals:
            with suppress(ValueError):
                taken += self.find([choice])
        # Dates that could not be read stop the command, which would otherwise miss their pauses.
        unread = (name for name in self.frame.attrs.get("faults", {}) if is_moment(self.frame[name].iloc[0]))
        return find_time_column(self.frame, taken) or next(unread, None)

    def times(self, args: Namespace, signals: Sequence[str], unit: str | None) -> pd.Series | float | None:
        """The period or the column of times, if any is known. A stated unit becomes `unit`."""
        if args.period is not None or (name := self.time_column(args, signals)) is None:
            return args.period
        if (column := self.frame[name]).dtype.kind in "Mm":
            return column
        try:
            numbers_in(self.frame, name)
        except ValueError as error:
            raise self.error(f"{error} To ignore the times, give --period.") from None
        if (stated := times_of(column)).unit and unit and stated.start is None:
            column = pd.Series(Clock(unit).read(column), name=name)
            column.attrs["units"] = {name: unit}
        return column


def open_tables(paths: Sequence[str], args: Namespace, rows: slice | None) -> list[DataFile]:
    options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
    tables = []
    for path in paths:
        frame, notes = open_table(path, options)
        table = DataFile(path, frame)
        for note in notes:
            table.warn(note)
        if args.names:
            if not len(set(args.names)) == len(args.names) == frame.shape[1]:
                raise table.error(
                    f"It has {frame.shape[1]} columns, so --names needs as many different names."
                )
            _rename(frame, args.names)
        if rows is not None:
            if not rows.start < (stop := len(frame) if rows.stop is None else rows.stop) <= len(frame):
                raise table.error(f"Its rows are 0:{len(frame)}, so {rows.start}:{stop} cannot be taken.")
            table = DataFile(path, frame[rows].reset_index(drop=True), rows.start)
        tables.append(table)
    return tables


def _rename(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """What is known of a column goes with it."""
    renamed = dict(zip(frame, names, strict=True))
    frame.columns = names
    for key in ("faults", "units"):
        frame.attrs[key] = {renamed[name]: text for name, text in frame.attrs.get(key, {}).items()}
    if "time" in frame.attrs:
        frame.attrs["time"] = renamed[frame.attrs["time"]]
