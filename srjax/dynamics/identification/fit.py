"""The whole fit: a short search one step ahead, then the search on trajectories, then the choice."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from srjax.dynamics.identification.outcomes import Outcomes, one_step_errors
from srjax.dynamics.identification.search import TrajectorySearch
from srjax.dynamics.identification.task import Rows, Task
from srjax.dynamics.one_step import search_rows, with_bases
from srjax.dynamics.recordings.recording import Recording, rounding_of
from srjax.fitting.blas import single_threaded_blas
from srjax.model.model import Model
from srjax.search.run import Searched

_EXACT = 1e-10  # a relative one-step error
_ON_ROWS, _ON_TRAJECTORIES, _FINISHING = 1 / 3, 1 / 2, 1 / 6  # shares of `max_time`


@single_threaded_blas()
def fit_by_simulation(regressor: Any, task: Task) -> Outcomes:
    """Fit `regressor` in place, and go on from its models. Ctrl-C or `max_time` keeps the best so far."""
    started, limit, columns = time.monotonic(), regressor.max_time, task.columns(task.lags)
    parts = task.split(task.lags)[0], task.recordings
    rows, all_rows = (task.rows(each, task.lags) for each in parts)

    def search(rows: Rows, part: list[Recording], **changes: Any) -> tuple[Searched, Model]:
        changes["max_time"] = limit * _ON_ROWS if isinstance(limit, int | float) and limit > 0 else limit
        original = {name: getattr(regressor, name) for name in changes}
        try:
            regressor.set_params(**changes)
            searched = search_rows(regressor, *rows, columns, task.bases, task.weights(part, task.lags))
        finally:
            regressor.set_params(**original)
        return searched, with_bases(regressor.model_, columns, task.bases)

    searched, model = search(rows, parts[0])
    conduct, exact = searched.conduct, {}
    if _is_exact(model, *rows) and not _is_exact(model, *all_rows) and not regressor.interrupted_:
        searched, model = search(all_rows, parts[1], checkpoint=None)  # Validation shows something new.
    if _is_exact(model, *all_rows):  # Simulation cannot improve on that.
        models = enumerate(with_bases(each, columns, task.bases) for each in regressor.runs_)
        exact = {run: each for run, each in models if _is_exact(each, *all_rows)}
    outcomes = Outcomes(task.lags, exact, model if exact else None, regressor.interrupted_)
    if pending := [run for run in range(regressor.n_runs) if run not in exact]:
        if limit is not None:
            unspent = max(limit * _ON_ROWS - (time.monotonic() - started), 0)
            conduct = replace(conduct, max_time=limit * _ON_TRAJECTORIES + unspent)
        second = TrajectorySearch(task, searched, rows)
        runs, outcomes.interrupted = second.run(pending, None if outcomes.interrupted else conduct)
        if second.system.lags != task.lags:
            all_rows = task.rows(second.judge.recordings, second.system.lags)
        seconds = 0 if outcomes.interrupted else (limit or np.inf) * _FINISHING
        outcomes.add(second.judge, runs, all_rows, seconds)
    return outcomes


def _is_exact(model: Model, X: np.ndarray, targets: np.ndarray) -> bool:
    return bool(
        np.all(one_step_errors(model, X, targets) <= _EXACT * targets.std(axis=0) + rounding_of(targets))
    )
