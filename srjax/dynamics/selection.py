"""The fit by simulation error: search one step ahead, then refine, revise and choose by free runs."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from tqdm import tqdm

from srjax.dynamics.flows import Flow
from srjax.dynamics.one_step import Columns, fit_regression
from srjax.dynamics.recordings import Recording
from srjax.dynamics.refinement import refine, refine_starts
from srjax.dynamics.revision import penalty_for, revise
from srjax.dynamics.rules import Rules, complexity
from srjax.dynamics.seeds import found_features, linear_models, one_step_errors, searched_models
from srjax.dynamics.trials import CHECK_VALUES, GENEROUS, SEARCH_VALUES, STRICT, Candidate, Trials
from srjax.dynamics.vocabulary import vocabulary
from srjax.fitting.blas import single_threaded_blas
from srjax.model.model import Model

_EXACT = 1e-10


@dataclass(frozen=True)
class Settings:
    horizon: int | None
    validation_fraction: float


@dataclass(frozen=True)
class Outcome:
    """`model` is the `chosen` candidate after a last revision on all the data."""

    model: Model
    chosen: Candidate
    linear: Candidate
    front: list[Candidate]
    horizon: int
    flow: Flow


@single_threaded_blas()
def fit_by_simulation(
    regressor: Any,
    flow: Flow,
    recordings: list[Recording],
    columns: Columns,
    bases: tuple[int | None, ...],
    settings: Settings,
) -> Outcome:
    """Fit `regressor` in place, and go on from its models. Ctrl-C or `max_time` keeps the best so far."""
    return _Fit(regressor, flow, recordings, columns, bases, settings).run()


class _Fit:
    def __init__(
        self,
        regressor: Any,
        flow: Flow,
        recordings: list[Recording],
        columns: Columns,
        bases: tuple[int | None, ...],
        settings: Settings,
    ) -> None:
        self.started = time.monotonic()
        self.regressor, self.columns, self.bases, self.goal = regressor, columns, bases, settings.horizon
        self.trials = Trials(flow, recordings, settings.validation_fraction)
        self.penalty = 0.0

    def run(self) -> Outcome:
        flow, trials = self.trials.flow, self.trials
        X, targets = flow.regression(trials.training)
        everything = flow.regression(trials.recordings)
        self.model = self.search(X, targets)
        if _is_exact(self.model, X, targets) and not _is_exact(self.model, *everything):
            self.model = self.search(*everything, checkpoint=None)  # The validation part shows something new.
        self.rules = Rules.of(self.regressor, self.columns)
        trials.given = self.rules.given
        self.linear = linear_models(X, targets, flow.lags, self.columns, self.rules)
        if _is_exact(self.model, *everything):
            # Simulation cannot improve on an exact fit, so the two are compared one step ahead.
            chosen, linear = (
                Candidate(
                    each,
                    float(np.mean(one_step_errors(each, *flow.regression(trials.validation)) / trials.scale)),
                )
                for each in (self.model, self.linear[0])
            )
            return Outcome(self.model, chosen, linear, [chosen], 1, flow)
        self.others = searched_models(self.regressor, self.bases, self.columns, self.rules)
        found = found_features(self.regressor)
        self.words = [vocabulary(self.rules, i, flow.lags, X, each) for i, each in enumerate(found)]
        completed = not self.regressor.interrupted_ and self.work_through(self.improve())
        outcome = self.choose(CHECK_VALUES if completed else SEARCH_VALUES // 4)
        self.model = outcome.model
        if completed:
            self.work_through(self.finish())
        errors = list(one_step_errors(self.model, *everything))
        model = Model(self.model.equations, self.columns.names, self.columns.outputs, rmse=errors)
        return replace(outcome, model=model)

    def search(self, X: np.ndarray, targets: np.ndarray, **changes: Any) -> Model:
        limit = self.regressor.max_time
        changes["max_time"] = limit / 2 if isinstance(limit, int | float) and limit > 0 else limit
        original = {name: getattr(self.regressor, name) for name in changes}
        try:
            self.regressor.set_params(**changes)
            model = fit_regression(self.regressor, X, targets, self.columns, self.bases)[1].estimator
        finally:
            self.regressor.set_params(**original)
        self.deadline = np.inf if limit is None else max(self.started + limit, time.monotonic() + limit / 2)
        return model

    def work_through(self, steps: Iterator[None]) -> bool:
        """Whether the steps ended by themselves, and not by `max_time` or Ctrl-C."""
        shown = None if self.regressor.verbose else True  # None shows the bar on a terminal only.
        try:
            with tqdm(steps, desc="Fitting free runs", unit=" steps", leave=False, disable=shown) as bar:
                return all(time.monotonic() < self.deadline for _ in bar)
        except KeyboardInterrupt:
            warnings.warn("The fit was interrupted. The model is the best that it had found.", stacklevel=6)
            return False

    def improve(self) -> Iterator[None]:
        """Add to the candidates, from the training part alone."""
        trials, linear, searched = self.trials, self.linear, self.others
        trials.adapt_steps(self.model)
        for linear_runs, searched_runs in trials.lengthen(linear, searched, self.goal):
            self.linear = linear + [each.model for each in linear_runs]
            self.others = searched + [each.model for each in searched_runs]
            yield
        segments = trials.choose_hold(searched_runs[0]).segments
        for best in (searched_runs[0], linear_runs[0]):
            start = refine_starts(segments.run(best.model))
            if not np.isfinite(start.cost):
                continue
            self.penalty = self.penalty or penalty_for(start, GENEROUS)
            for run in revise(start, self.rules, self.words, GENEROUS):
                self.others.append(run.model)
                yield

    def choose(self, most_values: int) -> Outcome:
        trials, models = self.trials, self.linear + self.others
        candidates, horizon = trials.validate(models, most_values, may_shorten=self.goal is None)
        linear = min(candidates[: len(self.linear)], key=lambda each: each.error)
        training = trials.segments(trials.training, min(most_values, SEARCH_VALUES))

        def score(candidate: Candidate) -> float:
            # A short validation part misses whole regimes, so a poor fit to the training part counts too.
            fitted = refine_starts(training.run(candidate.model)).cost
            return float(np.log(candidate.error) + fitted / 2 + self.penalty * complexity(candidate.model))

        ranking = sorted((each for each in candidates if each.error <= linear.error), key=score)
        # If the system itself is unstable, every model that comes close to it diverges too.
        close = (each for each in ranking if each.error <= 3 * ranking[0].error)
        chosen = next((each for each in close if self.trials.stays_bounded(each.model)), ranking[0])
        front: list[Candidate] = []
        for each in sorted(candidates, key=lambda each: (each.model.size, each.error)):
            if each.error < (front[-1].error if front else np.inf):
                front.append(each)
        return Outcome(chosen.model, chosen, linear, front or [chosen], horizon, trials.flow)

    def finish(self) -> Iterator[None]:
        """Tune the chosen model on all the data, and revise it where that clearly calls for it."""
        trials = self.trials
        trials.adapt_steps(self.model)
        may_diverge = not trials.stays_bounded(self.model)
        segments = trials.final_segments()
        run = refine(segments.run(self.model), 12, 1e-4)
        small = segments.measured.size / segments.repeats <= 1.5 * SEARCH_VALUES and np.isfinite(run.cost)
        for each in chain([run], revise(run, self.rules, self.words, STRICT) if small else ()):
            if may_diverge or trials.stays_bounded(each.model):
                self.model = each.model
            yield


def _is_exact(model: Model, X: np.ndarray, targets: np.ndarray) -> bool:
    rounding = 1e-14 * np.abs(targets).max(axis=0)
    return bool(np.all(one_step_errors(model, X, targets) <= _EXACT * targets.std(axis=0) + rounding))
