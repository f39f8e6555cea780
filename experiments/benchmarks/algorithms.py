"""SNGP and MGGP on the clean 1,000-row pendulum: speed against their peers.

    python -m srjax.experiments.benchmarks.algorithms [PART ...] [--data DIR] [--jar-folder DIR]

The part `race` times the default search to the test error of the paper's SNGP.

Every program may use all cores. srjax's times are those of whole fits, after one that compiles. For the
accuracy of both against the paper's, see `python -m srjax.experiments --methods sngp mggp`.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from srjax.experiments import datasets, paper
from srjax.experiments.benchmarks.reference_tasks import held_out_rmse
from srjax.experiments.cells import Cell
from srjax.search.mggp import search as mggp

_PARTS = ("race", "sngp", "mggp")
_FEATURES, _ROWS = 10, 1000
_JAR = "analytic-models/Tools/SNGP/SNGP.jar"
_CONFIGURATION = (
    "analytic-models/Inverted pendulum/Simulation data/RK4_noise/config/"
    "SNGPConfiguration_1DOF_N1L1000_s00_5_reg10.properties"
)


class Cost(NamedTuple):
    """Seconds on the clock, and of all cores together. Only the second means much on a busy machine."""

    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:.3g} s ({self.cpu:.3g} CPU s)"

    def share(self, parts: float) -> "Cost":
        return Cost(self.wall / parts, self.cpu / parts)

    def against(self, peer: "Cost") -> str:
        return f"{peer.wall / self.wall:.1f} times as fast ({peer.cpu / self.cpu:.1f} in CPU time)"


def _measured(work: Callable[[], Any]) -> tuple[Cost, Any]:
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    result = work()
    return Cost(time.perf_counter() - wall, sum(os.times()[:4]) - cpu), result


def time_srjax(method: str, split: datasets.Split, runs: int) -> Cost:
    """The cost of a run, with `runs` of them in one fit."""
    estimator = paper.estimator(Cell("c2", "alpha_dot", method, _FEATURES, _ROWS, 0.0))
    estimator.set_params(n_runs=runs, random_state=0, verbose=False)
    first, _ = _measured(lambda: estimator.set_params(generations=1).fit(split.X_train, split.y_train))
    cost, _ = _measured(lambda: estimator.set_params(generations=None).fit(split.X_train, split.y_train))
    error = np.median([model.rmse[0] for model in estimator.runs_])
    print(f"srjax {method}: {runs} runs, {cost.share(runs)} each; median training RMSE {error:.3g}")
    print(f"  the compiling fit took {first}", flush=True)
    if sys.platform == "linux":
        import resource

        print(
            f"  peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"
        )
    return cost.share(runs)


def race(split: datasets.Split, java: Cost | None, seeds: int = 10) -> None:
    """The first budget at which the default search's median is as accurate as the paper's SNGP."""
    cell = Cell("c2", "alpha_dot", "sngp", _FEATURES, _ROWS, 0.0)
    goal = paper.published().set_index(list(Cell._fields)).paper_rmse.to_dict()[cell]

    def fitted(seed: int, generations: int | None) -> tuple[Cost, Any]:
        estimator = paper.estimator(cell._replace(method="exchange"), generations=generations)
        estimator.set_params(random_state=seed, verbose=False)
        return _measured(lambda: estimator.fit(split.X_train, split.y_train))

    def error(model: Any) -> float:
        return held_out_rmse(model.predict(split.X_test), split)

    compiling, _ = fitted(0, 1)
    for generations in (10, 15, 20, 30, 45, 70, 100, 150, 220, 300):
        costs, fits = zip(*(fitted(seed, generations) for seed in range(seeds)), strict=True)
        cost, reached = Cost(*np.median(costs, axis=0)), np.median(list(map(error, fits)))
        if reached <= goal:
            break
    first = Cost(*np.add(compiling, cost))
    print(f"Default search: test RMSE {reached:.3g} (goal {goal}) after {generations} generations, {cost}")
    print(f"  with compilation {first}")
    if java and reached <= goal:
        print(f"  {cost.against(java)} as Java, and with compilation {first.against(java)}")
    fronts = [fitted(seed, None)[1].front_ for seed in range(seeds)]
    sizes = [min((each.size for each in front if error(each) <= goal), default=np.inf) for front in fronts]
    print(f"  nodes in each default front's smallest model that reaches the goal: {sizes}", flush=True)


def time_java(clone: Path, split: datasets.Split) -> Cost:
    """The cost of one run of the authors' program, with their settings, on the same rows."""
    own = {"nbOfRuns": "1", "resultsDir": "./", "dataset": "data.txt"}
    lines = (clone / _CONFIGURATION).read_text(encoding="latin-1").splitlines()
    lines = [line for line in lines if line.partition("=")[0].strip() not in own]
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), np.column_stack([split.X_train, split.y_train])
        text = "\n".join([*lines, *(f"{key} = {value}" for key, value in own.items())])
        (folder / "run.properties").write_text(text, encoding="latin-1")
        header = f"{split.X_train.shape[1]}\n{len(rows)}"
        np.savetxt(folder / "data.txt", rows, "%.10g", "\t", header=header, comments="")
        command = ["java", "-jar", str((clone / _JAR).resolve()), "run.properties"]
        cost, result = _measured(lambda: subprocess.run(command, cwd=folder, capture_output=True, text=True))
    epochs = re.findall(r"=== (\d+)\. epoch\s+Primary solver: (\S+)", result.stdout)
    if result.returncode or not epochs:
        raise RuntimeError(f"The authors' program failed:\n{result.stdout[-500:]}{result.stderr[-500:]}")
    count, error = epochs[-1]
    print(f"Java: 1 run, {cost}; training RMSE {float(error) ** 0.5:.3g} after epoch {count}")
    return cost


