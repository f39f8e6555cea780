"""For each kind of fit: how its calls grow with the seeds, and how well it keeps to `max_time`."""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from unittest.mock import patch

import numpy as np

import srjax
from srjax.experiments.benchmarks.dynamics import partly_measured
from srjax.expressions.host import host
from srjax.search.runtime.calls import Caller
from srjax.search.runtime.devices import Hardware
from srjax.search.runtime.driver import Driver
from srjax.search.runtime.search_order import Search

_LAW = partly_measured.TUNING["hardening spring"]
_Y, _U, _ = (each[:500] for each in partly_measured.recording(_LAW, np.random.default_rng(0)))
_X, _NOISE = np.random.default_rng(0).uniform(1, 3, (500, 3)), np.random.default_rng(1).standard_t(3, 500)
_TARGET = 2 * _X[:, 0] / (0.5 + _X[:, 1]) + np.sin(_X[:, 2]) + 0.02 * _NOISE
_SPRING = {"y": "v", "v": "b*u - c*v - k*y - n*y^3"}, dict.fromkeys("bckn", 1.0)
_HOLE = {"y": "v", "v": "b*u - c*v + ?"}, dict.fromkeys("bc", 1.0)

Fit = Callable[[srjax.SymbolicRegressor], object]


def _rows(**settings: Any) -> Fit:
    return lambda search: search.set_params(**settings).fit(_X, _TARGET)


def _ode(hidden: Any, template: Any = None, parameters: Any = None, **settings: Any) -> Fit:
    def fit(search: srjax.SymbolicRegressor) -> object:
        model = srjax.ODE(
            search.set_params(template=template, parameters=parameters, **settings), hidden=hidden
        )
        return model.fit(_Y, _U, t=_LAW.period, state_names=["y"], input_names=["u"])

    return fit


FITS: dict[str, Fit] = {
    "rows": _rows(),
    "rows, robust loss": _rows(loss="robust"),
    "rows, a hole": _rows(template="a*x0/(b + x1) + ?", parameters=dict.fromkeys("ab", 1.0)),
    "NARX": lambda search: srjax.NARX(regressor=search).fit(_Y, _U),
    "template": _ode(["v"], *_SPRING),
    "template, as on a GPU": _ode(["v"], *_SPRING, device=Hardware((host(),), batched=True)),
    "template with a hole": _ode(["v"], *_HOLE),
    "hidden states": _ode("auto"),
}


def seconds_of(fit: Fit, **settings: Any) -> float:
    started = time.perf_counter()
    fit(srjax.SymbolicRegressor(random_state=0, verbose=False, **settings))
    return time.perf_counter() - started


def counted(fit: Fit, seeds: int) -> Counter[str]:
    """An accelerator advances a batch of searches by one epoch in each call, until the last has ended."""
    counts, run, side_by_side, on_cores = Counter[str](), Driver.run, Caller.side_by_side, Caller.on_cores

    def searching(driver: Driver, orders: Sequence[Search], deadline: float) -> None:
        run(driver, orders, deadline)
        epoch = getattr(orders[0].algorithm, "epoch", orders[0].algorithm.chunk)
        counts["device"] += -(-max(lane.generation for each in orders for lane in each.lanes) // epoch)

    def counting(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def answer(*arguments: Any) -> Any:
            counts[name] += 1
            return function(*arguments)

        return answer

    callers: dict[str, Any] = {
        "side_by_side": counting("device", side_by_side),
        "on_cores": counting("cores", on_cores),
    }
    with patch.object(Driver, "run", searching), patch.multiple(Caller, **callers):
        seconds_of(fit, n_runs=seeds)
    return counts


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["calls", "time"])
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--limits", nargs="+", type=float, default=[1, 5], help="values of max_time")
    parser.add_argument("--only", nargs="+", choices=FITS, default=list(FITS), metavar="FIT")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    sweeps = 1, options.seeds
    if options.measure == "calls":
        heads = [f"{name}, {n}" for name in ("Calls to the device", "Batches on the cores") for n in sweeps]
    else:
        heads = [f"{limit:g} s, {n} seed(s)" for limit in options.limits for n in sweeps]
    print(f"| Fit | {' | '.join(heads)} |\n" + "|---" * (1 + len(heads)) + "|")
    for name in options.only:
        if options.measure == "calls":
            counts = [counted(FITS[name], seeds) for seeds in sweeps]
            cells = [str(each[kind]) for kind in ("device", "cores") for each in counts]
        else:
            seconds_of(FITS[name])  # It compiles.
            cases = ((limit, seeds) for limit in options.limits for seeds in sweeps)
            cells = [f"{seconds_of(FITS[name], max_time=limit, n_runs=seeds):.2f}" for limit, seeds in cases]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
