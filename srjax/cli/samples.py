"""From files to what a model is fitted to or scored on, and which of their rows are held out."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from srjax.cli.roles import Roles
from srjax.cli.tables import DataFile
from srjax.cli.transitions import group_by_state
from srjax.timing.clock import Clock
from srjax.timing.timeline import LOST

if TYPE_CHECKING:
    from srjax.dynamics.recordings.recording import Dataset


@dataclass(frozen=True)
class Samples:
    """Rows from one file. Where `states` is given, the rows are transitions and `outputs` the next states."""

    outputs: pd.DataFrame
    inputs: pd.DataFrame
    cut: int  # the rows before this one are fitted, and the others held out
    states: pd.DataFrame | None = None
    times: pd.Series | float | None = None
    places: pd.DataFrame | None = None  # for each row of a recording, its `stretch` and `sample`, or NaN

    def __len__(self) -> int:
        """The rows that a model can use."""
        return len(self.outputs) if self.places is None else int(self.places["stretch"].count())

    def __getitem__(self, rows: slice) -> "Samples":
        parts = {name: each.iloc[rows] for name, each in vars(self).items() if hasattr(each, "iloc")}
        return replace(self, **parts | {"cut": max(self.cut - (rows.start or 0), 0)})

    @property
    def stretches(self) -> list[tuple[int, int]]:
        """The rows of each: those that are fitted, and all."""
        if self.places is None:
            return [(self.cut, len(self))]
        is_fitted = pd.Series(np.arange(len(self.places)) < self.cut).groupby(
            self.places["stretch"].to_numpy()
        )
        return list(zip(is_fitted.sum(), is_fitted.size(), strict=True))


def collect(
    tables: Sequence[DataFile], roles: Roles, args: Namespace, holdout: float = 0.0, unit: str | None = None
) -> list[Samples]:
    """Times that state a unit are turned into `unit`, or else into the first that is stated."""

    def cut(rows: int) -> int:
        return rows - int(holdout * rows + 1e-9)

    def signals(table: DataFile, gaps: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        outputs = table.numbers(roles.output_columns, roles.outputs, gaps=gaps)
        return outputs, table.numbers(roles.input_columns, roles.inputs, gaps=gaps)

    found = []
    if roles.kind == "model":
        for table in tables:
            outputs, inputs = signals(replace(table, frame=table.frame.dropna(how="all")), False)
            found.append(Samples(outputs, inputs, cut(len(outputs))))
    elif roles.kind == "state-space" and all(table.holds_transitions for table in tables):
        for group in group_by_state(tables, roles):
            states, inputs = signals(group[0], False)
            targets = [
                table.numbers([table.frame.columns[-1]], [state], gaps=False)
                for table, state in zip(group, roles.outputs, strict=True)
            ]
            found.append(Samples(pd.concat(targets, axis=1), inputs, cut(len(states)), states))
    else:
        for table in tables:
            times = times_in(table, roles, args, unit)
            unit = unit or Clock.of([times]).unit
            outputs, inputs = signals(table, True)
            outputs.index = inputs.index = table.first_row + np.arange(len(outputs))  # for warnings to name
            outputs.attrs["file"] = table.path
            found.append(_in_order(Samples(outputs, inputs, cut(len(outputs)), times=times), table, roles))
    return found


def times_in(table: DataFile, roles: Roles, args: Namespace, unit: str | None) -> pd.Series | float | None:
    """The period or the times, in the model's `unit` if both are known. Discrete models count in seconds."""
    if table.holds_transitions:
        raise table.error(
            "Its rows are single transitions, which need not follow one another, so it is not a recording. "
            "Use --target, or --states without --continuous and with files of this format only."
        )
    times = table.times(
        args, roles.output_columns + roles.input_columns, unit or ("s" if roles.kind != "ode" else None)
    )
    if times is None and roles.kind == "ode":
        raise table.error("A continuous model needs times. Name their column with --time, or give --period.")
    return times


def recordings(samples: Sequence[Samples]) -> dict[str, Any]:
    """As the arguments of a dynamic model's methods."""
    inputs, times = [each.inputs for each in samples], [each.times for each in samples]
    return {
        "y": [each.outputs for each in samples],
        "u": inputs if inputs[0].shape[1] else None,
        "t": times[0] if isinstance(times[0], float) else times,
    }


def dataset_of(samples: Sequence[Samples], roles: Roles) -> "Dataset":
    """What the model will make of them. It gives the warnings itself."""
    from srjax.dynamics.recordings.reading import read_recordings  # slow, and so after the files have opened

    with warnings.catch_warnings(action="ignore"):
        return read_recordings(**recordings(samples), letter="y", continuous=roles.kind == "ode")


def _in_order(samples: Samples, table: DataFile, roles: Roles) -> Samples:
    """With the oldest row first, and with its places."""
    try:
        stretches = [np.asarray(each.rows) for each in dataset_of([samples], roles).recordings]
    except ValueError as error:
        hint = " To ignore the times, give --period." if isinstance(samples.times, pd.Series) else ""
        raise table.error(f"{error}{hint}") from None
    places = np.full((len(samples), 2), np.nan)
    for number, rows in enumerate(stretches):
        places[rows[rows != LOST]] = [(number, sample) for sample in np.flatnonzero(rows != LOST)]
    samples = replace(samples, places=pd.DataFrame(places, columns=["stretch", "sample"]))
    return samples[::-1] if stretches[0][0] > stretches[-1][-1] != LOST else samples


def fitted_part(samples: Sequence[Samples]) -> list[Samples]:
    return [part for each in samples if len(part := each[: each.cut])]


def held_out_part(samples: Sequence[Samples], window: int) -> list[Samples]:
    """The held-out rows, led by the `window` samples that a simulation of them starts from."""
    parts = []
    for each in samples:
        start = each.cut
        if each.places is not None and len(rest := each.places[start:].dropna()):
            (stretch, sample), places = rest.iloc[0], each.places
            start = int(((places["stretch"] == stretch) & (places["sample"] >= sample - window)).argmax())
        if any(rows > window for _, rows in each[start:].stretches):
            parts.append(each[start:])
    return parts


def affordable_window(samples: Sequence[Samples], window: int, *, held_out: bool) -> int:
    """The rows to estimate hidden states from: at most half of a short stretch, unless they were fitted."""
    stretches = [stretch for each in samples for stretch in each.stretches]
    if held_out:
        spare = [max(fitted, rows // 2) for fitted, rows in stretches if fitted < rows]
    else:
        spare = [rows // 2 for _, rows in stretches]
    return min(window, max([1, *spare]))


def joined(samples: Sequence[Samples], field: str) -> pd.DataFrame:
    return pd.concat([getattr(each, field) for each in samples], ignore_index=True)
