"""How many laws srjax finds with no settings, and how fast, beside Operon and an earlier release.

Run it with nothing else running. Only --show names a law of the checking half.
"""

import argparse
import json
import math
import shutil
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from tqdm import tqdm

from srjax.experiments.benchmarks.laws import report
from srjax.experiments.benchmarks.laws.collection import SETS, Law, load
from srjax.experiments.benchmarks.laws.report import Trial
from srjax.experiments.benchmarks.laws.tools import TOOLS, open_tool
from srjax.experiments.benchmarks.laws.verdict import is_short, judge


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    add = parser.add_argument
    add("--set", choices=SETS, default="tuning", help="the laws to fit (default: tuning)")
    add("--only", nargs="+", metavar="TEXT", help="only the laws with such a text in their name or family")
    add("--tools", nargs="+", choices=TOOLS, default=["srjax"], help="default: srjax")
    add("--release-python", metavar="PATH", default="", help="the interpreter that has the release")
    add("--seeds", type=int, help="how many, from 0 (default: 1, and 10 for the cases)")
    add("--rows", type=int, help="default: 300, and 200 for the cases")
    add("--noise", nargs="+", type=float, help="over the target's standard deviation (default: 0 0.01)")
    add("--show", action="store_true", help="print each law and the equation that was fitted to it")
    add("--json", action="store_true", help="print JSON in place of the tables")
    options = parser.parse_args(argv)

    cases = options.set == "cases"
    if cases and options.noise:
        parser.error("Each case has its own noise. Leave out --noise.")
    for name, default in {"seeds": 10 if cases else 1, "rows": 200 if cases else 300}.items():
        if getattr(options, name) is None:
            setattr(options, name, default)
    options.noise = list(dict.fromkeys(options.noise or [0.0, 0.01]))
    options.tools = list(dict.fromkeys(options.tools))
    if options.seeds < 1 or options.rows < 2 or not all(0 <= noise < math.inf for noise in options.noise):
        parser.error("Give at least 1 seed and 2 rows, and noise levels of 0 or more.")
    if "release" in options.tools and not shutil.which(options.release_python):
        parser.error("Give --release-python the path of a Python that has the release installed.")
    options.laws = [
        law
        for law in load(options.set)
        if any(text.lower() in f"{law.family} {law.name}".lower() for text in options.only or [""])
    ]
    if not options.laws:
        parser.error(f"No law of the set '{options.set}' matches --only. Give part of a name or a family.")
    return options


def _trials(tool: str, options: argparse.Namespace) -> Iterator[Trial]:
    fits = [
        (law, noise, seed)
        for law in options.laws
        for noise in (options.noise if law.noise is None else [law.noise])
        for seed in range(options.seeds)
    ]
    with open_tool(tool, options.release_python) as fit_with:
        for law, noise, seed in tqdm(fits, desc=tool, disable=None, leave=False):
            fit = fit_with(law.sample(options.rows, seed, noise), law.names, seed)
            found, error, size = judge(law, fit.predict, fit.size, noise, seed)
            short = is_short(law, size)
            trial = Trial(tool, law.name, noise, seed, found, short, error, size, fit.seconds, fit.equation)
            if options.show:
                tqdm.write(_described(law, trial), file=sys.stderr if options.json else sys.stdout)
            yield trial


def _described(law: Law, trial: Trial) -> str:
    return (
        f"{'found' if trial.found else 'MISSED'}: {law.name}, by {trial.tool}, noise {trial.noise:g}, "
        f"seed {trial.seed}, error {trial.error:.2g}, {trial.seconds:.2f} s\n"
        f"  law,   {law.nodes:3} nodes: y = {law.formula}\n"
        f"  model, {trial.size:3} nodes: {trial.equation}\n"
    )


def main(argv: Sequence[str] | None = None) -> None:
    options = _options(argv)
    trials = [trial for tool in options.tools for trial in _trials(tool, options)]
    results: dict[str, Any] = {name: getattr(options, name) for name in ("set", "rows", "seeds")}
    results["summary"] = report.summarise(trials)
    if options.set == "cases":
        results["cases"] = report.found_by_law(trials)
    if options.json:
        if options.show or options.set != "checking":
            # JSON has no infinity.
            results["trials"] = [
                trial._asdict() | ({} if math.isfinite(trial.error) else {"error": None}) for trial in trials
            ]
        print(json.dumps(results, indent=2))
        return
    if "cases" in results:
        print(*report.case_table(results["cases"], options.tools, options.seeds), "", sep="\n")
    print(*report.summary_table(results["summary"]), sep="\n")


if __name__ == "__main__":
    main()
