"""``srjax show``."""

import sys
from argparse import Namespace

from srjax.cli.output import as_json, describe, diagnoses_of, hidden_note, time_notes
from srjax.cli.roles import roles_of_model
from srjax.cli.samples import collect
from srjax.cli.scoring import check_plots, save_figures, score
from srjax.cli.tables import open_tables
from srjax.cli.transitions import require_one_target
from srjax.dynamics.loading import load_model
from srjax.model.diagnosis import as_lines


def run(args: Namespace) -> None:
    if not args.test and (args.plot is not None or args.test_rows):
        raise ValueError("--plot and --test-rows need measurements. Name them with --test FILE.")
    model = load_model(args.model)
    tables = open_tables(args.test or [], args, args.test_rows)
    roles = roles_of_model(model, args, tables[0] if tables else None)
    document, text = describe(model, roles), str(model)
    if tables:
        if roles.kind == "model":
            require_one_target([], tables)
        if args.plot is not None:
            check_plots(args.plot, args.model, args.force, roles, tables[0], with_front=False)
        result = score(
            model, roles, collect(tables, roles, args, unit=getattr(model, "time_unit_", None)), "test"
        )
        plots = [] if args.plot is None else save_figures(result.figures(), args.plot, args.model)
        document, text = document | result.as_json() | {"plots": plots}, f"{text}\n\n{result}"
    if doubts := as_lines(diagnoses_of(model)):
        text = "\n".join([text, "", *doubts])
    print(as_json(document) if args.json else text)
    notes = time_notes(model) + ([hidden_note(model, roles)] if roles.hidden else [])
    if notes and not args.json and not tables:
        print("", *notes, sep="\n", file=sys.stderr)
