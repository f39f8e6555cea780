"""Candidates of the exchange search: one operator applied to subtrees whose values are already in the bank.

Parents are the data's columns, the nodes of the current model and a pool of recent good candidates. A parent's
number is its place in that order. Each operator has a fixed block of candidates, so evaluation has no branches.
"""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.evaluate import pick
from srjax.expressions.operators import Operator
from srjax.expressions.prefix import Operators, Prefix, leaf_code, positions
from srjax.fitting.criterion import inner_constants
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Layout, Workspace
from srjax.knobs import K

DRAWS = 14
_SAMPLE = 32  # rows that estimate a parent's spread


class Use(IntEnum):
    """What a candidate g would do to the model, at a node n."""

    TERM = 0  # join it, or take the place of one of its terms
    ADD = 1  # n + c g
    MODULATE = 2  # n (1 + c g)
    REPLACE = 3  # g in the place of n


class Pool(NamedTuple):
    trees: Prefix  # (entries, nodes); their values are the last vectors of the bank
    size: jax.Array
    height: jax.Array
    constants: jax.Array
    added: jax.Array  # ever, so the oldest entry is `added % entries`


class Parents(NamedTuple):
    """Every subtree that a candidate can use. `nodes` holds them; the other fields have an entry a parent."""

    nodes: Prefix
    start: jax.Array
    size: jax.Array
    height: jax.Array
    constants: jax.Array  # below its root
    row: jax.Array  # in the bank


class Candidates(NamedTuple):
    """With p = first_scale * first + first_shift and q likewise: p alone, op(p), op(p + q) or op(p, q)."""

    code: jax.Array  # 0 for p alone
    first: jax.Array
    first_scale: jax.Array
    first_shift: jax.Array
    second: jax.Array
    second_scale: jax.Array  # 0 where there is no q
    second_shift: jax.Array
    summed: jax.Array  # op(p + q)
    use: jax.Array
    site: jax.Array


def sum_code(operators: Operators) -> tuple[int, int]:
    """The code that adds two subtrees and the sign that the second then needs. The code is 0 if none can."""
    names = [operator.name for operator in operators]
    return next(
        ((names.index(name) + 1, sign) for name, sign in (("+", 1), ("-", -1)) if name in names), (0, 1)
    )


def product_code(operators: Operators) -> int:
    return next((k + 1 for k, operator in enumerate(operators) if operator.name == "*"), 0)


def is_sum(code: jax.Array, operators: Operators) -> jax.Array:
    return jnp.array([False, *(operator.name in "+-" for operator in operators)])[jnp.maximum(code, 0)]


@cache
def _ignores_scale(operator: Operator) -> bool:
    """Whether scaling an operand only scales and shifts the result, so that a constant there is wasted."""
    if operator.name in ("*", "/", "sign", "abs", "square", "cube", "sqrt", "log"):
        return True
    return False


def block_codes(operators: Operators, population: int) -> np.ndarray:
    """The operator of each candidate. Sums get no block: they arise where candidates are used."""
    shares = {k + 1: 2.0 if op.name == "*" else 1.0 for k, op in enumerate(operators) if op.name not in "+-"}
    total = sum(shares.values())
    counts = {code: int(population * (1 - K.ident) * share / total) for code, share in shares.items()}
    return np.repeat([0, *counts], [population - sum(counts.values()), *counts.values()]).astype(np.int32)


def parents_of(model: Prefix, layout: Layout, pool: Pool, columns: int, bank_size: int) -> Parents:
    entries, length = pool.trees.code.shape
    nodes, dtype, shape = len(model.code), model.scale.dtype, layout.shape
    leaves = Prefix(
        leaf_code(np.arange(columns, dtype=np.int32)), np.ones(columns, dtype), np.zeros(columns, dtype)
    )
    model = model._replace(scale=jnp.where(shape.level == 0, 1, model.scale))
    index = jnp.arange(nodes, dtype=jnp.int32)
    is_below = (index > index[:, None]) & (index < (index + shape.size)[:, None])
    below = jnp.where(is_below, inner_constants(model, shape), 0).sum(1)

    def joined(*parts: Any) -> jax.Array:
        return jnp.concatenate(parts, dtype=jnp.int32)

    ones = np.ones(columns, np.int32)
    return Parents(
        jax.tree.map(
            lambda *parts: jnp.concatenate([part.ravel() for part in parts]), leaves, model, pool.trees
        ),
        start=jnp.asarray(np.r_[: columns + nodes, columns + nodes + length * np.arange(entries)], jnp.int32),
        size=joined(ones, shape.size, pool.size),
        height=joined(ones, shape.height, pool.height),
        constants=joined(0 * ones, below, pool.constants),
        row=joined(np.arange(columns), layout.schedule.row, np.arange(bank_size - entries, bank_size)),
    )


