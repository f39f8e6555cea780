"""Calibrating a form on recordings, by runs that grow for as long as they can be predicted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.machine import Machine
from srjax.fitting.calibration.descent import Limits, normal_at
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.uncertainty import Uncertainty, uncertainty
from srjax.fitting.steps import Steps, optional

SETTLING = 32  # samples from which a hidden state is guessed
TOLERANCE = 1e-4  # in the loss
_SAME_LOSS = 0.3
_LARGEST = 1e50
_LENGTHENING = 5
_PREDICTABLE = 0.7  # a relative error
# Where a run amplifies its start by more than this, and than this for each sample, it may be chaotic.
_SENSITIVE = 100.0, 3.0
_LOST = 2.0  # growth of the error which then shows that it is, and that tuning has only tamed it
_STEPS_ON_THE_WAY, _TOLERANCE_ON_THE_WAY = 25, 0.1
_ACCURACY, _ACCURACY_ON_THE_WAY = 1e-7, 1e-3  # of the integrator, relative to the spread


class Calibration(NamedTuple):
    """`trials` were tuned on runs of `horizon` samples, and the best comes first."""

    shooter: Shooter
    trials: Trials
    horizon: int
    error: float  # of the best, relative to the outputs' spread

    @classmethod
    def of(cls, shooter: Shooter, trials: Trials, horizon: int) -> Steps["Calibration"]:
        return cls(shooter, trials, horizon, (yield from shooter.error(trials, horizon)))

    @property
    def best(self) -> Trials:
        return self.trials.take([0])

    @property
    def states(self) -> list[Float[np.ndarray, "_ entries"]]:
        """The best one's, with a row for each sample of each recording."""
        return self.shooter.by_recording(self.trials.paths[0])

    def free_error(self) -> Steps[float]:
        """That of a free run whose measured states start as measured, and not as tuned."""
        hidden = self.best.paths[..., self.shooter.entries - self.shooter.hidden :]
        return self.shooter.error(self.best._replace(paths=self.shooter.guessed(hidden)), WHOLE)

    def uncertainty(self, fixed: Bool[np.ndarray, " values"]) -> Steps[Uncertainty]:
        """The initial states take their share of the Jacobian, and their own measurements count as rows."""
        shooter, data = self.shooter, self.shooter.runs(self.horizon)
        point, runs = shooter.point(self.best, data), int(data.begins.sum())
        run = yield from shooter.at(point, data)
        (linear,) = yield from shooter.linearised(point, run, data)
        normal, jacobian = linear.normal, np.asarray(linear.jacobian[data.scored])
        errors = np.asarray(run.errors[0, data.scored])
        size = np.sqrt(np.diagonal(normal.initial_gram[:runs], axis1=1, axis2=2))[..., None] + 1e-150
        inverse = np.linalg.pinv(normal.initial_gram[:runs] / size / size.mT, 1e-12, hermitian=True)
        shares = inverse @ (normal.cross[:runs] / size) / size
        direct, by_start = np.split(jacobian, [len(fixed)], -1)
        jacobian = direct - by_start @ shares[data.run[data.scored]]
        lead, outputs = shooter.lags.lead, errors.shape[1]
        at, misses = np.flatnonzero(data.begins).repeat(lead), data.first[:runs] - point.initial[0]

        def with_starts(rows: np.ndarray, by_entry: np.ndarray) -> np.ndarray:
            own = by_entry[:, : lead * outputs].reshape(runs, lead, *rows.shape[1:])[:, ::-1]
            return np.insert(rows, at, own.reshape(len(at), *rows.shape[1:]), 0)

        ends = np.cumsum(shooter.lengths)
        return uncertainty(
            with_starts(jacobian, -shares * data.seen_by[:runs].any(-1, keepdims=True)),
            with_starts(errors, misses * data.seen_by[:runs].any(-1)) / np.sqrt(shooter.coverage),
            spent=runs * shooter.entries,
            lengths=np.diff(ends + np.searchsorted(at, ends), prepend=0).tolist(),
            fixed=fixed,
            values=point.values[0],
        )


def shooter_for(
    form: Form, recordings: Sequence[Recording], lags: Lags, hold: str | None, machine: Machine | None
) -> Shooter:
    return Shooter.of(form.expressions, recordings, lags, hold, machine, len(form.limits.lower))


