"""Calibrating a template from batches of scattered starts, until more of them bring nothing."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.calibration import (
    TOLERANCE,
    Calibration,
    carried_over,
    lengthened,
    shooter_for,
    tuned,
)
from srjax.dynamics.identification.shooting import Shooter, Trials, excerpts
from srjax.dynamics.task import Task
from srjax.fitting.calibration.descent import Limits
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.starts import scattered
from srjax.fitting.residuals import NEGLIGIBLE, WHITE, independence
from srjax.fitting.runge_kutta import STAGES
from srjax.fitting.steps import Steps, optional, within
from srjax.search.spec import Seed
from srjax.search.time_shares import MOST

MOST_STEPS = 4096  # that a batch of starts sees
_STARTS, _STEPS_OF_ALL_STARTS = (8, 48), 2**15
_DIVERGED = 1e12
_MOST_BATCHES, _PATIENCE = 8, 2  # in all, and in a row without a gain
_GAIN = 0.98  # a ratio of errors


def from_many_starts(
    form: Form,
    task: Task,
    guesses: Float[np.ndarray, "guesses hidden"],
    limits: Limits,
    seed: Seed,
) -> Steps[Calibration]:
    """On all the data, though long recordings lend only excerpts to the batches."""
    start = form.values(np.array([form.template.start]))[0]
    part = excerpts(task.recordings, MOST_STEPS, task.lags.depth)
    shooter = shooter_for(form, part, task.lags, task.holds[0] if task.holds else None, None)
    work = sum(shooter.lengths) * (len(STAGES) if task.holds else 1)
    size = 4 * int(np.clip(_STEPS_OF_ALL_STARTS / work, *_STARTS) // 4)
    shooter = replace(shooter, shortest=min(shooter.shortest, task.horizon or shooter.shortest))
    limits, random = limits._replace(tolerance=TOLERANCE), np.random.default_rng(seed.of_stream(0))
    batches = _Batches(shooter, guesses, limits, size, task.horizon, random)
    first = yield from batches.drawn(start)
    shooter = replace((yield from shooter.finite_at(first.take([0]))), batched=task.spec.hardware.batched)
    found = yield from within(MOST, replace(batches, shooter=shooter).calibrated(first, start))
    if not np.isfinite(found.trials.loss[0]):
        raise ValueError(
            "The template's simulation is not finite from any start, even over a few samples. Give "
            "starts that are nearer to the truth, or keep the states within the domain, as by max(x, 0)."
        )
    for hold in task.holds[1:]:
        other = yield from tuned(replace(found.shooter, hold=hold), found.trials, found.horizon, limits)
        found = min(found, other, key=lambda each: each.trials.loss[0])
    if not form.template.owners:  # What holes leave unexplained is for the search.
        batches = replace(batches, shooter=replace(shooter, hold=found.shooter.hold))
        found = yield from within(MOST, batches.improved(found, start))
    if sum(map(len, part)) == sum(map(len, task.recordings)):
        return found
    hidden = found.trials.paths[0, : sum(shooter.lengths), shooter.entries - task.hidden :].mean(0)
    whole = replace(found.shooter, recordings=task.recordings)
    found = yield from carried_over(whole, found.trials.values[0], hidden[None], found.horizon)
    return (yield from lengthened(*found[:3], limits, task.horizon))


@dataclass(frozen=True, eq=False)
class _Batches:
    shooter: Shooter
    guesses: Float[np.ndarray, "guesses hidden"]
    limits: Limits
    size: int
    longest: int | None  # the user's horizon
    random: np.random.Generator

    def drawn(self, centre: Float[np.ndarray, " values"]) -> Steps[Trials]:
        """A constant hidden state may be of the wrong size, or lie where a limit hides every slope.

        So every other start takes the hidden states of its own free run, if that stays finite.
        """
        shooter, place = self.shooter, np.arange(self.size)
        values = scattered(centre, self.limits.lower, self.limits.upper, self.size, self.random)
        levels, known = self.guesses[place // 2 % len(self.guesses), None], shooter.entries - shooter.hidden
        trials = Trials(values, shooter.guessed(levels), np.zeros(self.size))
        if shooter.hidden:
            paths = (yield from shooter.free_run(trials))[..., known:]
            follows = (place % 2 == 0) & (np.abs(paths[:, : sum(shooter.lengths)]) < _DIVERGED).all((1, 2))
            trials.paths[follows, :, known:] = paths[follows]
        return trials

    def calibrated(self, first: Trials, centre: Float[np.ndarray, " values"]) -> Steps[Calibration]:
        def renewed(trials: Trials) -> Steps[Trials]:
            """Short runs may have led all astray, so half start again, some beside the best one's states."""
            kept = trials.take(slice(self.size // 2))
            new = (yield from self.drawn(centre)).take(np.arange(self.size) // 2 % 2 == 0)
            new.paths[1::2] = trials.paths[0]
            return Trials._make(map(np.concatenate, zip(kept, new, strict=True)))

        return lengthened(self.shooter, first, self.shooter.shortest, self.limits, self.longest, renewed)

    def improved(self, found: Calibration, start: Float[np.ndarray, " values"]) -> Steps[Calibration]:
        """Limits such as `min` and `sqrt` can leave a whole batch in a poor valley.

        Further ones are scattered round the user's start and round the best so far, in turn.
        """
        failures = 0
        for batch in range(1, _MOST_BATCHES):
            if failures == _PATIENCE or (yield from _leaves_noise(found)):
                break
            better = yield from optional(
                self._contested(found, start if batch % 2 else found.trials.values[0])
            )
            if better is None:
                break
            failures = failures + 1 if better is found else 0
            found = better
        return found

    def _contested(self, old: Calibration, centre: Float[np.ndarray, " values"]) -> Steps[Calibration]:
        """The one that predicts further is tuned to the other's runs, and has the benefit of the doubt."""
        new = yield from self.calibrated((yield from self.drawn(centre)), centre)
        if new.horizon == old.horizon:
            return new if new.error < _GAIN * old.error else old
        short, long = sorted((new, old), key=lambda each: each.horizon)
        rival = yield from tuned(long.shooter, long.trials, short.horizon, self.limits)
        return short if short.error < _GAIN * rival.error else long


def _leaves_noise(found: Calibration) -> Steps[bool]:
    (errors,) = yield from found.shooter.errors(found.best, found.horizon)
    is_white = independence(errors[1:], errors[:-1]).min() > WHITE
    return bool(is_white) or found.error < NEGLIGIBLE[found.shooter.hold is not None]
