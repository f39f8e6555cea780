"""What kind of model is meant, and which columns play which part in it."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from srjax.cli.tables import DataFile
from srjax.data.columns import holds_numbers
from srjax.data.dates import is_moment
from srjax.data.time_column import find_time_column
from srjax.timing.clock import times_of

Kind = Literal["model", "state-space", "narx", "ode"]


@dataclass(frozen=True)
class Roles:
    """The model's names for its signals, and the columns that hold them."""

    kind: Kind
    outputs: list[str]
    inputs: list[str]
    output_columns: list[str]
    input_columns: list[str]
    hidden: tuple[str, ...] = ()  # states that no column holds

    @property
    def states(self) -> list[str]:
        """All that have an equation."""
        return [*self.outputs, *self.hidden]

    def __post_init__(self) -> None:
        for names in (self.output_columns + self.input_columns, self.outputs + self.inputs):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"Column {repeated[0]!r} is named twice. Give each column one part.")


def roles_for_fit(args: Namespace, table: DataFile) -> Roles:
    chosen = args.states or args.outputs or args.target
    if chosen is None and not table.holds_transitions:
        raise ValueError(
            "Say what to fit: --states for a state-space model, --outputs for a NARX model, or --target for "
            f"plain regression. The columns of {table.path} are {', '.join(map(repr, table.frame))}."
        )
    kind: Kind = (
        "ode" if args.continuous else "state-space" if args.states else "narx" if args.outputs else "model"
    )
    if table.holds_transitions and kind in ("model", "state-space"):
        return _roles_in_transitions(kind, chosen, args.inputs, table)
    outputs = table.find(chosen)
    inputs = table.find(args.inputs or [])
    if kind == "model" and not inputs:
        inputs = _other_columns(table, outputs, args.time)
    return Roles(kind, outputs, inputs, outputs, inputs)


def roles_of_model(model: Any, args: Namespace, table: DataFile | None) -> Roles:
    """The parts in a saved model. Its signals are in columns of their names, unless options differ."""
    from srjax.dynamics import NARX, ODE
    from srjax.model.model import Model

    kind: Kind = "narx" if isinstance(model, NARX) else "ode" if isinstance(model, ODE) else "state-space"
    if isinstance(model, Model):
        kind, outputs, inputs = "model", list(model.output_names), list(model.input_names)
    else:
        outputs, inputs = list(model.output_names_), list(model.input_names_)
    columns = [outputs, inputs]
    for part, given in enumerate((args.states or args.outputs or args.target, args.inputs)):
        if given is not None and len(given) != len(columns[part]):
            raise ValueError(f"The model needs one column for each of {columns[part]}, but got {given}.")
        columns[part] = given or columns[part]
    hidden = getattr(model, "hidden_names_", ())
    if table is not None and table.holds_transitions:
        if hidden:
            raise table.error(
                "Its rows are single transitions, which cannot show hidden states. Give a recording."
            )
        *variables, target = table.frame
        wanted = columns[1] if kind == "model" else columns[0] + columns[1]
        if _are_new_names(wanted, variables):
            split = len(variables) - len(inputs)
            columns = [variables[:split], variables[split:]]
        if kind == "model":
            columns[0] = [target]
    return Roles(kind, outputs, inputs, columns[0], columns[1], hidden)


def _roles_in_transitions(
    kind: Kind, chosen: list[str] | None, inputs: list[str] | None, table: DataFile
) -> Roles:
    """In the format of Derner et al. the order of columns is fixed, so new names can be given in place."""
    *variables, target = table.frame
    states = chosen if chosen and kind == "state-space" else []
    if _are_new_names(states + (inputs or []), variables):
        inputs = inputs or []
        state_columns, input_columns = variables[: len(states)], variables[len(states) :]
    else:
        states = state_columns = table.find(states)
        inputs = input_columns = table.find(inputs) if inputs else [c for c in variables if c not in states]
    if target in state_columns + input_columns:
        raise table.error(f"Its last column, {target!r}, is the target, and cannot be a state or an input.")
    if kind == "state-space":
        return Roles(kind, states, inputs, state_columns, input_columns)
    name, *more = chosen or [target]
    name = table.find([name])[0] if name.isdecimal() else name
    if more or name in variables:
        raise table.error(
            f"In this format the target is the last column. Give --target {target}, or a new name."
        )
    return Roles(kind, [name], inputs, [target], input_columns)


def _are_new_names(names: list[str], columns: list[str]) -> bool:
    # x1,x2 for the columns x0,x1 would otherwise pass for a choice among them.
    return (
        len(names) == len(columns) and not set(names) <= set(columns) and not any(map(str.isdecimal, names))
    )


def ordering_time(table: DataFile, targets: list[str]) -> str | None:
    """A column of times that may only be ordering the rows."""
    found = find_time_column(table.frame, targets, hints=False)
    return found if found and table.frame[found].dropna().is_monotonic_increasing else None


def _other_columns(table: DataFile, targets: list[str], time: str | None) -> list[str]:
    """The default inputs of a plain fit: the columns of numbers, except those that only order the rows."""
    frame = table.frame
    faulty = frame.attrs.get("faults", {})
    usable = [
        name
        for name, column in frame.drop(columns=targets).items()
        # A column with a stray word stays in, so that the fit stops there and does not go on without it.
        if (name in faulty and not is_moment(column.iloc[0]))
        or (holds_numbers(column) and 2 * column.count() > len(column))
    ]
    ordering = table.find([time]) if time else []
    if (found := ordering_time(table, targets)) and times_of(frame[found]).unix:
        ordering.append(found)  # No law holds only since 1970.
    if "x0" in frame and "x1" not in frame and np.array_equal(frame["x0"], table.first_row + frame.index):
        ordering.append("x0")  # the unnamed index that pandas writes
    if not usable:
        raise table.error("It has no column of numbers beside the target.")
    return [name for name in usable if name not in ordering] or usable
