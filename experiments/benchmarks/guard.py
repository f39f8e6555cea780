"""The default search on generated problems. Run it before and after a change, which must do no harm.

Errors are test RMSEs over the target's standard deviation, as geometric means. Under 1e-4 counts as 1e-4.
"""

import argparse
import time
from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

from srjax.experiments.benchmarks.generated_problems import OPERATORS, GeneratedProblem, generate
from srjax.regressor import SymbolicRegressor

_LEAST, _MOST = 1e-4, 1e3


def measure(problem: GeneratedProblem, runs: int, generations: int | None) -> tuple[float, float]:
    """The error, and the seconds for all runs."""
    estimator = SymbolicRegressor(operators=OPERATORS, n_runs=runs, random_state=0, verbose=False)
    estimator.set_params(generations=1).fit(problem.X_train, problem.y_train)  # compiles
    started = time.perf_counter()
    estimator.set_params(generations=generations).fit(problem.X_train, problem.y_train)
    seconds = time.perf_counter() - started
    with np.errstate(all="ignore"):
        misses = np.array([model.predict(problem.X_test) - problem.y_test for model in estimator.runs_])
        errors = np.sqrt(np.square(misses).mean(1)) / problem.y_test.std()
    return float(gmean(np.clip(np.nan_to_num(errors, nan=_MOST), _LEAST, _MOST))), seconds


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sets", type=int, nargs="+", default=[100, 101, 102, 103], help="each of 20 problems"
    )
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--generations", type=int)
    options = parser.parse_args(arguments)
    sets, results = [generate(seed) for seed in options.sets], []
    print("| Problems | Error | Seconds |\n|---|---|---|")
    for name in sets[0]:
        results.append(gmean([measure(each[name], options.runs, options.generations) for each in sets]))
        print("| {} | {:.3g} | {:.2f} |".format(name, *results[-1]), flush=True)
    print("| All | {:.3g} | {:.2f} |".format(*gmean(results)))


if __name__ == "__main__":
    main()
