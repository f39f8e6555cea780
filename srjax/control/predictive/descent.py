"""The local part of planning: a Gauss-Newton step on the whole plan (iterative LQR), within the limits.

Plain gradient steps would crawl: on an unstable plant, the first input counts thousands of times as much as
the last. This step is exact for a linear plant with a quadratic cost. The cost is minus the reward.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srjax.control.predictive.plans import Plan, PlanningTask, Rollout, finite

_LENGTHS = np.r_[0.4 ** np.arange(7), 0]  # of the step, which are tried side by side
_PROBES = 4.0 ** -np.arange(-1, 7)  # distances at which to look for a kink, in units of a value's size
_LONGEST_MOVE = 100.0  # in half ranges of an input, where the cost has no curvature


class _Stage(NamedTuple):
    """The Jacobian of the step, and the cost's gradient and curvature, by z = (x, u)."""

    F: Float[Array, "... states z"]
    g: Float[Array, "... z"]
    H: Float[Array, "... z z"]


def descend(
    task: PlanningTask, x: Float[Array, " states"], plan: Plan, outcome: Rollout
) -> tuple[Plan, Rollout]:
    """A plan that is at least as good."""
    moves, gains = _backward(task, plan, outcome)
    inputs = plan.inputs + _LENGTHS[:, None, None] * moves
    trials = task.follow(x, plan._replace(gains=gains), inputs, jnp.ones(len(inputs), bool))
    best = trials.take(trials.ranking()[0])
    is_worse = outcome.beats(best)
    return jax.tree.map(
        lambda old, new: jnp.where(is_worse, old, new), (plan, outcome), (task.plan_of(best, gains), best)
    )


def _backward(
    task: PlanningTask, plan: Plan, outcome: Rollout
) -> tuple[Float[Array, "horizon inputs"], Float[Array, "horizon inputs states"]]:
    """The Riccati recursion. The models share the moves k and the gains K, and each has its own value V."""
    n = plan.states.shape[-1]
    stages, last = _stages(task, outcome)

    def earlier(value: tuple[Array, Array], now: tuple[_Stage, Plan, Array, Array, Array]) -> tuple:
        (V_x, V_xx), ((F, g, H), nominal, x, u, weights) = value, now
        Q_z = g + task.discount * _times(F.mT, V_x)
        Q_zz = H + task.discount * _product(F.mT, _product(V_xx, F))

        def mean(each: Array) -> Array:
            return (finite(each).T * weights).T.sum(0)

        Q_u, Q_uu, Q_ux = mean(Q_z[:, n:]), mean(Q_zz[:, n:, n:]), mean(Q_zz[:, n:, :n])
        k, K = _within_limits(task, Q_u, Q_uu, Q_ux, nominal.inputs)
        move = nominal.inputs + k + _times(K, x - nominal.states) - u
        closed = jnp.concatenate([jnp.eye(n, dtype=K.dtype), K])
        V_x = _times(closed.T, Q_z + _times(Q_zz[..., n:], move))
        V_xx = _product(closed.T, _product(Q_zz, closed))
        return (finite(V_x), finite((V_xx + V_xx.mT) / 2)), (k, K)

    steps = stages, plan, outcome.states, outcome.inputs, task.weights(outcome)
    return jax.lax.scan(earlier, last, steps, reverse=True)[1]


def _within_limits(
    task: PlanningTask,
    Q_u: Float[Array, " inputs"],
    Q_uu: Float[Array, "inputs inputs"],
    Q_ux: Float[Array, "inputs states"],
    u: Float[Array, " inputs"],
) -> tuple[Float[Array, " inputs"], Float[Array, "inputs states"]]:
    """Inputs that press against a limit stay there, with no feedback, and the rest make up for them."""
    low, high = task.limits[:, 0] - u, task.limits[:, 1] - u
    tiny = jnp.finfo(u.dtype).eps
    damping = jnp.abs(Q_u) / (_LONGEST_MOVE * task.reach + tiny) + 10 * tiny * jnp.diagonal(Q_uu)
    Q_uu = Q_uu + jnp.diag(damping + tiny**3)
    k = jnp.zeros_like(u)
    for _ in range(2):
        slope = Q_u + _times(Q_uu, k)
        free = ~(((k <= low) & (slope > 0)) | ((k >= high) & (slope < 0)))
        change = -finite(_solve(Q_uu, jnp.column_stack([slope, Q_ux]), free))
        k, K = jnp.clip(k + change[:, 0], low, high), change[:, 1:]
    return k, K


