"""Linear models of any order: subspace estimates, tuned by the error of their simulation."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from srjax.dynamics.identification.shooting import WHOLE, Shooter, Trials, excerpts
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, block_means, spread_of
from srjax.fitting.calibration.descent import Limits
from srjax.fitting.calibration.right_sides import Matrices
from srjax.fitting.steps import Steps

Block = Float[np.ndarray, "states columns"]  # [A B c], of the next state or of the derivative

_MOST_STEPS, _MOST_ROWS = 8192, 8000
_WINDOWS = (1.5, 3, 6)  # of past and future, in samples for each state and output
_STRIDES = (1, 3, 9, 27)  # samples, since slow modes are lost in the noise of neighbouring ones
_STARTS = 4  # that are tuned
_SHORT_RUN = 32  # samples
_MOST_GROWTH = 10.0
_LOST = 0.5  # a relative error
_STEPS, _TOLERANCE = 50, 0.3


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The measured outputs are its first states."""

    block: Block
    outputs: int
    hold: str | None
    horizon: int  # of the runs that it was tuned on
    # Where it cannot follow the data, as round a limit cycle, one tuned on short runs is a start too.
    local: "LinearModel | None" = None

    @property
    def states(self) -> int:
        return len(self.block)

    @property
    def hidden(self) -> int:
        return self.states - self.outputs

    def error(self, training: Sequence[Recording], recordings: Sequence[Recording]) -> Steps[float]:
        """The relative RMSE of its simulation on what the recordings add to their training parts."""
        sums, counts = [], []
        for part in (training, recordings):
            shooter, trials = yield from self.settled(part, self.horizon)
            sums.append(np.square((yield from shooter.errors(trials, self.horizon))[0]).sum(0))
            counts.append(sum(shooter.lengths))
        added = counts[1] - counts[0]
        squares = np.abs(sums[1] - sums[0]) / added if added else sums[1] / counts[1]
        return float(np.nan_to_num(np.exp(np.log(squares + 1e-300).mean() / 2), nan=np.inf))

    def settled(self, recordings: Sequence[Recording], horizon: int) -> Steps[tuple[Shooter, Trials]]:
        shooter = _shooter(recordings, self.states, self.hold, self.block)
        paths = shooter.guessed(np.zeros((1, 1, shooter.hidden)))
        return shooter, (
            yield from shooter.settled(Trials(self.block.reshape(1, -1), paths, np.zeros(1)), horizon)
        )


