"""The system under control: a protocol for hardware, and a simulated stand-in."""

from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import Step, magnitudes
from srjax.control.tracing import traced


@runtime_checkable
class Plant(Protocol):
    """Any object with these two methods. The runners also use three more members, where it has them.

    `stop()` is called however a run ends. `nearest_input(u)` gives the input that the plant can take in place
    of u, which is then the one applied and recorded. A run ends early once `episode_ended` is true.
    """

    def reset(self) -> ArrayLike:
        """Bring the system to its starting state, and return the measured state."""

    def apply(self, u: np.ndarray) -> ArrayLike:
        """Hold input `u`, of shape (inputs,), for one sampling period, and return the measured state."""


class SimulatedPlant:
    """A `Plant` that follows a JAX function `step(x, u)`, and reports imperfect measurements.

    Args:
        step: The true dynamics, computed in float64.
        x0: The state after `reset`.
        noise: The standard deviation of Gaussian sensor noise: one number, or one for each state.
        resolution: Measurements are rounded to multiples of this, as by an encoder. 0 leaves them be.
        seed: Seeds the noise, which goes on from run to run.

    >>> plant = SimulatedPlant(lambda x, u: x + u, [0.0], resolution=0.25)
    >>> plant.reset(), plant.apply(np.array([0.3125])), plant.true_states[-1]
    (array([0.]), array([0.25]), array([0.3125]))
    """

    def __init__(
        self,
        step: Step,
        x0: ArrayLike,
        *,
        noise: ArrayLike = 0.0,
        resolution: ArrayLike = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        self._x0 = np.array(x0, float, ndmin=1)
        if self._x0.ndim != 1 or not np.isfinite(self._x0).all():
            raise ValueError(f"x0 must be one finite state, not {x0!r}")
        self._step, self._compiled = step, dict[int, Any]()  # by the number of inputs
        self._noise = magnitudes("noise", noise, len(self._x0), "state")
        self._resolution = magnitudes("resolution", resolution, len(self._x0), "state")
        self._random = np.random.default_rng(seed)
        self._states = [self._x0]

    @property
    def true_states(self) -> np.ndarray:
        """The states since the last reset, free of noise and rounding."""
        return np.array(self._states)

    def reset(self) -> np.ndarray:
        self._states = [self._x0]
        return self._measure()

    def apply(self, u: np.ndarray) -> np.ndarray:
        held, count = np.array(u, float, ndmin=1), len(self._x0)
        with jax.enable_x64(True):
            if len(held) not in self._compiled:
                self._compiled[len(held)] = jax.jit(
                    traced("step(x, u)", self._step, (count, len(held)), (count,))
                )
            state = np.array(self._compiled[len(held)](self._states[-1], held))
        self._states.append(state)
        return self._measure()

    def _measure(self) -> np.ndarray:
        reading = self._states[-1] + self._noise * self._random.standard_normal(len(self._x0))
        counted = self._resolution > 0
        reading[counted] = np.round(reading[counted] / self._resolution[counted]) * self._resolution[counted]
        return reading
