"""What makes one model better than another: ``loss + cost``, in units of -2 log likelihood.

The loss is ``rows * log(leave-one-out error)``, plus the uncertainty of the model's predictions at the
probes, which exposes features that explode just outside the data. The cost is a description length. A plain
linear term has none: it takes no search to find, so leave-one-out alone judges it fairly.
"""

from typing import Any

import jax
import jax.numpy as jnp

from srjax.expressions.prefix import Prefix, Shape, leaf_code, pick
from srjax.fitting.problem import Problem

NODE_COST, CONSTANT_COST, TERM_COST = 2.2, 2.0, 3.0
_PROBE_WEIGHT = 0.6


def exact_error(dtype: Any) -> float:
    """The share of the target's variance below which a fit counts as exact."""
    return 1e-15 if dtype == jnp.float64 else 1e-10


def log_error(squared_error: jax.Array, problem: Problem) -> jax.Array:
    share = jnp.maximum(squared_error, 0) / problem.row_count
    return problem.row_count * jnp.log(share + exact_error(squared_error.dtype))


def error_to_beat(squared_error: jax.Array, handicap: jax.Array, problem: Problem) -> jax.Array:
    """The error below which a rival makes up for `handicap`. An exact fit always may."""
    exact = exact_error(squared_error.dtype) * problem.row_count
    return jnp.maximum((squared_error + exact) * jnp.exp(-handicap / problem.row_count) - exact, exact)


def loss(residual: jax.Array, variance: jax.Array, problem: Problem) -> jax.Array:
    """`variance` is that of the prediction at each row and probe, for unit noise."""
    rows = len(residual)
    left_out = residual / jnp.maximum(1 - variance[:rows] * problem.root_weights**2, 1e-4)
    # A probe outside an operator's domain counts against a model, but cannot veto a true law.
    doubt = jnp.where(jnp.isfinite(variance[rows:]), jnp.minimum(variance[rows:], 1e4), 1)
    return log_error(jnp.sum(left_out**2), problem) + _PROBE_WEIGHT * problem.row_count * jnp.log1p(
        doubt.mean()
    )


def parameter_loss(parameter_count: jax.Array, problem: Problem) -> jax.Array:
    """What one more parameter is expected to add to the loss, beyond its effect on the training error."""
    return (2 + _PROBE_WEIGHT) * problem.row_count / jnp.maximum(problem.row_count - parameter_count, 1)


def is_column_term(code: jax.Array, level: jax.Array, columns: jax.Array) -> jax.Array:
    """Whether each node is a whole term, and just one of the columns that the mask marks."""
    return (level == 0) & (code < 0) & pick(columns, jnp.maximum(leaf_code(code), 0))


def feature_count(linear_terms: jax.Array, other_terms: jax.Array) -> jax.Array:
    """The linear terms together are one feature, like a transformed variable in the paper."""
    return other_terms + (linear_terms > 0)


def inner_constants(prefix: Prefix, shape: Shape) -> jax.Array:
    """How many tuned constants each node holds, not counting coefficients."""
    return jnp.where(shape.level > 0, prefix.has_scale.astype(jnp.int32) + prefix.has_shift, 0)


def cost(prefix: Prefix, shape: Shape, problem: Problem) -> jax.Array:
    each = NODE_COST + CONSTANT_COST * inner_constants(prefix, shape) + TERM_COST * shape.is_root
    counts = (shape.size > 0) & ~is_column_term(prefix.code, shape.level, problem.plain)
    return jnp.where(counts, each, 0).sum(dtype=prefix.scale.dtype)
