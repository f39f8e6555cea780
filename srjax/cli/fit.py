"""``srjax fit``."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from srjax.cli.knowledge import advice_as_options, check_knowledge, regressor_settings, with_knowledge
from srjax.cli.output import as_json, describe, hidden_note
from srjax.cli.rescue import save_or_rescue
from srjax.cli.results import Job
from srjax.cli.roles import Roles, ordering_time, roles_for_fit
from srjax.cli.samples import Samples, collect, dataset_of, fitted_part, joined, recordings
from srjax.cli.scoring import check_plots, held_out_samples, save_figures, score
from srjax.cli.tables import DataFile, open_tables
from srjax.cli.transitions import require_one_target
from srjax.data.columns import holds_numbers
from srjax.data.time_column import find_time_column
from srjax.files import cause_of
from srjax.timing.clock import Clock

_SEARCH_OPTIONS = (
    "algorithm",
    "operators",
    "loss",
    "max_features",
    "max_depth",
    "n_runs",
    "n_members",
    "device",
    "generations",
    "population_size",
    "max_time",
    "precision",
    "checkpoint",
)
# For each option that only some fits can use: those fits, and how a user asks for one.
_APPLIES_TO = {
    ("ny", "nu", "delay"): (("narx",), "--outputs"),
    ("decimate",): (("state-space", "narx"), "a discrete model of a recording"),
    ("horizon", "validation"): (("state-space", "narx", "ode"), "a recording, with --states or --outputs"),
    ("hidden",): (("state-space", "ode"), "--states and a recording, whose rows follow one another"),
}


def run(args: Namespace) -> None:
    started = time.perf_counter()
    if args.continuous and not args.states:
        raise ValueError("--continuous needs --states: differential equations are fitted to the whole state.")
    if args.test_rows and not args.test:
        raise ValueError("--test-rows needs --test.")
    check_knowledge(args)
    tables = open_tables(args.files, args, args.rows)
    tests = open_tables(args.test or [], args, args.test_rows)
    roles = roles_for_fit(args, tables[0])
    _check_options(args, "transitions" if tables[0].holds_transitions else roles.kind)
    destination = args.output or "model.json"
    job = Job(["fit", roles.kind, *sorted(roles.outputs)], args.files, args.force)
    job.check(destination, [*(args.test or []), *(args.validation or []), args.checkpoint])
    if args.plot is not None:
        check_plots(args.plot, destination, args.force, roles, tables[0], with_front=True)
    with advice_as_options():
        roles = with_knowledge(args, roles, tables[0])
    if roles.kind == "model":
        require_one_target(tables, tests)
    samples = collect(tables, roles, args, 0.0 if tests else args.holdout)
    unit = Clock.of(each.times for each in samples).unit
    test_samples = collect(tests, roles, args, unit=unit)
    validation = collect(open_tables(args.validation or [], args, None), roles, args, unit=unit)
    is_discrete = roles.kind != "ode" and samples[0].places is not None
    period = dataset_of(samples + test_samples, roles).period if is_discrete else args.period
    training = fitted_part(samples)
    if not training:
        raise ValueError("All complete rows are held out. Give a smaller --holdout.")
    rows = sum(map(len, training))
    if not args.quiet:
        print(_plan(args, roles, tables[0], rows, period), file=sys.stderr)

    with advice_as_options():
        estimator = _fit(_regressor(args, roles, tables[0]), args, roles, training, validation, period)
    roles = replace(roles, hidden=getattr(estimator, "hidden_names_", ()))  # "auto" has chosen by now
    model = estimator
    if roles.kind == "model":
        model, roles = _without_idle_time(estimator.model_, roles, args, tables[0])
    try:  # first, so that no later fault costs the search
        saved = save_or_rescue(model, destination, job, interrupted=estimator.interrupted_)
    finally:
        if not args.json:  # also a model that the format cannot hold
            print(model, end="\n\n", flush=True)

    held_out = held_out_samples(model, roles, samples)
    subject = "test" if tests else "held-out" if held_out else "training"
    result = score(model, roles, test_samples or held_out or training, subject)
    plots = []
    if args.plot is not None and not (estimator.interrupted_ and saved != destination):
        try:
            plots = save_figures(
                result.figures() | {"front": _plot_front(estimator, roles)}, args.plot, destination
            )
        except OSError as error:
            warnings.warn(f"The plots could not be written: {cause_of(error)}.", stacklevel=1)
    if args.json:
        details = {"model": saved, "seed": args.seed, "fitted_rows": rows, "plots": plots}
        print(as_json(describe(model, roles) | result.as_json() | details))
    else:
        print(result, flush=True)
    if saved != destination:  # a script must not go on with an older file of that name
        raise ValueError(
            f"{destination} was not written. "
            + (f"The model is in {saved}." if saved else "The model is printed above.")
        )
    if not args.quiet:
        unused = " The held-out rows were not fitted; --holdout 0 uses them too." if held_out else ""
        print(f"\nSaved {destination} after {time.perf_counter() - started:.1f} s.{unused}", file=sys.stderr)
        if args.hidden:
            print(
                hidden_note(model, roles) if roles.hidden else "No hidden state was chosen.", file=sys.stderr
            )


def _without_idle_time(model: Any, roles: Roles, args: Namespace, table: DataFile) -> tuple[Any, Roles]:
    """A log's time is on offer to a plain fit, but a model that does not read it should not ask for it."""
    time = None if args.inputs else ordering_time(table, roles.output_columns)
    if time in roles.inputs and len(roles.inputs) > 1 and (narrow := model._without(time)) is not None:
        inputs = [name for name in roles.inputs if name != time]
        return narrow, replace(roles, inputs=inputs, input_columns=inputs)
    return model, roles


