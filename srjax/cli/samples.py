"""From tables to what a model is fitted to or scored on: separate rows, or stretches of a recording."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from srjax.cli.roles import Roles
from srjax.cli.tables import Table
from srjax.cli.transitions import group_by_state

_SAME_INTERVAL = 0.02


@dataclass(frozen=True)
class Samples:
    """Rows from one file. Where `states` is given, the rows are transitions and `outputs` the next states."""

    outputs: pd.DataFrame
    inputs: pd.DataFrame
    cut: int  # the rows before this one are fitted, and the others held out
    times: np.ndarray | None = None
    states: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.outputs)

    def part(self, start: int, stop: int | None = None) -> "Samples":
        rows = slice(start, stop)
        return Samples(
            self.outputs[rows],
            self.inputs[rows],
            self.cut - start,
            None if self.times is None else self.times[rows],
            None if self.states is None else self.states[rows],
        )


def collect(tables: Sequence[Table], roles: Roles, args: Namespace, holdout: float = 0.0) -> list[Samples]:
    def cut(rows: int) -> int:
        return rows - int(holdout * rows + 1e-9)

    def signals(table: Table, gaps: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        outputs = table.numbers(roles.output_columns, roles.outputs, gaps=gaps)
        return outputs, table.numbers(roles.input_columns, roles.inputs, gaps=gaps)

    found = []
    if roles.kind == "model":
        for table in tables:
            outputs, inputs = signals(
                Table(table.path, table.frame.dropna(how="all"), table.first_row), False
            )
            found.append(Samples(outputs, inputs, cut(len(outputs))))
    elif roles.kind == "state-space" and all(table.holds_transitions for table in tables):
        for group in group_by_state(tables, roles):
            states, inputs = signals(group[0], False)
            targets = [
                table.numbers([table.frame.columns[-1]], [state], gaps=False)
                for table, state in zip(group, roles.outputs, strict=True)
            ]
            found.append(Samples(pd.concat(targets, axis=1), inputs, cut(len(states)), states=states))
    else:
        for table in tables:
            outputs, inputs = signals(table, True)
            times, stretches = find_stretches(table, pd.concat([outputs, inputs], axis=1), roles, args)
            whole = Samples(outputs, inputs, cut(len(outputs)), times)
            found += [whole.part(start, stop) for start, stop in stretches]
    return found


def find_stretches(
    table: Table, needed: pd.DataFrame, roles: Roles, args: Namespace, *, any_intervals: bool = False
) -> tuple[np.ndarray | None, list[tuple[int, int]]]:
    """A recording's times, and the ranges of rows that neither a gap in `needed` nor a pause interrupts."""
    if table.holds_transitions:
        raise table.error(
            "Its rows are single transitions, which need not follow one another, so it is not a recording. "
            "Use --target, or --states without --continuous and with files of this format only."
        )
    signals = [column for column in roles.output_columns + roles.input_columns if column in table.frame]
    times, sampling = table.times(args, signals) or (None, None)
    present = needed.notna().all(axis=1).to_numpy().copy()
    if roles.kind == "ode":
        if times is None:
            raise table.error(
                "A continuous model needs times. Name their column with --time, or give --period."
            )
        present &= np.isfinite(times)
    if not present.any():
        raise table.error(f"No row has a value in each of {list(needed)}.")
    if len(missing := np.flatnonzero(~present)):
        table.warn(
            f"{len(missing)} row(s) lack a value, the first being row {table.first_row + missing[0]}. "
            "The recording is split at such gaps."
        )
    starts = present & ~np.r_[False, present[:-1]]
    if sampling is not None and sampling.remark is not None and not any_intervals:
        starts[sampling.pauses] = present[sampling.pauses]
        if sampling.pauses.size:
            table.warn(
                f"{sampling.remark} The recording is split at {sampling.pauses.size} long interval(s)."
            )
        elif roles.kind != "ode":
            table.warn(f"{sampling.remark} A discrete model takes them for equal; --continuous does not.")
    ends = present & np.r_[starts[1:] | ~present[1:], True]
    return times, list(zip(np.flatnonzero(starts).tolist(), (np.flatnonzero(ends) + 1).tolist(), strict=True))


def common_interval(tables: Sequence[Table], roles: Roles, args: Namespace) -> float | None:
    """The time between samples, which a discrete model needs to be the same in every file."""
    intervals = {}
    for table in tables:
        timing = table.times(args, roles.output_columns + roles.input_columns)
        if timing is not None and np.isfinite(timing[1].interval):
            intervals[table.path] = timing[1].interval
    if not intervals:
        return None
    fastest, slowest = min(intervals, key=intervals.__getitem__), max(intervals, key=intervals.__getitem__)
    if intervals[slowest] > (1 + _SAME_INTERVAL) * intervals[fastest]:
        raise ValueError(
            f"{fastest} has a sample every {intervals[fastest]:.6g} and {slowest} every "
            f"{intervals[slowest]:.6g}, but a discrete model has one step. Resample, or use --continuous."
        )
    return next(iter(intervals.values()))


def fitted_part(samples: Sequence[Samples]) -> list[Samples]:
    return [each.part(0, each.cut) for each in samples if each.cut > 0]


def held_out_part(samples: Sequence[Samples], window: int) -> list[Samples]:
    """The held-out rows, each stretch led by the `window` rows that a simulation of it starts from."""
    parts = [each.part(max(0, each.cut - window)) for each in samples if each.cut < len(each)]
    return [each for each in parts if len(each) > window]


def joined(samples: Sequence[Samples], field: str) -> pd.DataFrame:
    return pd.concat([getattr(each, field) for each in samples], ignore_index=True)
