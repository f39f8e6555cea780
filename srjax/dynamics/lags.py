"""Which past samples a discrete-time model reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srjax.dynamics.recordings import Recording


@dataclass(frozen=True)
class Lags:
    """For each output and each input, how many samples before the predicted one it is read."""

    outputs: tuple[tuple[int, ...], ...]
    inputs: tuple[tuple[int, ...], ...]

    @classmethod
    def of_state_space(cls, states: int, inputs: int) -> "Lags":
        return cls(((1,),) * states, ((1,),) * inputs)

    @cached_property
    def columns(self) -> list[tuple[int, int]]:
        """The signal and lag of each column of the regressor. Signals count outputs first, then inputs."""
        return [(signal, lag) for signal, lags in enumerate(self.outputs + self.inputs) for lag in lags]

    @cached_property
    def depth(self) -> int:
        """How many samples precede the first that can be predicted."""
        return max([1, *(lag for _, lag in self.columns)])

    def names(self, signal_names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{signal_names[signal]}[k{-lag or ''}]" for signal, lag in self.columns)

    def latest(self, output: int) -> int | None:
        """The column that holds the previous sample of `output`, if any."""
        return self.columns.index((output, 1)) if 1 in self.outputs[output] else None

    def regressors(self, signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The regressor for each of `rows`, from `signals`, which has the outputs and then the inputs."""
        signal, lag = np.array(self.columns).T
        return signals[rows[:, None] - lag, signal]

    def table(self, recordings: Sequence[Recording]) -> tuple[np.ndarray, np.ndarray]:
        """Regressors and targets of all one-step predictions. None spans two recordings."""
        X = [
            self.regressors(np.hstack([each.y, each.u]), np.arange(self.depth, len(each)))
            for each in recordings
        ]
        return np.vstack(X), np.vstack([each.y[self.depth :] for each in recordings])
