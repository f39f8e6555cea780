"""The receding-horizon controller."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key
from numpy.typing import ArrayLike

from srjax.control.arguments import Reward, Step, action_table, input_limits, is_x64, nearest_action
from srjax.control.observer import Observer, fitted_models
from srjax.control.predictive.descent import descend
from srjax.control.predictive.plans import Plan, PlanningTask, Rollout
from srjax.control.predictive.sampling import best_variant
from srjax.control.tracing import traced
from srjax.counts import require_count
from srjax.expressions.kernels import compiler_options
from srjax.model.inputs import array_module, is_traced

_FIRST_EFFORT = 8  # times the work of a later call, since the first has no plan to start from
_MOST_GUESSED_STATES = 32
_LONGEST_HORIZON, _LONGEST_TAIL = 10_000, 1_000_000
_MOST_PLANNED = 2_000_000  # steps in a round, of all its samples
_TRIM_OF_RUNS = 0.25  # Among many seeds, a few models blow up beyond their data.


class Memory(NamedTuple):
    """What one call of an `MPC` leaves for the next."""

    plan: Plan
    key: Key[Array, ""]
    is_first: Bool[Array, ""]
    is_feasible: Bool[Array, ""]  # whether the last input was allowed, and led to a finite state


class MPC:
    """Model predictive control: at every call, plan `horizon` steps ahead and return the first input.

    `mpc(x)` takes one state, or a batch of them for loops that run side by side. It starts from the last
    call's plan, until `reset()`. The input is always finite and within the limits.

    Args:
        step: `step(x, u)`, a JAX function from one state and input to the next state, or a fitted model. With
            a list of either, such as a fit's `runs_`, every plan is tried on all of them.
        reward: `reward(x, u, x_next)`, a JAX function that gives one number. `-jnp.inf` forbids a step.
        limits: A (low, high) pair for each input.
        horizon: The steps in a plan.
        seed: Seeds the sampling.
        samples: The plans that a round tries in one batch.
        rounds: The rounds of sampling in a call.
        gradient_steps: The Gauss-Newton steps after them. They are left out if JAX cannot differentiate.
        discount: The weight of each reward, relative to the one before.
        terminal: `terminal(x)`, the reward that is still to come after the last step, as `policy.value` is.
        tail: After the first call, the last reward counts for so many more steps, so that a plan does not
            give up on a distant goal. By default two thirds of the horizon, or none with a `terminal`.
        actions: The only inputs that are allowed, of shape (choices, inputs).
        trim: The share of the models that a plan's mean return leaves out at each end, the best and the
            worst. By default a quarter of fitted models, and none of functions.
        period: The sampling period, for an `ODE`.

    Attributes:
        observer: For fitted models, the `Observer` that gives x from the plant's measurements. Else None.

    >>> mpc = MPC(lambda x, u: x + u, lambda x, u, x_next: -((x_next[0] - 1.5) ** 2), [(-1, 1)], horizon=3)
    >>> mpc([0.0]).round(3), mpc([1.0]).round(3)
    (array([1.]), array([0.5]))
    """

    def __init__(
        self,
        step: Step | Any,
        reward: Reward,
        limits: ArrayLike,
        horizon: int = 30,
        seed: int | None = 0,
        *,
        samples: int = 128,
        rounds: int = 2,
        gradient_steps: int = 2,
        discount: float = 1.0,
        terminal: Callable[[jax.Array], Any] | None = None,
        tail: int | None = None,
        actions: ArrayLike | None = None,
        trim: float | None = None,
        period: float | None = None,
    ) -> None:
        self.limits = input_limits(limits)
        self.horizon = require_count(horizon, "horizon", 1, _LONGEST_HORIZON)
        self.actions = None if actions is None else _allowed(action_table(actions), self.limits)
        if not 0 < discount <= 1:
            raise ValueError(f"discount must be above 0 and at most 1, not {discount!r}")
        models = fitted_models(step)
        self._trim = (_TRIM_OF_RUNS if models else 0.0) if trim is None else trim
        if not 0 <= self._trim < 0.5:
            raise ValueError(f"trim must be at least 0 and below 0.5, not {trim!r}")
        self.observer = Observer(models, period=period) if models else None
        self._steps = list(step) if isinstance(step, Sequence) else [step]
        if not models and not (self._steps and all(map(callable, self._steps)) and period is None):
            raise ValueError(
                "step must be a function step(x, u), a fitted model, or a list of one of these kinds, and "
                "period is only for an ODE"
            )
        if models and len(self.limits) != len(models[0].input_names_):
            raise ValueError(f"limits needs one pair for each of the inputs {list(models[0].input_names_)}")
        self._tail = require_count(
            (0 if terminal else 2 * horizon // 3) if tail is None else tail, "tail", 0, _LONGEST_TAIL
        )
        self._samples = require_count(samples, "samples", 4, _MOST_PLANNED // self.horizon)
        self._rounds = require_count(rounds, "rounds")
        self._gradient_steps = require_count(gradient_steps, "gradient_steps", 0)
        self._reward, self._terminal, self._discount = reward, terminal, float(discount)
        self._key = _key_of(np.random.SeedSequence().generate_state(1)[0] if seed is None else seed)
        self._tasks = dict[tuple[int, bool], PlanningTask]()
        self._compiled = jax.jit(self._act, compiler_options=compiler_options(jax.default_backend()))
        self._nested = jax.jit(self._act)  # Only an outermost program may have compiler options.
        self.reset()

    def __repr__(self) -> str:
        return f"MPC({len(self.limits)} input(s), horizon {self.horizon}, {len(self._steps)} model(s))"

    def reset(self) -> None:
        """Forget the plan, and start the random numbers again."""
        self._memory: Memory | None = None

    def __call__(self, x: ArrayLike) -> Any:
        """The input for state x, of shape (inputs,). It is planned in the precision of x.

        Under `jit` or `vmap` it has no memory: see `act`.
        """
        if is_traced(x, self._key):
            return self.act(x, self.start(x))[0]
        with _precision_of(x):
            states, memory = self._states(x), self._memory
            if not np.isfinite(states).all():
                raise ValueError("the state holds NaN or infinity, or is too large for its precision")
            if memory is None or memory.plan.states.shape[:-2] != states.shape[:-1]:
                memory = self.start(states)
            u, self._memory = self.act(states, memory)
        if not np.asarray(self._memory.is_feasible).all():
            warnings.warn(
                "MPC found no input that the reward allows and for which every model is finite, and gives "
                "the least bad one. Refit with data from this state, or lengthen the horizon.",
                RuntimeWarning,
                stacklevel=2,
            )
        u = np.clip(np.asarray(u, float), *self.limits.T)  # again, since float32 rounds the limits
        return u if self.actions is None else nearest_action(self.actions, u)

    def start(self, x: ArrayLike, seed: Any = None) -> Memory:
        """The memory for the first `act` from state x. The seed may be traced, or a JAX key."""
        states, key = self._states(x), self._key if seed is None else _key_of(seed)
        (*loops, n), m = states.shape, len(self.limits)
        sizes = (m,), (n,), (m, n)
        plan = Plan(*(jnp.zeros((*loops, self.horizon, *size), states.dtype) for size in sizes))
        keys = jax.random.split(key, loops[0]) if loops else key
        return Memory(plan, keys, jnp.ones(loops, bool), jnp.ones(loops, bool))

    def act(self, x: ArrayLike, memory: Memory) -> tuple[jax.Array, Memory]:
        """The input for state x, and the next memory. It is pure JAX, in JAX's current precision."""
        states = self._states(x)
        if states.shape != (expected := memory.plan.states.shape[:-2] + memory.plan.states.shape[-1:]):
            raise ValueError(f"x has shape {states.shape}, but {expected} before: reset, or start again")
        if memory.plan.states.dtype != states.dtype:
            memory = memory._replace(plan=Plan(*(jnp.asarray(each, states.dtype) for each in memory.plan)))
        return (self._nested if is_traced(states, memory) else self._compiled)(states, memory)

    def compile(self, x: ArrayLike | None = None) -> None:
        """Compile now what the first call would, which takes seconds. x is a state like those to come."""
        with _precision_of(x):
            for size in range(1, _MOST_GUESSED_STATES + 1) if x is None and not self._tasks else ():
                with suppress(Exception):  # A plain function does not tell its size.
                    self._task(len(self.observer.state_names) if self.observer else size)
                    break
            for states in [np.zeros(size) for size, _ in list(self._tasks)] if x is None else [x]:
                jax.block_until_ready(self.act(states, self.start(states)))

    def _states(self, x: Any) -> Any:
        with np.errstate(over="ignore"):
            xp: Any = jnp if is_traced(x) else np
            states = xp.atleast_1d(xp.asarray(x, np.float64 if is_x64() else np.float32))
        if states.ndim > 2 or not states.size:
            raise ValueError(f"x must have shape (states,) or (loops, states), not {states.shape}")
        if self.observer and states.shape[-1] != len(self.observer.state_names):
            raise ValueError(
                f"x must hold {list(self.observer.state_names)}, but its shape is {states.shape}. "
                "mpc.observer gives that state from measurements, and run_closed_loop uses it"
            )
        return states

    def _task(self, n: int) -> PlanningTask:
        """For states of this size, which only a call tells."""
        if (key := (n, is_x64())) not in self._tasks:
            self._tasks[key] = self._posed(n)
        return self._tasks[key]

    def _posed(self, n: int) -> PlanningTask:
        """With arrays of its own, since JAX cannot trace one array in both precisions."""
        m, observer = len(self.limits), self.observer
        steps = [each.step for each in observer._members] if observer else self._steps
        shares = observer._shares.copy() if observer else np.full(len(steps), 1 / len(steps))
        reward, terminal = self._reward, self._terminal
        if observer and observer._is_joint:
            steps, reward, terminal = _joint(steps, observer._parts, shares, reward, terminal)
            shares = np.ones(1)
        return PlanningTask(
            tuple(traced("step(x, u)", step, (n, m), (n,)) for step in steps),
            shares,
            traced("reward(x, u, x_next)", reward, (n, m, n), ()),
            terminal and traced("terminal(x)", terminal, (n,), ()),
            self.limits.copy(),
            None if self.actions is None else self.actions.copy(),
            self.horizon,
            self._discount,
            self._trim,
            float((self._discount ** np.arange(1, self._tail + 1)).sum()),
        )

    def _act(self, x: Float[Array, "*loops states"], memory: Memory) -> tuple[Array, Memory]:
        # One count for a whole batch, whose loops would otherwise mask all that they carry.
        effort = jnp.where(memory.is_first.any(), _FIRST_EFFORT, 1)
        return (jax.vmap(self._plan, (0, 0, None)) if x.ndim > 1 else self._plan)(x, memory, effort)

    def _plan(self, x: Float[Array, " states"], memory: Memory, effort: Array) -> tuple[Array, Memory]:
        task, (key, later) = self._task(len(x)), jax.random.split(memory.key)
        # Random plans seldom end well, so a tail would make the first choice among them a matter of luck.
        task = replace(task, tail=jnp.where(memory.is_first, 0, task.tail))

        def sample(count: Array, best: tuple[Plan, Rollout | None]) -> tuple[Plan, Rollout]:
            outcome = best_variant(task, x, best[0], jax.random.fold_in(key, count), self._samples)
            return task.plan_of(outcome, best[0].gains), outcome

        untried = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, effort, (memory.plan, None))[1])
        best = jax.lax.fori_loop(0, effort * self._rounds, sample, (memory.plan, untried))
        if self._gradient_steps and task.is_differentiable(x):
            best = jax.lax.fori_loop(
                0, effort * self._gradient_steps, lambda _, b: descend(task, x, *b), best
            )
        plan, outcome = best
        u = task.admissible(outcome.inputs[0, 0])
        return u, Memory(plan.shifted(), later, jnp.array(False), outcome.begins_well)


