"""The fit with hidden states: searches from each sparse form of a linear model, for each count in turn."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from srjax.dynamics.hidden.search import completed, searches
from srjax.dynamics.hidden.subspace import LinearModel, LinearModels
from srjax.dynamics.identification.choice import Attempt, best_of
from srjax.dynamics.identification.fit import fit_by_simulation
from srjax.dynamics.identification.outcomes import Deferred, Outcome, Outcomes
from srjax.dynamics.identification.task import Task
from srjax.fitting.blas import single_threaded_blas

_ALWAYS_TRIED = (1, 2)  # counts, while the errors are no white noise
_TRIED_IF_LINEAR_GAINS = (3, 4, 6, 8)
_CLEARLY_BETTER = 0.9  # a ratio of errors
_WHITE = 0.8  # errors look like noise where this share of them is independent
_SEARCHING, _FINISHING = 0.7, 0.2  # shares of `max_time`
_FORMS = 4  # for each count, at most


@single_threaded_blas()
def fit_hidden_states(regressor: Any, task: Task, chooses: bool) -> Outcomes | Deferred:
    """If it `chooses`, it takes as many of the task's unseen states as pay."""
    names = task.unseen
    contest = _Contest(regressor, task, names, (1 + len(_ALWAYS_TRIED) + 1) if chooses else 1)
    plain = None
    if chooses:
        limit = regressor.max_time
        try:
            plain = fit_by_simulation(regressor.set_params(max_time=contest.seconds), task)
        finally:
            regressor.set_params(max_time=limit)
        if plain.interrupted or not plain.attempts:  # the latter where it is exact
            return plain
        contest.leaders = plain.attempts
    try:
        for linear in contest.promising() if chooses else [contest.linear(len(names))]:
            contest.enter(linear)
    except KeyboardInterrupt:
        if not contest.leaders:
            raise
        contest.interrupted = True
    seconds = 0 if contest.interrupted else (regressor.max_time or np.inf) * _FINISHING

    def finished(run: int) -> Outcome:
        attempt = contest.leaders.get(run)
        if plain and not (attempt and attempt.judge.system.hidden):
            return plain.of_run(run)
        assert attempt is not None
        return completed(attempt, regressor, task, run, seconds)

    runs = list(contest.leaders)
    best = runs[best_of(list(contest.leaders.values()))]
    finish = [partial(finished, run) for run in range(regressor.n_runs)]
    return Deferred(finish, best, contest.leaders[best].judge.system.hold, contest.interrupted)


def most_hidden_states() -> int:
    return _TRIED_IF_LINEAR_GAINS[-1]


@dataclass
class _Contest:
    """Each run's best attempt so far."""

    regressor: Any
    task: Task
    names: Sequence[str]
    counts: int  # that share the time
    leaders: dict[int, Attempt] = field(default_factory=dict)
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.training, self.validation = self.task.split(self.task.lags)
        self.models, self.pending = LinearModels(self.training, self.task.holds), range(self.regressor.n_runs)
        limit = self.regressor.max_time
        self.seconds = (
            limit * _SEARCHING / self.counts if isinstance(limit, int | float) and limit > 0 else limit
        )

    def linear(self, hidden: int) -> LinearModel:
        return self.models.fitted(hidden, self.seconds if isinstance(self.seconds, float) else np.inf)

    def promising(self) -> Iterator[LinearModel]:
        """More states than two are searched only at the order of the best linear model, since each compiles."""
        errors: dict[LinearModel, float] = {}
        for hidden in (*_ALWAYS_TRIED, *_TRIED_IF_LINEAR_GAINS):
            self.pending = [k for k, each in self.leaders.items() if each.judge.whiteness(each.run) < _WHITE]
            if not self.pending or self.interrupted:
                return
            linear = self.linear(hidden)
            errors[linear] = linear.error(self.validation)
            if hidden in _ALWAYS_TRIED:
                yield linear
            elif min(list(errors.values())[-2:]) > _CLEARLY_BETTER * min(
                list(errors.values())[:-2], default=np.inf
            ):
                break
        enough = next(
            each for each, error in errors.items() if error * _CLEARLY_BETTER**0.5 <= min(errors.values())
        )
        if enough.hidden not in _ALWAYS_TRIED:
            yield enough

    def enter(self, linear: LinearModel) -> None:
        entries = {run: [self.leaders[run]] if run in self.leaders else [] for run in self.pending}
        for form, search in enumerate(
            searches(self.task, self.regressor, linear, self.names[: linear.hidden])
        ):
            conduct = replace(search.searched.conduct, max_time=self.seconds and self.seconds / _FORMS)
            if conduct.checkpoint is not None and (
                form or self.leaders
            ):  # Each search has a file of its own.
                conduct = replace(
                    conduct, checkpoint=f"{os.fspath(conduct.checkpoint)}.hidden-{linear.hidden}-{form}"
                )
            runs, self.interrupted = search.run(list(self.pending), conduct)
            for run, found in runs.items():
                entries[run].append(Attempt(search.judge, found))
            if self.interrupted:
                break
        self.leaders |= {run: attempts[best_of(attempts)] for run, attempts in entries.items()}
