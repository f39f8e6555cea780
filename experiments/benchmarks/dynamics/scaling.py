"""How a dynamic fit scales with seeds and with samples, and the demo's fit as a whole process."""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from srjax import StateSpace, SymbolicRegressor
from srjax.experiments.benchmarks.dynamics.cases import SUITES, fits_by
from srjax.experiments.benchmarks.dynamics.plants import generated
from srjax.experiments.benchmarks.timing import seconds_of

_EXAMPLE = """
import srjax
log = srjax.read("examples/pendulum.csv")
pendulum = srjax.StateSpace(srjax.SymbolicRegressor(random_state=0))
pendulum.fit(log[["angle", "velocity"]], log[["voltage"]])
print(pendulum, pendulum.simulate([0, 0], log[["voltage"]]), pendulum.export("c"))
"""


def by_seeds() -> None:
    ((x, u),) = SUITES["demo"]["pendulum"].read(Path()).training

    def timed(seed: int, runs: int) -> float:
        model = StateSpace(SymbolicRegressor(n_runs=runs, random_state=seed, verbose=False))
        return seconds_of(partial(model.fit, x, u))

    for runs in (1, 30):  # These compile.
        timed(0, runs)
    one = np.median([timed(seed, 1) for seed in range(9)])
    print(f"One seed {one:.2f} s, and 30 seeds {timed(0, 30) / one:.1f} times that")


def by_samples() -> None:
    case = SUITES["plants"]["valve 0"]
    for samples in (600, 6000, 60_000):
        split = generated("valve", 0, samples)
        fits_by(sys.executable, case, split, 1)  # fills the cache
        fits = fits_by(sys.executable, case, split, 6)[1:]
        seconds = np.median([each["seconds"] for each in fits])
        print(f"{samples:>6,} samples: {seconds:.2f} s, and a peak of {fits[-1]['peak_bytes'] / 1e9:.2f} GB")


def as_a_process(release_python: str) -> None:
    run = partial(subprocess.run, check=True, capture_output=True)
    commands = [[python, "-P", "-c", _EXAMPLE] for python in (sys.executable, release_python)]
    ours, release = np.median(
        [[seconds_of(partial(run, each)) for each in commands] for _ in range(6)][1:], 0
    )
    print(f"The demo's fit, run again: {ours:.1f} s, and the release {release:.1f} s")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release-python", help="an interpreter that has the release to compare with")
    release_python = parser.parse_args(arguments).release_python
    by_seeds()
    by_samples()
    if release_python:
        as_a_process(release_python)


if __name__ == "__main__":
    main()
