"""A broad, quick set of fits of every kind, to compare two versions.

``record FILE`` writes each fit's error and equations, and ``compare BEFORE AFTER`` sets two records side by
side. The problems are those that may be tuned on: no test recording of a rig is read.
"""

import argparse
import csv
import json
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import srjax
from srjax.experiments.benchmarks.dynamics import odes, partly_measured, troubles
from srjax.experiments.benchmarks.dynamics.cases import SUITES, Case
from srjax.experiments.benchmarks.dynamics.templates import TEMPLATES
from srjax.experiments.benchmarks.dynamics.troubled_plants import TROUBLES, drawn, sound

Survey = Callable[[int], tuple[Any, float]]  # from a seed to a fitted model and its relative error

_ERRORS = 1e-4, 3.0  # Smaller ones are all as good, and larger ones all useless.
_DIFFERENT = 1.25  # a ratio of errors
_TUNING_DRAWS = 100
_FACTOR = re.compile(r"\d+\.?\d*(?=\*)")


def _search(seed: int, **settings: Any) -> srjax.SymbolicRegressor:
    return srjax.SymbolicRegressor(random_state=seed, verbose=False, **settings)


def _relative(run: np.ndarray, truth: np.ndarray) -> float:
    return float((np.sqrt(np.square(run.reshape(truth.shape) - truth).mean(0)) / truth.std(0)).mean())


def _recorded(case: Case, data: Path | None, make: Callable[[int], Any], seed: int) -> tuple[Any, float]:
    split = case.read(data).for_development() if data else case.read(Path())
    model = make(seed).fit(*zip(*split.training, strict=True))
    try:
        runs = [(model.forecast(y[: case.window], u), y) for y, u in split.tests.values()]
    except ValueError:  # Its lags are longer than the window that the case allows.
        return model, np.inf
    return model, float(np.mean([_relative(run[case.window :], y[case.window :]) for run, y in runs]))


def _plain(case: Case, seed: int) -> Any:
    return getattr(srjax, case.kind)(regressor=_search(seed))


def _with_hidden_states(seed: int) -> srjax.StateSpace:
    return srjax.StateSpace(_search(seed), hidden="auto")


def _plant(name: str, seed: int) -> tuple[Any, float]:
    case = SUITES["plants"][f"{name} {seed % 3}"]
    return _recorded(case, None, partial(_plain, case), seed)


def _physics(name: str, seed: int) -> srjax.StateSpace:
    known = TEMPLATES[name]
    renamed = {
        re.sub(r"^y$", "x0", state): re.sub(r"\bu\b", "u0", re.sub(r"\by\b", "x0", text))
        for state, text in known.template.items()
    }
    search = _search(seed, template=renamed, parameters=known.parameters)
    return srjax.StateSpace(search, hidden=len(renamed) - 1, horizon=known.horizon)


def _ode(system: dict[str, str], seed: int) -> tuple[Any, float]:
    t, runs = odes.clean_runs(system)
    noise = np.random.default_rng([seed, *system["name"].encode()]).normal(size=runs[0].shape)
    model, _ = odes.fit_ode(t, runs[0] + odes.NOISE * runs[0].std(0) * noise, seed)
    return model, float(gmean([min(_relative(model.simulate(x[0], t=t), x), _ERRORS[1]) for x in runs]))


def _troubled(make: Any, draw: int, seed: int) -> tuple[Any, float]:
    log = drawn(make, _TUNING_DRAWS + 3 * seed + draw)
    model = getattr(srjax, log.kind)(regressor=_search(seed)).fit(log.y, log.u, t=log.t)
    return model, troubles.error_of(model, log)


def _partly_measured(law: partly_measured.Law, model: Any, seed: int) -> tuple[Any, float]:
    y, u, _ = partly_measured.recording(law, np.random.default_rng([seed, 0]))
    start, new, clean = partly_measured.recording(law, np.random.default_rng([seed, 1]))
    model.fit(y, u, t=law.period, state_names=["y"], input_names=["u"])
    window = partly_measured.WINDOW
    return model, _relative(model.forecast(start[:window], new, t=law.period)[window:], clean[window:])


def _hidden(law: partly_measured.Law, seed: int) -> tuple[Any, float]:
    return _partly_measured(law, srjax.ODE(_search(seed), hidden="auto"), seed)


def _templated(law: partly_measured.Law, hole: str | None, seed: int) -> tuple[Any, float]:
    """Each factor of the law is a parameter that starts at 1, and `hole` is a term to search for."""
    parameters: dict[str, float] = {}

    def named(_: re.Match[str]) -> str:
        parameters[name := f"p{len(parameters)}"] = 1.0
        return name

    rates = [_FACTOR.sub(named, each.replace(hole, "?") if hole else each) for each in law.rates]
    template = dict(zip("yab", rates, strict=False))
    search = _search(seed, template=template, parameters=parameters)
    return _partly_measured(law, srjax.ODE(search, hidden=list(template)[1:]), seed)