def _precision_of(x: Any) -> Any:
    return jax.enable_x64(is_x64() or array_module(x) is np)


def _key_of(seed: Any) -> Array:
    if isinstance(seed, jax.Array):
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
            return seed
        return jax.random.wrap_key_data(seed) if seed.ndim else jax.random.key(seed)
    return jax.random.key(np.uint32(require_count(seed, "seed", 0) % 2**32))


def _allowed(actions: np.ndarray, limits: np.ndarray) -> np.ndarray:
    if actions.shape[1] != len(limits) or (actions != np.clip(actions, *limits.T)).any():
        raise ValueError(f"actions must have {len(limits)} column(s), and lie within the limits")
    return actions


def _joint(
    steps: Sequence[Step], parts: Sequence[slice], shares: np.ndarray, reward: Reward, terminal: Any
) -> tuple[list[Step], Reward, Any]:
    """One model of all, for those whose states cannot be compared. The reward sees each one's own."""

    def step(x: Array, u: Array) -> Array:
        return jnp.concatenate([each(x[own], u) for each, own in zip(steps, parts, strict=True)])

    def mean_reward(x: Array, u: Array, x_next: Array) -> Array:
        return (jnp.hstack([reward(x[own], u, x_next[own]) for own in parts]) * shares).sum()

    return (
        [step],
        mean_reward,
        terminal and (lambda x: (jnp.hstack([terminal(x[own]) for own in parts]) * shares).sum()),
    )
