"""What makes one model better than another: ``loss + cost``, in units of -2 log likelihood.

The loss is ``rows * log(leave-one-out error)``, plus the uncertainty of the model's predictions at the probes,
which exposes features that explode just outside the data. The cost is a description length.
"""

import jax
import jax.numpy as jnp

from srjax.expressions.prefix import PADDING, Prefix, Shape, leaf_code
from srjax.fitting.problem import Problem
from srjax.knobs import K


def exact_error(dtype: jnp.dtype) -> float:
    """The share of the target's variance below which a fit counts as exact."""
    return 1e-15 if dtype == jnp.float64 else 1e-10


def log_error(squared_error: jax.Array, problem: Problem) -> jax.Array:
    floor = exact_error(squared_error.dtype)
    return jnp.minimum(problem.row_count, K.neff) * jnp.log(
        jnp.maximum(squared_error, 0) / problem.row_count + floor
    )


def error_at(log: jax.Array, problem: Problem) -> jax.Array:
    """The inverse of `log_error`."""
    return (
        jnp.exp(log / jnp.minimum(problem.row_count, K.neff)) - exact_error(log.dtype)
    ) * problem.row_count


def loss(residual: jax.Array, variance: jax.Array, problem: Problem) -> jax.Array:
    """`variance` is that of the prediction at each row and probe, for unit noise."""
    rows = len(residual)
    left_out = residual / jnp.maximum(1 - variance[:rows] * problem.root_weights**2, 1e-4)
    # A probe outside an operator's domain counts against a model, but cannot veto a true law.
    doubt = jnp.where(jnp.isfinite(variance[rows:]), jnp.minimum(variance[rows:], 1e4), 1)
    return log_error(jnp.sum(left_out**2), problem) + K.probe * jnp.minimum(
        problem.row_count, K.neff
    ) * jnp.log1p(doubt.mean())


def parameter_loss(parameter_count: jax.Array, problem: Problem) -> jax.Array:
    """What one more parameter is expected to add to the loss, beyond its effect on the training error."""
    return (
        (2 + K.probe)
        * jnp.minimum(problem.row_count, K.neff)
        / jnp.maximum(problem.row_count - parameter_count, 1)
    )


def is_linear_term(code: jax.Array, shape: Shape, problem: Problem) -> jax.Array:
    return (shape.level == 0) & (code < 0) & problem.plain[jnp.maximum(leaf_code(code), 0)]


def inner_constants(prefix: Prefix, shape: Shape) -> jax.Array:
    """How many tuned constants each node holds, not counting coefficients."""
    return jnp.where(shape.level > 0, prefix.has_scale.astype(jnp.int32) + prefix.has_shift, 0)


def node_costs(prefix: Prefix, shape: Shape, problem: Problem) -> jax.Array:
    cost = K.pn + K.pc * inner_constants(prefix, shape) + K.pt * (shape.level == 0)
    cost = jnp.where(is_linear_term(prefix.code, shape, problem), K.pl, cost)
    return jnp.where(prefix.code == PADDING, 0, cost).astype(prefix.scale.dtype)