def surveys(data: Path | None) -> Iterator[tuple[str, str, Survey]]:
    """Each with its family and its name. The measured systems need `data`."""
    for name in dict.fromkeys(each.rpartition(" ")[0] for each in SUITES["plants"]):
        yield "plants", name, partial(_plant, name)
    with Path(odes.__file__).with_suffix(".csv").open() as file:
        systems = [each for each in csv.DictReader(file) if each["half"] == "tuning"]
    for system in systems:
        yield "odes", system["name"], partial(_ode, system)
    for name, (make, _) in {**TROUBLES, "sound": (sound, "")}.items():
        for draw in range(3):
            yield "troubles", f"{name} {draw}", partial(_troubled, make, draw)
    for name, law in partly_measured.TUNING.items():
        yield "hidden", name, partial(_hidden, law)
        yield "templates", name, partial(_templated, law, None)
    holes = {"hardening spring": "0.6*y^3", "quadratic drag": "0.8*a*abs(a)", "radiating plate": "0.3*y^2"}
    for name, hole in holes.items():
        yield "holes", name, partial(_templated, partly_measured.TUNING[name], hole)
    for name, case in SUITES["rigs"].items() if data else ():
        yield "rigs", name, partial(_recorded, case, data, partial(_plain, case))
        if case.kind == "NARX":
            yield "latent rigs", name, partial(_recorded, case, data, _with_hidden_states)
    for name in ("tanks", "drives") if data else ():
        yield "templates", name, partial(_recorded, SUITES["systems"][name], data, partial(_physics, name))


class Entry(NamedTuple):
    family: str
    name: str
    seed: int
    survey: Survey

    def result(self) -> dict[str, Any]:
        started = time.process_time()
        model, error = self.survey(self.seed)
        row = {"family": self.family, "name": self.name, "seed": self.seed, "error": error}
        row |= {"size": model.model_.size, "seconds": time.process_time() - started}
        return row | {"causes": [each.cause for each in model.diagnoses_], "text": str(model)}


def chosen(options: argparse.Namespace) -> list[Entry]:
    own = [each for each in surveys(options.data) if " ".join(each[:2]).startswith(tuple(options.only))]
    return [Entry(family, name, seed, survey) for seed in options.seeds for family, name, survey in own]


def record(options: argparse.Namespace) -> None:
    with options.file.open("a") as file, warnings.catch_warnings(action="ignore"):
        for entry in chosen(options):
            print(json.dumps(entry.result()), file=file, flush=True)


def paired(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """The fits that both have, and how they differ."""
    keys = ["family", "name", "seed"]
    before, after = (each.drop_duplicates(keys, keep="last").set_index(keys) for each in (before, after))
    both = before.join(after.add_suffix(" after"), how="inner")
    errors = both[["error", "error after"]].fillna(np.inf).clip(*_ERRORS)
    ratio = errors["error after"] / errors["error"]
    changed = (both["text"] != both["text after"]) | (both["causes"] != both["causes after"]) | (ratio != 1)
    return both.assign(ratio=ratio, changed=changed, better=ratio < 1 / _DIFFERENT, worse=ratio > _DIFFERENT)


def compare(options: argparse.Namespace) -> None:
    both = paired(*(pd.read_json(each, lines=True) for each in (options.before, options.after)))
    print(
        "| Family | Fits | Same equations | Error | Better | Worse | Size | CPU time |\n" + "|---" * 8 + "|"
    )
    for family, rows in [*both.groupby("family"), ("all", both)]:
        cells = (
            len(rows),
            (rows["text"] == rows["text after"]).sum(),
            f"{gmean(rows['ratio']):.3f}",
            rows["better"].sum(),
            rows["worse"].sum(),
            f"{gmean(rows['size after'] / rows['size']):.3f}",
            f"{rows['seconds after'].sum() / rows['seconds'].sum():.2f}",
        )
        print(f"| {family} | {' | '.join(map(str, cells))} |")
    for key, row in both[both["changed"]].iterrows() if options.show else ():
        print(f"\n{key}")
        for side in ("", " after"):
            print(f"{row['error' + side]:.3g} {row['causes' + side]}\n{row['text' + side]}")


def recording_parser(commands: Any) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser("record", help="add fits to a file of JSON lines")
    parser.add_argument("file", type=Path)
    parser.add_argument("--data", type=Path, help="the folder that holds rigs/ and benchmarks/")
    parser.add_argument("--only", nargs="+", default=[""], help="such as 'odes' or 'troubles drift'")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    recording_parser(commands).set_defaults(run=record)
    comparing = commands.add_parser("compare", help="print the second record's figures over the first's")
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    comparing.add_argument("--show", action="store_true", help="print the equations that differ")
    comparing.set_defaults(run=compare)
    options = parser.parse_args(arguments)
    options.run(options)


if __name__ == "__main__":
    main()
