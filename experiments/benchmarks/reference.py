"""srjax beside Operon on the fifteen reference tasks: test error, speed, and the cost of a first fit.

Run it with nothing else running. Five seeds take about a quarter of an hour on two cores.
"""

import argparse
import multiprocessing
from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy.stats import gmean

from srjax.experiments.benchmarks.reference_tasks import (
    TASKS,
    Task,
    Trial,
    try_operon,
    try_srjax,
)
from srjax.experiments.benchmarks.throughput import evaluation_throughput
from srjax.experiments.datasets import Split


def _median(attempt: Callable[[Task, Split, int], Trial], task: Task, data: str, seeds: int) -> Trial:
    split = task.load(data)
    return Trial(*np.median([attempt(task, split, seed) for seed in range(seeds)], axis=0))


def _first_fit(task: Task, data: str) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    return try_srjax(task, task.load(data), 0).seconds


def compare(data: str, seeds: int) -> None:
    print("| Task | Rows | srjax RMSE | Operon's | Ratio | srjax, s | Operon, s | Speed-up | First fit, s |")
    print("|---" * 9 + "|")
    ours, theirs = [], []
    for task in TASKS:
        first = ""
        if task.rows >= 1000:
            with multiprocessing.get_context("spawn").Pool(1) as new_process:
                first = f"{new_process.apply(_first_fit, (task, data)):.1f}"
        try_srjax(task, task.load(data), 0, generations=1)  # compiles
        ours.append(mine := _median(try_srjax, task, data, seeds))
        theirs.append(peer := _median(try_operon, task, data, seeds))
        print(
            f"| {task} | {task.rows} | {mine.rmse:.3g} | {peer.rmse:.3g} | {mine.rmse / peer.rmse:.2f} | "
            f"{mine.seconds:.2f} | {peer.seconds:.1f} | {peer.seconds / mine.seconds:.0f} | {first} |",
            flush=True,
        )
    seconds, error = gmean(np.divide(ours, theirs))
    print(f"| Geometric mean | | | | **{error:.2f}** | | | **{1 / seconds:.1f}** | |", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="a clone of github.com/erik-derner/symbolic-regression")
    parser.add_argument("--seeds", type=int, default=5, help="figures are medians over these")
    options = parser.parse_args(arguments)
    compare(options.data, options.seeds)
    for rows in (100, 1000):
        ratio = evaluation_throughput(rows).ratio
        print(f"Population evaluation at {rows} rows: {ratio:.1f} times the plain interpreter")


if __name__ == "__main__":
    main()
