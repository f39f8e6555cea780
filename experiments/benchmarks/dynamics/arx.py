"""The linear yardstick: ARX with direct feedthrough, at the order that simulates held-out data best."""

import numpy as np

from srjax.experiments.benchmarks.dynamics.cases import Case
from srjax.experiments.benchmarks.free_run_systems import Signals, Split

_MOST_LAGS, _MOST_CHECKED = 20, 5000


def runs_of(case: Case, split: Split) -> list[np.ndarray]:
    inner = split.for_development()
    checks = [(y[:_MOST_CHECKED], u[:_MOST_CHECKED]) for y, u in inner.tests.values()]

    def error(order: int) -> float:
        coefficients = _fitted(inner.training, order)
        return sum(case.error(y, _simulated(coefficients, order, y, u, case.window)) for y, u in checks)

    order = min(range(1, min(_MOST_LAGS, case.window) + 1), key=error)
    coefficients = _fitted(split.training, order)
    return [_simulated(coefficients, order, y, u, case.window) for y, u in split.tests.values()]


def _row(y: np.ndarray, u: np.ndarray, k: int, order: int) -> np.ndarray:
    return np.concatenate([y[k - order : k].ravel(), u[k - order : k + 1].ravel(), [1]])


def _fitted(recordings: list[Signals], order: int) -> np.ndarray:
    rows = [_row(y, u, k, order) for y, u in recordings for k in range(order, len(y))]
    return np.linalg.lstsq(np.array(rows), np.concatenate([y[order:] for y, _ in recordings]), rcond=None)[0]


def _simulated(coefficients: np.ndarray, order: int, y: np.ndarray, u: np.ndarray, window: int) -> np.ndarray:
    run = y.copy()
    with np.errstate(all="ignore"):
        for k in range(window, len(y)):
            run[k] = _row(run, u, k, order) @ coefficients
    return run
