"""Which past samples a discrete-time model reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srjax.dynamics.recordings.recording import Recording, if_enough

LONGEST_WINDOW = 1_000_000  # samples that a model may reach back
PerSignal = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Lags:
    """For each output and each input, how many samples before the predicted one it is read."""

    outputs: tuple[tuple[int, ...], ...]
    inputs: tuple[tuple[int, ...], ...]

    @classmethod
    def of_state_space(cls, states: int, inputs: int) -> "Lags":
        return cls(((1,),) * states, ((1,),) * inputs)

    @classmethod
    def of_orders(
        cls,
        ny: int,
        nu: int,
        count: int,
        spans: Sequence[range],
        outputs: PerSignal | None,
        inputs: PerSignal | None,
    ) -> "Lags":
        """For `count` outputs, and inputs that may have the lags `spans`. Given lags stand."""
        return cls(
            (tuple(range(1, ny + 1)),) * count if outputs is None else outputs,
            tuple(tuple(span[:nu]) for span in spans) if inputs is None else inputs,
        )

    @cached_property
    def columns(self) -> list[tuple[int, int]]:
        """The signal and lag of each column of the regressor. Signals count outputs first, then inputs."""
        return [(signal, lag) for signal, lags in enumerate(self.outputs + self.inputs) for lag in lags]

    @cached_property
    def depth(self) -> int:
        """How many samples precede the first that can be predicted."""
        return max([1, *(lag for _, lag in self.columns)])

    @property
    def lead(self) -> int:
        """The longest lag of an output."""
        return max([1, *(lag for lags in self.outputs for lag in lags)])

    def names(self, signal_names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{signal_names[signal]}[k{-lag or ''}]" for signal, lag in self.columns)

    def later_columns(self, outputs: Sequence[int]) -> list[int]:
        """Those of these outputs beyond their first lag."""
        return [k for k, (signal, lag) in enumerate(self.columns) if signal in outputs and lag > 1]

    def first(self, of_outputs: int, of_inputs: int) -> "Lags":
        """At most so many lags of each signal."""
        return Lags(
            tuple(each[:of_outputs] for each in self.outputs), tuple(each[:of_inputs] for each in self.inputs)
        )

    def joined(self, other: "Lags") -> "Lags":
        both = [
            tuple(sorted({*a, *b}))
            for a, b in zip(self.outputs + self.inputs, other.outputs + other.inputs, strict=True)
        ]
        return Lags(tuple(both[: len(self.outputs)]), tuple(both[len(self.outputs) :]))

    def latest(self, output: int) -> int | None:
        """The column that holds the previous sample of `output`, if any."""
        return self.columns.index((output, 1)) if 1 in self.outputs[output] else None

    def regressors(self, signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The regressor for each of `rows`, from `signals`, which has the outputs and then the inputs."""
        signal, lag = np.array(self.columns).T
        return signals[rows[:, None] - lag, signal]

    def table(self, recordings: Sequence[Recording], *, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Regressors and targets of the one-step predictions. None spans two recordings.

        Unless the `whole` is asked for, those that rest on a guess are left out, if enough remain.
        """
        X = [
            self.regressors(np.hstack([each.y, each.u]), np.arange(self.depth, len(each)))
            for each in recordings
        ]
        kept = slice(None) if whole else self.measured(recordings)
        return np.vstack(X)[kept], np.vstack([each.y[self.depth :] for each in recordings])[kept]

    def measured(self, recordings: Sequence[Recording]) -> np.ndarray | slice:
        """The rows of the whole table that `table` keeps."""
        if all(each.weights is None and each.has_input is None for each in recordings):
            return slice(None)
        parts = []
        for each in recordings:
            has_input = np.ones(len(each), bool) if each.has_input is None else each.has_input
            known = np.hstack([each.present, np.tile(has_input[:, None], each.u.shape[1])])
            reads = self.regressors(known, np.arange(self.depth, len(each)))
            parts.append(reads.all(1) & each.present[self.depth :].all(1))
        return if_enough(np.concatenate(parts))
