"""How time and memory grow from 10,000 to 100,000 rows. Each job runs in a process of its own.

python -m srjax.experiments.benchmarks.growth
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import srjax

_SIZES = 10_000, 30_000, 100_000
_REPEATS = 3


def _log(rows: int) -> pd.DataFrame:
    """A lag behind a valve that saturates, with noise and one row in a hundred lost."""
    random = np.random.default_rng(0)
    u = random.uniform(-2, 2, rows // 10).repeat(10)
    y = lfilter([0, 0.2], [1, -0.9], np.tanh(u)) + random.normal(0, 0.003, rows)
    log = pd.DataFrame({"y": y, "u": u}, pd.date_range("2024-03-01", periods=rows, freq="100ms", name="time"))
    return log[random.random(rows) > 0.01]


def _search() -> srjax.SymbolicRegressor:
    return srjax.SymbolicRegressor(random_state=0, verbose=False)


def _reading(log: pd.DataFrame, folder: Path) -> Callable[[], Any]:
    log.to_csv(path := folder / "log.csv")
    return lambda: srjax.read(path)


def _validating(log: pd.DataFrame, _: Path) -> Callable[[], Any]:
    model = srjax.StateSpace(_search()).fit(log.y[:1000], log.u[:1000])
    return lambda: model.validate(log.y, log.u)


_JOBS: dict[str, Callable[[pd.DataFrame, Path], Callable[[], Any]]] = {
    "read": _reading,
    "SymbolicRegressor.fit": lambda log, _: lambda: _search().fit(log[:-1], log.y[1:]),
    "StateSpace.fit": lambda log, _: lambda: srjax.StateSpace(_search()).fit(log.y, log.u),
    "NARX.fit": lambda log, _: lambda: srjax.NARX(regressor=_search()).fit(log.y, log.u),
    "ODE.fit": lambda log, _: lambda: srjax.ODE(_search()).fit(log.y, log.u),
    "validate": _validating,
}


def measured(job: str, rows: int) -> tuple[float, float]:
    """The least seconds once compiled, and the peak of the process in megabytes."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        work, seconds = _JOBS[job](_log(rows), Path(folder)), []
        for _ in range(_REPEATS):
            start = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - start)
    return min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def by_lengths() -> str:
    """The first `validate` of 30 recordings, with compilation."""
    log, seconds = _log(10_000).reset_index(drop=True), []
    for lengths in ([200] * 30, [201] * 30, range(125, 275, 5)):  # The first warms up.
        model = srjax.StateSpace(_search()).fit(log.y[:500], log.u[:500])
        parts = [log[300 * k :][:length] for k, length in enumerate(lengths)]
        start = time.perf_counter()
        model.validate([each.y for each in parts], [each.u for each in parts])
        seconds.append(time.perf_counter() - start)
    return f"30 recordings validate in {seconds[1]:.2f} s if equally long, and in {seconds[2]:.2f} s if not."


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", nargs=2, help="measure one job on so many rows, in this process")
    if job := parser.parse_args(arguments).job:
        print(json.dumps(measured(job[0], int(job[1]))))
        return
    print(f"{'':22}" + "".join(f"{rows:>12,} rows" + " " * 3 for rows in _SIZES))
    for name in _JOBS:
        commands = (
            [sys.executable, "-m", __spec__.name, "--job", name, str(rows)] for rows in (_SIZES[0], *_SIZES)
        )
        # The first fills the cache, so that no peak is the compiler's.
        _, *results = (
            json.loads(subprocess.run(each, check=True, capture_output=True).stdout) for each in commands
        )
        print(
            f"{name:22}" + "".join(f"{seconds:8.2f} s {peak:6.0f} MB" for seconds, peak in results),
            flush=True,
        )
    print(by_lengths())


if __name__ == "__main__":
    main()
