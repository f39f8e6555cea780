"""How many fits of troubled logs are right or warned of, and what the checks cost on sound ones."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import srjax
from srjax.experiments.benchmarks.dynamics.troubled_plants import Log

_RIGHT, _RIGHT_GAIN = 0.05, 0.3
_SETTLED = 2000  # samples


class Verdict(NamedTuple):
    error: float  # of the worst output in free run, or of the static gain
    is_right: bool
    causes: list[str]
    seconds: float
    text: str


def judged(log: Log) -> Verdict:
    model = getattr(srjax, log.kind)(regressor=srjax.SymbolicRegressor(random_state=0, verbose=False))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        started = time.perf_counter()
        model.fit(log.y, log.u, t=log.t)
        seconds = time.perf_counter() - started
        error = np.nan_to_num(_error(model, log) if log.gain is None else _gain_error(model, log), nan=np.inf)
    causes = [each.cause for each in getattr(model, "diagnoses_", ())]
    return Verdict(error, error <= (_RIGHT if log.gain is None else _RIGHT_GAIN), causes, seconds, str(model))


def _error(model: Any, log: Log) -> float:
    run = model.forecast(log.test_y[: model.window_], log.test_u, t=log.t)
    return float((np.sqrt(np.square(run - log.test_y).mean(0)) / log.test_y.std(0)).max())


def _gain_error(model: Any, log: Log) -> float:
    assert log.u is not None and log.gain
    start, levels = (
        np.full((model.window_, 1), log.y.mean()),
        log.u.mean() + log.u.std() * np.array([-0.5, 0.5]),
    )
    low, high = (model.forecast(start, np.full((_SETTLED, 1), each), t=log.t)[-1, 0] for each in levels)
    return float(abs((high - low) / log.u.std() / log.gain - 1))
