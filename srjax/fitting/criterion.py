"""What makes one model better than another: ``loss + cost``, in units of -2 log likelihood.

The loss is ``rows * log(leave-one-out error)``, plus the uncertainty of the model's predictions at the
probes, which exposes features that explode just outside the data, plus a penalty for a pole or an undefined
stretch. The cost is a description length. A plain linear term has none: it takes no search to find, so
leave-one-out alone judges it fairly.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import DTypeLike

from srjax.expressions.grammar import Grammar
from srjax.expressions.prefix import ONE, POWER, Prefix, Shape, leaf_code, pick
from srjax.fitting.parameters import Free

NODE_COST, CONSTANT_COST, TERM_COST = 2.2, 2.0, 3.0
LINEAR_COST = 4.0  # of all plain linear terms together; in a system, of each
SHARED_COST = 1.5 * NODE_COST
_DOWN, _UP = (np.array([pow(0x85EBCA6B, sign * k, 2**32) for k in range(16)], np.uint32) for sign in (1, -1))
_PROBE_WEIGHT = 0.6
# In nodes. Where there are powers, these functions mostly serve as patches, and do not hold beyond the data.
_SURCHARGES = {"sin": 1.0, "cos": 1.0, "tanh": 0.7, "min": 0.5, "max": 0.5}
# In nodes. A reciprocal is mostly written as part of a quotient, and other powers need a number.
_RECIPROCAL, _SQUARE_OR_ROOT, _OTHER_POWER = 0.25, 1.0, 1.4
_GENTLE_POWER = 3
ORDINARY_EXPONENTS = (0.1, 5.0)  # the sizes of exponents in most laws
# A zero under a quotient, a root or a logarithm: a fixed penalty and one for each row.
_SINGULAR_AMONG_ROWS, _SINGULAR_NEARBY = (20.0, 0.3), (8.0, 0.03)
# More for each row, in full at twice the cost of a long law. It takes a third of the RMSE to make up for it.
_SINGULAR_IF_LONG, _COST_OF_A_LAW = 2.2, 45.0
_LEAST_FREEDOM = 1e-4  # of a row: one minus its leverage
_NOT_EXACT = 1e5  # times the RMSE, which is still nothing for an exact fit


def exact_error(dtype: DTypeLike) -> float:
    """The share of the target's variance below which a fit counts as exact."""
    return 1e-15 if dtype == jnp.float64 else 1e-10


def log_error(squared_error: Float[Array, "*models"], count: Float[Array, ""]) -> Float[Array, "*models"]:
    return count * jnp.log(jnp.maximum(squared_error, 0) / count + exact_error(squared_error.dtype))


def error_to_beat(
    squared_error: Float[Array, ""], handicap: Float[Array, ""], count: Float[Array, ""]
) -> Float[Array, ""]:
    """The error below which a rival makes up for `handicap`. An exact fit always may."""
    exact = exact_error(squared_error.dtype) * count
    return jnp.maximum((squared_error + exact) * jnp.exp(-handicap / count) - exact, exact)


def left_out_errors(
    residual: Float[Array, " rows"],
    leverage: Float[Array, " rows"],
    count: Float[Array, ""],
    is_steep: Bool[Array, ""] | bool = False,
) -> Float[Array, " rows"]:
    """Each row's error when the fit does not see it.

    A feature that rests on one row fits it whatever its value, and leaves no residual to tell. That is fair
    for an input with one impulse. But a steep function makes such a spike of any outlier, and explodes beside
    it, so there the row counts as missed by the target's standard deviation, unless the fit is exact.
    """
    miss = jnp.minimum(_NOT_EXACT * jnp.sqrt(jnp.sum(residual**2) / count), 1)
    freedom = jnp.maximum(1 - leverage, _LEAST_FREEDOM)
    return jnp.where(is_steep & (freedom == _LEAST_FREEDOM), miss, residual / freedom)


