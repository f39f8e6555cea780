"""Whether a model stays bounded: on its own data, and under inputs that are harder than those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.simulator import Simulator
from srjax.dynamics.identification.system import Equations, System
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.steps import Steps, once, together
from srjax.fitting.trajectory.data import Trajectory

_BOUNDED, _FAR_OFF = 1e3, 10.0  # relative errors: of a run that has not diverged, and of a useless one
_AROUND = 32  # samples on each side of an extreme
_RIPPLE = 1e-3  # of each input's spread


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
        unseen = yield from together(self.simulator.errors([equations], each, 0) for each in self._unseen)
        is_inferred = self.system.flow.depth > 1 or self.system.hidden
        if own.max() >= (_FAR_OFF if is_inferred else _BOUNDED) ** 2 or not np.isfinite(unseen).all():
            return Stability.DIVERGES
        return Stability.FRAGILE if np.max([own, *stressed]) >= _BOUNDED**2 else Stability.STABLE

    def ripple_gains(self, equations: Equations) -> Steps[Float[np.ndarray, " outputs"]]:
        """The response to a fast ripple on the inputs over that ripple, each as a share of its spread.

        Many lags of a smooth input can take huge weights that cancel, but only at the data's frequencies.
        """
        system, data = self.system, self._tests[0]
        if max(map(len, system.lags.inputs), default=0) < 2:
            return np.zeros(system.measured)
        calm, shaken = yield from together(
            self.simulator.simulated(equations, each, 0) for each in (data, self._rippled)
        )
        with np.errstate(all="ignore"):
            response = (shaken.path - calm.path)[np.asarray(data.live)].std(0) / data.spread
        return np.asarray(np.nan_to_num(response[: system.measured] / _RIPPLE, posinf=0))

    @cached_property
    def _tests(self) -> list[Trajectory]:
        return list(map(self._with, [[each.u for each in self.recordings], *self._harder_inputs()]))

    @cached_property
    def _unseen(self) -> list[Trajectory]:
        return list(map(self._with, self._around_extremes([each.u for each in self.recordings])))

    @cached_property
    def _rippled(self) -> Trajectory:
        """By differences of noise, which an integrator does not gather."""
        random, spread = np.random.default_rng(0), np.vstack([each.u for each in self.recordings]).std(0)
        noises = (random.normal(size=(len(each) + 1, len(spread))) for each in self.recordings)
        ripples = (_RIPPLE * spread * np.diff(each, axis=0) / 2**0.5 for each in noises)
        return self._with([each.u + ripple for each, ripple in zip(self.recordings, ripples, strict=True)])

    def _with(self, inputs: Sequence[np.ndarray]) -> Trajectory:
        return self.trajectory([replace(each, u=u) for each, u in zip(self.recordings, inputs, strict=True)])

    def _harder_inputs(self) -> list[list[np.ndarray]]:
        """Larger and reversed, also four times as slow.

        Hidden states may be slow, and so must also bear each extreme for half a recording.
        """
        if not (u := np.vstack([each.u for each in self.recordings])).size:
            return []
        centre, floor = u.mean(axis=0), np.where(u.min(axis=0) >= 0, u.min(axis=0) / 2, -np.inf)
        harder = [np.maximum(centre + 1.2 * (each.u[::-1] - centre), floor) for each in self.recordings]
        inputs = [[each[np.arange(len(each)) // slowness] for each in harder] for slowness in (1, 4)]
        inputs += self._around_extremes(harder)
        if self.system.hidden:
            extremes = np.array([u.max(axis=0), u.min(axis=0)])
            inputs.append([extremes[2 * np.arange(len(each)) // len(each)] for each in harder])
        return inputs

    def _around_extremes(self, inputs: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Those stretches over and over, if the recordings are so long that excerpts may miss them."""
        whole, places = np.vstack(inputs), np.arange(-_AROUND, _AROUND)
        if not whole.size or self.trajectory(self.recordings).live.sum() >= len(whole) / 2:
            return []
        around = whole.take(np.r_[whole.argmin(0), whole.argmax(0)][:, None] + places, 0, mode="clip")
        return [[np.resize(around, each.shape) for each in inputs]]
