"""The sweep runner: fit every cell that the folder lacks, and save each as it finishes."""

import hashlib
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import srjax
from srjax.data.formulas import csv_text
from srjax.experiments.cells import Cell, Job, jobs_of, title
from srjax.experiments.measuring import data_for, measure, runs_of, settings_of
from srjax.experiments.records import Folder, Record, summarise
from srjax.search.runtime import hosts
from srjax.search.spec import MOST_RUNS


@dataclass(frozen=True)
class _Task:
    job: Job
    estimator: Any
    settings: dict[str, Any]
    runs: int
    rows: int
    inputs: int

    @property
    def shape(self) -> tuple[Any, ...]:
        """Sorting by this puts together the fits that share compiled code."""
        return self.job[0].method, str(self.settings.get("operators")), self.inputs, self.rows

    @property
    def cost(self) -> int:
        """A guess, for the time left: a run has a fixed part, and a search sees 2,000 rows at most."""
        return self.runs * (400 + min(self.rows, 2000))


def _results_csv(records: list[Record]) -> dict[str, bytes]:
    return {"results.csv": csv_text(summarise(records)).encode()}


def sweep(
    cells: Iterable[Cell],
    load: Callable[[Cell], Sequence[Any]],
    estimator: Callable[[Cell], Any],
    out: str | os.PathLike[str],
    *,
    runs: int = 30,
    seed: int = 0,
    joint: Sequence[str] = (),
    conditions: Mapping[str, str | float | None] | None = None,
    verbose: bool = True,
) -> pd.DataFrame | None:
    """Measure the test RMSE of each cell over `runs` seeds, and write ``out/results.csv``.

    A cell that `out` already holds with as many runs is not fitted again. One that it holds with other
    data or settings is a ValueError, raised before any fit.

    Args:
        cells: For example from `grid`.
        load: Gives a cell's ``(X_train, y_train, X_test, y_test)``, the same each time. For a dynamic model
            it gives ``(y_train, u_train, y_test, u_test)`` as for `fit`, and optionally t_train and t_test.
        estimator: Gives a cell's scikit-learn regressor. One with `n_runs` fits all seeds in one batch, one
            with only `random_state` is fitted once for each seed, and any other just once. It may be a
            `StateSpace`, `NARX` or `ODE`, whose regressor then takes the seeds, and whose errors are those of
            free runs: of the output that the cell's variable names, or else of all.
        out: The folder for the results.
        runs: Seeds for each cell.
        seed: Decides them.
        joint: Methods that predict all the variables of an experiment with one fit.
        conditions: Anything else that all results in the folder must have in common.
        verbose: Show progress and the time left on standard error.

    Returns:
        A row for each cell in the folder. Under `jax.distributed`, every process makes the same call, and
        all but the first return None and leave the folder alone.
    """
    return run_sweep(
        jobs_of(cells, joint),
        load,
        estimator,
        Folder(out),
        runs,
        seed,
        conditions or {},
        verbose,
        _results_csv,
    )


def run_sweep(
    jobs: Sequence[Job],
    load: Callable[[Cell], Sequence[Any]],
    estimator: Callable[[Cell], Any],
    folder: Folder,
    runs: int,
    seed: int,
    conditions: Mapping[str, Any],
    verbose: bool,
    render: Callable[[list[Record]], Mapping[str, bytes]],
) -> pd.DataFrame | None:
    """As `sweep`. `render` makes the files that sum up the folder, also when the sweep ends early."""
    if not isinstance(runs, Integral) or not 1 <= int(runs) <= MOST_RUNS:
        raise ValueError(
            f"runs must be a whole number from 1 to the limit of {MOST_RUNS:,}, but got {runs!r}."
        )
    if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, but got {seed!r}.")
    conditions = {**conditions, "seed": int(seed), "srjax": srjax.__version__}
    leads = jax.process_index() == 0
    verbose = verbose and leads
    hosts.require_same(hashlib.sha256(json.dumps([jobs, int(runs), conditions]).encode()).digest(), "sweep")

    def data_of(job: Job, model: Any) -> Any:
        return data_for(model, job, [load(cell) for cell in job])

    def task_of(job: Job) -> _Task:
        data = data_of(job, model := estimator(job[0]))
        rows, inputs = (*data.arrays[0].shape, 1)[:2]
        return _Task(job, model, settings_of(model, data), runs_of(model, int(runs)), rows, inputs)

    def saved_runs(some: Sequence[_Task]) -> np.ndarray:
        counts = [folder.saved_runs(task.job, task.settings) if leads else 0 for task in some]
        return hosts.from_first(np.array(counts, np.int32))  # the others' disks may show something else

    if leads:
        folder.records()  # a damaged file is better found now than after hours of fitting
        folder.check(conditions)
    with _progress_bar("reading data", len(jobs), verbose, delay=2) as bar:
        tasks = []
        for job in jobs:
            tasks.append(task_of(job))
            bar.update()
    tasks.sort(key=lambda task: task.shape)
    saved = saved_runs(tasks)
    pending = [task for task, count in zip(tasks, saved, strict=True) if count < task.runs]
    if leads:
        folder.create()
    if verbose:
        print(_plan(tasks, saved), file=sys.stderr)
    try:
        with _progress_bar("fitting", sum(task.cost for task in pending), verbose and bool(pending)) as bar:
            for done, task in enumerate(pending):
                bar.set_postfix_str(f"{done + 1}/{len(pending)} {title(task.job)}", refresh=False)
                bar.update(0)
                if saved_runs([task])[0] < task.runs:  # another sweep may have got here first
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "The search was interrupted")
                        record = measure(
                            task.job, task.estimator, data_of(task.job, task.estimator), task.runs, int(seed)
                        )
                    if leads:
                        folder.save(task.job, {"conditions": conditions, "settings": task.settings, **record})
                bar.update(task.cost)
    finally:
        if leads:
            folder.publish(render)
    return summarise(folder.records()) if leads else None


def _plan(tasks: Sequence[_Task], saved: np.ndarray) -> str:
    wanted, cells = np.array([task.runs for task in tasks]), np.array([len(task.job) for task in tasks], int)
    kinds = {
        "to run": saved == 0,
        "already saved": saved == wanted,
        "saved with more runs, and kept": saved > wanted,
        "saved with fewer runs, to run again": (saved > 0) & (saved < wanted),
    }
    counts = [f"{cells[chosen].sum()} {text}" for text, chosen in kinds.items() if chosen.any()]
    return f"Cells: {'; '.join(counts) or 'none'}."


def _progress_bar(text: str, total: int, verbose: bool, delay: float = 0) -> tqdm:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=text,
        total=total,
        disable=not verbose,
        delay=delay,
        mininterval=0 if watched else 10,
        miniters=0,
        smoothing=0.05,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| {elapsed} gone, {remaining} left{postfix}",
    )