def _solve(
    matrix: Float[Array, "n n"], right: Float[Array, "n columns"], free: Bool[Array, " n"]
) -> Float[Array, "n columns"]:
    """For the free rows, and zero in the others. By elimination: a call of LAPACK would cost more."""
    n = len(matrix)
    rows = jnp.hstack(
        [jnp.where(free & free[:, None], matrix, np.eye(n)), jnp.where(free[:, None], right, 0)]
    )
    for k in range(n):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where((np.arange(n) == k)[:, None], pivot, rows - rows[:, k, None] * pivot)
    return rows[:, n:]


def _stages(task: PlanningTask, outcome: Rollout) -> tuple[_Stage, tuple[Array, Array]]:
    """For each step and model, and the gradient and curvature of the cost after the last step."""
    n, z = outcome.states.shape[-1], jnp.concatenate([outcome.states, outcome.inputs], -1)
    size = z.shape[-1]

    def linearised(step: Callable[..., Array], z: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda z: (step(z[:n], z[n:]),) * 2, has_aux=True)(z)

    pairs = [jax.vmap(linearised, (None, 0))(step, z[:, k]) for k, step in enumerate(task.steps)]
    F, x_next = (finite(jnp.stack(each, 1)) for each in zip(*pairs, strict=True))
    points = jnp.concatenate([finite(z), x_next], -1)
    sizes = jnp.abs(points).max(0).at[:, n:size].max(task.reach)
    g, H = _quadratic(lambda p: -task.reward(p[:n], p[n:size], p[size:]), points, sizes)
    g, H = g * task.step_weights[:, None, None], H * task.step_weights[:, None, None, None]
    J = jnp.concatenate([jnp.broadcast_to(np.eye(size), (*F.shape[:2], size, size)), F], -2)
    stages = _Stage(F, _times(J.mT, g), _convex(_product(J.mT, _product(H, J))))
    if (terminal := task.terminal) is None:
        return stages, (jnp.zeros_like(x_next[-1]), jnp.zeros_like(F[-1, ..., :n]))
    g, H = _quadratic(lambda x: -terminal(x), x_next[-1:], sizes[:, size:])
    return stages, (g[0], _convex(H[0]))


def _quadratic(
    cost: Callable[[Array], Array], points: Float[Array, "steps models p"], sizes: Float[Array, "models p"]
) -> tuple[Float[Array, "steps models p"], Float[Array, "steps models p p"]]:
    """The gradient, and a curvature that also stops a step at a kink.

    A cost such as |x| has no curvature to say where its minimum is. So look downhill along each axis for how
    fast the slope changes, which gives about 1/|x|, as in iteratively reweighted least squares.
    """

    def at(point: Array, size: Array) -> tuple[Array, Array]:
        H, g = jax.jacfwd(lambda p: (jax.grad(cost)(p),) * 2, has_aux=True)(point)
        H, g = finite(H), finite(g)
        distances = jnp.where(g > 0, -1, 1) * size * _PROBES[:, None]

        def slope_along(axis: Array, distance: Array) -> Array:
            return jax.jvp(cost, (point + axis * distance,), (axis,))[1]

        axes = jnp.eye(len(point), dtype=point.dtype)
        slopes = jax.vmap(jax.vmap(slope_along), (None, 0))(axes, distances)
        secant = finite((slopes - g) / distances).max(0) / 2
        return g, H + jnp.diag(jnp.where(secant > 0, jnp.maximum(secant - jnp.abs(jnp.diagonal(H)), 0), 0))

    return jax.vmap(jax.vmap(at), (0, None))(points, sizes)


def _convex(H: Float[Array, "... z z"]) -> Float[Array, "... z z"]:
    """With the size of each eigenvalue, so that a step goes downhill, also from a hilltop."""
    H = finite(H)
    scale = jnp.sqrt(jnp.abs(H).max(-1))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(H / scale[..., None] / scale[..., None, :])
    vectors = vectors * scale[..., None]
    return _product(vectors * jnp.abs(values)[..., None, :], vectors.mT)


# As sums, which fuse with their neighbours. For matrices this small, a call of BLAS costs more than the work.
def _times(A: Array, x: Array) -> Array:
    return (A * x[..., None, :]).sum(-1)


def _product(A: Array, B: Array) -> Array:
    return (A[..., None] * B[..., None, :, :]).sum(-2)
