"""Free-run error, size and time of fits with no settings, beside linear ARX and an earlier release."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from srjax.experiments.benchmarks.dynamics import arx
from srjax.experiments.benchmarks.dynamics.cases import SUITES, fits_by


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument(
        "--data", type=Path, default=Path(), help="the folder that holds rigs/ and benchmarks/"
    )
    parser.add_argument("--release-python", help="an interpreter that has the release to compare with")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases whose names begin so")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--show", action="store_true", help="print the first seed's equations")
    options = parser.parse_args(arguments)
    tools = {"srjax": sys.executable} | (
        {"release": options.release_python} if options.release_python else {}
    )
    print("| Test | Tool | Error | Each seed | Nodes | Seconds | CPU seconds | ARX |\n" + "|---" * 8 + "|")
    for suite in options.suites:
        medians: dict[str, list[Any]] = {tool: [] for tool in tools}
        for name, case in SUITES[suite].items():
            if not name.startswith(tuple(options.only)):
                continue
            try:
                split = case.read(options.data)
            except OSError as error:
                parser.error(f"Cannot read the data of {name}: {error}")
            linear = arx.runs_of(case, split)
            for tool, python in tools.items():
                fits = fits_by(python, case, split, options.seeds)
                size = np.median([each["size"] for each in fits])
                # The first fit compiles.
                wall, cpu = np.median(
                    [(each["seconds"], each["cpu_seconds"]) for each in fits[1:] or fits], 0
                )
                for k, (test, (y, _)) in enumerate(split.tests.items()):
                    errors = [case.error(y, each["runs"][k]) for each in fits]
                    medians[tool].append((np.median(errors), size, wall, cpu))
                    by_seed = " ".join(f"{each:.3g}" for each in errors)
                    print(
                        f"| {name} {test} | {tool} | {np.median(errors):.3g} | {by_seed} "
                        f"| {size:.0f} | {wall:.2f} | {cpu:.2f} | {case.error(y, linear[k]):.3g} |",
                        flush=True,
                    )
                if options.show:
                    print(fits[0]["text"], file=sys.stderr)
        for tool, rows in medians.items():
            print(
                "| {}, geometric mean | {} | {:.3g} | | {:.1f} | {:.2f} | {:.2f} | |".format(
                    suite, tool, *gmean(rows)
                )
            )


if __name__ == "__main__":
    main()
