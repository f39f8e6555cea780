"""How equations carry a trajectory from one sample to the next, in discrete and in continuous time.

Both work on a table with one row for each sample: the outputs, then whatever else the step reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from srjax.dynamics.lags import Lags
from srjax.dynamics.machine import Program, cell
from srjax.dynamics.recordings import Recording
from srjax.fitting.blas import single_threaded_blas
from srjax.model.model import Model

Couplings = list[
    tuple[int, int, np.ndarray]
]  # signal, lag, and the derivative (outputs, rows) by that sample


class Flow(Protocol):
    @property
    def lags(self) -> Lags: ...

    @property
    def accuracy(self) -> float:
        """The relative error below which simulations cannot tell models apart."""

    def regression(self, recordings: Sequence[Recording]) -> tuple[np.ndarray, np.ndarray]:
        """The columns and targets of the one-step fit."""

    def table(self, recording: Recording) -> np.ndarray: ...

    def program(self, model: Model) -> Program:
        """What fills in the outputs of one row from the rows before it."""

    def columns(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the equations read, (columns, rows), on the way to each of `rows`."""

    def linearise(
        self, by_column: np.ndarray, table: np.ndarray, rows: np.ndarray
    ) -> tuple[Couplings, np.ndarray | None]:
        """How a row's outputs move with earlier outputs, and (rows, outputs, equations) with the equations.

        `by_column` is (equations, columns, rows). None stands for the identity.
        """


@dataclass(frozen=True)
class DiscreteFlow:
    lags: Lags
    accuracy: float = 1e-10

    def regression(self, recordings: Sequence[Recording]) -> tuple[np.ndarray, np.ndarray]:
        return self.lags.table(recordings)

    def table(self, recording: Recording) -> np.ndarray:
        return np.hstack([recording.y, recording.u])

    def program(self, model: Model) -> Program:
        outputs = len(self.lags.outputs)
        width = outputs + len(self.lags.inputs)
        program = Program(model)
        columns = [cell(signal - lag * width) for signal, lag in self.lags.columns]
        program.equations(columns, [cell(output) for output in range(outputs)])()
        return program

    def columns(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.stack([table[rows - lag, signal] for signal, lag in self.lags.columns])

    def linearise(self, by_column: np.ndarray, table: np.ndarray, rows: np.ndarray) -> tuple[Couplings, None]:
        columns = enumerate(self.lags.columns)
        return [
            (signal, lag, by_column[:, i]) for i, (signal, lag) in columns if signal < len(by_column)
        ], None


def input_changes(u: np.ndarray, hold: str) -> np.ndarray:
    """How far the input (..., samples, m) moves during each interval between samples."""
    return (u[..., 1:, :] - u[..., :-1, :]) * (hold == "linear")


@dataclass(frozen=True)
class ContinuousFlow:
    """Runge-Kutta steps. A row holds the state, then the last interval's input, its change and length."""

    lags: Lags
    hold: str = "zero"
    hold_is_open: bool = False  # whether the fit may try the other hold
    substeps: int = 1
    accuracy: float = 1e-5

    def regression(self, recordings: Sequence[Recording]) -> tuple[np.ndarray, np.ndarray]:
        from srjax.dynamics.smoothing import rates_table

        return rates_table(recordings)

    def with_steps_for(self, model: Model, recordings: Sequence[Recording]) -> Self:
        """The flow with enough substeps to integrate `model` to about `accuracy`."""
        period = max(np.quantile(np.diff(each.t), 0.9) for each in recordings)
        return replace(
            self, substeps=int(np.clip(np.ceil(period * fastest_rate(model, recordings) / 0.2), 1, 12))
        )

    def table(self, recording: Recording) -> np.ndarray:
        u = recording.u
        intervals = np.hstack([u[:-1], input_changes(u, self.hold), np.diff(recording.t)[:, None]])
        return np.hstack([recording.y, np.vstack([np.zeros(intervals.shape[1]), intervals])])

    def program(self, model: Model) -> Program:
        n, m = len(self.lags.outputs), len(self.lags.inputs)
        program = Program(model)
        emit, constant = program.emit, program.register
        point, rates, total = ([program.register() for _ in range(count)] for count in (n + m, n, n))
        evaluate = program.equations(point, rates)
        scratch, period = program.register(), cell(n + 2 * m)
        sixth, third, half, whole = (
            emit("*", period, constant(1 / (each * self.substeps))) for each in (6, 3, 2, 1)
        )
        for i in range(n):
            program.copy(cell(i - (n + 2 * m + 1)), cell(i))
        for substep in range(self.substeps):
            start = [cell(i) for i in range(n)]
            for i in range(n):
                program.copy(start[i], point[i])
            for position, weight, reach in (
                (0, sixth, half),
                (0.5, third, half),
                (0.5, third, whole),
                (1, sixth, None),
            ):
                for j in range(m):
                    moved = emit(
                        "*", cell(n + m + j), constant((substep + position) / self.substeps), scratch
                    )
                    emit("+", cell(n + j), moved, point[n + j])
                evaluate()
                for i in range(n):
                    so_far, into = total[i] if position else start[i], start[i] if reach is None else total[i]
                    emit("+", so_far, emit("*", weight, rates[i], scratch), into)
                    if reach is not None:
                        emit("+", start[i], emit("*", reach, rates[i], scratch), point[i])
        return program

    def columns(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        n, m = len(self.lags.outputs), len(self.lags.inputs)
        now = table[rows]
        middle = [(table[rows - 1, :n] + now[:, :n]) / 2, now[:, n : n + m] + now[:, n + m : -1] / 2]
        return np.ascontiguousarray(np.hstack(middle).T)

    def linearise(
        self, by_column: np.ndarray, table: np.ndarray, rows: np.ndarray
    ) -> tuple[Couplings, np.ndarray]:
        # The Jacobian is frozen at each interval's middle. That is accurate enough to steer Gauss-Newton.
        n, doublings = len(by_column), int(np.ceil(np.log2(self.substeps))) + 1
        jacobian = np.ascontiguousarray(by_column[:, :n].transpose(2, 0, 1))
        h = table[rows, -1, None, None] / 2**doublings
        integral = h * (np.eye(n) + h / 2 * jacobian @ (np.eye(n) + h / 3 * jacobian))
        exponential = np.eye(n) + jacobian @ integral
        for _ in range(doublings):
            integral, exponential = integral + exponential @ integral, exponential @ exponential
        return [(state, 1, exponential[:, :, state].T) for state in range(n)], integral


@single_threaded_blas()
def fastest_rate(model: Model, recordings: Sequence[Recording]) -> float:
    """The largest eigenvalue magnitude of the Jacobian on the data, apart from rare spikes."""
    from srjax.dynamics.derivatives import differentiate

    X = np.vstack([np.hstack([each.y, each.u]) for each in recordings])
    columns = X[:: -(-len(X) // 500)].T
    jacobian = np.stack(
        [differentiate(each, columns).by_column[: len(model.equations)] for each in model.equations]
    )
    jacobian = np.nan_to_num(jacobian.transpose(2, 0, 1), posinf=0, neginf=0)
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobian)).max(axis=1), 0.98))
