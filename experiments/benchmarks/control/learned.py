"""MPC on models that are learned from at most 1,000 steps of each plant.

Run as `python -m srjax.experiments.benchmarks.control.learned [--tasks NAME ...] [--picture FILE]`. It needs
the extra `gym`.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

import numpy as np

from srjax.experiments.benchmarks.control.plots import Loop, save_loops
from srjax.experiments.benchmarks.control.tasks import TASKS


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--picture", help="a file for the plots of the first seed's closed loops")
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    lines, loops = ["| Task | Steps | Solved | Score | Median | Range |", "|---|---|---|---|---|---|"], []
    for name in options.tasks:
        task, results = TASKS[name], []
        for seed in range(options.seeds):
            results.append(result := task.solve(seed))
            print(f"{name}, seed {seed}: {result.score:.4g}\n{result.model}", file=sys.stderr, flush=True)
        scores, solved = [each.score for each in results], sum(each.is_solved for each in results)
        lines.append(
            f"| {name} | {results[0].steps} | {solved} of {len(results)} | {task.score} "
            f"| {np.median(scores):.4g} | {min(scores):.4g} to {max(scores):.4g} |"
        )
        x, u = results[0].run
        loops.append(Loop(name, {label: signal(x) for label, signal in task.shown.items()}, u))
    print("\n".join(lines))
    if options.picture:
        save_loops(loops, options.picture)


if __name__ == "__main__":
    main()