def lengthened(
    shooter: Shooter,
    trials: Trials,
    first: int,
    limits: Limits,
    longest: int | None,
    fresh: Callable[[Trials], Steps[Trials]] | None = None,
) -> Steps[Calibration]:
    """The best trial, from the horizon `first` on. At each, `fresh` may replace the worse ones.

    Short runs are easy to tune, and long ones tell what matters. A user's `longest` is reached in any case.
    """
    top, start = min(longest or WHOLE, max(shooter.lengths)), trials.values[0]
    horizons = takewhile(lambda each: 2 * each <= top, (first * _LENGTHENING**k for k in count()))
    hurried = limits._replace(steps=_STEPS_ON_THE_WAY, tolerance=_TOLERANCE_ON_THE_WAY)
    reached, failures = Calibration(shooter, trials, first, np.inf), 0
    for horizon in (*horizons, top):
        bar, has_begun = _PREDICTABLE, bool(np.isfinite(reached.error))
        if has_begun and (yield from _is_sensitive(shooter, reached.best, horizon)):
            bar = min(bar, _LOST * reached.error)
        trials = (yield from fresh(trials)) if fresh and has_begun else trials
        steps = tuned(shooter, trials, horizon, hurried, _ACCURACY_ON_THE_WAY)
        if not (tried := (yield from optional(steps) if has_begun else steps)):
            break
        is_finite = np.isfinite(tried.trials.loss[0])
        if is_finite and (longest or tried.error < max(bar, reached.error)):
            reached, failures = tried, 0
        elif (failures := failures + 1) > 1:
            break
        shooter, trials = tried[:2] if is_finite else (shooter, trials)
    # One start is no batch, and a CPU simulates it exactly.
    shooter = replace(reached.shooter, batched=False)
    return (yield from tuned(shooter, _nearest(reached.trials, start), reached.horizon, limits))


def _nearest(trials: Trials, start: Float[np.ndarray, " values"]) -> Trials:
    """Of equally good optima, such as those of a squared parameter, the one nearest to the start."""
    distances = (np.abs(trials.values - start) / (np.abs(start) + 1e-3)).sum(1)
    return trials.take([np.where(trials.loss <= trials.loss[0] + _SAME_LOSS, distances, np.inf).argmin()])


def tuned(
    shooter: Shooter, trials: Trials, horizon: int, limits: Limits, accuracy: float = _ACCURACY
) -> Steps[Calibration]:
    """With as many Runge-Kutta steps as the result needs."""
    while True:
        trials = yield from shooter.tuned(trials, horizon, limits)
        trials = trials.take(np.argsort(trials.loss, kind="stable"))
        finer = yield from shooter.refined(trials.take([0]), horizon, accuracy)
        if finer is shooter:
            return (yield from Calibration.of(shooter, trials, horizon))
        shooter = finer


def carried_over(
    shooter: Shooter,
    values: Float[np.ndarray, " values"],
    hidden: Float[np.ndarray, "_ hidden"],
    horizon: int,
) -> Steps[Calibration]:
    """Numbers that were found otherwise, with initial states that suit them. `hidden` has guesses."""
    short = min(horizon, max(SETTLING, shooter.shortest))
    guess = Trials(values[None], shooter.guessed(hidden[None]), np.zeros(1))
    shooter = yield from replace(shooter, shortest=short).refined(guess, short, _ACCURACY_ON_THE_WAY)
    trials = yield from shooter.settled(guess, short)
    if not np.isfinite(trials.loss[0]):  # Some guess is outside the domain, which one long run may keep to.
        trials = yield from shooter.settled(guess._replace(paths=(yield from shooter.free_run(guess))), short)
    if horizon > short and np.isfinite((longer := (yield from shooter.settled(trials, horizon))).loss[0]):
        trials = longer
    paths = np.where(np.abs(trials.paths) < _LARGEST, trials.paths, guess.paths)
    return (yield from Calibration.of(shooter, trials._replace(paths=paths), horizon))


def with_simple_numbers_fixed(form: Form, values: Float[np.ndarray, " values"]) -> Limits:
    """Those of the holes, which the final fit of a search has made simple."""
    is_simple = np.array([float(f"{each:.6g}") == each for each in values.tolist()], bool)
    is_simple[: len(form.template.names)] = False
    lower, upper = (np.where(is_simple, values, each) for each in form.limits[:2])
    return Limits(lower, upper, tolerance=TOLERANCE)


def _is_sensitive(shooter: Shooter, best: Trials, horizon: int) -> Steps[bool]:
    data, outputs = shooter.runs(horizon), len(shooter.spread)
    normal = yield from normal_at(replace(shooter, batched=False).lineariser(data), shooter.point(best, data))
    sizes = np.diagonal(normal.initial_gram[0], axis1=1, axis2=2)[:, :outputs] ** 0.5 * shooter.spread
    amplification = sizes.max() * (yield from shooter.error(best, horizon)) / horizon**0.5
    return not (np.isfinite(normal.loss[0]) and amplification < max(_SENSITIVE[0], _SENSITIVE[1] * horizon))
