"""The fit with hidden states: searches from each sparse form of a linear model, for each count in turn."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from srjax.dynamics.hidden.regauging import regauged
from srjax.dynamics.hidden.search import Start, completed, rates_of
from srjax.dynamics.hidden.subspace import LinearModel, LinearModels
from srjax.dynamics.identification.choice import Attempt, best_of
from srjax.dynamics.identification.fit import fit_by_simulation
from srjax.dynamics.identification.outcomes import Deferred, Outcome, Outcomes
from srjax.dynamics.identification.search import TrajectorySearch
from srjax.dynamics.identification.task import Task
from srjax.fitting.blas import single_threaded_blas

_ALWAYS_TRIED = (1, 2)  # counts, while the errors are no white noise
_TRIED_IF_LINEAR_GAINS = (3, 4, 6, 8)
_CLEARLY_BETTER = 0.9  # a ratio of errors
_PROGRESS = 4.0  # in the score
_WHITE = 0.8  # errors look like noise where this share of them is independent
_SEARCHING, _FINISHING = 0.7, 0.2  # shares of `max_time`
_FORMS, _ROUNDS = 4, 3  # searches for each count, at most: from the linear model, and then from the best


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
        contest.leaders = {
            k: Attempt(replace(judge, goes_on=True), run) for k, (judge, run) in plain.attempts.items()
        }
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
        return completed(attempt, task, seconds)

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
        self.training = self.task.split(self.task.lags)[0]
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
            self.pending = [k for k, each in self.leaders.items() if each.whiteness < _WHITE]
            if not self.pending or self.interrupted:
                return
            linear = self.linear(hidden)
            errors[linear] = linear.error(self.training, self.task.recordings)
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
        starts = Start.all_from(linear, self.task, self.names[: linear.hidden], self.regressor)
        entries: dict[int, list[Attempt]] = {run: [] for run in self.pending}
        for form, start in enumerate(starts):
            # Each search but the very first has a checkpoint beside the user's.
            suffix = f".hidden-{linear.hidden}-{form}" if form or self.leaders else ""
            for run, attempt in self._attempts(start.search(), list(self.pending), suffix).items():
                entries[run].append(attempt)
            if self.interrupted:
                break
        for run, attempts in entries.items():
            place = best_of(attempts)
            rivals = [*filter(None, [self.leaders.get(run)]), attempts[place]]
            self.leaders[run] = rivals[best_of(rivals)]
            rivals[-1] = self._improved(run, starts[place], attempts[place])
            self.leaders[run] = rivals[best_of(rivals)]

    def _improved(self, run: int, start: Start, attempt: Attempt) -> Attempt:
        for round_ in range(_ROUNDS):
            if self.interrupted:
                break
            shorter = regauged(rates_of(attempt), attempt.judge.system.measured)
            if shorter is None and attempt.whiteness >= _WHITE:
                break
            following, search = start.continued(attempt, shorter)
            tried = self._attempts(search, [run], None, round_)[run]
            if best_of([attempt, tried], 0 if shorter else _PROGRESS):
                start, attempt = following, tried
            else:
                break
        return attempt

    def _attempts(
        self, search: TrajectorySearch, runs: list[int], suffix: str | None, variant: int = -1
    ) -> dict[int, Attempt]:
        conduct = search.searched.conduct
        file = (
            None if suffix is None or conduct.checkpoint is None else os.fspath(conduct.checkpoint) + suffix
        )
        seconds = self.seconds and self.seconds / (_FORMS + _ROUNDS * len(self.pending))
        found, self.interrupted = search.run(
            runs, replace(conduct, max_time=seconds, checkpoint=file), variant + 2
        )
        return {run: Attempt(search.judge, each) for run, each in found.items()}
