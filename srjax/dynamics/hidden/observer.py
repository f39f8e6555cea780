"""Estimating the whole state from measurements: an observer with a constant gain, and its first state."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError, solve_discrete_are

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.calibration.descent import Limits, Normal, Point, descend
from srjax.fitting.calibration.runs import Formulas
from srjax.model.model import Model

_DISTURBANCES = np.geomspace(1e-8, 1e3, 15)  # variances in a step, relative to the sensors'
_TOLERATED = 1.04  # growth of the prediction error, for a gain that forgets a wrong start sooner
_LONGEST_WINDOW, _SAMPLES_PER_WINDOW = 50, 16
_MOST_FITTED = 192  # samples that a first state is fitted to
_STARTS, _DIFFERENCE = 6, 1e-6
_PRIOR_WIDTH = 2.0  # standard deviations of the states in training
_EXACT = 1e-9  # a relative error


@dataclass(frozen=True, eq=False)
class Observer:
    """After each step, ``x += gain @ (y - x[:outputs])``."""

    gain: Float[np.ndarray, "states outputs"]
    mean: Float[np.ndarray, " states"]  # of the states in training, which a short window falls back on
    covariance: Float[np.ndarray, "states states"]
    noise: Float[np.ndarray, " outputs"]  # the RMSE of its predictions
    window: int  # samples that give a good first state
    period: float | None  # for which an ODE's gain holds
    substeps: int  # of Runge-Kutta in that period

    @classmethod
    def of(cls, shooter: Shooter, trials: Trials) -> "Observer":
        """Of the Kalman gains for the mean slopes, the largest that predicts almost as well as any."""
        data, outputs = shooter.steps(WHOLE), len(shooter.spread)
        path = trials.paths[0, data.scored]
        covariance = np.cov(path.T) + np.diag((1e-6 * path.std(0) + 1e-12 * np.abs(path[0]) + 1e-100) ** 2)
        slopes = shooter.run("feedback", Point(trials.values, trials.paths), data)[0, data.scored].mean(0)
        gains = np.array(_kalman_gains(slopes, covariance, np.cov(np.diff(path, axis=0).T), shooter.spread))
        with np.errstate(all="ignore"):
            errors = shooter.run(
                "path", shooter.point(trials.take([0] * len(gains)), data), data._replace(gain=gains)
            )[1]
            noise = np.nan_to_num(np.sqrt(np.square(errors[:, data.scored]).mean(1)), nan=np.inf)
        # Without noise any gain predicts well, and the largest would do badly with a real sensor.
        losses = np.log(np.hypot(noise, _EXACT * shooter.spread)).mean(1)
        sizes = np.trace(gains[:, :outputs], axis1=1, axis2=2) / outputs
        allowed = (losses <= losses.min() + np.log(_TOLERATED)) & (sizes <= max(0.5, sizes[losses.argmin()]))
        chosen = np.where(allowed, sizes, -np.inf).argmax()
        window = max(
            min(_LONGEST_WINDOW, int(np.median(shooter.lengths)) // _SAMPLES_PER_WINDOW), 2 * len(slopes)
        )
        period = float(np.median(data.periods[data.scored])) if shooter.hold else None
        noise = np.clip(noise[chosen], _EXACT * shooter.spread, shooter.spread)
        return cls(gains[chosen], path.mean(0), covariance, noise, window, period, shooter.substeps)

    def states(
        self, model: Model, recording: Recording, hold: str | None, substeps: int, known: int | None = None
    ) -> Float[np.ndarray, "samples states"]:
        """The estimate at each sample. The first is fitted to the `known` samples, by default to all."""
        head = self._shooter(model, recording[: min(known or len(recording), _MOST_FITTED)], hold, substeps)
        first = self._first_state(head)
        return self._followed(self._shooter(model, recording, hold, substeps), first[None])[0][0]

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
    ) -> tuple[Float[np.ndarray, "starts samples states"], Float[np.ndarray, "starts samples outputs"]]:
        """The states, and the errors of their predictions."""
        data, (samples,), (recording,) = shooter.steps(WHOLE), shooter.lengths, shooter.recordings
        # At another rate than in training a smaller gain is the safe one.
        rate = np.median(data.periods[: samples - 1]) / self.period if self.period and samples > 1 else 1
        data = data._replace(gain=self.gain * min(rate, 1 / rate))
        point = Point(np.zeros((len(first), 0)), first[:, None].repeat(len(data.first), 1))
        states, errors = shooter.run("path", point, data)
        at_first = recording.y[0] - first[:, None, : len(self.noise)]
        return states[:, :samples], np.concatenate([at_first, errors[:, : samples - 1]], 1)

    def _first_state(self, shooter: Shooter) -> Float[np.ndarray, " states"]:
        """The most probable one. The slopes are differences, so that only the simulation compiles."""
        root, count = _PRIOR_WIDTH * np.linalg.cholesky(self.covariance), len(self.mean)
        nudges, outputs = _DIFFERENCE * np.eye(1 + count, count, -1), len(self.noise)

        def linearise(point: Point) -> Normal:
            first = self.mean + (point.values[:, None] + nudges).reshape(-1, count) @ root.T
            errors = (self._followed(shooter, first)[1] / self.noise).reshape(_STARTS, 1 + count, -1)
            errors = np.concatenate([errors, point.values[:, None] + nudges], -1)
            residual, slopes = errors[:, 0], (errors[:, :1] - errors[:, 1:]) / _DIFFERENCE
            empty = (np.zeros((_STARTS, 0, *shape)) for shape in ((0, 0), (0, count), (0,)))
            return Normal(
                (residual**2).sum(1), slopes @ slopes.mT, (slopes * residual[:, None]).sum(2), *empty
            )

        starts = (
            np.random.default_rng(0).normal(size=(_STARTS, count)) * np.linspace(0, 0.7, _STARTS)[:, None]
        )
        starts[:, :outputs] = np.linalg.solve(
            root[:outputs, :outputs], shooter.recordings[0].y[0] - self.mean[:outputs]
        )
        starts[-1] = 0  # in case the measurement is outside the equations' domain
        free = np.full(count, np.inf)
        with np.errstate(all="ignore"):
            ends, loss = descend(
                linearise, Point(starts, np.zeros((_STARTS, 0, 0))), Limits(-free, free, 40, 1e-4)
            )
        return self.mean + root @ ends.values[loss.argmin()]


def _kalman_gains(
    slopes: Float[np.ndarray, "states states"], *shapes_and_spread: np.ndarray
) -> Sequence[Float[np.ndarray, "states outputs"]]:
    """No gain, and those for disturbances of each shape and size. The sensors' noise goes by their spread."""
    *shapes, spread = shapes_and_spread
    outputs, unit = len(spread), np.sqrt(np.diagonal(shapes[0]))
    unit[:outputs] = spread
    slopes, sensor = slopes * unit / unit[:, None], np.eye(outputs, len(unit))
    gains = np.zeros((1 + len(shapes) * len(_DISTURBANCES), len(unit), outputs))
    for k, (shape, size) in enumerate(((a, b) for a in shapes for b in _DISTURBANCES), 1):
        shape = shape / unit / unit[:, None]
        with suppress(LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            disturbance = size * (shape + shape.T) / (np.trace(shape[:outputs, :outputs]) + 1e-12)
            doubt = solve_discrete_are(slopes.T, sensor.T, disturbance, np.eye(outputs))
            gains[k] = doubt[:, :outputs] @ np.linalg.inv(doubt[:outputs, :outputs] + np.eye(outputs))
    return list(gains * unit[:, None] / spread)
