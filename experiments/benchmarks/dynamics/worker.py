"""Fits one case for several seeds. It is run by path and uses only what every release has."""

import pickle
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import srjax


def fit(case: dict[str, Any], seed: int) -> dict[str, Any]:
    regressor = srjax.SymbolicRegressor(random_state=seed, verbose=False)
    model = getattr(srjax, case["kind"])(regressor=regressor)
    started = time.perf_counter(), time.process_time()
    model.fit(*zip(*case["training"], strict=True))
    seconds, cpu_seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    runs = [model.forecast(y[: case["window"]], u) for y, u in case["tests"]]
    measures = {"seconds": seconds, "cpu_seconds": cpu_seconds, "size": model.model_.size}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"runs": list(map(np.asarray, runs)), "text": str(model), "peak_bytes": peak, **measures}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # A run that blows up shows as an infinite error.
    path = Path(sys.argv[1])
    case = pickle.loads(path.read_bytes())
    path.write_bytes(pickle.dumps([fit(case, seed) for seed in case["seeds"]]))
