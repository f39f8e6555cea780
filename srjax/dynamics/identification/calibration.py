"""Calibrating a form on recordings, by runs that grow for as long as they can be predicted."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.tree import Expression, Variable, substitute
from srjax.fitting.calibration.descent import Limits, Normal
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.runs import Formulas
from srjax.fitting.calibration.uncertainty import Uncertainty, uncertainty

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
    interrupted: bool = False

    @property
    def best(self) -> Trials:
        return self.trials.take([0])

    @property
    def error(self) -> float:
        return self.shooter.error(self.best, self.horizon)

    @property
    def free_error(self) -> float:
        """That of a free run whose measured states start as measured, and not as tuned."""
        hidden = self.best.paths[..., self.shooter.entries - self.shooter.hidden :]
        return self.shooter.error(self.best._replace(paths=self.shooter.guessed(hidden)), WHOLE)

    def uncertainty(self, fixed: Bool[np.ndarray, " values"]) -> Uncertainty:
        """The initial states take their share of the slopes, and their own measurements count as rows."""
        shooter, data = self.shooter, self.shooter.steps(self.horizon)
        point, runs = shooter.point(self.best, data), int(data.begins.sum())
        normal = Normal(*(each[0] for each in shooter.run("normal", point, data)))
        _, errors, slopes = (each[0][data.scored] for each in shooter.run("simulated", point, data))
        size = np.sqrt(np.diagonal(normal.initial_gram[:runs], axis1=1, axis2=2))[..., None] + 1e-150
        inverse = np.linalg.pinv(normal.initial_gram[:runs] / size / size.mT, 1e-12, hermitian=True)
        shares = inverse @ (normal.cross[:runs] / size) / size
        direct, by_start = np.split(slopes, [len(fixed)], -1)
        slopes = direct - by_start @ shares[data.run[data.scored]]
        lead, outputs = shooter.lags.lead, errors.shape[1]
        at, misses = np.flatnonzero(data.begins).repeat(lead), (data.first - point.initial[0])[:runs]

        def with_starts(rows: np.ndarray, by_entry: np.ndarray) -> np.ndarray:
            own = by_entry[:, : lead * outputs].reshape(runs, lead, *rows.shape[1:])[:, ::-1]
            return np.insert(rows, at, own.reshape(len(at), *rows.shape[1:]), 0)

        ends = np.cumsum(shooter.lengths)
        return uncertainty(
            with_starts(slopes, -shares * data.seen_by[:runs].any(-1, keepdims=True)),
            with_starts(errors, misses * data.seen_by[:runs].any(-1)) / np.sqrt(shooter.coverage),
            spent=runs * shooter.entries,
            lengths=np.diff(ends + np.searchsorted(at, ends), prepend=0).tolist(),
            fixed=fixed,
            values=point.values[0],
        )


def shooter_for(form: Form, recordings: Sequence[Recording], lags: Lags, hold: str | None) -> Shooter:
    """`lags` are those of the form's columns, and so count the hidden states among the outputs."""
    states, outputs = len(lags.outputs), recordings[0].y.shape[1]
    entries, fed_back = lags.lead * states, sum(map(len, lags.outputs))
    others = len(lags.columns) - fed_back + len(form.limits.lower)
    places = [
        *((lag - 1) * states + k for k, lag in lags.columns[:fed_back]),
        *range(entries, entries + others),
    ]
    expressions: list[Expression] = [
        substitute(each, list(map(Variable, places))) for each in form.expressions
    ]
    formulas = Formulas((*expressions, *map(Variable, range(entries - states))))
    measured = Lags(lags.outputs[:outputs], lags.inputs)
    return Shooter(formulas, recordings, measured, states - outputs, hold, 2 + 2 * entries // outputs)


def lengthened(
    start: Calibration, limits: Limits, longest: int | None, fresh: Callable[[Trials], Trials] | None = None
) -> Calibration:
    """The best trial, from the horizon of `start` on. At each, `fresh` may replace the worse ones.

    Short runs are easy to tune, and long ones tell what matters. A user's `longest` is reached in any case.
    """
    reached = None
    try:
        for reached in _rungs(start, limits, longest, fresh):  # noqa: B007
            pass
        return tuned(_nearest(reached or start, start.trials.values[0]), limits)
    except KeyboardInterrupt:
        if reached is None:
            raise
        return _nearest(reached, start.trials.values[0])._replace(interrupted=True)


def _nearest(found: Calibration, start: Float[np.ndarray, " values"]) -> Calibration:
    """Of equally good optima, such as those of a squared parameter, the one nearest to the start."""
    values, _, loss = found.trials
    distances = (np.abs(values - start) / (np.abs(start) + 1e-3)).sum(1)
    chosen = np.where(loss <= loss[0] + _SAME_LOSS, distances, np.inf).argmin()
    return found._replace(trials=found.trials.take([chosen]))


def _rungs(
    start: Calibration, limits: Limits, longest: int | None, fresh: Callable[[Trials], Trials] | None
) -> Iterator[Calibration]:
    """A rough calibration at each horizon that can be predicted."""
    shooter, trials, first, _ = start
    top = min(longest or WHOLE, max(shooter.lengths))
    horizons = takewhile(lambda each: 2 * each <= top, (first * _LENGTHENING**k for k in count()))
    hurried = limits._replace(steps=_STEPS_ON_THE_WAY, tolerance=_TOLERANCE_ON_THE_WAY)
    reached, failures = None, 0
    for horizon in (*horizons, top):
        bar = _PREDICTABLE
        if reached and _is_sensitive(reached._replace(shooter=shooter, horizon=horizon)):
            bar = min(bar, _LOST * reached.error)
        trials = fresh(trials) if fresh and reached else trials
        tried = tuned(Calibration(shooter, trials, horizon), hurried, _ACCURACY_ON_THE_WAY)
        is_finite = np.isfinite(tried.trials.loss[0])
        if is_finite and (reached is None or longest or tried.error < max(bar, reached.error)):
            reached, failures = tried, 0
            yield tried
        elif (failures := failures + 1) > 1:
            return
        shooter, trials = tried[:2] if is_finite else (shooter, trials)


def tuned(start: Calibration, limits: Limits, accuracy: float = _ACCURACY) -> Calibration:
    """With as many Runge-Kutta steps as the result needs."""
    shooter, trials, horizon, _ = start
    while True:
        trials = shooter.tuned(trials, horizon, limits)
        trials = trials.take(np.argsort(trials.loss, kind="stable"))
        finer = shooter.refined(trials.take([0]), horizon, accuracy)
        if finer is shooter:
            return Calibration(shooter, trials, horizon)
        shooter = finer


def carried_over(
    shooter: Shooter,
    values: Float[np.ndarray, " values"],
    hidden: Float[np.ndarray, "_ hidden"],
    horizon: int,
) -> Calibration:
    """Numbers that were found otherwise, with initial states that suit them. `hidden` has guesses."""
    shooter = replace(shooter, shortest=min(horizon, max(SETTLING, shooter.shortest)))
    guess = Trials(values[None], shooter.guessed(hidden[None]), np.zeros(1))
    shooter = shooter.refined(guess, shooter.shortest, _ACCURACY_ON_THE_WAY)
    trials = shooter.settled(guess, shooter.shortest)
    if not np.isfinite(trials.loss[0]):  # Some guess is outside the domain, which one long run may keep to.
        trials = shooter.settled(guess._replace(paths=shooter.free_run(guess)), shooter.shortest)
    if horizon > shooter.shortest and np.isfinite((longer := shooter.settled(trials, horizon)).loss[0]):
        trials = longer
    paths = np.where(np.abs(trials.paths) < _LARGEST, trials.paths, guess.paths)
    return Calibration(shooter, trials._replace(paths=paths), horizon)


def with_simple_numbers_fixed(form: Form, values: Float[np.ndarray, " values"], seconds: float) -> Limits:
    """Those of the holes, which the final fit of a search has made simple."""
    is_simple = np.array([float(f"{each:.6g}") == each for each in values.tolist()], bool)
    is_simple[: len(form.template.names)] = False
    lower, upper = (np.where(is_simple, values, each) for each in form.limits[:2])
    return Limits(lower, upper, tolerance=TOLERANCE, deadline=time.monotonic() + seconds)


def _is_sensitive(calibration: Calibration) -> bool:
    shooter, horizon = calibration.shooter, calibration.horizon
    data, outputs = shooter.steps(horizon), len(shooter.spread)
    squares = shooter.run("normal", shooter.point(calibration.best, data), data).initial_gram[0]
    with np.errstate(all="ignore"):
        sizes = np.diagonal(squares, axis1=1, axis2=2)[:, :outputs] ** 0.5 * shooter.spread
        amplification = sizes.max() * calibration.error / horizon**0.5
    return not amplification < max(_SENSITIVE[0], _SENSITIVE[1] * horizon)
