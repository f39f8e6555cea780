"""``srjax simulate``."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from srjax.cli.output import as_json, deliver
from srjax.cli.results import Job
from srjax.cli.roles import Roles, roles_of_model
from srjax.cli.samples import times_in
from srjax.cli.tables import DataFile, open_tables
from srjax.counts import require_steps
from srjax.data.formulas import csv_text
from srjax.dynamics.loading import load_model
from srjax.dynamics.recordings.gaps import runs_of
from srjax.dynamics.recordings.times import SamplingWarning, check_rate, read_times
from srjax.timing.clock import times_of
from srjax.timing.timeline import LOST, Stretch, timeline_of


def run(args: Namespace) -> None:
    job = Job(["simulate"], [args.model, *filter(None, [args.file])], args.force)
    if args.output is not None:
        job.check(args.output)
    model = load_model(args.model)
    table = open_tables([args.file], args, args.rows)[0] if args.file else None
    roles = roles_of_model(model, args, table)
    if table is not None and args.steps is not None:
        raise ValueError("Give a file or --steps, not both. To run on a part of the file, give --rows.")
    if table is None:
        times, outputs = _run_without_file(model, roles, args)
    elif roles.kind == "model" or (roles.kind == "state-space" and table.holds_transitions):
        times, outputs = None, _predict_rows(model, roles, table, args)
    else:
        times, outputs = _run_on_recording(model, roles, table, args)
    if args.with_hidden and not roles.hidden:
        warnings.warn("The model has no hidden states, so --with-hidden adds no column.", stacklevel=1)
    hidden = list(roles.hidden) if args.with_hidden else []
    result = pd.DataFrame(outputs, columns=roles.states)[roles.outputs + hidden]
    if times is not None and "time" not in result:
        result.insert(0, "time", times)
    if args.json:
        deliver(as_json(result.to_dict("list")), args.output, job)
    else:
        result[hidden] = result[hidden].astype(object).where(result[hidden].notna(), "")
        deliver(csv_text(result, missing="nan"), args.output, job)


def _predict_rows(model: Any, roles: Roles, table: DataFile, args: Namespace) -> np.ndarray:
    if args.initial is not None:
        raise ValueError(
            "--initial needs a dynamic model and a recording. Here each row is predicted by itself."
        )
    inputs = table.numbers(roles.input_columns, roles.inputs, gaps=False)
    if roles.kind == "model":
        return np.asarray(model.predict(inputs)).reshape(len(inputs), -1)
    table.warn("Its rows need not follow one another, so each is predicted one step ahead.")
    check_rate(model.period_, args.period, f"{table.path}: ")
    states = table.numbers(roles.output_columns, roles.outputs, gaps=False)
    return np.asarray(model.predict(states, inputs if roles.inputs else None))


def _run_without_file(model: Any, roles: Roles, args: Namespace) -> tuple[np.ndarray | None, np.ndarray]:
    if roles.inputs:
        raise ValueError(f"The model reads {', '.join(roles.inputs)}. Give a file with such columns.")
    if args.initial is None or args.steps is None or (roles.kind == "ode" and args.period is None):
        period = ", and --period" if roles.kind == "ode" else ""
        raise ValueError(f"Give a file to start from, or else --initial and --steps{period}.")
    start = _given_start(model, roles, args.initial)
    rows = len(start) + require_steps(args.steps)
    times = None if args.period is None else args.period * np.arange(rows)
    return times, _free_run(model, roles, start, np.empty((rows, 0)), times)


def _run_on_recording(
    model: Any, roles: Roles, table: DataFile, args: Namespace
) -> tuple[np.ndarray | None, np.ndarray]:
    """A free run over each unbroken stretch. Only its first outputs are read."""
    inputs = table.numbers(roles.input_columns, roles.inputs, gaps=True)
    measured = np.empty((len(inputs), 0))
    if args.initial is None:
        try:
            table.find(roles.output_columns)
        except ValueError as error:
            raise ValueError(f"{error} To start without measurements, give --initial.") from None
        measured = table.numbers(roles.output_columns, roles.outputs, gaps=True).to_numpy()
    stated = times_in(table, roles, args, model.time_unit_)
    times = read_times(1.0 if stated is None else stated, len(inputs), model._running_clock)
    stretches = _stretches(
        model, roles, table, times, measured, inputs.notna().all(axis=1).to_numpy(), stated is not None
    )
    if args.initial is not None and len(stretches) > 1:
        raise table.error(
            "--initial starts one run, but the recording is broken. Choose a stretch with --rows."
        )
    given = None if args.initial is None else _given_start(model, roles, args.initial)
    outputs = np.full((len(inputs), len(roles.states)), np.nan)
    needed = model._fitted.least_window if not roles.hidden else 1
    for rows, own_times in stretches:
        start = _leading(measured[rows[: model.window_]]) if given is None else given
        run = f"A run from row {table.first_row + rows[0]}"
        if len(start) < needed or np.isnan(start).any():
            message = f"{run} needs {needed} measured row(s) to start."
            if len(stretches) == 1:
                raise table.error(f"{message} Fill them, or give --initial.")
            table.warn(message)
            continue
        estimates = bool(roles.hidden) and given is None
        if estimates and len(start) < model.window_:
            table.warn(
                f"{run} estimates the hidden states from {len(start)} measured row(s). A good start takes "
                f"{model.window_}."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)  # given once for the whole file
            outputs[rows] = (_estimated_run if estimates else _free_run)(
                model, roles, start, inputs.to_numpy()[rows], None if stated is None else own_times
            )
    for row in np.flatnonzero((np.diff(times) == 0) & np.isnan(outputs[:-1, 0]))[::-1]:
        outputs[row] = outputs[row + 1]  # the earlier row of an event
    if isinstance(stated, pd.Series):
        column = table.frame[stated.name]
        times = times_of(column).values if column.dtype.kind in "Mm" else column.to_numpy()
    return None if stated is None else times, outputs


def _stretches(
    model: Any,
    roles: Roles,
    table: DataFile,
    times: np.ndarray,
    measured: np.ndarray,
    has_input: np.ndarray,
    is_timed: bool,
) -> list[Stretch]:
    """Those of a fit, also split where an input is missing. An ODE goes on where it could not start again."""
    continuous, period = roles.kind == "ode", getattr(model, "period_", None) if is_timed else None
    try:
        timeline = timeline_of(
            times,
            measured,
            continuous=continuous,
            period=period,
            name="its time",
            labels=table.first_row + np.arange(len(times)),
        )
    except ValueError as error:
        raise table.error(f"{error} To ignore the times, give --period.") from None
    check_rate(period, timeline.period, f"{table.path}: ")
    if timeline.unevenness and (timeline.pauses or not continuous):
        table.warn(timeline.unevenness)
    if not has_input.any():
        raise table.error(f"No row has a value in each of {roles.inputs}.")
    if len(missing := np.flatnonzero(~has_input)):
        table.warn(
            f"{len(missing)} row(s) lack a value, the first being row {table.first_row + missing[0]}. "
            "The recording is split at such gaps."
        )
    whole: list[Stretch] = []
    for rows, own in timeline.stretches:
        part = Stretch(rows[rows != LOST], own[rows != LOST])
        can_start = measured.size and np.isfinite(measured[rows[0]]).all()
        if continuous and whole and not can_start and own[0] >= whole[-1].times[-1]:
            part = Stretch(*map(np.concatenate, zip(whole.pop(), part, strict=True)))
        whole.append(part)
    return [Stretch(rows[a:b], own[a:b]) for rows, own in whole for a, b in runs_of(has_input[rows])]


def _leading(measured: np.ndarray) -> np.ndarray:
    """The rows before the first that lacks a value."""
    return measured[np.logical_and.accumulate(~np.isnan(measured).any(axis=1))]


def _given_start(model: Any, roles: Roles, values: list[float]) -> np.ndarray:
    width, window = len(roles.states), 1 if roles.hidden else model._fitted.least_window
    if len(values) != width * window:
        order = ", ".join(roles.states) + (
            f" for each of {window} samples, the oldest first" if window > 1 else ""
        )
        raise ValueError(f"--initial needs {width * window} value(s), but got {len(values)}: {order}.")
    return np.reshape(values, (window, width))


def _estimated_run(
    model: Any, roles: Roles, measured: np.ndarray, inputs: np.ndarray, times: Any
) -> np.ndarray:
    """As `forecast`, with the hidden states too. They are known from the last measured row on."""
    last = len(measured) - 1
    state = model.initial_state(measured, inputs if roles.inputs else None, t=times)
    states = np.full((len(inputs), len(state)), np.nan)
    states[last:] = _free_run(
        model, roles, state[None], inputs[last:], None if times is None else times[last:]
    )
    states[: last + 1, : len(roles.outputs)] = measured
    return states


def _free_run(model: Any, roles: Roles, start: np.ndarray, inputs: np.ndarray, times: Any) -> np.ndarray:
    """One row of outputs and hidden states for each row of inputs, beginning with `start`."""
    if roles.kind == "ode":
        return np.asarray(model.simulate(start[0], inputs if roles.inputs else None, t=times))
    length: dict[str, Any] = {"t": times} | ({} if roles.inputs else {"steps": len(inputs) - len(start)})
    if roles.kind == "narx":
        return np.asarray(model.simulate(start, inputs if roles.inputs else None, **length))
    return np.asarray(model.simulate(start[0], inputs[:-1] if roles.inputs else None, **length))