def _below(draw: jax.Array, count: Any) -> jax.Array:
    return jnp.minimum((draw * count).astype(jnp.int32), jnp.maximum(count - 1, 0))


def _draw_parent(
    kind: jax.Array, which: jax.Array, layout: Layout, pool: Pool, problem: Problem
) -> jax.Array:
    columns, nodes = len(problem.allowed), len(layout.slope_row)
    variable = positions(problem.allowed, columns)[_below(which, problem.allowed.sum(dtype=jnp.int32))]
    subtree = columns + layout.schedule.order[_below(which, layout.schedule.count)]
    pooled = columns + nodes + _below(which, jnp.minimum(pool.added, len(pool.size)))
    from_pool = (kind > K.pvar + K.pmodel) & (pool.added > 0)
    return jnp.where(
        from_pool, pooled, jnp.where((kind > K.pvar) & (layout.schedule.count > 0), subtree, variable)
    )


def _signed_magnitude(draw: jax.Array, low: float, high: float) -> jax.Array:
    """Log-uniform between the two magnitudes, with either sign."""
    return jnp.where(draw < 0.5, -low, low) * jnp.exp(jnp.abs(2 * draw - 1) * np.log(high / low))


def breed(
    draws: jax.Array,
    parents: Parents,
    layout: Layout,
    pool: Pool,
    bank: jax.Array,
    problem: Problem,
    operators: Operators,
) -> Candidates:
    """Draw a population from (DRAWS, population) uniform numbers."""
    code = block_codes(operators, draws.shape[1])
    table = [None, *operators]
    alone = code == 0
    binary = np.array([bool(k) and table[k].arity == 2 for k in code])
    scale_free = np.array([not k or _ignores_scale(table[k]) for k in code])
    columns, shape = len(problem.allowed), layout.shape
    used = (shape.size > 0).sum(dtype=jnp.int32)

    site = _below(draws[0], used)
    limits = [
        jnp.where(alone, a, b)
        for a, b in (
            (K.iterm, K.oterm),
            (K.iterm + K.iadd, K.oterm + K.oadd),
            (K.iterm + K.iadd + K.imod, K.oterm + K.oadd + K.omod),
        )
    ]
    use = sum((draws[1] > limit).astype(jnp.int32) for limit in limits)
    at_root = shape.level[site] == 0
    use = jnp.where((at_root & (use != Use.MODULATE)) | (used == 0), Use.TERM, use)

    first = _draw_parent(draws[2], draws[3], layout, pool, problem)
    second = _draw_parent(draws[4], draws[5], layout, pool, problem)
    # A replacement grows from what it replaces: it wraps the node, or takes over an operand of it.
    operand = jnp.where(draws[3] < 0.5, site + 1, layout.schedule.second[site])
    wraps = (shape.size[site] == 1) | (~alone & (draws[2] < 0.4))
    inherits = (use == Use.REPLACE) & ~(alone & wraps)
    first = jnp.where(inherits, columns + jnp.where(wraps, site, operand), first)
    # Adding or multiplying by a constant frees the node's shift or scale.
    first = jnp.where(alone & (draws[6] < 0.15) & ((use == Use.ADD) | (use == Use.MODULATE)), 0, first)

    samples = [pick(bank[:, :_SAMPLE], parents.row[parent]) for parent in (first, second)]
    first_spread, second_spread = (sample.max(1) - sample.min(1) for sample in samples)
    first_value, second_value = (
        pick(bank.ravel(), parents.row[parent] * bank.shape[1] + _below(draw, len(problem.target)))
        for parent, draw in ((first, draws[7]), (second, draws[8]))
    )
    own = parents.nodes.take(parents.start[first])
    keeps = jnp.where(alone, use == Use.REPLACE, (draws[6] < jnp.where(inherits, 0.5, 0.2)) & ~binary) & ~(
        inherits & wraps
    )
    stretched = ~scale_free & ~binary & (draws[9] > K.natural)
    first_scale = jnp.where(stretched, jnp.abs(_signed_magnitude(draws[10], 1.0, 16.0)) / first_spread, 1)
    first_scale = jnp.where(
        keeps, own.scale * jnp.where(stretched & (draws[10] < 0.5), 0.5 + 8 * draws[10] ** 2, 1), first_scale
    )
    # A shift puts the operand's zero at a data point, or now and then beyond the data.
    centre = first_value + jnp.where(draws[11] < 0.2 * K.pivot, (4 * draws[12] - 2) * first_spread, 0)
    shifted = ~alone & (draws[11] < jnp.where(binary, 0.5, 1) * K.pivot)
    first_shift = jnp.where(keeps, own.shift / own.scale, jnp.where(shifted, -centre, 0)) * first_scale

    summed = ~alone & ~binary & (draws[13] < K.second) & (sum_code(operators)[0] > 0)
    matched = _signed_magnitude(draws[12], 0.03, 1.5) * first_scale * first_spread / second_spread
    natural = jnp.where(draws[12] < 0.5, -1, 1) * first_scale
    second_scale = jnp.where(summed, jnp.where(draws[8] < 0.25, natural, matched), binary)
    second_scale = jnp.where(binary & ~scale_free & (draws[9] > K.natural), matched, second_scale)
    beyond = second_value + jnp.where(draws[10] < 0.5, (4 * draws[12] - 2) * second_spread, 0)
    second_shift = jnp.where(binary & (draws[13] < 0.5 * K.pivot), -beyond * second_scale, 0)
    # One operand of a quotient, minimum or maximum may be a constant.
    constant = binary & (code != product_code(operators)) & (draws[6] > 0.7) & ~inherits
    first = jnp.where(constant, 0, first)
    first_scale = jnp.where(
        constant, jnp.where(scale_free, 1, second_value * second_scale + second_shift), first_scale
    )
    first_shift = jnp.where(constant, 0, first_shift)
    dtype = bank.dtype
    return jax.lax.optimization_barrier(
        Candidates(
            jnp.asarray(code),
            first,
            first_scale.astype(dtype),
            first_shift.astype(dtype),
            second,
            second_scale.astype(dtype),
            second_shift.astype(dtype),
            summed,
            use,
            site,
        )
    )


