"""The four baselines beside their rows in the paper.

Run as `python -m srjax.experiments.benchmarks.baselines --data DIR`, where DIR holds the authors' data.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from srjax.baselines import DNNA, DNNB, LLR, LMNetwork
from srjax.experiments.datasets import VARIABLES, load

# The paper's RMSE, in the order of VARIABLES.
_DNN_A = (0.133, 0.186, 0.208, 0.224, 0.202, 0.162, 0.154, 0.739, 1.13, 1.22, 1.08, 0.949, 1.23, 1.54)
_DNN_B = (0.0927, 0.154, 0.123, 0.137, 0.11, 0.124, 0.0936, 0.638, 1.12, 1.2, 1.06, 0.868, 1.23, 1.42)
_METHODS: dict[str, tuple[Any, str, tuple[float, ...]]] = {
    "llr": (LLR, "c2", (0.173, 6.93)),
    "lm-net": (LMNetwork, "c2", (0.0682, 2.59)),
    "dnn-a": (DNNA, "b1", _DNN_A),
    "dnn-b": (DNNB, "b1", _DNN_B),
}


def measure(method: str, runs: int, data: str | None) -> np.ndarray:
    """Test RMSE after training on 1,000 rows, of shape (runs, variables). LLR has one run."""
    kind, experiment, _ = _METHODS[method]
    splits = [load(experiment, variable, 1000, data=data) for variable in VARIABLES[experiment]]
    y_train, y_test = (
        np.column_stack([s.y_train for s in splits]),
        np.column_stack([s.y_test for s in splits]),
    )
    estimator = kind() if kind is LLR else kind(n_runs=runs, random_state=0)
    estimator.fit(splits[0].X_train, y_train)
    models = getattr(estimator, "runs_", [estimator.model_])
    return np.sqrt([np.square(model.predict(splits[0].X_test) - y_test).mean(axis=0) for model in models])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", help="the authors' data; without it, simulated data, which the paper did not use"
    )
    parser.add_argument("--runs", type=int, default=3, help="seeds for each network (default: 3)")
    parser.add_argument("--methods", nargs="+", choices=_METHODS, default=list(_METHODS))
    options = parser.parse_args(arguments)
    print("| Method | Variable | Median RMSE | Range | Paper | Ratio |\n|---|---|---|---|---|---|")
    for method in options.methods:
        _, experiment, published = _METHODS[method]
        start = time.process_time()
        try:
            errors = measure(method, options.runs, options.data)
        except (ValueError, ImportError) as error:
            parser.error(str(error))
        print(f"{method}: {time.process_time() - start:.0f} CPU-seconds", file=sys.stderr)
        for variable, column, paper in zip(VARIABLES[experiment], errors.T, published, strict=True):
            median, spread = np.median(column), f"{column.min():.3g} to {column.max():.3g}"
            print(
                f"| {method} | {variable} | {median:.3g} | {spread} | {paper:.3g} | {median / paper:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
