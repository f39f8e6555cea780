"""``srjax export``."""

from argparse import Namespace
from pathlib import Path

from srjax.cli.output import as_json, check_destination, deliver
from srjax.dynamics.loading import load

_BY_EXTENSION = {".c": "c", ".h": "c", ".py": "python", ".m": "matlab", ".tex": "latex"}


def run(args: Namespace) -> None:
    language = (
        args.language or args.named_language or _BY_EXTENSION.get(Path(args.output or "").suffix.lower())
    )
    if language is None:
        raise ValueError("Name a language: c, python, matlab, casadi, sympy or latex.")
    name = args.name
    if args.output is not None:
        check_destination(args.output, [args.model])
        if language == "matlab" and name is None and (stem := Path(args.output).stem).isidentifier():
            name = stem  # MATLAB calls a function by the name of its file
    source = load(args.model).export(language, name=name, digits=args.digits)
    deliver(as_json({"language": language, "source": source}) if args.json else source, args.output)
