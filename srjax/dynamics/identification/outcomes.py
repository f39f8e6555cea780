"""What a dynamic fit gives: the chosen model, and each run's, with their fronts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.identification.choice import Attempt, Candidate, Judge, Misfit, RunResult
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.identification.levelling import levelled
from srjax.dynamics.identification.system import Equations
from srjax.dynamics.identification.task import Rows, Task
from srjax.dynamics.recordings.lags import Lags
from srjax.fitting.blas import single_threaded_blas
from srjax.model.model import Model
from srjax.search.workload import SEARCH_STEPS


class Point(NamedTuple):
    """A model whose `rmse` is its validation error, and that error over the outputs' standard deviation."""

    model: Model
    error: float


@dataclass(eq=False)
class Outcome:
    """Of one run. `model` is the chosen candidate after its final fit. The front waits until asked for."""

    model: Model
    lags: Lags
    horizon: int
    _judge: Judge | None = None
    _ranking: tuple[Candidate, ...] = ()  # the chosen one first
    observer: KalmanObserver | None = None
    error: float = 0.0  # of a model that had no rivals, relative to the outputs' spread
    hold: str | None = None  # of an ODE's inputs
    _finished: Equations | None = None  # the model, as the judge knows it

    def misfit(self, horizon: int) -> Misfit | None:
        """From the search's own simulation, where that has the model, so that nothing is compiled."""
        return self._judge.misfit(self._finished, horizon) if self._judge and self._finished else None

    @cached_property
    def chosen(self) -> Point:
        return self._point(self._ranking[0]) if self._ranking else Point(self.model, self.error)

    @cached_property
    def linear(self) -> Point | None:
        return next((self._point(each) for each in self._ranking if each.finding.is_linear), None)

    @cached_property
    def front(self) -> list[Point]:
        front: list[Point] = []
        for each in sorted(map(self._point, self._ranking), key=lambda each: (each.model.size, each.error)):
            if each.error < (front[-1].error if front else np.inf):
                front.append(each)
        return front or [self.chosen]

    def _point(self, candidate: Candidate) -> Point:
        assert self._judge is not None
        system = self._judge.system
        model = written(system, candidate.finding.equations, self._judge.operators, shortens=False)
        return Point(
            _with_rmse(model, np.sqrt(candidate.errors) * system.spread[: system.measured]), candidate.error
        )


class Outcomes:
    """The best run is finished at once. The others wait until asked for, or pickled."""

    def __init__(self, lags: Lags, exact: dict[int, Model], best: Model | None, interrupted: bool) -> None:
        """Runs that are exact one step ahead need nothing more."""
        self.interrupted = interrupted
        self._finished = {run: Outcome(model, lags, 1) for run, model in exact.items()}
        self._best = None if best is None else Outcome(best, lags, 1)
        self._runs: dict[int, RunResult] = {}
        self._rankings: dict[int, list[Candidate]] = {}

    @property
    def best(self) -> Outcome:
        assert self._best is not None
        return self._best

    @cached_property
    def runs(self) -> list[Outcome]:
        with single_threaded_blas():
            return [self.of_run(run) for run in sorted({*self._finished, *self._runs})]

    @property
    def attempts(self) -> dict[int, Attempt]:
        """Of the runs that went on to trajectories, unless another was exact."""
        is_exact = self.best._judge is None
        return {} if is_exact else {k: Attempt(self._judge, run) for k, run in self._runs.items()}

    def add(self, judge: Judge, runs: dict[int, RunResult], rows: Rows, seconds: float) -> None:
        """Take the runs of a search on trajectories, and choose. `seconds` bound each one's final fit."""
        self._judge, self._runs, self._rows, self._seconds = judge, runs, rows, seconds
        if self._best:
            return
        best = next(iter(runs))
        try:
            if len(runs) > 1:
                own = {run: self._ranking(run)[0].finding for run in runs}
                _, horizons, counts = zip(*runs.values(), strict=True)
                winner = judge.ranked(list(own.values()), max(horizons), min(counts))[0].finding
                best = next(run for run in runs if own[run] is winner)
            self._best = self.of_run(best)
        except KeyboardInterrupt:
            finding = self._rankings[best][0].finding if best in self._rankings else runs[best].findings[0]
            model, system = self._model(finding.equations), judge.system
            self._best = Outcome(model, system.lags, runs[best].horizon, hold=system.hold)
            self.interrupted = True

    def _ranking(self, run: int) -> list[Candidate]:
        if run not in self._rankings:
            self._rankings[run] = self._judge.ranked(*self._runs[run])
        return self._rankings[run]

    def of_run(self, run: int) -> Outcome:
        if run not in self._finished:
            judge, ranking, horizon = self._judge, self._ranking(run), self._runs[run].horizon
            equations, system = judge.finished(ranking[0], horizon, self._seconds), judge.system
            outcome = Outcome(self._model(equations), system.lags, horizon, judge, tuple(ranking))
            self._finished[run] = replace(outcome, hold=system.hold, _finished=equations)
        return self._finished[run]

    def _model(self, equations: Equations) -> Model:
        system, recordings = self._judge.system, self._judge.recordings
        model = written(system, equations, self._judge.operators, shortens=True)
        if system.integrators and not system.hold and max(map(len, recordings)) > 2 * SEARCH_STEPS[False]:
            model = levelled(model, recordings, system.lags)
        return _with_rmse(model, one_step_errors(model, *self._rows))


class Deferred:
    """As `Outcomes`, for runs that each have a function to finish them within so many seconds."""

    def __init__(
        self, finish: Sequence[Callable[[float], Outcome]], best: int, seconds: float, interrupted: bool
    ) -> None:
        try:
            self.best = finish[best](0 if interrupted else seconds)
        except KeyboardInterrupt:
            self.best, interrupted = finish[best](0), True
        self.interrupted, self._seconds = interrupted, 0 if interrupted else seconds
        self._finish = [None if each is finish[best] else each for each in finish]

    @cached_property
    def runs(self) -> list[Outcome]:
        with single_threaded_blas():
            return [each(self._seconds) if each else self.best for each in self._finish]


def with_errors(model: Model, task: Task, observer: KalmanObserver | None) -> Model:
    """Those one step ahead, for which hidden states need their observer."""
    errors = observer.noise if observer else one_step_errors(model, *task.rows(task.recordings, task.lags))
    return _with_rmse(model, errors)


def _with_rmse(model: Model, rmse: np.ndarray) -> Model:
    """A hidden state has none."""
    rmse = np.pad(rmse, (0, len(model.equations) - len(rmse)), constant_values=np.nan)
    return Model(model.equations, model.input_names, model.output_names, rmse=list(rmse))


def one_step_errors(model: Model, X: np.ndarray, targets: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean(np.square(model.predict(X).reshape(targets.shape) - targets), axis=0))
    return np.where(np.isnan(errors), np.inf, errors)
