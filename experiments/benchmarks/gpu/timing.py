"""Times one kind of fit in a process of its own, and prints each result as a line of JSON."""

import json
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax

from srjax.experiments.benchmarks.gpu.fits import Fitted, fit_of
from srjax.expressions.host import host
from srjax.regressor import SymbolicRegressor
from srjax.search.runtime.devices import Hardware
from srjax.search.runtime.driver import Driver
from srjax.search.runtime.lanes import TileRunner

_KERNELS = 5


def results(
    fit: Callable[[SymbolicRegressor], Fitted], gpu: Hardware, runs: int, once: bool
) -> Iterator[Any]:
    """The most wanted first, since the time may run out. With `once`, the fit is not repeated."""

    def timed(device: Any, runs: int) -> tuple[Fitted, float]:
        started = time.perf_counter()
        fitted = fit(SymbolicRegressor(n_runs=runs, device=device, random_state=0, verbose=False))
        return fitted, time.perf_counter() - started

    first, seconds = timed(gpu, runs)
    yield {
        "device": gpu.name,
        "first": seconds,
        "equations": str(first.estimator.model_),
        "is_right": first.error(first.estimator) < first.limit,
    }
    if not once:
        stages, calls = defaultdict[str, float](float), list[Any]()
        with _watching(stages, calls):
            again, seconds = timed(gpu, runs)
        stages["the rest, on the CPU"] = seconds - sum(stages.values())
        same = str(again.estimator.model_) == str(first.estimator.model_)
        yield {"compiled": seconds, "stages": stages, "repeats": same}
        yield {"kernels": _kernels(*calls[0])} if calls else {}
    yield {"right_runs": sum(first.error(each) < first.limit for each in first.estimator.runs_)}
    yield {"cpu_first": timed("cpu", 1)[1]}
    yield {"cpu_one": timed("cpu", 1)[1]}


def _watching(stages: Any, calls: list[Any]) -> Any:
    """Adds up the time of each kind of search, and keeps the first call of an accelerator's program."""
    run, call = Driver.run, TileRunner.__call__

    def timed_run(driver: Driver, orders: Any, deadline: float) -> None:
        def kept_call(runner: TileRunner, *arguments: Any) -> Any:
            calls.extend([(runner, *arguments)] if runner.abreast and not calls else [])
            return call(runner, *arguments)

        started = time.perf_counter()
        with patch.object(TileRunner, "__call__", kept_call):
            run(driver, orders, deadline)
        data = "rows" if orders[0].lanes[0].problem.trajectory is None else "trajectories"
        place = driver._hardware.name if orders[0].batched else "the CPU"
        stages[f"the search on {data}, on {place}"] += time.perf_counter() - started

    return patch.object(Driver, "run", timed_run)


def _kernels(runner: TileRunner, *arguments: Any) -> dict[str, float]:
    """The milliseconds of one call, of all its kernels, and of the longest of them."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            started = time.perf_counter()
            runner(*arguments)
            elapsed = time.perf_counter() - started
        (file,) = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(file)).planes)
    on_card = [each for each in planes if each.name.startswith("/device:")]
    times: Any = Counter()
    for event in (event for plane in on_card or planes for line in plane.lines for event in line.events):
        # A CPU also records each loop around its kernels.
        if on_card or ("hlo_op" in dict(event.stats) and not event.name.startswith(("while", "call"))):
            times[event.name] += event.duration_ns / 1e6
    return {"the call": 1e3 * elapsed, "all kernels": times.total(), **dict(times.most_common(_KERNELS))}


def main(kind: str, runs: int, emulates: bool, once: bool, folder: str | None) -> None:
    warnings.simplefilter("ignore")  # A poor model shows in its test.
    gpu = Hardware((host(),), batched=True) if emulates else Hardware.of(jax.local_devices(backend="gpu"))
    for result in results(fit_of(kind, Path(folder) if folder else None), gpu, runs, once):
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
