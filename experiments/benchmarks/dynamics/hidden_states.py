"""Free-run error of measured systems with hidden states: found with no settings, or given as a template."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import srjax
from srjax.experiments.benchmarks.dynamics import arx
from srjax.experiments.benchmarks.dynamics.cases import SUITES, Case, fits_by
from srjax.experiments.benchmarks.dynamics.templates import TEMPLATES, Knowledge
from srjax.experiments.benchmarks.free_run_systems import Split


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=(*SUITES, "templates"))
    parser.add_argument(
        "--data", type=Path, default=Path(), help="the folder that holds rigs/ and benchmarks/"
    )
    parser.add_argument("--jax-sysid-python", help="an interpreter that has jax-sysid, to run on the rigs")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases whose names begin so")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--develop", action="store_true", help="score the last quarter of the training data")
    parser.add_argument("--show", action="store_true", help="print the first seed's equations")
    options = parser.parse_args(arguments)
    is_given = options.suite == "templates"
    cases = {name: SUITES["systems"][name] for name in TEMPLATES} if is_given else SUITES[options.suite]
    print("| Test | Tool | Error | Each seed | Hidden | Nodes | Seconds | ARX |\n" + "|---" * 8 + "|")
    for name in (each for each in cases if each.startswith(tuple(options.only))):
        case = cases[name]
        try:
            split = case.read(options.data)
        except OSError as error:
            parser.error(f"Cannot read the data of {name}: {error}")
        split, known = (
            split.for_development() if options.develop else split,
            TEMPLATES[name] if is_given else None,
        )
        tools = {"srjax": [_fit(case, split, known, seed) for seed in range(options.seeds)]}
        if options.show:
            print(tools["srjax"][0]["text"], file=sys.stderr)
        if options.jax_sysid_python and options.suite == "rigs":
            tools["jax-sysid"] = fits_by(
                options.jax_sysid_python, case, split, options.seeds, "jax_sysid_worker.py"
            )
        linear = arx.runs_of(case, split)
        for tool, fits in tools.items():
            for k, (test, (y, _)) in enumerate(split.tests.items()):
                errors = [case.error(y, each["runs"][k]) for each in fits]
                medians = (
                    np.median([each.get(key, np.nan) for each in fits])
                    for key in ("hidden", "size", "seconds")
                )
                cells = (
                    f"{np.median(errors):.3g}",
                    " ".join(f"{each:.3g}" for each in errors),
                    *map("{:.0f}".format, medians),
                )
                print(
                    f"| {name} {test} | {tool} | {' | '.join(cells)} | {case.error(y, linear[k]):.3g} |",
                    flush=True,
                )


def _fit(case: Case, split: Split, known: Knowledge | None, seed: int) -> dict[str, Any]:
    search = srjax.SymbolicRegressor(random_state=seed, verbose=False)
    model = srjax.StateSpace(search, hidden="auto")
    names: dict[str, Any] = {}
    if known:
        search.set_params(template=known.template, parameters=known.parameters)
        model = srjax.StateSpace(search, hidden=len(known.template) - 1, horizon=known.horizon)
        names = {"state_names": ["y"], "input_names": ["u"]}
    with warnings.catch_warnings(action="ignore"):  # A run that blows up shows as an infinite error.
        started = time.perf_counter()
        model.fit(*zip(*split.training, strict=True), **names)
        seconds = time.perf_counter() - started
        runs = [model.forecast(y[: case.window], u) for y, u in split.tests.values()]
    sizes = {"hidden": len(model.hidden_names_), "size": model._equations().size}
    return {"runs": runs, "seconds": seconds, "text": str(model), **sizes}


if __name__ == "__main__":
    main()
