"""The files named on a command line, and their columns."""

import warnings
from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from srjax.data.columns import find_column, numbers_in
from srjax.data.options import Options
from srjax.data.reading import open_table
from srjax.data.timing import Sampling, check_sampling, find_time_column, times_in


@dataclass(frozen=True)
class Table:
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

    def times(self, args: Namespace, signals: Collection[str]) -> tuple[np.ndarray, Sampling] | None:
        """The time of each row, if the options or the file give it. `signals` are not taken for time."""
        if args.period is not None:
            times = args.period * np.arange(len(self.frame))
            return times, Sampling(args.period, np.empty(0, int), None)
        name = self.find([args.time])[0] if args.time else find_time_column(self.frame, signals)
        if name is None:
            return None
        try:
            times = times_in(self.frame, name)
            return times, check_sampling(times, name, self.first_row)
        except ValueError as error:
            raise self.error(f"{error} To ignore the column, give --period.") from None


def open_tables(paths: Sequence[str], args: Namespace, rows: slice | None) -> list[Table]:
    options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
    tables = []
    for path in paths:
        frame, notes = open_table(path, options)
        table = Table(path, frame)
        for note in notes:
            table.warn(note)
        if args.names:
            if not len(set(args.names)) == len(args.names) == frame.shape[1]:
                raise table.error(
                    f"It has {frame.shape[1]} columns, so --names needs as many different names."
                )
            renamed = dict(zip(frame, args.names, strict=True))
            frame.attrs["faults"] = {
                renamed[name]: why for name, why in frame.attrs.get("faults", {}).items()
            }
            frame.columns = args.names
        if rows is not None:
            if not rows.start < (stop := len(frame) if rows.stop is None else rows.stop) <= len(frame):
                raise table.error(f"Its rows are 0:{len(frame)}, so {rows.start}:{stop} cannot be taken.")
            table = Table(path, frame[rows].reset_index(drop=True), rows.start)
        tables.append(table)
    return tables
