"""The fit by simulation error: search one step ahead, then refine, revise and choose by free runs."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from srjax.dynamics.flows import ContinuousFlow, Flow
from srjax.dynamics.one_step import Columns, fit_regression
from srjax.dynamics.recordings import Recording, hold_out
from srjax.dynamics.refinement import refine, refine_starts
from srjax.dynamics.revision import penalty_for, revise
from srjax.dynamics.rules import Rules, complexity
from srjax.dynamics.seeds import found_features, linear_model, one_step_errors, searched_models
from srjax.dynamics.shooting import Linearisation, Run, Segments
from srjax.dynamics.vocabulary import vocabulary
from srjax.model.model import Model

_SEARCH_VALUES = 8_000  # Simulated values in each trial of the search,
_FINAL_VALUES = 100_000  # and in validation and the last refinement.
_LONGEST_HORIZON = 4096
_EXACT = 1e-10


@dataclass(frozen=True)
class Settings:
    horizon: int | None
    validation_fraction: float
    default_regressor: bool


@dataclass(frozen=True)
class Candidate:
    """A model fitted to the training part, and its free-run RMSE over the standard deviation on the rest."""

    model: Model
    error: float


@dataclass(frozen=True)
class Outcome:
    """`model` is the `chosen` candidate after its numbers were tuned on all the data."""

    model: Model
    chosen: Candidate
    linear: Candidate
    front: list[Candidate]
    horizon: int
    flow: Flow


def fit_by_simulation(
    regressor: Any,
    flow: Flow,
    recordings: list[Recording],
    columns: Columns,
    bases: tuple[int | None, ...],
    settings: Settings,
) -> Outcome:
    """Fit `regressor` in place, and go on from its models. Ctrl-C or `max_time` keeps the best so far."""
    return _Fit(regressor, flow, recordings, columns, settings).run(bases)


class _Fit:
    def __init__(
        self, regressor: Any, flow: Flow, recordings: list[Recording], columns: Columns, settings: Settings
    ) -> None:
        self.regressor, self.flow, self.recordings = regressor, flow, recordings
        self.columns, self.settings = columns, settings
        self.training, self.validation = hold_out(recordings, settings.validation_fraction, flow.lags.depth)
        outputs = np.vstack([each.y for each in recordings])
        self.scale = np.where(
            np.ptp(outputs, axis=0) > 0, outputs.std(axis=0), np.abs(outputs[0]) + (outputs[0] == 0)
        )
        self.longest = min(max(map(len, recordings)) - flow.lags.depth, _LONGEST_HORIZON)
        self.horizon = 1
        self.deadline = np.inf
        self.penalty = 0.0
        self.candidates: list[Model] = []

    def run(self, bases: tuple[int | None, ...]) -> Outcome:
        started, limit = time.monotonic(), self.regressor.max_time
        X, targets = self.flow.regression(self.training)
        searched = self.search(X, targets, bases)
        self.deadline = np.inf if limit is None else started + limit
        spare = len(self.columns.names) if self.settings.default_regressor and self.flow.lags.depth > 1 else 0
        self.rules = Rules.of(self.regressor, self.columns, spare)
        linear = linear_model(X, targets, self.columns, self.rules)
        if self.is_exact(searched, X, targets):
            everything = self.flow.regression(self.recordings)
            if not self.is_exact(searched, *everything):  # The validation part shows something new.
                searched = self.search(*everything, bases)
            if self.is_exact(searched, *everything):
                return self.exact_outcome(searched, linear)
        self.candidates = [linear, *searched_models(self.regressor, bases, self.columns, self.rules)]
        stopped = getattr(self.regressor, "interrupted_", False)
        try:
            with tqdm(
                desc="simulation error",
                unit=" steps",
                leave=False,
                disable=None if self.regressor.verbose else True,
            ) as bar:
                for _ in self.improve(X, targets) if not stopped else ():
                    bar.update()
                    if stopped := time.monotonic() > self.deadline:
                        break
        except KeyboardInterrupt:
            stopped = True
        outcome = self.choose(hurry=stopped)
        try:
            model = outcome.model if stopped else self.finish(outcome.model)
        except KeyboardInterrupt:
            model = outcome.model
        errors = one_step_errors(model, *self.flow.regression(self.recordings))
        return replace(
            outcome, model=Model(model.equations, model.input_names, model.output_names, rmse=list(errors))
        )

    def search(self, X: np.ndarray, targets: np.ndarray, bases: tuple[int | None, ...]) -> Model:
        limit = self.regressor.max_time
        halved = isinstance(limit, int | float) and limit > 0
        self.regressor.set_params(max_time=limit / 2 if halved else limit)
        try:
            return fit_regression(self.regressor, X, targets, self.columns, bases)[1].estimator
        finally:
            self.regressor.set_params(max_time=limit)

    def is_exact(self, model: Model, X: np.ndarray, targets: np.ndarray) -> bool:
        rounding = 1e-14 * np.abs(targets).max(axis=0)
        return bool(np.all(one_step_errors(model, X, targets) <= _EXACT * targets.std(axis=0) + rounding))

    def exact_outcome(self, model: Model, linear: Model) -> Outcome:
        """Simulation cannot improve on an exact fit, so the candidates are compared one step ahead."""
        X, targets = self.flow.regression(self.validation)
        chosen, plain = (
            Candidate(each, float(np.mean(one_step_errors(each, X, targets) / self.scale)))
            for each in (model, linear)
        )
        return Outcome(model, chosen, plain, [chosen], 1, self.flow)

    def segments(self, recordings: Sequence[Recording], horizon: int, most_values: int) -> Segments:
        # A few samples cannot tell the noise in a start from the model's error.
        free = self.flow.lags.depth == 1 and horizon >= 16 and self.longest >= 8
        return Segments(self.flow, recordings, horizon, self.scale, free, most_values)

    def improve(self, X: np.ndarray, targets: np.ndarray) -> Iterator[None]:
        """Extend `candidates`, whose first stays the linear model. It yields wherever it may be stopped."""
        self.adapt_flow(self.candidates[1])
        runs: list[Run] = []
        for runs in self.lengthen():  # noqa: B007
            yield
        found = found_features(self.regressor)
        words = [vocabulary(self.rules, i, self.flow.lags, X, each) for i, each in enumerate(found)]
        starts = [
            each for each in sorted(runs[1:], key=self.criterion)[:1] + runs[:1] if np.isfinite(each.cost)
        ]
        for start in starts:
            self.penalty = penalty_for(start)
            for run in revise(start, self.rules, words, 60):
                self.candidates.append(run.model)
                yield

    def criterion(self, run: Run) -> float:
        return run.cost + penalty_for(run) * complexity(run.model) if np.isfinite(run.cost) else np.inf

    def adapt_flow(self, model: Model) -> None:
        if isinstance(self.flow, ContinuousFlow):
            self.flow = self.flow.with_steps_for(model, self.recordings)

    def lengthen(self) -> Iterator[list[Run]]:
        """Refine the linear model and the best others on ever longer runs, while those stay predictable."""
        goal = min(
            self.settings.horizon or self.longest, self.longest if self.settings.horizon is None else np.inf
        )
        ladder = sorted({min(4**power, goal) for power in range(12)})
        originals, runs, amplification = self.candidates[1:], list[Run](), np.inf
        for horizon in ladder:
            segments = self.segments(self.training, int(horizon), _SEARCH_VALUES)
            models = [each.model for each in runs[1:]] + originals
            ranked = sorted((refine_starts(segments.run(each), 1) for each in models), key=self.criterion)
            distinct = list(
                {tuple(map(complexity_key, [each.model])): each for each in reversed(ranked)}.values()
            )
            distinct.sort(key=self.criterion)
            longer = [refine(each, 6) for each in (segments.run(self.candidates[0]), *distinct[:3])]
            best = min(longer, key=lambda each: each.cost)
            before, amplification = (
                amplification,
                Linearisation(best).amplification() if np.isfinite(best.cost) else np.inf,
            )
            # Errors that grow faster than any drift mean chaos or instability: no model can follow for long.
            predictable = best.error < 0.7 and amplification < 8 * max(before, 1)
            if runs and not predictable and self.settings.horizon is None:
                return
            runs, self.horizon = longer, int(horizon)
            self.candidates = [each.model for each in runs] + originals
            yield runs

    def choose(self, hurry: bool) -> Outcome:
        segments = self.segments(
            self.validation, self.horizon, _SEARCH_VALUES if hurry else _FINAL_VALUES // 4
        )
        runs = [refine_starts(segments.run(each), 1 if hurry else 3) for each in self.candidates]
        candidates = [Candidate(each.model, each.error) for each in runs]
        best = min(runs, key=lambda each: each.cost)
        penalty = self.penalty / 2
        scores = [each.cost + penalty * complexity(each.model) for each in runs]
        ranking = [i for i in np.argsort(scores, kind="stable") if runs[i].cost <= runs[0].cost]
        # If the system itself is unstable, every model that comes close to it diverges too.
        close = (i for i in ranking if runs[i].error <= 3 * best.error)
        chosen = candidates[next((i for i in close if self.stays_bounded(runs[i].model)), ranking[0])]
        front: list[Candidate] = []
        for each in sorted(candidates, key=lambda each: (each.model.size, each.error)):
            if each.error < (front[-1].error if front else np.inf):
                front.append(each)
        return Outcome(chosen.model, chosen, candidates[0], front or [chosen], self.horizon, self.flow)

    def stays_bounded(self, model: Model) -> bool:
        """Whether long free runs stay finite, on the recorded inputs and on larger ones in reverse order."""
        centre = np.vstack([each.u for each in self.recordings]).mean(axis=0)
        harder = [replace(each, u=centre + 1.2 * (each.u[::-1] - centre)) for each in self.recordings]
        trials = (
            Segments(self.flow, each, _LONGEST_HORIZON, self.scale, False, _FINAL_VALUES // 4)
            for each in (self.recordings, harder)
        )
        return all(each.run(model).error < 1e3 for each in trials)

    def finish(self, model: Model) -> Model:
        """Tune the chosen equations on all the data, unless that makes them diverge."""
        self.adapt_flow(model)
        run = refine(self.segments(self.recordings, self.horizon, _FINAL_VALUES).run(model), 12, 1e-4)
        return run.model if self.stays_bounded(run.model) or not self.stays_bounded(model) else model


def complexity_key(model: Model) -> Any:
    from srjax.dynamics.revision import _structure

    return _structure(model)
