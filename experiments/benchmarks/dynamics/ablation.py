"""What each rule of a dynamic fit buys: the survey, with one rule off at a time.

``record FILE`` makes the fits, and ``report FILE`` prints the table. A compiled program that gets the same
arrays as in an earlier fit is not run again, so a rule costs time only where it changes something.
"""

import argparse
import json
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from hashlib import blake2b
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from scipy.stats import gmean

from srjax.experiments.benchmarks.dynamics import survey
from srjax.experiments.benchmarks.dynamics.rules import RULES
from srjax.search.runtime import calls
from srjax.search.runtime.lanes import TileRunner

_MOST_BYTES = 2**20  # of a result that is kept


@contextmanager
def remembered() -> Iterator[None]:
    known: dict[tuple[Any, bytes], Any] = {}

    def remembering(function: Callable[..., Any], key: Callable[[Any], Any]) -> Callable[..., Any]:
        def answer(program: Any, *arguments: Any) -> Any:
            digest = blake2b()
            for leaf in jax.tree.leaves(arguments):
                digest.update(np.asarray(leaf).tobytes())
            if (entry := (key(program), digest.digest())) in known:
                return jax.tree.map(np.copy, known[entry])
            result = function(program, *arguments)
            if sum(leaf.nbytes for leaf in jax.tree.leaves(result)) < _MOST_BYTES:
                known[entry] = jax.tree.map(np.copy, result)
            return result

        return answer

    with (
        patch.object(calls, "_results", remembering(calls._results, lambda program: program)),
        patch.object(TileRunner, "__call__", remembering(TileRunner.__call__, lambda each: each.algorithm)),
    ):
        yield


@contextmanager
def switched_off(settings: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for path, value in settings.items():
            stack.enter_context(patch.object(*_split(path), value))
        yield


def paths_read_by(fit: Callable[[], object]) -> set[str]:
    """Those of the rules that the functions which it calls mention."""
    codes = set()
    sys.setprofile(lambda frame, *_: codes.add(frame.f_code))
    try:
        fit()
    finally:
        sys.setprofile(None)
    paths = {path: _split(path) for settings in RULES.values() for path in settings}
    return {
        path
        for path, (home, name) in paths.items()
        for code in codes
        if name in code.co_names and (isinstance(home, type) or code.co_filename == home.__file__)
    }


def _split(path: str) -> tuple[Any, str]:
    home, _, name = f"srjax.dynamics.{path}".rpartition(".")
    return pkgutil.resolve_name(home), name


def record(options: argparse.Namespace) -> None:
    rules = {name: RULES[name] for name in options.rules or RULES}
    with options.file.open("a") as file, warnings.catch_warnings(action="ignore"):
        for fit in survey.chosen(options):
            with remembered():
                rows = {"": fit.result()}
                read = paths_read_by(fit.result)
                for name, settings in rules.items():
                    if read & settings.keys():
                        with switched_off(settings):
                            rows[name] = fit.result()
            for name, row in rows.items():
                print(json.dumps({"rule": name, **row}), file=file, flush=True)


def report(options: argparse.Namespace) -> None:
    """Ratios are those of the fits that change, without the rule over with it."""
    rows = pd.read_json(options.file, lines=True)
    print("| Rule | Fits that reach it | Changed | Worse without | Better without | Error | Size |")
    print("|---" * 7 + "|")
    for name in RULES:
        both = survey.paired(rows[rows["rule"] == ""], rows[rows["rule"] == name])
        changed = both[both["changed"]]
        sizes = changed["size after"] / changed["size"]
        ratios = (f"{gmean(each):.2f}" if len(each) else "" for each in (changed["ratio"], sizes))
        cells = name, len(both), len(changed), changed["worse"].sum(), changed["better"].sum(), *ratios
        print(f"| {' | '.join(map(str, cells))} |")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    recording = survey.recording_parser(commands)
    recording.add_argument("--rules", nargs="+", choices=RULES, metavar="RULE", help="by default all")
    recording.set_defaults(run=record)
    reporting = commands.add_parser("report", help="print what each rule changes")
    reporting.add_argument("file", type=Path)
    reporting.set_defaults(run=report)
    options = parser.parse_args(arguments)
    options.run(options)


if __name__ == "__main__":
    main()
