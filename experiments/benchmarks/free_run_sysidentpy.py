"""SysIdentPy's side of the free-run benchmark. It imports nothing of srjax, so it can run in its own venv.

It reads a request from the .npz file named on the command line, and writes its free runs beside it.
"""

import sys
import time
import warnings
from itertools import product
from typing import Any

import numpy as np

_MOST_ROWS = 8000
_MOST_CANDIDATES = 1800
_VALIDATION_ROWS = 2000


def fit(y: np.ndarray, u: np.ndarray, ny: int, nu: int, degree: int, terms: int) -> Any:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    model = FROLS(
        ylag=ny,
        xlag=nu,
        order_selection=False,
        n_terms=terms,
        basis_function=Polynomial(degree=degree),
        estimator=LeastSquares(),
    )
    return model.fit(X=u[-_MOST_ROWS:, None], y=y[-_MOST_ROWS:, None])


def free_run(model: Any, y: np.ndarray, u: np.ndarray, window: int) -> np.ndarray:
    first = window - model.max_lag
    run = model.predict(X=u[first:, None], y=y[first:window, None])
    return np.concatenate([y[:first], run[:, 0]])


def main(path: str) -> None:
    from math import comb

    request = np.load(path)
    ny, nu, delay, window, tests = (int(request[key]) for key in ("ny", "nu", "delay", "window", "tests"))

    def signals(key: str) -> tuple[np.ndarray, np.ndarray]:
        y, u = request[key]
        return y, np.append(u[1:], u[-1]) if delay == 0 else u  # Its input lags start at 1.

    started, (y, u) = (time.perf_counter(), time.process_time()), signals("training")
    cut = len(y) - min(len(y) // 4, _VALIDATION_ROWS)
    errors = {}
    for degree, terms in product((2, 3), (5, 10, 20, 40)):
        if terms <= comb(ny + nu + degree, degree) <= _MOST_CANDIDATES:
            run = free_run(fit(y[:cut], u[:cut], ny, nu, degree, terms), y[cut:], u[cut:], window)
            errors[degree, terms] = np.nan_to_num(np.mean(np.square(run - y[cut:])), nan=np.inf)
    model = fit(y, u, ny, nu, *min(errors, key=lambda key: errors[key]))
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    runs: dict[str, Any] = {
        f"run{index}": free_run(model, *signals(f"test{index}"), window) for index in range(tests)
    }
    np.savez(path, seconds=seconds, codes=model.final_model, coefficients=model.theta[:, 0], **runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
