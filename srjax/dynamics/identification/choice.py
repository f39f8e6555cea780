"""Choosing among a search's findings, by validation and by stability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.dynamics.identification.finishing import SystemFinisher
from srjax.dynamics.identification.simulator import Simulator, Sketch
from srjax.dynamics.identification.system import FINAL_SHAPES, Equations, System
from srjax.dynamics.recordings.levels import ONE_STEP, steps_between_two_levels
from srjax.dynamics.recordings.orders import AMPLE
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.prefix import Operators
from srjax.fitting.residuals import NEGLIGIBLE
from srjax.fitting.steps import Steps, once, optional, together
from srjax.fitting.trajectory.data import Trajectory

_FINAL_VALUES = 2**14  # that the final fit sees at most, unless the search saw more
_VALIDATION_WEIGHT = 0.7  # beside the training part. It is shorter, but no model was chosen by it
_COST_WEIGHT = 1.5  # to match the two errors together
# Lags leave room to fit a disturbance. So a nonlinear model with lags may have only this share of a linear
# one's error, and on few samples size weighs double.
_NONLINEAR_SHARE = 0.86
_NONLINEAR_SHARE_IF_DISTURBED = 0.98  # likewise with no lags, of errors that are mostly the disturbance's
_NONLINEAR_SHARE_AFTER_ONE_STEP = 0.4  # where any bend might as well be a further lag, or a disturbance
_OTHER_STARTS = 0.62  # of the horizon, so that runs start at other samples than in tuning
_TOLERATED = 1.1  # growth of the error from those starts, in the final fit
_BOUNDED, _FAR_OFF = 1e3, 10.0  # relative errors: of a run that has not diverged, and of a useless one
# Many lags of a smooth input can take huge weights that cancel, but only at the frequencies in the data. A
# ripple of this share of each input's spread shows that: it moves the output by more than its whole spread.
_RIPPLE = 0.01
_CLOSE = 3.0  # a model that is at most so many times worse is preferred to one that diverges under stress
_CLOSE_WITH_HIDDEN = 1.25  # since that stress is so hard that a true law may fail it
# A start that is solved with hindsight can hide a slow or an unstable mode. A free run from a guess may have
# so many times the error, and this much more for the guess.
_HINDSIGHT, _GUESS = 2.0, 0.1


class SystemFinding(NamedTuple):
    equations: Equations
    cost: float
    is_linear: bool


class Misfit(NamedTuple):
    """A simulation's errors, relative to each output's spread."""

    error: Float[np.ndarray, " outputs"]
    noise: Float[np.ndarray, " outputs"]  # what the error before each does not explain


class Candidate(NamedTuple):
    finding: SystemFinding
    errors: np.ndarray  # of each state on the validation part: mean squares over the variance
    score: float

    @property
    def error(self) -> float:
        return float(np.exp(np.log(self.errors + 1e-300).mean() / 2))


@dataclass(frozen=True, eq=False)
class Selector:
    """What compares a system's models, and finishes the chosen one."""

    system: System
    simulator: Simulator
    operators: Operators
    training: list[Recording]
    validation: list[Recording]
    recordings: list[Recording]
    least_room: int  # steps
    horizon: int | None  # the user's

    def trajectory(self, recordings: Sequence[Recording]) -> Trajectory:
        room = self.system.room_for(self.recordings, FINAL_SHAPES, _FINAL_VALUES // self.system.measured)
        return self.system.trajectory(recordings, max(room, self.least_room))

    @cached_property
    def parts(self) -> list[Trajectory]:
        return list(map(self.trajectory, (self.training, self.validation, self.recordings)))

    @cached_property
    def stresses(self) -> list[Trajectory]:
        """The recordings under larger and reversed inputs, also four times as slow.

        Hidden states may be slow, and so must also bear each extreme for half a recording.
        """
        u = np.vstack([each.u for each in self.recordings])
        centre, floor = u.mean(axis=0), np.where(u.min(axis=0) >= 0, u.min(axis=0) / 2, -np.inf)
        harder = [np.maximum(centre + 1.2 * (each.u[::-1] - centre), floor) for each in self.recordings]
        inputs = [[each[np.arange(len(each)) // slowness] for each in harder] for slowness in (1, 4)]
        if self.system.hidden:
            extremes = np.array([u.max(axis=0), u.min(axis=0)])
            inputs.append([extremes[2 * np.arange(len(each)) // len(each)] for each in harder])
        return [
            self.trajectory([replace(each, u=u) for each, u in zip(self.recordings, own, strict=True)])
            for own in (inputs if u.size else ())
        ]

    @cached_property
    def rippled(self) -> Trajectory:
        """The recordings, with a little white noise on their inputs."""
        random, spread = np.random.default_rng(0), np.vstack([each.u for each in self.recordings]).std(0)
        ripples = (_RIPPLE * spread * random.normal(size=each.u.shape) for each in self.recordings)
        return self.trajectory([replace(each, u=each.u + next(ripples)) for each in self.recordings])

    def ranked(self, findings: Sequence[SystemFinding], horizon: int, count: float) -> Steps[list[Candidate]]:
        """The chosen one first."""
        ranking = sorted((yield from self.scored(findings, horizon, count)), key=lambda each: each.score)
        chosen = yield from self._chosen(ranking, self._longest(horizon))
        return sorted(ranking, key=lambda each: each is not chosen)

    def scored(self, findings: Sequence[SystemFinding], horizon: int, count: float) -> Steps[list[Candidate]]:
        """A short validation part misses whole regimes, so training counts too."""
        fitted, checked = yield from self._fitted_and_checked([each.equations for each in findings], horizon)
        floor = NEGLIGIBLE[self.system.flow.continuous] ** 2
        losses = np.log(fitted + floor).mean(1) + _VALIDATION_WEIGHT * np.log(checked + floor).mean(1)
        weight = _COST_WEIGHT
        if self.system.flow.depth > 1 or self.system.is_disturbed:
            handicap = -2 * (1 + _VALIDATION_WEIGHT) * np.log(self._nonlinear_share)
            losses += [0 if each.is_linear else handicap for each in findings]
            weight *= 1 if self.system.samples >= AMPLE else 2
        scores = count * losses + weight * np.array([each.cost for each in findings])
        return list(map(Candidate, findings, checked, scores.tolist()))

    @cached_property
    def _nonlinear_share(self) -> float:
        if self.system.flow.depth == 1:
            return _NONLINEAR_SHARE_IF_DISTURBED
        steps = [steps_between_two_levels(self.recordings, k) for k in range(len(self.system.lags.inputs))]
        return _NONLINEAR_SHARE_AFTER_ONE_STEP if steps and max(steps) <= ONE_STEP else _NONLINEAR_SHARE

    def independence(self, equations: Equations, horizon: int) -> Steps[float]:
        """The share of a model's errors that are independent, with nothing put down to drift."""
        sketch, data = Sketch.of(equations), self.parts[2]
        data = data._replace(most_drift=np.float64(0))  # type: ignore[arg-type]
        tuning = self.simulator.tuned([sketch], sketch, data, horizon, data.values)
        (solution,) = yield from once((self, "independence", equations, horizon), tuning)
        return solution.independence if np.isfinite(solution.score) else 0.0

    def stability(self, equations: Equations) -> Steps[int]:
        """0 if it diverges in free run on the validation part, 1 if elsewhere or under stress, else 2.

        Lags and hidden states are only there to simulate, so for them it is 0 too if the whole recording is
        far off. So it is for a hidden state that nothing drives: a clock, which fits the drift of one day.
        """
        return once((self, "stability", equations), self._stability(equations))

    def _stability(self, equations: Equations) -> Steps[int]:
        if self.system.has_a_clock(equations):
            return 0
        has_long_inputs = max(map(len, self.system.lags.inputs), default=0) > 1
        parts = [*self.parts[1:], *self.stresses, *([self.rippled] if has_long_inputs else [])]
        runs = yield from together(self._squares([equations], each, 0) for each in parts)
        shaken = runs.pop() if has_long_inputs else 0
        checked, whole, *stressed = (each.max() for each in runs)
        is_inferred = self.system.flow.depth > 1 or self.system.hidden
        if checked >= _BOUNDED**2 or (is_inferred and whole > _FAR_OFF**2):
            return 0
        return 1 if max([whole, *stressed]) >= _BOUNDED**2 or (shaken > 2 * runs[1] + 1).any() else 2

    def _fitted_and_checked(
        self, models: Sequence[Equations], horizon: int
    ) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """With hidden states, a validation run goes on from the training run.

        An initial state of its own would let slow ones fit whatever is there.
        """
        fitted, checked = yield from together(self._judged(models, part, horizon) for part in self.parts[:2])
        first, second, both = (part.values for part in self.parts)
        if (
            self.system.flow.hidden and first + second == both
        ):  # Otherwise the parts are excerpts, or the same.
            whole = yield from self._judged(models, self.parts[2], horizon)
            checked = np.fmax(checked, (both * whole - first * fitted) / second)
        if self.system.flow.hidden and horizon >= self.system.longest_horizon(self.parts[2]):
            free = np.sqrt((yield from self._judged(models, self.parts[2], 0)))
            checked = np.fmax(checked, _with_hindsight(free) ** 2)
        return fitted, checked

    def _squares(self, models: Sequence[Equations], data: Trajectory, horizon: int) -> Steps[np.ndarray]:
        return (yield from self.simulator.errors(models, data, horizon))[:, 0]

    def _judged(self, models: Sequence[Equations], data: Trajectory, horizon: int) -> Steps[np.ndarray]:
        """Under a disturbance the plant is the best predictor of the data, not their best simulator."""
        return (yield from self.simulator.errors(models, data, horizon))[:, int(self.system.is_disturbed)]

    def _errors(self, models: Sequence[Equations], data: Trajectory, horizon: int) -> Steps[np.ndarray]:
        return np.exp(np.log((yield from self._judged(models, data, horizon)) + 1e-300).mean(1) / 2)

    def misfit(self, equations: Equations, horizon: int) -> Steps[Misfit]:
        """On all the data."""
        data = self.parts[2]._replace(most_drift=np.float64(1))  # type: ignore[arg-type]
        return Misfit(*np.sqrt((yield from self.simulator.errors([equations], data, horizon))[0]))

    def _longest(self, horizon: int) -> int:
        """0, for free runs, where nothing but the need for several starts has limited the horizon."""
        is_free = self.system.has_noisy_starts and horizon >= self.system.longest_horizon(self.parts[2])
        return 0 if is_free else horizon

    def _chosen(self, ranking: Sequence[Candidate], horizon: int) -> Steps[Candidate]:
        """No worse than the linear model, and stable. If the plant is not, no model that comes close is."""
        errors = np.array([each.error for each in ranking])
        if not self.system.flow.hidden:
            errors = yield from self._errors(
                [each.finding.equations for each in ranking], self.parts[1], horizon
            )
        linear = next((e for e, each in zip(errors, ranking, strict=True) if each.finding.is_linear), np.inf)
        ranking = [ranking[k] for k in np.argsort(errors > linear, kind="stable")]
        best, most, close = ranking[0], -1, _CLOSE_WITH_HIDDEN if self.system.hidden else _CLOSE
        for each in ranking:
            wanted = 2 if each.error <= close * ranking[0].error else 1
            if (
                most < wanted
                and (stability := min((yield from self.stability(each.finding.equations)), wanted)) > most
            ):
                best, most = each, stability
        return best

    def finished(self, equations: Equations, horizon: int) -> Steps[Equations]:
        """Tuned on all the data and simplified, unless that costs stability or accuracy."""
        data, versions, best = self.parts[2], [equations], equations
        least = yield from self.stability(equations)
        for length in [horizon] if self.horizon else self.system.final_horizons(equations, data, horizon):
            finisher = SystemFinisher(self.system, self.simulator, self.operators, data, length)
            if (more := (yield from optional(finisher.versions(equations)))) is None:
                break
            versions += more
            best = equations
            for each in (yield from self._accurate(versions, horizon)):
                if (yield from self.stability(each)) >= least:
                    best = each
                    break
            if best is versions[-1]:
                break
        return best

    def _accurate(self, versions: list[Equations], horizon: int) -> Steps[list[Equations]]:
        """The most finished first. Lags may have fitted the noise at their starts, so others are tried."""
        if self.system.hidden:
            solved, free = yield from together(
                self._errors(versions, self.parts[2], each) for each in (horizon, 0)
            )
            return list(compress(versions, forecasts_as_well(solved, free, free[0])))[::-1]
        if not self.system.has_noisy_starts or self.horizon:
            return versions[::-1]
        horizons = round(horizon * _OTHER_STARTS), self._longest(horizon)
        other, free = yield from together(self._errors(versions, self.parts[2], each) for each in horizons)
        errors = np.sqrt(other * free) if np.isfinite(free).any() else other
        kept = compress(versions[::-1], errors[::-1] <= _TOLERATED * errors.min() + NEGLIGIBLE[False])
        return sorted(kept, key=lambda version: sum(len(each.features) for each in version))


class Contender(NamedTuple):
    """What a run's search on trajectories found. It may have rivals in other searches and runs."""

    selector: Selector
    ranking: list[Candidate]  # the chosen one first
    horizon: int
    independent: float  # errors

    @property
    def chosen(self) -> SystemFinding:
        return self.ranking[0].finding

    def independence(self) -> Steps[float]:
        return self.selector.independence(self.chosen.equations, self.horizon)


def best_of(contenders: Sequence[Contender], margin: float = 0.0) -> Steps[int]:
    """The place of the best, which must beat the first by `margin`. All are scored on the same terms."""
    if len(contenders) == 1:
        return 0
    horizon, count = max(each.horizon for each in contenders), min(each.independent for each in contenders)
    scored = yield from together(each.selector.scored([each.chosen], horizon, count) for each in contenders)
    scores = np.array([each.score for (each,) in scored])
    scores[0] -= margin
    stability = np.array(
        (yield from together(each.selector.stability(each.chosen.equations) for each in contenders))
    )
    fragility = 2 * (1 + _VALIDATION_WEIGHT) * count * np.log(_CLOSE_WITH_HIDDEN) * (stability < 2)
    return int(np.lexsort([np.nan_to_num(scores + fragility, nan=np.inf), stability == 0])[0])


def forecasts_as_well(
    solved: Float[np.ndarray, " models"] | float, free: Float[np.ndarray, " models"] | float, before: float
) -> Bool[np.ndarray, " *models"]:
    """Whether a model gained nothing by hindsight.

    The relative errors are with a solved start, with a guessed one, and that of the model which it replaces.
    """
    return (free <= _CLOSE_WITH_HIDDEN * before) | (_with_hindsight(free) <= solved)


def _with_hindsight(free: Float[np.ndarray, " *shape"] | float) -> Float[np.ndarray, " *shape"]:
    """The least error that a solved start is believed to give, where a guessed one gives `free`."""
    return np.maximum(free - _GUESS, 0) / _HINDSIGHT
