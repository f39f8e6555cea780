"""Free-run error on five measured systems, for srjax, SysIdentPy and a linear ARX model.

Run as ``python -m srjax.experiments.benchmarks.free_run --data DIR``.
docs/benchmarks-dynamics.md has the method.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression

from srjax import NARX, Model, SymbolicRegressor
from srjax.experiments.benchmarks.free_run_systems import SYSTEMS, Split, System
from srjax.expressions.tree import Constant, Expression, Variable, call
from srjax.model.equation import Equation

METHODS = ("srjax", "defaults", "one-step", "arx", "sysidentpy")


@dataclass(frozen=True)
class Result:
    runs: list[np.ndarray]
    size: int
    wall_seconds: float
    cpu_seconds: float


def run_narx(method: str, system: System, split: Split, seed: int) -> Result:
    started = time.perf_counter(), time.process_time()
    if method == "arx":
        model = _linear(system, split)
    elif method == "defaults":
        model = NARX(regressor=SymbolicRegressor(random_state=seed, verbose=False))
    else:
        regressor = SymbolicRegressor(
            operators=system.operators, max_features=system.max_features, random_state=seed, verbose=False
        )
        objective = "one-step" if method == "one-step" else "simulation"
        model = NARX(system.ny, system.nu, regressor, delay=system.delay, objective=objective)
    model.fit(*zip(*split.training, strict=True))
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    runs = [model.simulate(y[: system.window], u) for y, u in split.tests.values()]
    size = model.model_.size if model.model_ else 4 * model.regressor_.coef_.size + 1
    return Result(runs, size, *seconds)


def _linear(system: System, split: Split) -> NARX:
    """The ARX model whose orders simulate best on the last quarter of the training data."""
    inner = split.for_development()
    orders = [each for each in (1, 2, 3, 4, 6, 8, 10, 15, 20) if each <= system.window]
    models = [NARX(ny, nu, LinearRegression(), delay=system.delay) for ny, nu in product(orders, orders)]

    def error(model: NARX) -> float:
        model.fit(*zip(*((y[-25_000:], u[-25_000:]) for y, u in inner.training), strict=True))
        return sum(
            rmse(y, _filtered(model, y[: system.window], u), system.window) ** 2
            for y, u in inner.tests.values()
        )

    return min(models, key=error)


def _filtered(model: NARX, y_init: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A linear model's free run by SciPy, which is much faster than calling the regressor at each step."""
    from scipy.signal import lfilter, lfiltic

    (past,), (inputs,) = model.output_lags_, model.input_lags_
    a, b = np.split(model.regressor_.coef_, [len(past)])
    forcing = lfilter(np.r_[np.zeros(inputs[0]), b], 1, u) + model.regressor_.intercept_
    state = lfiltic([1], np.r_[1, -a], y_init[::-1])
    return np.r_[y_init, lfilter([1], np.r_[1, -a], forcing[len(y_init) :], zi=state)[0]]


def run_sysidentpy(python: str, system: System, split: Split) -> Result:
    """It takes one recording, so each test gets a model of its own recording where there are several."""
    tests = list(split.tests.values())
    groups = [tests] if len(split.training) == 1 else [[each] for each in tests]
    runs, sizes, seconds = [], [], np.zeros(2)
    for training, group in zip(split.training, groups, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "exchange.npz"
            request: dict = {key: getattr(system, key) for key in ("ny", "nu", "delay", "window")}
            request |= {f"test{index}": each for index, each in enumerate(group)}
            np.savez(path, training=training, tests=len(group), **request)
            script = Path(__file__).with_name("free_run_sysidentpy.py")
            subprocess.run([python, "-P", script, path], check=True)
            with np.load(path) as answer:
                runs += [answer[f"run{index}"] for index in range(len(group))]
                sizes.append(_polynomial_size(answer["codes"], answer["coefficients"]))
                seconds += answer["seconds"]
    return Result(runs, max(sizes), *seconds)


def _polynomial_size(codes: np.ndarray, coefficients: np.ndarray) -> int:
    """The size of SysIdentPy's polynomial, counted as for srjax. A row of `codes` has a term's factors."""
    columns = np.unique(codes).tolist()
    factors: list[list[Expression]] = [
        [Variable(columns.index(code)) for code in row if code] for row in codes
    ]
    terms = tuple(reduce(lambda a, b: call("*", a, b), each or [Constant(1.0)]) for each in factors)
    return Model([Equation(0.0, tuple(coefficients.tolist()), terms)], list(map(str, columns)), ["y"]).size


def rmse(measured: np.ndarray, run: np.ndarray, window: int) -> float:
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean(np.square(run - measured)[window:]))
    return float(error) if np.isfinite(error) else np.inf


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder that holds cascaded_tanks/, ced/, ..."
    )
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["srjax", "arx", "sysidentpy"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--sysidentpy-python", default=sys.executable, help="an interpreter that has SysIdentPy"
    )
    parser.add_argument(
        "--develop", action="store_true", help="score the end of the training data, not the tests"
    )
    options = parser.parse_args(arguments)
    folder = options.data / "benchmarks" if (options.data / "benchmarks").is_dir() else options.data
    warnings.filterwarnings("ignore", "The free run blew up")  # It shows as an infinite error.
    print("| Test | Method | RMSE | Each seed | Size | Wall s | CPU s | Longest CPU s |\n" + "|---" * 8 + "|")
    for name in options.systems:
        system = SYSTEMS[name]
        try:
            split = system.read(folder)
        except OSError as error:
            parser.error(f"Cannot read the {name} data in {folder}: {error}")
        split = split.for_development() if options.develop else split
        for method in options.methods:
            if method == "sysidentpy":
                results = [run_sysidentpy(options.sysidentpy_python, system, split)]
            else:
                results = [
                    run_narx(method, system, split, seed)
                    for seed in range(1 if method == "arx" else options.seeds)
                ]
            size, wall, cpu = np.median(
                [(each.size, each.wall_seconds, each.cpu_seconds) for each in results], axis=0
            )
            for index, (test, (y, _)) in enumerate(split.tests.items()):
                errors = [system.scale * rmse(y, each.runs[index], system.window) for each in results]
                print(
                    f"| {name} {test}, {system.unit} | {method} | {np.median(errors):.3g} "
                    f"| {' '.join(f'{each:.3g}' for each in errors)} | {size:.0f} | {wall:.1f} | {cpu:.1f} "
                    f"| {max(each.cpu_seconds for each in results):.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
