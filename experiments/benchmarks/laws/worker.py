"""Timed fits by srjax with no settings. As a script, it serves them over a pipe, one line of JSON each way.

The script may run under an older srjax, so it imports nothing else from this package.
"""

import json
import sys
import time
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srjax import SymbolicRegressor


class Worker:
    def __init__(self) -> None:
        self._compiled: set[tuple[int, ...]] = set()
        self._estimator = SymbolicRegressor()

    def fit(self, X: ArrayLike, y: ArrayLike, names: list[str], seed: int) -> dict[str, Any]:
        X, y = np.asarray(X), np.asarray(y)
        if X.shape not in self._compiled:
            SymbolicRegressor(generations=1, random_state=seed, verbose=False).fit(X, y)
            self._compiled.add(X.shape)
        self._estimator = SymbolicRegressor(random_state=seed, verbose=False)
        started = time.perf_counter()
        self._estimator.fit(X, y, input_names=names)
        seconds, model = time.perf_counter() - started, self._estimator.model_
        if self._estimator.interrupted_:
            raise KeyboardInterrupt  # a search that was cut short is no result
        return {"size": model.size, "equation": str(model), "seconds": seconds}

    def predict(self, X: ArrayLike) -> list[float]:
        """The values of the model that was fitted last."""
        return self._estimator.predict(np.asarray(X)).tolist()


def serve() -> None:
    worker = Worker()
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        with redirect_stdout(sys.stderr):
            answer = getattr(worker, method)(*arguments)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve()
