"""The options of every command. Nothing slow is imported here, so that --help answers at once."""

import argparse
from typing import Any

from srjax import __version__
from srjax.cli import values

_EXAMPLES = {
    "srjax": """\
  srjax fit log.csv --states angle,velocity --inputs voltage
  srjax show model.json
  srjax simulate model.json inputs.csv --initial 0,0
  srjax export model.json c""",
    "fit": """\
  srjax fit log.csv --states angle,velocity --inputs voltage       state space
  srjax fit log.csv --states angle,velocity --continuous           differential equations
  srjax fit log.csv --states level --inputs pump --hidden 1        with a state that is not measured
  srjax fit a.csv b.csv --outputs level --inputs pump --plot       NARX, from two recordings
  srjax fit table.xlsx --target force --test other.xlsx            plain regression
  srjax fit a.csv --target y --template 'k*x^2' --parameter k=1    the numbers of a known formula
  srjax fit x1.txt x2.txt --states angle,velocity --inputs u       the files of Derner et al.""",
    "show": """\
  srjax show model.json
  srjax show model.json --test new.csv --plot""",
    "simulate": """\
  srjax simulate model.json log.csv --output run.csv        from the first row, with the file's inputs
  srjax simulate model.json inputs.csv --initial 0.5,0      from a given state
  srjax simulate model.json log.csv --with-hidden           with the states that are not measured
  srjax simulate model.json --initial 30,4 --steps 100      a model with no input""",
    "export": """\
  srjax export model.json c
  srjax export model.json --output pendulum_step.m --name pendulum_step""",
}