def loss(
    left_out_error: Float[Array, ""], probe_variance: Float[Array, " probes"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """`probe_variance` is that of the predictions, for unit noise."""
    # A probe outside an operator's domain counts against a model, but cannot veto a true law.
    doubt = jnp.where(jnp.isfinite(probe_variance), jnp.minimum(probe_variance, 1e4), 1)
    return log_error(left_out_error, count) + _PROBE_WEIGHT * count * jnp.log1p(doubt.mean())


def singularity_loss(
    among_rows: Bool[Array, ""], nearby: Bool[Array, ""], cost: Float[Array, ""], count: Float[Array, ""]
) -> Float[Array, ""]:
    """It is finite, since a true law may end near its data, or have a zero that cancels, as sin(x)/x does.

    A long model is rather an approximation, which has no such excuse.
    """
    patched = _SINGULAR_IF_LONG * jnp.clip(cost / _COST_OF_A_LAW - 1, 0, 1)
    severe, mild = (
        fixed + (each + patched) * count for fixed, each in (_SINGULAR_AMONG_ROWS, _SINGULAR_NEARBY)
    )
    return jnp.where(among_rows, severe, jnp.where(nearby, mild, 0))


def parameter_loss(parameter_count: Int[Array, ""], count: Float[Array, ""]) -> Float[Array, ""]:
    """What one more parameter is expected to add to the loss, beyond its effect on the training error."""
    return (2 + _PROBE_WEIGHT) * count / jnp.maximum(count - parameter_count, 1)


def is_column_term(
    code: Int[Array, " nodes"],
    level: Int[Array, " nodes"],
    columns: Bool[Array, "*equations columns"],
    equation: Int[Array, " nodes"] | None = None,
) -> Bool[Array, " nodes"]:
    """Whether each node is a whole term, and just one of the columns that the mask marks for its equation."""
    column = jnp.maximum(leaf_code(code), 0)
    place = column if equation is None else equation * columns.shape[-1] + column
    return (level == 0) & (code < 0) & pick(columns.ravel(), place)


def feature_count(linear_terms: Int[Array, "..."], other_terms: Int[Array, "..."]) -> Int[Array, "..."]:
    """The linear terms together are one feature, like a transformed variable in the paper."""
    return other_terms + (linear_terms > 0)


def is_steep_power(exponent: Float[Array, "*nodes"]) -> Bool[Array, "*nodes"]:
    return (exponent < 0) | (exponent > _GENTLE_POWER)


def power_cost(exponent: Float[Array, "*nodes"], grammar: Grammar) -> Float[Array, "*nodes"]:
    """That of a `POWER` node, apart from tuning its exponent. An exponent of 1 needs no node."""
    simple = (jnp.abs(exponent) == 2) | (jnp.abs(exponent) == 0.5)
    nodes = jnp.where(exponent == -1, _RECIPROCAL, jnp.where(simple, _SQUARE_OR_ROOT, _OTHER_POWER))
    # A huge exponent only mimics an exponential, and a tiny one a logarithm.
    size, (least, most) = jnp.abs(exponent), ORDINARY_EXPONENTS
    nodes += jnp.where(size > 2 * most, 2, (size > most) | (size < least))
    if grammar.caution:
        nodes += grammar.caution * is_steep_power(exponent)
    return jnp.where(exponent == 1, 0, NODE_COST * nodes).astype(exponent.dtype)


def node_cost(
    code: Int[Array, "*nodes"], exponent: Float[Array, "*nodes"], grammar: Grammar
) -> Float[Array, "*nodes"]:
    """That of each node, apart from its constants. Padding has none."""
    surcharges = dict.fromkeys(("exp", "log"), grammar.caution) | (_SURCHARGES if grammar.has_powers else {})
    nodes = [0, *(1 + surcharges.get(each.name, 0) for each in grammar.operators), 1]
    plain = pick(NODE_COST * jnp.array(nodes, exponent.dtype), jnp.where(code < 0, len(nodes) - 1, code))
    return jnp.where(grammar.is_any(code, POWER.name), power_cost(exponent, grammar), plain)


def node_costs(
    prefix: Prefix, shape: Shape, grammar: Grammar, equation: Int[Array, " nodes"] | None = None
) -> Float[Array, " nodes"]:
    """In a system, a subtree whose form an earlier equation has too costs just the node that refers to it."""
    each = node_cost(prefix.code, prefix.exponent, grammar)
    if equation is None:
        return each
    # A hash of the nodes and their depths, so that the order of operands does not count.
    tokens = (prefix.code * 64 + jnp.round(4 * prefix.exponent).astype(jnp.int32)).astype(jnp.uint32)
    tokens = (tokens * np.uint32(0x9E3779B9) >> 7) ** 2 + tokens
    level = jnp.minimum(shape.level, len(_DOWN) - 1)
    form = shape.subtree_sums(tokens * pick(jnp.asarray(_DOWN), level)) * pick(jnp.asarray(_UP), level)
    repeats = (shape.size > 1) & ((form == form[:, None]) & (equation < equation[:, None])).any(1)
    is_inside = pick(repeats, jnp.maximum(shape.parent, 0)) & (shape.level > 0)
    return jnp.where(is_inside, 0, jnp.where(repeats, SHARED_COST, each))


def cost(
    prefix: Prefix,
    shape: Shape,
    plain: Bool[Array, " columns"],
    grammar: Grammar,
    equation: Int[Array, " nodes"] | None = None,
) -> Float[Array, ""]:
    each = node_costs(prefix, shape, grammar, equation)
    each += CONSTANT_COST * Free.of(prefix, shape).total + TERM_COST * shape.is_root
    is_linear = is_column_term(prefix.code, shape.level, plain)
    if equation is None:
        return (jnp.where(is_linear, 0, each).sum() + LINEAR_COST * is_linear.any()).astype(
            prefix.scale.dtype
        )
    return jnp.where(
        is_linear, LINEAR_COST, jnp.where(prefix.code == ONE, each * (shape.level > 0), each)
    ).sum()
