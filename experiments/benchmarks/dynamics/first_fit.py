"""The time of `hidden="auto"` on each rig, in a new process with no cache, beside a release's."""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srjax.experiments.benchmarks.dynamics.cases import SUITES

# As text, since the release's interpreter runs it too.
_FIT = """
import pathlib, sys, time, srjax
from srjax.experiments.benchmarks.dynamics.cases import SUITES
training = SUITES["rigs"][sys.argv[1]].read(pathlib.Path(sys.argv[2])).training
model = srjax.StateSpace(srjax.SymbolicRegressor(random_state=0, verbose=False), hidden="auto")
started = time.perf_counter()
model.fit(*zip(*training))
print(time.perf_counter() - started)
"""


def seconds(python: str, rig: str, data: Path) -> float:
    command = [python, "-P", "-W", "ignore", "-c", _FIT, rig, str(data)]
    return float(subprocess.check_output(command, env=os.environ | {"SRJAX_CACHE": "off"}))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds rigs/")
    parser.add_argument("--release-python", required=True, help="an interpreter that has the release")
    options = parser.parse_args(arguments)
    print("| Rig | Seconds | The release's | Times as fast |\n|---|---|---|---|")
    totals = np.zeros(2)
    for rig in SUITES["rigs"]:
        ours, theirs = (seconds(each, rig, options.data) for each in (sys.executable, options.release_python))
        totals += ours, theirs
        print(f"| {rig} | {ours:.0f} | {theirs:.0f} | {theirs / ours:.1f} |", flush=True)
    print(f"| All | {totals[0]:.0f} | {totals[1]:.0f} | {totals[1] / totals[0]:.1f} |")


if __name__ == "__main__":
    main()