def build_parser() -> argparse.ArgumentParser:
    def layout(name: str, description: str) -> dict[str, Any]:
        return {
            "description": description,
            "epilog": f"examples:\n{_EXAMPLES[name]}",
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    parser = argparse.ArgumentParser("srjax", **layout("srjax", "Short equations from measurements."))
    parser.add_argument("--version", action="version", version=f"srjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, operands, summary, add_options in (
        ("fit", "FILE... (--states | --outputs | --target) COLUMNS", "find equations, and save them", _fit),
        ("show", "MODEL", "print a saved model, and score it on files", _show),
        ("simulate", "MODEL [FILE]", "run a saved model, and write the result as CSV", _simulate),
        ("export", "MODEL [LANGUAGE]", "write a saved model as source code", _export),
    ):
        usage, description = f"%(prog)s {operands} [options]", f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, prog=f"srjax {name}", usage=usage, **layout(name, description)
        )
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument(
            "--force", action="store_true", help="replace a file that is not this job's own earlier result"
        )
        add_options(command)
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="measurements; each file is one recording")
    parser.add_argument(
        "-o", "--output", metavar="MODEL", help="where to save the model (default: model.json)"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    group = parser.add_argument_group("the model (columns by name, or by number from 0)")
    _column_options(group)
    add = group.add_argument
    add("--continuous", action="store_true", help="with --states: fit dx/dt in place of x[k+1]")
    hidden = "with --states: the states that are not measured, as a count, as names, or auto"
    add("--hidden", type=values.hidden, metavar="N|NAMES|auto", help=hidden)
    add("--ny", type=values.lags, metavar="N", help="past outputs, or lags such as 1,2,12 (default: chosen)")
    add("--nu", type=values.lags, metavar="N", help="the same for the inputs")
    delay = "the shortest lag of the inputs (default: auto, which finds dead times unless --nu is given)"
    add("--delay", type=values.delay, metavar="N|auto", help=delay)
    add("--decimate", type=values.count, metavar="N", help="make one step N samples long")
    add("--one-step", action="store_true", help="fit one step ahead, and not by free-run error")
    add("--horizon", type=values.count, metavar="N", help="steps in the fit's free runs (default: chosen)")
    validation = "recordings by which the equations are chosen, and to which no number is fitted"
    add("--validation", nargs="+", action="extend", metavar="FILE", help=validation)

    group = parser.add_argument_group("scoring")
    either = group.add_mutually_exclusive_group()
    holdout = "the share of each file, at its end, that is scored and not fitted (default: 0.2)"
    either.add_argument("--holdout", type=values.fraction, default=0.2, metavar="F", help=holdout)
    _scoring_options(group, either)

    add = parser.add_argument_group("prior knowledge (each may be repeated)").add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    template = "the form of an equation, such as 'y=a*exp(b*x) + ?'; the search fills in each ?"
    add("--template", **repeated, metavar="[OUTPUT=]TEXT", help=template)
    parameter = "a number to fit in the templates, such as a=1 or b=-1,,0; an empty bound is none"
    add("--parameter", **repeated, type=values.parameter, metavar="NAME=START[,LOWER,UPPER]", help=parameter)
    add(
        "--require",
        **repeated,
        metavar="[OUTPUT=]TERM",
        help="a term that must appear, such as 'velocity=sin(angle)'",
    )
    add("--suggest", **repeated, metavar="[OUTPUT=]TERM", help="a term that the search starts with")
    add("--allow", **repeated, metavar="[OUTPUT=]NAMES", help="the only variables that an equation may use")

    add = parser.add_argument_group("the search").add_argument
    add(
        "--seed",
        type=values.whole,
        default=0,
        metavar="N",
        help="the same seed gives the same model (default: 0)",
    )
    add("--operators", type=values.operators, metavar="LIST", help="such as '+,-,*,sin,sqrt' (default: auto)")
    loss = "squared, robust or relative; the default, auto, is squared but leaves out a few outliers"
    add("--loss", metavar="NAME", help=loss)
    add("--max-features", type=values.count, metavar="N", help="the most terms in an equation")
    add("--max-depth", type=values.count, metavar="N", help="the deepest nesting in a term")
    add("--algorithm", metavar="NAME", help="exchange (the default), sngp or mggp")
    add("--runs", type=values.count, dest="n_runs", metavar="N", help="independent searches to choose among")
    members = "the models in a run's population (default: more on a GPU)"
    add("--members", type=values.count, dest="n_members", metavar="N", help=members)
    add(
        "--device",
        metavar="NAME",
        help="auto (the default: whichever should finish first), cpu, gpu or gpu:N",
    )
    add("--generations", type=values.count, metavar="N", help="the length of a search")
    add("--population-size", type=values.count, metavar="N", help="the candidates in a generation")
    add("--max-time", type=values.positive, metavar="SECONDS", help="stop searching after this long")
    add("--precision", choices=("float32", "float64"), help="of the search; the final fit is float64")
    add("--checkpoint", metavar="FILE", help="keep the search's state here; the same command resumes it")
    add("--no-cache", action="store_false", dest="cache", help="neither reuse nor store compiled code")
    _file_options(parser)


def _show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file saved by srjax fit")
    group = parser.add_argument_group("scoring")
    _scoring_options(group, group)
    _column_options(parser.add_argument_group("the model's columns, if a file names them otherwise"))
    _file_options(parser, rows=False)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file saved by srjax fit")
    add("file", nargs="?", metavar="FILE", help="the inputs, and the samples to start from")
    initial = (
        "the whole first state, or a NARX model's first outputs; write --initial=-1,0 for a leading minus"
    )
    add("--initial", type=values.numbers, metavar="VALUES", help=initial)
    add("--steps", type=values.count, metavar="N", help="without a file: how many samples to add")
    add("--with-hidden", action="store_true", help="also write a column for each hidden state")
    add("-o", "--output", metavar="CSV", help="write here, and not to standard output")
    _column_options(parser.add_argument_group("the model's columns, if the file names them otherwise"))
    _file_options(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file saved by srjax fit")
    languages = "c, python, matlab, casadi, sympy or latex (default: by the extension of --output)"
    add("language", nargs="?", metavar="LANGUAGE", help=languages)
    add("--language", "--to", dest="named_language", metavar="LANGUAGE", help="the same, as an option")
    add("-o", "--output", metavar="FILE", help="write here, and not to standard output")
    add("--name", help="the name of the function")
    add("--digits", type=values.count, metavar="N", help="round to N significant digits (default: keep all)")


def _column_options(group: Any) -> None:
    columns: dict[str, Any] = {"type": values.names, "action": "extend", "metavar": "COLUMNS"}
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--states", **columns, help="the measured states, for a state-space model")
    kind.add_argument("--outputs", **columns, help="measured outputs, for a NARX model")
    kind.add_argument("--target", **columns, help="what to predict from the same row, for plain regression")
    group.add_argument("--inputs", **columns, help="the inputs; a plain fit takes all others by default")


def _scoring_options(group: Any, either: Any) -> None:
    either.add_argument(
        "--test", nargs="+", action="extend", metavar="FILE", help="files to score the model on"
    )
    group.add_argument(
        "--test-rows", type=values.rows, metavar="A:B", help="only these rows of each test file"
    )
    plot = "write pictures of the result to FOLDER (default: beside the model)"
    group.add_argument("--plot", nargs="?", const="", metavar="FOLDER", help=plot)


def _file_options(parser: argparse.ArgumentParser, *, rows: bool = True) -> None:
    group = parser.add_argument_group("reading files (detected unless given)")
    add, timing = group.add_argument, group.add_mutually_exclusive_group().add_argument
    timing("--time", metavar="COLUMN", help="the column of sample times")
    timing("--period", type=values.positive, metavar="T", help="the time between rows; ignores a time column")
    if rows:
        add("--rows", type=values.rows, metavar="A:B", help="only these rows of each file, as a Python slice")
    add("--names", type=values.names, metavar="NAMES", help="a name for each column, in order")
    add("--separator", metavar="C", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="C", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=values.whole, default=0, metavar="N", help="lines to pass over")
    add("--date-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M:%%S'")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--variables", type=values.names, metavar="NAMES", help="the arrays to take from a .mat or .npz file")
