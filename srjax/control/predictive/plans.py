"""A plan with its feedback, and what it earns on every model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srjax.control.arguments import nearest_action

# A forbidden step weighs half as much as the one before, unless that would underflow within the horizon.
_MOST_HALVINGS = 100
_ROUNDING = 1e-5  # of a share


class Plan(NamedTuple):
    """``u[k] = inputs[k] + gains[k] @ (x[k] - states[k])``.

    Without the gains, a plan for an unstable plant would fit only the state and the model it was made for.
    """

    inputs: Float[Array, "horizon inputs"]
    states: Float[Array, "horizon states"]
    gains: Float[Array, "horizon inputs states"]

    def shifted(self) -> "Plan":
        """For the next period, with the last step held."""
        return Plan(*(jnp.concatenate([each[1:], each[-1:]]) for each in self))


class Rollout(NamedTuple):
    """A plan, followed on every model. It may have a leading axis of plans."""

    states: Float[Array, "*plans horizon models states"]  # before each step
    inputs: Float[Array, "*plans horizon models inputs"]
    shares: Float[Array, "*plans models"]  # with which they count
    violation: Float[Array, "*plans"]  # forbidden steps, of which earlier ones weigh more
    total: Float[Array, "*plans"]  # of the other steps' rewards
    begins_well: Bool[Array, "*plans"]  # whether the first step is allowed

    def ranking(self) -> Int[Array, " plans"]:
        """The best first. Equal plans keep their order."""
        return jnp.lexsort((-self.total, self.violation))

    def take(self, index: Int[Array, ""] | int) -> "Rollout":
        return Rollout(*(each[index] for each in self))

    def beats(self, other: "Rollout") -> Bool[Array, ""]:
        is_level = self.violation == other.violation
        return (self.violation < other.violation) | (is_level & (self.total > other.total))


@dataclass(frozen=True, eq=False)
class PlanningTask:
    """The models, which share one state, and the reward. Every function takes single vectors."""

    steps: tuple[Callable[..., Array], ...]
    shares: Float[np.ndarray, " models"]
    reward: Callable[..., Array]
    terminal: Callable[..., Array] | None
    limits: Float[np.ndarray, "inputs 2"]
    actions: Float[np.ndarray, "choices inputs"] | None
    horizon: int
    discount: float
    trim: float
    tail: float | Float[Array, ""]  # how many more times the last reward counts

    @property
    def reach(self) -> Float[np.ndarray, " inputs"]:
        """Half of each input's range."""
        return (self.limits[:, 1] - self.limits[:, 0]) / 2

    @property
    def step_weights(self) -> Float[Array, " horizon"]:
        """How often each step's reward counts."""
        return jnp.ones(self.horizon).at[-1].add(self.tail)

    def is_differentiable(self, x: Float[Array, " states"]) -> bool:
        """Not if a function calls back into Python, as a model of another library does."""
        u = jnp.zeros(len(self.limits), x.dtype)
        try:
            jax.eval_shape(
                jax.jacfwd(lambda x, u: [self.reward(x, u, f(x, u)) for f in self.steps], (0, 1)), x, u
            )
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def admissible(self, u: Float[Array, "... inputs"]) -> Float[Array, "... inputs"]:
        """The nearest input that is allowed. For NaN, that is the one nearest to zero."""
        u = jnp.clip(jnp.where(jnp.isnan(u), 0, u), *self.limits.T)
        return u if self.actions is None else nearest_action(jnp.asarray(self.actions), u)

    def follow(
        self,
        x: Float[Array, " states"],
        plan: Plan,
        inputs: Float[Array, "plans horizon inputs"],
        feedback: Bool[Array, " plans"],
    ) -> Rollout:
        """Variants of a plan, in one batch: each with inputs of its own, and with the gains or without."""

        def advance(x: Array, now: Plan) -> tuple[Array, list[Array]]:
            correction = (now.gains * (x - now.states)[..., None, :]).sum(-1)
            u = self.admissible(now.inputs[:, None] + jnp.where(feedback[:, None, None], correction, 0))
            x_next = jnp.stack([jax.vmap(step)(x[:, k], u[:, k]) for k, step in enumerate(self.steps)], 1)
            reward = jax.vmap(jax.vmap(self.reward))(x, u, x_next)
            return x_next, [x, u, jnp.where(jnp.isfinite(x_next).all(-1), reward, jnp.nan)]

        start = jnp.broadcast_to(x, (len(inputs), len(self.steps), len(x)))
        last, path = jax.lax.scan(advance, start, plan._replace(inputs=inputs.swapaxes(0, 1)))
        states, applied, rewards = path
        rewards *= self.step_weights[:, None, None]
        if self.terminal is not None:
            rewards = jnp.concatenate([rewards, jax.vmap(jax.vmap(self.terminal))(last)[None]])
        times, allowed = np.arange(len(rewards))[:, None, None], jnp.isfinite(rewards)
        urgency = 0.5 ** (times * min(1, _MOST_HALVINGS / self.horizon))
        violations = jnp.where(allowed, 0, urgency).sum(0)
        totals = (jnp.where(allowed, rewards, 0) * self.discount**times).sum(0)
        shares = self._trimmed(violations, totals)
        # Every model may veto the step that is about to be taken.
        violation = (violations * shares + ~allowed[0] * self.shares).sum(1)
        total = jnp.where(shares > 0, totals * shares, 0).sum(1)
        return Rollout(
            states.swapaxes(0, 1), applied.swapaxes(0, 1), shares, violation, total, allowed[0].all(-1)
        )

    def _trimmed(
        self, violations: Float[Array, "plans models"], totals: Float[Array, "plans models"]
    ) -> Float[Array, "plans models"]:
        """The shares without the best and the worst, since one seed that runs away would decide alone."""
        if not self.trim or len(self.steps) == 1:
            return jnp.broadcast_to(self.shares, totals.shape)
        is_worse = jnp.tri(len(self.steps), k=-1, dtype=bool)
        for key in (totals, -violations):
            is_worse = jnp.where(key[:, None] == key[..., None], is_worse, key[:, None] < key[..., None])
        below = (is_worse * self.shares).sum(-1)
        kept = jnp.minimum(below + self.shares, 1 - self.trim) - jnp.maximum(below, self.trim)
        return jnp.where(kept > _ROUNDING, kept, 0) / (1 - 2 * self.trim)

    def weights(self, outcome: Rollout) -> Float[Array, "horizon models"]:
        """The models' shares at each step, without those that have blown up."""
        shares = jnp.isfinite(outcome.states).all(-1) * outcome.shares
        return shares / jnp.maximum(shares.sum(-1, keepdims=True), _ROUNDING)

    def plan_of(self, outcome: Rollout, gains: Float[Array, "horizon inputs states"]) -> Plan:
        """The plan through the mean of the models' runs."""
        weights = self.weights(outcome)[..., None]
        inputs, states = ((weights * finite(each)).sum(1) for each in (outcome.inputs, outcome.states))
        return Plan(inputs, states, gains)


def finite(values: Array) -> Array:
    """With zero for NaN and infinity."""
    return jnp.where(jnp.isfinite(values), values, 0)
