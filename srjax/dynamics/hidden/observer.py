"""Estimating the whole state from measurements: an observer with a constant gain, and its first state."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError, solve_discrete_are

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.noise import PRIOR_WIDTH
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.calibration.descent import Iterate, Limits, Normal, descend
from srjax.fitting.calibration.right_sides import Formulas
from srjax.fitting.calibration.runs import Simulated
from srjax.fitting.residuals import NEGLIGIBLE
from srjax.fitting.steps import Steps
from srjax.fitting.warning import FitWarning
from srjax.model.model import Model
from srjax.search.runtime import scheduler

_DISTURBANCES = np.geomspace(1e-7, 1e3, 16)  # variances in a step, relative to the sensors'
_FORECAST, _ONE_STEP_WEIGHT = 128, 0.1  # samples by which a gain is judged, and what one step adds to that
_TOLERATED = 1.03  # growth of the error, for a gain that forgets a wrong start sooner
_BETTER_THAN_LAST = 0.7  # the share of that error, which leaves a margin for other data
_LONGEST_WINDOW, _SAMPLES_PER_WINDOW = 50, 16
_MOST_FITTED = 192  # samples that a first state is fitted to
_STARTS, _DIFFERENCE = 16, 1e-6


@dataclass(frozen=True, eq=False)
class KalmanObserver:
    """After each step, ``x += gain @ (y - x[:outputs])``."""

    gain: Float[np.ndarray, "states outputs"]
    mean: Float[np.ndarray, " states"]  # of the states in training, which a short window falls back on
    covariance: Float[np.ndarray, "states states"]
    noise: Float[np.ndarray, " outputs"]  # the RMSE of its predictions
    window: int  # samples that give a good first state
    period: float | None  # for which an ODE's gain holds
    substeps: int  # of Runge-Kutta in that period

    @classmethod
    def of(cls, shooter: Shooter, trials: Trials) -> Steps["KalmanObserver"]:
        """Of the Kalman gains for the mean Jacobian, the largest that forecasts about as well as any."""
        data, outputs, samples = shooter.runs(WHOLE), len(shooter.spread), max(shooter.lengths)
        path = trials.paths[0, data.scored]
        covariance = np.cov(path.T) + np.diag((1e-4 * path.std(0) + 1e-12 * np.abs(path[0]) + 1e-50) ** 2)
        run = Simulated._make([trials.paths, np.zeros((1, *data.targets.shape)), trials.loss])
        (linear,) = yield from shooter.linearised(shooter.point(trials, data), run, data)
        jacobians = np.asarray(linear.feedback[data.scored])
        gains = _kalman_gains(jacobians.mean(0), covariance, shooter.spread)

        def followed(trials: Trials, horizon: int, gains: np.ndarray) -> Steps[tuple[Trials, np.ndarray]]:
            paths, errors, _ = yield from shooter.simulated(trials, horizon, gains)
            squares = np.square(errors[:, data.scored]).mean(1)
            rmse = np.nan_to_num(np.sqrt(squares / shooter.coverage), nan=np.inf)
            return trials._replace(paths=np.asarray(paths)), np.clip(
                rmse, NEGLIGIBLE[False] * shooter.spread, 1e100
            )

        estimates, noise = yield from followed(trials.take([0] * len(gains)), WHOLE, gains)
        _, ahead = yield from followed(
            estimates, max(min(_FORECAST, samples // 4), shooter.shortest), 0 * gains
        )
        losses = np.log(ahead * noise**_ONE_STEP_WEIGHT).mean(1)
        # It must predict one step as well as the last sample does, or else as well as it can.
        lapse = (noise / _persistence(shooter.recordings)).max(1)
        losses[lapse > max(_TOLERATED * lapse.min(), _BETTER_THAN_LAST)] = np.inf
        # Without noise any gain does well, and the largest would not with a real sensor.
        sizes = np.trace(gains[:, :outputs], axis1=1, axis2=2) / outputs
        allowed = (losses <= losses.min() + np.log(_TOLERATED)) & (sizes <= max(0.5, sizes[losses.argmin()]))
        chosen = np.where(allowed, sizes, -np.inf).argmax()
        window = max(min(_LONGEST_WINDOW, len(path) // _SAMPLES_PER_WINDOW, samples // 4), 2 * path.shape[1])
        period = float(f"{np.median(data.periods[data.scored]):.10g}") if shooter.hold else None
        # An estimate is corrected at every sample, so its steps may be longer than a free run's.
        poles = np.linalg.eigvals(jacobians[:: -(-len(jacobians) // 256)]).astype(complex)
        substeps = np.clip(np.ceil(np.abs(np.log(poles + 1e-9)).max()), 1, shooter.substeps)
        noise = np.minimum(noise[chosen], shooter.spread)
        return cls(gains[chosen], path.mean(0), covariance, noise, window, period, int(substeps))

    def states(
        self, model: Model, recording: Recording, hold: str | None, substeps: int, known: int | None = None
    ) -> Float[np.ndarray, "samples states"]:
        """The estimate at each sample. The first is fitted to the `known` samples, by default to all."""
        head = self._shooter(model, recording[: min(known or len(recording), _MOST_FITTED)], hold, substeps)
        first = scheduler.run(self._first_state(head))
        states = scheduler.run(self._followed(self._shooter(model, recording, hold, substeps), first[None]))[
            0
        ][0]
        if not (is_sound := np.isfinite(states).all(1)).all():
            warnings.warn(
                f"The estimate of the hidden states blew up at sample {is_sound.argmin()}, so from there on "
                "they count at their mean. The data may lie outside the range that the model has seen.",
                FitWarning,
                stacklevel=4,
            )
        guesses = np.c_[recording.y, np.tile(self.mean[len(self.noise) :], (len(states), 1))]
        return np.where(is_sound[:, None], states, guesses)

    def gain_at(self, period: float | None) -> Float[np.ndarray, "states outputs"]:
        """At another rate than in training a smaller gain is the safe one."""
        rate = period / self.period if self.period and period else 1
        return self.gain * min(rate, 1 / rate)

    def _shooter(self, model: Model, recording: Recording, hold: str | None, substeps: int) -> Shooter:
        """With one more sample, so that the last real one has a step that begins at it."""
        outputs, longer = (
            len(self.noise),
            recording[np.minimum(np.arange(len(recording) + 1), len(recording) - 1)],
        )
        lags, hidden = Lags.of_state_space(outputs, recording.u.shape[1]), len(self.mean) - outputs
        return Shooter(Formulas(model._simplified), [longer], lags, hidden, hold, WHOLE, substeps)

    def _followed(
        self, shooter: Shooter, first: Float[np.ndarray, "starts states"]
    ) -> Steps[
        tuple[Float[np.ndarray, "starts samples states"], Float[np.ndarray, "starts samples outputs"]]
    ]:
        """The states, and the errors of their predictions."""
        data, (samples,), (recording,) = shooter.runs(WHOLE), shooter.lengths, shooter.recordings
        gain = self.gain_at(np.median(data.periods[: samples - 1]) if samples > 1 else None)
        point = Iterate(np.zeros((len(first), 0)), first[:, None])
        states, errors, _ = yield from shooter.at(point, data, np.tile(gain, (len(first), 1, 1)))
        at_first = (recording.y[0] - first[:, None, : len(self.noise)]) * recording.root_weights[0]
        return np.asarray(states[:, :samples]), np.concatenate([at_first, errors[:, : samples - 1]], 1)

    def _first_state(self, shooter: Shooter) -> Steps[Float[np.ndarray, " states"]]:
        """The most probable one. Its Jacobian is from differences, so only the simulation compiles."""
        root, count = PRIOR_WIDTH * np.linalg.cholesky(self.covariance), len(self.mean)
        nudges, outputs = _DIFFERENCE * np.eye(1 + count, count, -1), len(self.noise)

        def linearise(point: Iterate, _: object) -> Steps[Normal]:
            first = self.mean + (point.values[:, None] + nudges).reshape(-1, count) @ root.T
            errors = ((yield from self._followed(shooter, first))[1] / self.noise).reshape(
                _STARTS, 1 + count, -1
            )
            errors = np.concatenate([errors, point.values[:, None] + nudges], -1)
            residual, jacobian = errors[:, 0], (errors[:, :1] - errors[:, 1:]) / _DIFFERENCE
            empty = (np.zeros((_STARTS, 0, *shape)) for shape in ((0, 0), (0, count), (0,)))
            return Normal(
                (residual**2).sum(1), jacobian @ jacobian.mT, (jacobian * residual[:, None]).sum(2), *empty
            )

        # In pairs, since a sensor that loses the sign leaves two states that mirror each other.
        sides = np.resize([1, -1], _STARTS) * np.linspace(0.2, 0.7, _STARTS)
        starts = np.random.default_rng(0).normal(size=(_STARTS // 2, count)).repeat(2, 0) * sides[:, None]
        starts[0] = 0
        starts[:, :outputs] = np.linalg.solve(
            root[:outputs, :outputs], shooter.recordings[0].y[0] - self.mean[:outputs]
        )
        starts[-1] = 0  # in case the measurement is outside the equations' domain
        free = np.full(count, np.inf)
        point = Iterate(starts, np.zeros((_STARTS, 0, 0)))
        ends, loss = yield from descend(linearise, point, Limits(-free, free, 40, 1e-4))
        return self.mean + root @ ends.values[loss.argmin()]


def _persistence(recordings: Sequence[Recording]) -> Float[np.ndarray, " outputs"]:
    """The weighted RMSE of repeating the last reading."""
    parts = [
        [
            np.diff(y[own]) * weights[own][1:]
            for y, weights, own in zip(each.y.T, each.root_weights.T, each.present.T, strict=True)
        ]
        for each in recordings
    ]
    return np.array(
        [np.sqrt(np.mean(np.square(np.concatenate(own)))) + 1e-300 for own in zip(*parts, strict=True)]
    )


def _kalman_gains(
    jacobian: Float[np.ndarray, "states states"],
    covariance: Float[np.ndarray, "states states"],
    spread: Float[np.ndarray, " outputs"],
) -> Float[np.ndarray, "gains states outputs"]:
    """No gain, and those for disturbances of each size: of all states, and of the measured ones alone."""
    outputs, unit = len(spread), np.r_[spread, np.sqrt(np.diagonal(covariance))[len(spread) :]]
    jacobian, sensor = jacobian * unit / unit[:, None], np.eye(outputs, len(unit))
    shapes = covariance / unit / unit[:, None], sensor.T @ sensor + 1e-8 * np.eye(len(unit))
    gains = np.zeros((1 + len(shapes) * len(_DISTURBANCES), len(unit), outputs))
    for k, (shape, size) in enumerate(product(shapes, _DISTURBANCES), 1):
        with suppress(LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            doubt = solve_discrete_are(jacobian.T, sensor.T, size * (shape + shape.T) / 2, np.eye(outputs))
            gains[k] = doubt[:, :outputs] @ np.linalg.inv(doubt[:outputs, :outputs] + np.eye(outputs))
    return gains * unit[:, None] / spread
