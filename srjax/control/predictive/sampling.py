"""The global part of planning: try many random variants of a plan at once, and keep the best."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srjax.control.predictive.plans import Plan, PlanningTask, Rollout

_SPREADS = 0.05, 2.0  # of the variants, in half ranges of the inputs. Wide ones end up at the limits.
_KNOTS = 2, 4, 8, 16  # of the noise over the horizon, since white noise would average itself out


def best_variant(
    task: PlanningTask, x: Float[Array, " states"], plan: Plan, key: Array, samples: int
) -> Rollout:
    """The plan itself is among them, both with its gains and, in case x has jumped, without."""
    index = np.arange(samples)
    spread = np.r_[0, 0, 0, np.geomspace(*_SPREADS, samples - 3)]
    keeps_gains, is_new = index % 3 == 0, index % 3 == 2
    spread = np.where(is_new, np.sqrt(spread * _SPREADS[1]), spread)
    # The same in either precision.
    draws = jax.random.uniform(key, (samples, 1, max(_KNOTS), len(task.limits)), jnp.float32, -1, 1)
    shapes = _interpolators(task.horizon)[index % len(_KNOTS)]
    noise = (shapes[..., None] * draws).sum(2) * (np.sqrt(3) * spread[:, None, None] * task.reach)
    centre = jnp.where(is_new[:, None, None], task.limits.mean(1), plan.inputs)
    outcomes = task.follow(x, plan, centre + noise, jnp.asarray(keeps_gains))
    return outcomes.take(outcomes.ranking()[0])


def _interpolators(horizon: int) -> Float[np.ndarray, "kinds horizon knots"]:
    """For each count of knots, the matrix that joins their values with straight lines."""
    places = np.linspace(0, 1, horizon)[:, None] * (np.array(_KNOTS)[:, None, None] - 1)
    return np.maximum(1 - np.abs(places - np.arange(max(_KNOTS))), 0)
