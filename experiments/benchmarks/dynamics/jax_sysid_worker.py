"""jax-sysid's linear model, at the order that simulates the end of the training data best.

It is run by path, in an environment of its own, since it needs an older JAX.
"""

import pickle
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from jax_sysid.models import LinearModel

ORDERS = (2, 4, 8)


def forecast(training: Any, test: Any, order: int, window: int, seed: int) -> np.ndarray:
    (y, u), (measured, new) = training, test
    (level, spread), (centre, size) = ((each.mean(0), each.std(0)) for each in training)
    np.random.seed(seed)  # which it draws its start from
    model = LinearModel(order, y.shape[1], u.shape[1])
    model.loss(rho_x0=1e-3, rho_th=1e-4)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    model.fit((y - level) / spread, (u - centre) / size)
    start = model.learn_x0(
        (new[:window] - centre) / size, (measured[:window] - level) / spread, verbosity=False
    )
    return np.asarray(model.predict(start, (new - centre) / size)[0]) * spread + level


def fit(case: dict[str, Any], seed: int) -> dict[str, Any]:
    (training,), (test,), window, started = (
        case["training"],
        case["tests"],
        case["window"],
        time.perf_counter(),
    )
    cut = len(training[0]) * 3 // 4
    first, last = ([each[rows] for each in training] for rows in (slice(cut), slice(cut, None)))

    def error(order: int) -> float:
        misses = (forecast(first, last, order, window, seed) - last[0])[window:]
        return float(np.nan_to_num(np.mean(np.sqrt(np.square(misses).mean(0)) / last[0].std(0)), nan=np.inf))

    run = forecast(training, test, min(ORDERS, key=error), window, seed)
    return {"runs": [run], "seconds": time.perf_counter() - started}


if __name__ == "__main__":
    path = Path(sys.argv[1])
    case = pickle.loads(path.read_bytes())
    with redirect_stdout(None):
        path.write_bytes(pickle.dumps([fit(case, seed) for seed in case["seeds"]]))
