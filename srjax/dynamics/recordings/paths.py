"""Dead times as shifts of the inputs, so that a fit reads only short lags however late an input acts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording

_ENDLESS = 10**9


@dataclass(frozen=True)
class Paths:
    """A fit has one input for each path by which one of the user's acts."""

    onsets: tuple[tuple[int, ...], ...]  # for each of the user's inputs, the first lag of each path

    @property
    def _shifts(self) -> list[tuple[int, int]]:
        return [(k, max(onset - 1, 0)) for k, own in enumerate(self.onsets) for onset in own]

    @property
    def spans(self) -> list[range]:
        """The lags that each shifted input may have. They end where its next path begins."""
        ends = (pair for own in self.onsets for pair in pairwise([*own, _ENDLESS]))
        return [
            range(onset - shift, end - shift)
            for (onset, end), (_, shift) in zip(ends, self._shifts, strict=True)
        ]

    def shifted(self, recordings: Sequence[Recording]) -> list[Recording]:
        """Each loses the first samples, whose inputs were not recorded."""
        if any(0 in own for own in self.onsets):  # A last input that was not given would act.
            recordings = [
                each if each.has_input is None or each.has_input[-1] else each[:-1] for each in recordings
            ]
        if not (longest := max((shift for _, shift in self._shifts), default=0)):
            return list(recordings)
        (inputs, shifts), moved = np.array(self._shifts).T, []
        for each in (each for each in recordings if len(each) > longest):
            rows = np.arange(longest, len(each))[:, None] - shifts
            has_input = None if each.has_input is None else each.has_input[rows].all(1)
            moved.append(replace(each[longest:], u=each.u[rows, inputs], has_input=has_input))
        return moved

    def delayed(self, lags: Lags) -> Lags:
        """Those of the user's own inputs. The columns keep their order."""
        inputs: list[list[int]] = [[] for _ in self.onsets]
        for (k, shift), own in zip(self._shifts, lags.inputs, strict=True):
            inputs[k] += [lag + shift for lag in own]
        return Lags(lags.outputs, tuple(map(tuple, inputs)))
