"""The free runs by which a fit judges its candidates."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srjax.dynamics.flows import ContinuousFlow, Flow
from srjax.dynamics.recordings import Recording, excerpts, hold_out
from srjax.dynamics.refinement import refine, refine_starts
from srjax.dynamics.revision import penalty_for, structure
from srjax.dynamics.rules import complexity
from srjax.dynamics.shooting import Linearisation, Run, Segments
from srjax.expressions.tree import Expression
from srjax.model.model import Model

# How many values one trial simulates at most.
SEARCH_VALUES = 8_000
CHECK_VALUES = 25_000
FINAL_VALUES = 100_000
# How many independent errors the price of a term assumes at least: generously where validation data will
# have the last word, and strictly where none is left.
GENEROUS, STRICT = 600, 150
_SEARCH_HORIZON, _LONGEST_HORIZON = 1024, 8192
_PREDICTABLE = 0.7


def criterion(run: Run) -> float:
    return run.cost + penalty_for(run, GENEROUS) * complexity(run.model) if np.isfinite(run.cost) else np.inf


@dataclass(frozen=True)
class Candidate:
    """A model whose `rmse` is its validation error, and that error over the outputs' standard deviation."""

    model: Model
    error: float

    @classmethod
    def of(cls, run: Run) -> "Candidate":
        model, rmse = run.model, np.sqrt(run.mean_squares) * run.segments.scale
        return cls(Model(model.equations, model.input_names, model.output_names, rmse=list(rmse)), run.error)