class LinearModels:
    """Those of one data set. They are fitted to signals of unit spread, and given in the user's units."""

    def __init__(self, recordings: Sequence[Recording], holds: Sequence[str]) -> None:
        self.holds = tuple(holds) or (None,)
        signals = np.vstack([np.hstack([each.y, each.u]) for each in recordings])
        self.outputs, self.mean = recordings[0].y.shape[1], signals.mean(0)
        self.spread = np.r_[
            spread_of(recordings), np.where(np.ptp(signals, axis=0) > 0, signals.std(0), 1)[self.outputs :]
        ]
        self.period = float(np.median(np.concatenate([np.diff(each.t) for each in recordings])))
        scaled = (
            np.split((np.hstack([each.y, each.u]) - self.mean) / self.spread, [self.outputs], 1)
            for each in recordings
        )
        self.recordings = [replace(each, y=y, u=u) for (y, u), each in zip(scaled, recordings, strict=True)]
        self._blocks: dict[int | None, Block] = {None: np.zeros((0, signals.shape[1] - self.outputs + 1))}

    def fitted(self, hidden: int, fewer: int | None = None) -> Steps[LinearModel]:
        """The model with `fewer` hidden states, which has been fitted, is one of the starts."""
        states, recordings = self.outputs + hidden, excerpts(self.recordings, _MOST_STEPS, 1)
        blocks = [self._extended(self._blocks[fewer], states), *self._estimates(states)]
        shooter, free = _shooter(recordings, states, self.holds[0], *blocks), np.full(blocks[0].size, np.inf)
        values = np.array(blocks).reshape(len(blocks), -1)
        trials = Trials(values, shooter.guessed(np.zeros((len(values), 1, hidden))), np.zeros(len(values)))
        # A stable model forgets its start, so a run from rest tells which estimates are worth tuning.
        losses = np.log(np.square((yield from shooter.errors(trials, WHOLE))[1:]).mean(1)).sum(1)
        starts = trials.take([0, *(1 + np.argsort(losses))][:_STARTS])
        horizon = WHOLE if recordings[0].u.size else _SHORT_RUN  # With no input, a long run only decays.
        limits = Limits(-free, free, _STEPS, _TOLERANCE)
        tame = limits._replace(admits=partial(self._is_tame, shooter)) if horizon == WHOLE else limits
        trials = yield from shooter.tuned(starts, horizon, tame)
        for other in (replace(shooter, hold=hold) for hold in self.holds[1:]):
            if (tried := (yield from other.tuned(trials, horizon, tame))).loss.min() < trials.loss.min():
                shooter, trials = other, tried
        self._blocks[hidden] = trials.best.values.reshape(states, -1)

        def model(trials: Trials, horizon: int) -> LinearModel:
            block = self._in_user_units(trials.best.values.reshape(states, -1), shooter.hold is not None)
            return LinearModel(block, self.outputs, shooter.hold, horizon)

        if horizon == _SHORT_RUN or (yield from shooter.error(trials.best, horizon)) < _LOST:
            return model(trials, horizon)
        local = yield from shooter.tuned(starts, _SHORT_RUN, limits)
        return replace(model(trials, horizon), local=model(local, _SHORT_RUN))

    def _is_tame(
        self, shooter: Shooter, values: Float[np.ndarray, "starts values"]
    ) -> Bool[np.ndarray, " starts"]:
        """A mode that grows much within a run would, with its start tuned, predict from future inputs."""
        blocks = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(values), shooter.entries, -1)
        poles = np.linalg.eigvals(blocks[..., : shooter.entries])
        rates = poles.real * self.period if shooter.hold else np.log(np.abs(poles) + 1e-300)
        return np.asarray(rates.max(1) * max(shooter.lengths) < np.log(_MOST_GROWTH))

    def _extended(self, last: Block, states: int) -> Block:
        """The last model, beside lags that hardly act yet. It serves even where no estimate can be made."""
        known, inputs = len(last), len(self.mean) - self.outputs
        couplings = 0.003 * np.random.default_rng(0).normal(size=(states, states + inputs + 1))
        block = self._per_step(
            np.eye(*couplings.shape) * np.linspace(0.6, 0.9, states)[:, None] + couplings, 1
        )
        block[:known, np.r_[:known, states : states + inputs + 1]] = last
        return block

    def _in_user_units(self, block: Block, continuous: bool) -> Block:
        states, hidden = len(block), np.zeros(len(block) - self.outputs)
        mean = np.insert(self.mean, self.outputs, hidden)
        spread = np.insert(self.spread, self.outputs, hidden + 1)
        coefficients = block[:, :-1] * spread[:states, None] / spread
        return np.c_[
            coefficients,
            block[:, -1] * spread[:states] - coefficients @ mean + mean[:states] * (not continuous),
        ]

    def _estimates(self, states: int) -> Iterator[Block]:
        for stride in _STRIDES:
            recordings = [(y[::stride], block_means(u, stride)) for y, u in self._evenly_spaced]
            for window in sorted({int(np.ceil(each * states / self.outputs)) + 1 for each in _WINDOWS}):
                block = _subspace_estimate(recordings, states, window)
                if block is not None and np.isfinite(block := self._per_step(block, stride)).all():
                    yield block

    @cached_property
    def _evenly_spaced(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.holds[0] is None:
            return [(each.y, each.u) for each in self.recordings]
        spaced = []
        for each in self.recordings:
            times = np.linspace(each.t[0], each.t[-1], 1 + round(np.ptp(each.t) / self.period))
            y = np.column_stack([np.interp(times, each.t, column) for column in each.y.T])
            spaced.append((y, each.u[np.searchsorted(each.t, times + 1e-6 * self.period) - 1]))
        return spaced

    def _per_step(self, block: Block, stride: int) -> Block:
        """From a step of `stride` samples to one of a single sample, or to the derivative."""
        states, continuous = len(block), self.holds[0] is not None
        poles, modes = np.linalg.eig(block[:, :states])
        poles = poles / np.maximum(np.abs(poles), 1)  # An unstable start cannot be simulated.
        if stride > 1 or continuous:  # A pole that is negative, or all but zero, has no useful logarithm.
            poles = np.where((poles.imag == 0) | (np.abs(poles) < 0.1), np.maximum(np.abs(poles), 0.1), poles)
        square = np.eye(block.shape[1])
        square[:states] = np.c_[(modes * poles @ np.linalg.pinv(modes)).real, block[:, states:]]
        if stride == 1 and not continuous:
            return square[:states]
        with warnings.catch_warnings(action="ignore"):  # of accuracy, which a start does not need
            rates = linalg.logm(square).real / stride
        return (rates / self.period if continuous else linalg.expm(rates))[:states]


def _shooter(recordings: Sequence[Recording], states: int, hold: str | None, *blocks: Block) -> Shooter:
    outputs, substeps = recordings[0].y.shape[1], 1
    if hold:
        rate = np.median([np.abs(np.linalg.eigvals(each[:, :states])).max() for each in blocks])
        substeps = int(np.clip(np.ceil(rate * max(np.diff(each.t).max() for each in recordings)), 1, 16))
    lags = Lags.of_state_space(outputs, recordings[0].u.shape[1])
    return Shooter(
        Matrices(states, len(lags.inputs)), recordings, lags, states - outputs, hold, _SHORT_RUN, substeps
    )


def _subspace_estimate(
    recordings: Sequence[tuple[np.ndarray, np.ndarray]], states: int, window: int
) -> Block | None:
    """The state is what the past tells of the future outputs, beyond the future inputs (N4SID)."""
    outputs, inputs = (each.shape[1] for each in recordings[0])
    views = [
        np.lib.stride_tricks.sliding_window_view(np.hstack(each), 2 * window, 0).mT
        for each in recordings
        if len(each[0]) >= 2 * window
    ]
    rows = sum(map(len, views))
    if rows < 2 * window * (outputs + 2 * inputs):
        return None
    samples = np.concatenate([each[:: -(-rows // _MOST_ROWS)] for each in views])

    def flat(part: np.ndarray) -> np.ndarray:
        return part.reshape(len(samples), -1)

    def solved(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(np.c_[regressors, np.ones(len(samples))], targets, rcond=1e-8)[0]

    past, later = flat(samples[:, :window]), flat(samples[:, 1 : window + 1])
    future = samples[:, window:]
    regressors = np.c_[past, flat(future[..., outputs:])]
    coefficients = solved(regressors, flat(future[..., :outputs]))[: past.shape[1]]
    _, _, directions = np.linalg.svd((past - past.mean(0)) @ coefficients, full_matrices=False)
    x, following = (each @ coefficients @ directions[:states].T for each in (past, later))
    # Into a basis that begins with the outputs.
    sensor = solved(x, future[:, 0, :outputs])
    others = linalg.null_space(sensor[:-1].T)[:, : states - outputs]
    mean, spread = (x @ others).mean(0), (x @ others).std(0) + 1e-12
    x, following = (
        np.c_[each @ sensor[:-1] + sensor[-1], (each @ others - mean) / spread] for each in (x, following)
    )
    return solved(np.c_[x, future[:, 0, outputs:]], following).T
