"""``srjax show``."""

import sys
from argparse import Namespace

from srjax.cli.output import as_json, describe, diagnoses_of, hidden_note, warn_of_rate
from srjax.cli.roles import roles_of_model
from srjax.cli.samples import collect, periods_of
from srjax.cli.scoring import save_figures, score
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
        samples = collect(tables, roles, args)
        if document["period"] is not None:
            for path, period in periods_of(tables, roles, args).items():
                warn_of_rate(model, path, period)
        result = score(model, roles, samples, "test")
        plots = [] if args.plot is None else save_figures(result.figures(), args.plot, args.model)
        document, text = document | result.as_json() | {"plots": plots}, f"{text}\n\n{result}"
    if doubts := as_lines(diagnoses_of(model)):
        text = "\n".join([text, "", *doubts])
    print(as_json(document) if args.json else text)
    notes = [] if document["period"] is None else [f"Fitted to a sample every {document['period']:.6g}."]
    notes += [hidden_note(model, roles)] if roles.hidden else []
    if notes and not args.json and not tables:
        print("", *notes, sep="\n", file=sys.stderr)