class Trials:
    """The data of one fit, its split, and the horizon reached so far."""

    def __init__(self, flow: Flow, recordings: list[Recording], validation_fraction: float) -> None:
        recordings = excerpts(recordings, 2 * FINAL_VALUES, 4 * _LONGEST_HORIZON + flow.lags.depth)
        self.flow, self.recordings, self.horizon = flow, recordings, 1
        self.training, self.validation = hold_out(recordings, validation_fraction, flow.lags.depth)
        y = np.vstack([each.y for each in recordings])
        self.scale = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.abs(y[0]) + (y[0] == 0))
        self._is_predictable = False  # whether only the amount of data kept the horizon from growing
        self.given: Sequence[Expression] = ()  # the terms that the user wrote
        self.longest = max(map(len, recordings)) - flow.lags.depth

    def segments(
        self, recordings: Sequence[Recording], most_values: int, horizon: int | None = None
    ) -> Segments:
        horizon = horizon or self.horizon
        # A few samples cannot tell the noise in a start from the model's error.
        free_starts = self.flow.lags.depth == 1 and min(horizon, self.longest) >= 8
        # Where the starts are measured, a few of them would let the model fit their noise.
        values = sum(each.y.size for each in recordings)
        repeats = 1 if free_starts or horizon < 16 else int(np.clip(SEARCH_VALUES // values, 1, 3))
        return Segments(
            self.flow, recordings, horizon, self.scale, free_starts, most_values, repeats, self.given
        )

    def adapt_steps(self, model: Model) -> None:
        if isinstance(self.flow, ContinuousFlow):
            self.flow = self.flow.with_steps_for(model, self.recordings)

    def choose_hold(self, run: Run) -> Run:
        """Switch to holding the input between samples, if that is open and fits better."""
        if not (isinstance(self.flow, ContinuousFlow) and self.flow.hold_is_open):
            return run
        interpolated, self.flow = self.flow, replace(self.flow, hold="zero")
        held = refine(self.segments(self.training, SEARCH_VALUES).run(run.model), 6)
        if held.cost < run.cost:
            return held
        self.flow = interpolated
        return run

    def lengthen(
        self, linear: Sequence[Model], searched: Sequence[Model], goal: int | None
    ) -> Iterator[tuple[list[Run], list[Run]]]:
        """Refine the best of both kinds on ever longer runs: up to `goal`, or while they stay predictable."""
        longest = min(self.longest, goal or min(_SEARCH_HORIZON, _affordable_horizon(self.training)))
        runs: tuple[list[Run], list[Run]] = [], []
        amplification = np.inf
        for horizon in sorted({min(4**power, longest) for power in range(12)}):
            segments = self.segments(self.training, SEARCH_VALUES, horizon)
            longer = (
                _refine_best(segments, [*(each.model for each in runs[0]), *linear], len(linear)),
                _refine_best(segments, [*(each.model for each in runs[1]), *searched], 3),
            )
            best = min(longer[0] + longer[1], key=lambda each: each.cost)
            with np.errstate(all="ignore"):
                before, amplification = amplification, Linearisation(best).amplification()
            # Errors that grow faster than any drift mean chaos or instability: no model can follow for long.
            if (
                horizon > 1
                and goal is None
                and not (best.error < _PREDICTABLE and amplification < 8 * max(before, 1))
            ):
                return
            runs, self.horizon, self._is_predictable = longer, horizon, goal is None and horizon == longest
            yield runs

    def validate(
        self, models: Sequence[Model], most_values: int, may_shorten: bool
    ) -> tuple[list[Candidate], int]:
        """Each model with its validation error, and the horizon over which the best of them can predict."""
        whole = self._is_predictable and self.flow.lags.depth > 1
        horizon = min(
            max(map(len, self.validation)) - self.flow.lags.depth, _LONGEST_HORIZON if whole else self.horizon
        )
        while True:
            segments = self.segments(self.validation, most_values, horizon)
            candidates = [Candidate.of(refine_starts(segments.run(each))) for each in models]
            if not may_shorten or horizon == 1 or min(each.error for each in candidates) < _PREDICTABLE:
                return candidates, horizon
            horizon = max(1, horizon // 4)
            self.horizon, self._is_predictable = min(self.horizon, horizon), False

    def final_segments(self) -> Segments:
        """All the data, in the longest runs that it affords, since slow drift shows only in those."""
        longest = min(_LONGEST_HORIZON, _affordable_horizon(self.recordings))
        return self.segments(self.recordings, FINAL_VALUES, longest if self._is_predictable else None)

    def stays_bounded(self, model: Model) -> bool:
        """Whether long runs stay finite, on the recorded inputs and on larger, reversed, slower ones."""
        u = np.vstack([each.u for each in self.recordings])
        centre, floor = u.mean(axis=0), np.where(u.min(axis=0) >= 0, u.min(axis=0) / 2, -np.inf)
        trials = [self.recordings]
        for slowness in (1, 4) if u.size else ():
            harder = (centre + 1.2 * (each.u[::-1] - centre) for each in self.recordings)
            trials.append(
                [
                    _driven_by(each, np.maximum(inputs, floor), slowness)
                    for each, inputs in zip(self.recordings, harder, strict=True)
                ]
            )
        return all(
            Segments(self.flow, each, _LONGEST_HORIZON, self.scale, False, CHECK_VALUES).run(model).error
            < 1e3
            for each in trials
        )


def _affordable_horizon(recordings: Sequence[Recording]) -> int:
    """A model can bend to fit a few long runs, so the data must make at least eight."""
    return max(16, sum(map(len, recordings)) // 8)


def _driven_by(recording: Recording, u: np.ndarray, slowness: int) -> Recording:
    """The recording's start under the input u, each sample of which lasts `slowness` times as long."""
    rows = np.arange(min(len(recording) * slowness, max(len(recording), CHECK_VALUES))) // slowness
    periods = np.diff(recording.t)[np.minimum(rows, len(recording) - 2)]
    return Recording(
        recording.y[np.minimum(np.arange(len(rows)), len(recording) - 1)], u[rows], np.cumsum(periods)
    )


def _refine_best(segments: Segments, models: Sequence[Model], count: int) -> list[Run]:
    """The best `count` different structures, refined, and the best first."""
    distinct: dict[Hashable, Run] = {}
    for run in sorted((refine_starts(segments.run(each), 1) for each in models), key=criterion):
        distinct.setdefault(structure(run.model), run)
    return sorted((refine(each, 6) for each in list(distinct.values())[:count]), key=criterion)