def _check_options(args: Namespace, kind: str) -> None:
    for options, (kinds, needed) in _APPLIES_TO.items():
        for option in options:
            if getattr(args, option) is not None and kind not in kinds:
                raise ValueError(f"--{option} does not apply to this fit. It needs {needed}.")


def _plan(args: Namespace, roles: Roles, table: DataFile, rows: int, period: float | None) -> str:
    """What is about to be fitted, so that a wrong column shows at once."""
    title = {
        "model": "Plain regression",
        "state-space": "State space",
        "narx": "NARX",
        "ode": "Continuous time",
    }
    used = roles.output_columns + roles.input_columns
    spare = [name for name, column in table.frame.items() if name not in used and holds_numbers(column)]
    if roles.kind != "model":
        spare = [name for name in spare if name != find_time_column(table.frame, used)]
        spare = spare[:-1] if table.holds_transitions else spare
    text = f"{title[roles.kind]}: {', '.join(roles.outputs)}"
    if args.hidden:
        text += f" (hidden: {', '.join(roles.hidden) or 'to be chosen'})"
    text += f" from {', '.join(roles.inputs)}" if roles.inputs else " with no input"
    text += f", on {rows:,} rows" + (f" {period:.6g} apart." if period and roles.kind != "model" else ".")
    if args.template:
        text += f" The template has {len(args.parameter)} parameter(s)."
    return text + (f" Not used: {', '.join(spare)}." if spare else "")


def _fit(
    regressor: Any,
    args: Namespace,
    roles: Roles,
    training: Sequence[Samples],
    validation: Sequence[Samples],
    period: float | None,
) -> Any:
    from srjax.dynamics import NARX, ODE, StateSpace  # slow, and so after the files have been checked
    from srjax.search.runtime.checkpoint import OtherDataError

    outputs, inputs = joined(training, "outputs"), joined(training, "inputs")
    if roles.kind == "model":
        return regressor.fit(inputs, outputs if len(roles.outputs) > 1 else outputs.iloc[:, 0])
    if training[0].states is not None:
        states = joined(training, "states")
        return StateSpace(regressor).fit_transitions(
            states, inputs if roles.inputs else None, outputs, t=period
        )
    settings = _given(args, ("ny", "nu", "delay", "decimate", "horizon", "hidden"))
    settings |= {"regressor": regressor, "objective": "one-step" if args.one_step else "simulation"}
    y, u, t = recordings(training).values()
    model = {"ode": ODE, "narx": NARX, "state-space": StateSpace}[roles.kind](**settings)
    try:
        return model.fit(y, u, t=t, validation=tuple(recordings(validation).values()) if validation else None)
    except OtherDataError:
        if (
            validation
            or not isinstance(t, list)
            or any(each is None or each.dtype.kind not in "mM" for each in t)
        ):
            raise
        # A checkpoint of 0.2.0 is of these seconds, which differ in their last digit.
        return model.fit(y, u, t=[(each - each.iloc[0]).dt.total_seconds().to_numpy() for each in t])


def _regressor(args: Namespace, roles: Roles, table: DataFile) -> Any:
    from srjax.regressor import SymbolicRegressor

    return SymbolicRegressor(
        random_state=args.seed,
        verbose=not args.quiet,
        **regressor_settings(args, roles, table),
        **_given(args, _SEARCH_OPTIONS),
    )


def _given(args: Namespace, options: Sequence[str]) -> dict[str, Any]:
    return {option: value for option in options if (value := getattr(args, option)) is not None}


def _plot_front(estimator: Any, roles: Roles) -> Any:
    from srjax.dynamics.validation.plots import plot_one_step_fronts

    if roles.kind == "model":
        return plot_one_step_fronts(estimator.fronts_, roles.outputs)
    return estimator.plot_front()