def effects(
    candidates: Candidates,
    parents: Parents,
    model: Prefix,
    layout: Layout,
    workspace: Workspace,
    problem: Problem,
    operators: Operators,
) -> jax.Array:
    """(population, rows): how each candidate would change the weighted output, to first order."""
    rows, site, use = len(problem.target), candidates.site, candidates.use
    site_scale = jnp.where(layout.shape.level[site] == 0, 1, model.scale[site])
    # The change is slope * (g * (gain + modulation * node) - removal * node), whatever the use.
    gain = jnp.where(use == Use.MODULATE, 0, jnp.where(use == Use.REPLACE, site_scale, 1))
    each = jax.lax.optimization_barrier(
        (
            parents.row[candidates.first],
            jnp.where(candidates.second_scale == 0, 0, parents.row[candidates.second]),
            jnp.where(use == Use.TERM, 0, layout.slope_row[site]),
            jnp.where(use < Use.MODULATE, 0, layout.schedule.row[site]),
            gain,
            jnp.where(use == Use.MODULATE, site_scale, 0),
            jnp.where(use == Use.REPLACE, site_scale, 0),
        )
    )

    def vectors(array: jax.Array, index: jax.Array) -> jax.Array:
        return pick(array, index)[:, :rows]

    def block(code: int, part: slice) -> jax.Array:
        first_row, second_row, slope_row, node_row, gain, modulation, removal = (
            field[part] for field in each
        )
        one = jax.tree.map(lambda field: field[part, None], candidates)
        value = vectors(workspace.bank, first_row) * one.first_scale + one.first_shift
        if code:
            operator = operators[code - 1]
            other = vectors(workspace.bank, second_row) * one.second_scale + one.second_shift
            value = (
                operator.in_search(value, other) if operator.arity == 2 else operator.in_search(value + other)
            )
        node = vectors(workspace.bank, node_row)
        change = value * (gain[:, None] + modulation[:, None] * node) - removal[:, None] * node
        return change * vectors(workspace.slopes, slope_row) * problem.root_weights

    codes, starts, counts = np.unique(
        block_codes(operators, len(site)), return_index=True, return_counts=True
    )
    return jnp.concatenate([block(k, slice(i, i + n)) for k, i, n in zip(codes, starts, counts, strict=True)])
