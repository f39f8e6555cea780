"""Equations of a fixed form on recordings, as `fitting.calibration.runs` simulates them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, spread_of
from srjax.expressions.machine import Code, Machine
from srjax.expressions.tree import Expression, Variable, substitute
from srjax.fitting.calibration.descent import Iterate, Limits, Linearise, Normal, descend
from srjax.fitting.calibration.right_sides import Formulas, RightSide
from srjax.fitting.calibration.runs import Linearised, Runs, Shooting, Simulated
from srjax.fitting.steps import Call, Steps, called

WHOLE = 2**30  # as a horizon: each recording is one run
_MOST_SUBSTEPS = 64
_SUBSTEPS_IF_BATCHED = (4, 16)  # the rooms for them. A calibration that needs more stays on the CPU
_ABREAST = 8  # starts that a CPU simulates in one call
_PARAMETER_STEP = 16  # of a machine's room for them
_SHORTEST_RUN = 4  # samples, down to which the runs share their programs
_ASTRAY = 100.0  # a relative error
_INTEGRATION = 0.03  # the share of a model's error that may be the integrator's


class Trials(NamedTuple):
    """Parameters with the paths that they give, from which any run can take its initial state."""

    values: Float[np.ndarray, "starts parameters"]
    paths: Float[np.ndarray, "starts steps entries"]
    loss: Float[np.ndarray, " starts"]

    def take(self, chosen: Any) -> "Trials":
        return Trials._make(field[chosen] for field in self)

    @property
    def best(self) -> "Trials":
        return self.take([self.loss.argmin()])


@dataclass(frozen=True, eq=False)
class Shooter:
    """The state holds the outputs, lag after lag, and then the hidden states."""

    right_side: RightSide
    recordings: Sequence[Recording]
    lags: Lags  # of the measured signals
    hidden: int
    hold: str | None  # of an ODE's inputs; None in discrete time
    shortest: int  # horizon
    substeps: int = 1
    code: Code | None = None  # if the right side is a machine
    batched: bool = False  # Its descents run on an accelerator.

    @classmethod
    def of(
        cls,
        expressions: Sequence[Expression],
        recordings: Sequence[Recording],
        lags: Lags,
        hold: str | None,
        machine: Machine | None,
        parameters: int = 0,
    ) -> "Shooter":
        """The expressions read the columns of `lags`, whose outputs count the hidden states, then parameters.

        With no `machine` they are compiled in.
        """
        states, outputs = len(lags.outputs), recordings[0].y.shape[1]
        entries, fed_back = lags.lead * states, sum(map(len, lags.outputs))
        known = entries + len(lags.columns) - fed_back
        places = [
            *((lag - 1) * states + k for k, lag in lags.columns[:fed_back]),
            *range(entries, known + parameters),
        ]
        trees = [substitute(each, list(map(Variable, places))) for each in expressions]
        trees += map(Variable, range(entries - states))
        code = machine.assembled(trees, known + _room_for_parameters(parameters)) if machine else None
        measured, shortest = Lags(lags.outputs[:outputs], lags.inputs), 2 + 2 * entries // outputs
        return cls(
            machine or Formulas(tuple(trees)),
            recordings,
            measured,
            states - outputs,
            hold,
            shortest,
            code=code,
        )

    @property
    def entries(self) -> int:
        return self.lags.lead * len(self.lags.outputs) + self.hidden

    @cached_property
    def lengths(self) -> list[int]:
        return [len(each) - self.lags.depth for each in self.recordings]

    @cached_property
    def spread(self) -> Float[np.ndarray, " outputs"]:
        return spread_of(self.recordings)

    @cached_property
    def coverage(self) -> Float[np.ndarray, " outputs"]:
        """The share of the targets that were measured."""
        present = np.vstack([each.present[self.lags.depth :] for each in self.recordings])
        return np.maximum(present.sum(0), 1) / len(present)

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        """For each step: the first fields of `Runs`, whether the past was measured, and the past."""
        lags, outputs, parts = self.lags, len(self.lags.outputs), []
        for each in self.recordings:
            rows = np.arange(lags.depth, len(each))
            inputs = lags.regressors(np.hstack([each.y, each.u]), rows)[:, sum(map(len, lags.outputs)) :]
            changes = input_changes(each.u, self.hold) if self.hold else 0 * inputs
            earlier, periods = rows[:, None] - np.arange(1, 1 + lags.lead), each.t[rows] - each.t[rows - 1]
            past = (own[earlier].reshape(len(rows), lags.lead * outputs) for own in (each.present, each.y))
            parts.append((inputs, changes, periods, each.y[rows], each.root_weights[rows], rows > 0, *past))
        spare = _room(sum(self.lengths)) - sum(self.lengths)
        return [
            np.concatenate([*own, np.zeros_like(own[0][[0] * spare])]) for own in zip(*parts, strict=True)
        ]

    def guessed(
        self, hidden: Float[np.ndarray, "starts _ hidden"]
    ) -> Float[np.ndarray, "starts steps entries"]:
        """Paths of the measurements, beside these hidden states."""
        past, starts = self._columns[-1], len(hidden)
        hidden = hidden[:, np.minimum(np.arange(len(past)), hidden.shape[1] - 1)]
        parts = ((past, past.shape[1]), (hidden, self.hidden))
        return np.concatenate([np.broadcast_to(each, (starts, len(past), size)) for each, size in parts], -1)

    def by_recording(self, path: Float[np.ndarray, "steps entries"]) -> list[Float[np.ndarray, "_ entries"]]:
        """With a row for each sample. Those at which no step begins repeat the nearest."""
        parts = np.split(path, np.cumsum(self.lengths))[:-1]
        return [np.pad(each, ((self.lags.depth - 1, 1), (0, 0)), "edge") for each in parts]

    def runs(self, horizon: int) -> Runs:
        """Each recording is cut into runs of equal length, none shorter than `horizon` unless it is."""
        *columns, seen, past = self._columns
        begins, outputs = np.zeros(len(past), bool), len(self.spread)
        for end, length in zip(np.cumsum(self.lengths), self.lengths, strict=True):
            begins[np.linspace(end - length, end, max(length // horizon, 1), endpoint=False).astype(int)] = (
                True
            )
        room = len(past) // (_SHORTEST_RUN if horizon >= _SHORTEST_RUN else 1) + 4 * -(
            -len(self.lengths) // 4
        )
        first, seen_by = np.zeros((room, self.entries)), np.zeros((room, self.entries, outputs), bool)
        first[: begins.sum(), : past.shape[1]] = past[begins]
        seen_by[: begins.sum(), : past.shape[1]] = np.tile(np.eye(outputs), (self.lags.lead, 1))
        seen_by[: begins.sum(), : past.shape[1]] &= seen[begins, :, None]
        runs = begins, (np.cumsum(begins) - 1).astype(np.int32), first, seen_by
        return Runs._make([*columns, *runs, self.spread, np.int32(self.substeps), self.code])

    def point(self, trials: Trials, data: Runs) -> Iterate:
        return Iterate(trials.values, trials.paths[:, np.asarray(data.begins)])

    def simulated(self, trials: Trials, horizon: int, gains: np.ndarray | None = None) -> Steps[Simulated]:
        """With `gains`, as an observer."""
        data = self.runs(horizon)
        return self.at(self.point(trials, data), data, gains)

    def at(self, point: Iterate, data: Runs, gains: np.ndarray | None = None) -> Steps[Simulated]:
        starts = len(point.values)
        gains = np.zeros((starts, self.entries, len(self.spread))) if gains is None else gains
        arguments = *self._padded(point, data), gains
        tiles = (
            np.arange(first, first + _ABREAST).clip(max=starts - 1) for first in range(0, starts, _ABREAST)
        )
        calls = (
            Call(self._program, "simulated", (*(each[tile] for each in arguments), data)) for tile in tiles
        )
        return Simulated._make(
            np.concatenate(each)[:starts] for each in zip(*(yield from called(calls)), strict=True)
        )

    def linearised(self, point: Iterate, run: Simulated, data: Runs) -> Steps[list[Linearised]]:
        """For each start."""
        starts = zip(*self._padded(point, data), run.states, run.errors, strict=True)
        results = yield from called(Call(self._program, "linearised", (*each, data)) for each in starts)
        count = point.values.shape[1]
        used = np.r_[:count, -self.entries : 0]
        return [
            Linearised(_cut(normal, point), jacobian[..., used], feedback)
            for normal, jacobian, feedback in results
        ]

    def lineariser(self, data: Runs) -> Linearise:
        """On an accelerator it goes on from each start's last path, which it keeps."""
        paths: list[np.ndarray] = []

        def in_turn(point: Iterate, to_beat: Float[np.ndarray, " starts"]) -> Steps[Normal]:
            normal, running = _blank(point), np.flatnonzero(to_beat > -np.inf)
            run = yield from self.at(Iterate._make(each[running] for each in point), data)
            wins = np.asarray(run.loss < to_beat[running])
            winners = Iterate._make(each[running[wins]] for each in point)
            results = yield from self.linearised(winners, Simulated._make(each[wins] for each in run), data)
            for start, result in zip(running[wins], results, strict=True):
                for field, own in zip(normal, result.normal, strict=True):
                    field[start] = own
            return normal

        def at_once(point: Iterate, to_beat: Float[np.ndarray, " starts"]) -> Steps[Normal]:
            if not paths:
                paths.append(np.asarray((yield from self.at(point, data)).states))
            ((normal, states),) = yield from called([self.sweeps(point, paths[0], data)], batched=True)
            paths[0] = np.where((normal.loss < to_beat)[:, None, None], states, paths[0])
            return _cut(normal, point)

        return at_once if self.batched and self.substeps <= _SUBSTEPS_IF_BATCHED[-1] else in_turn

    def sweeps(self, point: Iterate, paths: Float[np.ndarray, "starts steps entries"], data: Runs) -> Call:
        room = next(each for each in _SUBSTEPS_IF_BATCHED if each >= self.substeps)
        return Call(
            replace(self._program, most_substeps=room), "swept", (*self._padded(point, data), paths, data)
        )

    def tuned(self, trials: Trials, horizon: int, limits: Limits) -> Steps[Trials]:
        data = self.runs(horizon)
        point, loss = yield from descend(self.lineariser(data), self.point(trials, data), limits)
        return Trials(point.values, np.asarray((yield from self.at(point, data)).states), loss)

    def settled(self, trials: Trials, horizon: int) -> Steps[Trials]:
        """One set of parameters, with only its initial states tuned."""
        return self.tuned(trials, horizon, Limits(trials.values[0], trials.values[0], 12, 0.05))

    def free_run(self, trials: Trials) -> Steps[Float[np.ndarray, "starts steps entries"]]:
        """The paths that follow from the first state of each recording alone."""
        return np.asarray((yield from self.simulated(trials, WHOLE)).states)

    def errors(self, trials: Trials, horizon: int) -> Steps[Float[np.ndarray, "starts steps outputs"]]:
        """Relative to the spread, and with the mean square of those that were measured."""
        errors = np.asarray((yield from self.simulated(trials, horizon)).errors)
        return errors[:, : sum(self.lengths)] / self.spread / np.sqrt(self.coverage)

    def error(self, trials: Trials, horizon: int) -> Steps[float]:
        """The geometric mean of the first trial's relative RMSEs."""
        squares = np.square((yield from self.errors(trials.take([0]), horizon))[0]).mean(0)
        return float(np.nan_to_num(np.exp(np.log(squares + 1e-300).mean() / 2), nan=np.inf))

    def finite_at(self, trials: Trials) -> Steps["Shooter"]:
        """With enough Runge-Kutta steps for a start that is stiff, if that helps."""
        for shooter in (replace(self, substeps=each) for each in ((1, 4, 16) if self.hold else ())):
            if (yield from shooter.error(trials, self.shortest)) < _ASTRAY:
                return shooter
        return self

    def refined(self, trials: Trials, horizon: int, accuracy: float) -> Steps["Shooter"]:
        """With as many Runge-Kutta steps as the first trial needs. `accuracy` is relative to the spread."""
        if not self.hold:
            return self
        shooter, errors = self, (yield from self.errors(trials, horizon))[0]
        while shooter.substeps < _MOST_SUBSTEPS:
            finer, coarse = replace(shooter, substeps=2 * shooter.substeps), errors
            errors = (yield from finer.errors(trials, horizon))[0]
            change, size = (np.sqrt(np.square(each).mean()) for each in (errors - coarse, errors))
            if np.isfinite(size) and change <= _INTEGRATION * size + accuracy:
                break
            shooter = finer
        return shooter if np.isfinite(errors).all() else self

    @property
    def _program(self) -> Shooting:
        return Shooting(self.right_side, self.hold is not None)

    def _padded(self, point: Iterate, data: Runs) -> Iterate:
        (_, count), (_, runs, _) = point.values.shape, point.initial.shape
        spare = 0 if self.code is None else _room_for_parameters(count) - count
        values = np.pad(point.values, ((0, 0), (0, spare)))
        return Iterate(values, np.pad(point.initial, ((0, 0), (0, len(data.first) - runs), (0, 0))))


