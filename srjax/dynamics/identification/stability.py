"""Whether a model stays bounded: on its own data, and under inputs that are harder than those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from srjax.dynamics.identification.simulator import Simulator
from srjax.dynamics.identification.system import Equations, System
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.steps import Steps, once, together
from srjax.fitting.trajectory.data import Trajectory

_BOUNDED, _FAR_OFF = 1e3, 10.0  # relative errors: of a run that has not diverged, and of a useless one
# Many lags of a smooth input can take huge weights that cancel, but only at the frequencies in the data. A
# ripple of this share of each input's spread shows that: it moves the output by more than its whole spread.
_RIPPLE = 0.01


class Stability(IntEnum):
    DIVERGES = 0
    FRAGILE = 1  # under stress
    STABLE = 2


@dataclass(frozen=True, eq=False)
class StressTest:
    system: System
    simulator: Simulator
    recordings: list[Recording]
    trajectory: Callable[[Sequence[Recording]], Trajectory]

    def of(self, equations: Equations) -> Steps[Stability]:
        """Lags and hidden states are only there to simulate, so with them a run that is far off diverges.

        So does a hidden state that nothing drives: a clock, which fits the drift of one day.
        """
        return once((self, equations), self._stability(equations))

    def _stability(self, equations: Equations) -> Steps[Stability]:
        if self.system.has_a_clock(equations):
            return Stability.DIVERGES
        runs = yield from together(self.simulator.errors([equations], each, 0) for each in self._tests)
        own, *stressed = (each[0, 0] for each in runs)
        is_inferred = self.system.flow.depth > 1 or self.system.hidden
        if own.max() >= (_FAR_OFF if is_inferred else _BOUNDED) ** 2:
            return Stability.DIVERGES
        is_shaken = self._has_long_inputs and (stressed.pop() > 2 * own + 1).any()
        return Stability.FRAGILE if is_shaken or np.max([own, *stressed]) >= _BOUNDED**2 else Stability.STABLE

    @property
    def _has_long_inputs(self) -> bool:
        return max(map(len, self.system.lags.inputs), default=0) > 1

    @cached_property
    def _tests(self) -> list[Trajectory]:
        inputs = [[each.u for each in self.recordings], *self._harder_inputs()]
        inputs += [self._rippled_inputs()] if self._has_long_inputs else []
        return [
            self.trajectory([replace(each, u=u) for each, u in zip(self.recordings, own, strict=True)])
            for own in inputs
        ]

    def _harder_inputs(self) -> list[list[np.ndarray]]:
        """Larger and reversed, also four times as slow.

        Hidden states may be slow, and so must also bear each extreme for half a recording.
        """
        if not (u := np.vstack([each.u for each in self.recordings])).size:
            return []
        centre, floor = u.mean(axis=0), np.where(u.min(axis=0) >= 0, u.min(axis=0) / 2, -np.inf)
        harder = [np.maximum(centre + 1.2 * (each.u[::-1] - centre), floor) for each in self.recordings]
        inputs = [[each[np.arange(len(each)) // slowness] for each in harder] for slowness in (1, 4)]
        if self.system.hidden:
            extremes = np.array([u.max(axis=0), u.min(axis=0)])
            inputs.append([extremes[2 * np.arange(len(each)) // len(each)] for each in harder])
        return inputs

    def _rippled_inputs(self) -> list[np.ndarray]:
        random, spread = np.random.default_rng(0), np.vstack([each.u for each in self.recordings]).std(0)
        return [each.u + _RIPPLE * spread * random.normal(size=each.u.shape) for each in self.recordings]