def time_gplearn(split: datasets.Split) -> Cost:
    """The cost of an individual with gplearn's defaults. On the clock, the better of one core and all."""
    from gplearn.functions import make_function
    from gplearn.genetic import SymbolicRegressor

    def sign(x: np.ndarray) -> np.ndarray:
        return np.sign(x)

    functions = ("add", "sub", "mul", "sin", "cos", make_function(function=sign, name="sign", arity=1))
    peer = SymbolicRegressor(generations=6, function_set=functions, random_state=0)
    cost, _ = _measured(lambda: peer.fit(split.X_train, split.y_train))
    cost = cost.share(peer.population_size * len(peer.run_details_["generation"]))
    # The first generation also starts the worker processes.
    seconds = peer.set_params(n_jobs=-1).fit(split.X_train, split.y_train).run_details_["generation_time"][1:]
    cost = cost._replace(wall=min(cost.wall, np.mean(seconds) / peer.population_size))
    print(f"gplearn: {1 / cost.wall:,.0f} individuals a second ({1 / cost.cpu:,.0f} a CPU second)")
    return cost


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(_PARTS)} (default: all)")
    parser.add_argument("--data", metavar="DIR", help="the authors' data (default: simulate)")
    parser.add_argument("--jar-folder", metavar="DIR", type=Path, help="a clone of the authors' repository")
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(_PARTS)}")
    for file in (_JAR, _CONFIGURATION) if options.jar_folder else ():
        if not (options.jar_folder / file).is_file():
            parser.error(f"{options.jar_folder / file} is missing: clone erik-derner/symbolic-regression")
    parts, split = options.parts or _PARTS, datasets.load("c2", "alpha_dot", _ROWS, data=options.data)

    jax.config.update("jax_enable_compilation_cache", False)
    java = (
        time_java(options.jar_folder, split) if options.jar_folder and {"race", "sngp"} & {*parts} else None
    )
    if "race" in parts:
        race(split, java)
    if "sngp" in parts:
        cost = time_srjax("sngp", split, options.runs)
        if java:
            print(f"SNGP is {cost.against(java)}", flush=True)
    if "mggp" in parts:
        cost = time_srjax("mggp", split, options.runs).share(mggp.POPULATION_SIZE * mggp.GENERATIONS)
        print(f"MGGP: {1 / cost.wall:,.0f} individuals a second ({1 / cost.cpu:,.0f} a CPU second)")
        print(f"MGGP is {cost.against(time_gplearn(split))}", flush=True)


if __name__ == "__main__":
    main()