def _room_for_parameters(count: int) -> int:
    return _PARAMETER_STEP * max(-(-count // _PARAMETER_STEP), 1)


def _blank(point: Iterate) -> Normal:
    (starts, count), (_, runs, entries) = point.values.shape, point.initial.shape
    shapes = (count, count), (count,), (runs, entries, entries), (runs, entries, count), (runs, entries)
    return Normal(np.full(starts, np.inf), *(np.zeros((starts, *each)) for each in shapes))


def _cut(normal: Normal, point: Iterate) -> Normal:
    """Without what pads the parameters and the runs."""
    own, runs = slice(point.values.shape[1]), slice(point.initial.shape[1])
    return Normal(
        normal.loss,
        normal.gram[..., own, own],
        normal.gradient[..., own],
        normal.initial_gram[..., runs, :, :],
        normal.cross[..., runs, :, own],
        normal.initial_gradient[..., runs, :],
    )


def excerpts(recordings: Sequence[Recording], most: int, depth: int) -> list[Recording]:
    """The recordings, or of long ones a few stretches that are spread evenly and hold `most` steps in all."""
    if sum(len(each) - depth for each in recordings) <= most:
        return list(recordings)
    length = most // 4
    pieces = [
        each[start : start + length + depth]
        for each in recordings
        for start in range(0, max(len(each) - depth - length, 0) + 1, length)
    ]
    count = max(int(most * len(pieces) / sum(len(each) - depth for each in pieces)), 1)
    return [pieces[k] for k in np.unique(((np.arange(count) + 0.5) * len(pieces) / count).astype(int))]


def _room(steps: int) -> int:
    """Padding to a few shapes lets recordings share compiled code."""
    unit = max(64, 2 ** (steps.bit_length() - 2))
    return unit * -(-steps // unit)
