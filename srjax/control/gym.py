"""Gymnasium both ways: its environments as plants, and models as its environments. It is an extra."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import Reward, Step, input_limits, is_x64, nearest_action
from srjax.control.observer import Observer, fitted_models
from srjax.control.tracing import traced
from srjax.counts import require_count

try:
    import gymnasium
except ImportError:
    gymnasium = None  # type: ignore[assignment]

if TYPE_CHECKING:
    from gymnasium import Env
else:
    Env = gymnasium.Env if gymnasium else object

_LARGEST = float(np.finfo(np.float32).max)  # as an observation's bound, since the checker warns of infinity


class GymPlant:
    """A Gymnasium environment as a `Plant`. A run ends where the episode does.

    Args:
        env: The environment, or its name. It must observe a `Box`, and act in a `Box` or a `Discrete`.
        seed: Seeds the first `reset`. Later ones go on from there, to other starts.
        state: `state(observation)` gives the measurement, such as an angle from its sine and cosine.

    Attributes:
        limits: A (low, high) pair for each input.
        actions: For discrete actions, their numbers, of shape (choices, 1). Otherwise None.
        rewards: The environment's own rewards since the last reset.
        terminated, truncated: How the episode ended, if it has.
    """

    def __init__(
        self, env: Any, *, seed: int | None = None, state: Callable[[np.ndarray], ArrayLike] | None = None
    ) -> None:
        _require_gymnasium()
        self.env = gymnasium.make(env) if isinstance(env, str) else env
        if not isinstance(self.env, gymnasium.Env):
            raise ValueError(f"env must be one Gymnasium environment or its name, not {type(env).__name__}")
        space, box = self.env.action_space, gymnasium.spaces.Box
        self.actions: np.ndarray | None = None
        if isinstance(space, gymnasium.spaces.Discrete):
            self.actions = np.arange(space.start, space.start + space.n, dtype=float)[:, None]
            self.limits = self.actions[[0, -1]].T
        elif isinstance(space, box) and space.dtype.kind == "f":  # type: ignore[union-attr]
            self.limits = np.column_stack([space.low.ravel(), space.high.ravel()]).astype(float)
        else:
            raise ValueError(
                f"The actions {space} are neither a Box of real numbers nor a Discrete: convert them with a "
                "gymnasium.ActionWrapper"
            )
        if state is None and not isinstance(self.env.observation_space, box):
            raise ValueError(
                f"The observations {self.env.observation_space} are no Box: pass state=, a function from an "
                "observation to a vector of numbers"
            )
        self._state, self._seed, self._has_begun = state, seed, False
        self.rewards: list[float] = []
        self.terminated = self.truncated = False

    @property
    def episode_ended(self) -> bool:
        return self.terminated or self.truncated

    def reset(self) -> np.ndarray:
        observation, _ = self.env.reset(
            seed=None if self._has_begun or self._seed is None else int(self._seed)
        )
        self._has_begun, self.rewards, self.terminated, self.truncated = True, [], False, False
        return self._measured(observation)

    def nearest_input(self, u: ArrayLike) -> np.ndarray:
        """The input that `apply` takes in place of u."""
        wanted = np.array(u, float, ndmin=1)
        if wanted.shape != (len(self.limits),) or not np.isfinite(wanted).all():
            raise ValueError(f"The environment takes {len(self.limits)} finite input(s), not {u!r}")
        if self.actions is not None:
            return nearest_action(self.actions, wanted)
        return np.clip(wanted, *self.limits.T).astype(self.env.action_space.dtype).astype(float)

    def apply(self, u: ArrayLike) -> np.ndarray:
        if self.episode_ended or not self._has_begun:
            raise ValueError(
                f"The episode has {'ended' if self._has_begun else 'not begun'}: call reset() first"
            )
        space, taken = self.env.action_space, self.nearest_input(u)
        action = taken.astype(space.dtype).reshape(space.shape) if self.actions is None else int(taken[0])
        observation, reward, terminated, truncated, _ = self.env.step(action)
        self.rewards.append(float(reward))
        self.terminated, self.truncated = bool(terminated), bool(truncated)
        return self._measured(observation)

    def _measured(self, observation: Any) -> np.ndarray:
        return np.array(self._state(observation) if self._state else observation, float).ravel()


class ModelEnv(Env):
    """A model as a Gymnasium environment, which observes the whole state.

    A step that is forbidden, or whose state or reward is not finite, terminates the episode in the state
    before it, with `info["failed"]` set. Nothing that it returns is NaN.

    Args:
        step: `step(x, u)`, a JAX function, or a fitted model. It is kept as it is now.
        reward: `reward(x, u, x_next)`, a JAX function that gives one number. `-jnp.inf` forbids a step.
        start: The first state, rows to draw it from, or a function of a NumPy `Generator` that gives it.
        limits: A (low, high) pair for each input. Actions are clipped to them.
        steps: The episode is truncated after so many.
        failure_reward: Of a step that fails. By default it is the episode's worst reward, if negative, for
            each step that was left, so that an agent gains nothing by ending a costly episode.
        period: The sampling period, for an `ODE`.
    """

    metadata: dict[str, Any] = {"render_modes": []}

    def __init__(
        self,
        step: Step | Any,
        reward: Reward,
        start: ArrayLike | Callable[[np.random.Generator], ArrayLike],
        limits: ArrayLike,
        steps: int = 200,
        *,
        failure_reward: float | None = None,
        period: float | None = None,
    ) -> None:
        _require_gymnasium()
        if failure_reward is not None and not np.isfinite(failure_reward):
            raise ValueError(f"failure_reward must be a finite number, not {failure_reward!r}")
        self._limits, self._steps = input_limits(limits), require_count(steps, "steps")
        self._start, self._failure_reward, self._x64 = start, failure_reward, is_x64()
        self._dtype = np.float64 if self._x64 else np.float32
        n, m = len(self._drawn(np.random.default_rng(0))), len(self._limits)
        if models := fitted_models([step]):
            step = Observer(models, period=period)._members[0].step
        advance, score = (
            traced("step(x, u)", step, (n, m), (n,)),
            traced("reward(x, u, x_next)", reward, (n, m, n), ()),
        )
        self._transition = jax.jit(lambda x, u: (x_next := advance(x, u), score(x, u, x_next)))
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (n,), self._dtype)
        self.action_space = gymnasium.spaces.Box(*self._limits.T.astype(self._dtype), dtype=self._dtype)
        self._x: np.ndarray | None = None
        self._count, self._worst = 0, 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._x, self._count, self._worst = self._drawn(self.np_random), 0, 0.0
        return self._x.copy(), {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._x is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step()")
        u = np.array(action, float).ravel()
        if len(u) != len(self._limits) or not np.isfinite(u).all():
            raise ValueError(f"An action is {len(self._limits)} finite number(s), not {action!r}")
        with jax.enable_x64(self._x64):
            x_next, reward = map(
                np.array, self._transition(self._x, np.clip(u, *self._limits.T).astype(self._dtype))
            )
        left, self._count = max(self._steps - self._count, 1), self._count + 1
        if not (np.isfinite(reward) and (np.abs(x_next) <= _LARGEST).all()):
            penalty = self._worst * left if self._failure_reward is None else self._failure_reward
            return self._x.copy(), float(penalty), True, False, {"failed": True}
        self._x, self._worst = x_next, min(self._worst, float(reward))
        return x_next.copy(), float(reward), False, self._count >= self._steps, {}

    def _drawn(self, random: np.random.Generator) -> np.ndarray:
        rows = np.array(self._start(random) if callable(self._start) else self._start, self._dtype, ndmin=2)
        if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
            raise ValueError(f"start must be or give one finite state, or rows of them, not {rows!r}")
        return rows[random.integers(len(rows))]


def _require_gymnasium() -> None:
    if gymnasium is None:
        raise ImportError(
            "GymPlant and ModelEnv need Gymnasium: run pip install gymnasium, or install srjax[gym]"
        )
