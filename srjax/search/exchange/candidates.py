"""Candidates: an operator applied to one or two parents. Their values cost one pass, and no interpreter.

Each operator has a fixed block of the population, so evaluation has no branches. Only the few candidates that
are kept ever get a prefix array.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.kernels import computed_once
from srjax.expressions.operators import Operator
from srjax.expressions.prefix import Operators, Prefix, pick, splice
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Layout, Workspace
from srjax.search.exchange.parents import POOL_NODES, Extent, Parents

_SHARE_ALONE = 0.35  # of the population, which is a parent with no operator

# A new node as (code, scale, shift, is present), and the (start, length) of old nodes that follow it.
Piece = tuple[tuple[Any, Any, Any, Any], tuple[Any, Any]]


class Use(IntEnum):
    """What a candidate g would do to the model, at a node n, with c a fitted constant."""

    TERM = 0  # join it, or take the place of one of its terms
    ADD = 1  # n + c g
    MODULATE = 2  # n (1 + c g)
    REPLACE = 3  # g in the place of n


class Operand(NamedTuple):
    """``scale * parent + shift``, without the parent's own scale and shift. A scale of 0 means absent."""

    parent: jax.Array
    scale: jax.Array
    shift: jax.Array


class Candidates(NamedTuple):
    """With operands p and q, each is p alone, op(p), op(p + q), op(p) * q or op(p, q)."""

    code: jax.Array  # 0 for p alone
    first: Operand
    second: Operand
    summed: jax.Array
    multiplied: jax.Array
    use: jax.Array
    site: jax.Array

    def take(self, index: jax.Array) -> "Candidates":
        return jax.tree.map(lambda field: pick(field, index), self)


def code_of(name: str, operators: Operators) -> int:
    """0 if there is no such operator."""
    return next((k + 1 for k, operator in enumerate(operators) if operator.name == name), 0)


def sum_code(operators: Operators) -> tuple[int, int]:
    """The code that adds two subtrees, and the sign that the second then needs."""
    return (plus, 1) if (plus := code_of("+", operators)) else (code_of("-", operators), -1)


def is_sum(code: Any, operators: Operators) -> Any:
    return (code > 0) & ((code == code_of("+", operators)) | (code == code_of("-", operators)))


def scale_matters(operators: Operators) -> np.ndarray:
    """By code, whether scaling an operand does more than scale and shift the result: not for `sign`."""
    x, y = np.array([[0.3, 0.7, 1.1, 1.9], [1.7, 0.4, 1.3, 0.8]])

    def matters(operator: Operator) -> bool:
        if operator.numpy is None:
            return True
        plain, scaled = (operator.numpy(*(factor * x, y)[: operator.arity]) for factor in (1, 2))
        vectors = np.nan_to_num([np.ones(4), plain, scaled])
        return bool(np.linalg.matrix_rank(vectors, tol=1e-9) > np.linalg.matrix_rank(vectors[:2], tol=1e-9))

    with np.errstate(all="ignore"):
        return np.array([False, *map(matters, operators)])


def block_codes(operators: Operators, population: int) -> np.ndarray:
    """The operator of each candidate. Sums get no block: they arise where candidates are used."""
    shares = {
        k: 2 if k == code_of("*", operators) else 1
        for k in range(1, len(operators) + 1)
        if not is_sum(k, operators)
    }
    counts = {
        code: int(population * (1 - _SHARE_ALONE) * share / sum(shares.values()))
        for code, share in shares.items()
    }
    return np.repeat([0, *counts], [population - sum(counts.values()), *counts.values()]).astype(np.int32)


def extent_of(candidates: Candidates, parents: Parents) -> Extent:
    def of(operand: Operand) -> Extent:
        size, height, constants = (pick(field, operand.parent) for field in parents.extent)
        constants += (jnp.abs(operand.scale) != 1).astype(jnp.int32) + (operand.shift != 0)
        return Extent(*(field * (operand.scale != 0) for field in (size, height, constants)))

    first, second = of(candidates.first), of(candidates.second)
    above = (candidates.code > 0).astype(jnp.int32) + candidates.summed + candidates.multiplied
    height = above + jnp.maximum(first.height, second.height - candidates.multiplied)
    return Extent(above + first.size + second.size, height, first.constants + second.constants)


def fill_effects(
    buffer: jax.Array,
    candidates: Candidates,
    parents: Parents,
    model: Prefix,
    layout: Layout,
    workspace: Workspace,
    problem: Problem,
    operators: Operators,
) -> jax.Array:
    """Fill (population, rows) with how each candidate would change the weighted output, to first order."""
    site, use = candidates.site, candidates.use
    site_scale = jnp.where(pick(layout.shape.level, site) == 0, 1, pick(model.scale, site))
    # Whatever the use, the change is slope * (g * (gain + modulation * node) - removal * node).
    modulation, removal = (jnp.where(use == each, site_scale, 0) for each in (Use.MODULATE, Use.REPLACE))
    factors = jnp.where(use < Use.MODULATE, 1, removal), modulation, removal
    rows = (
        pick(parents.row, candidates.first.parent),
        jnp.where(candidates.second.scale == 0, 0, pick(parents.row, candidates.second.parent)),
        jnp.where(use < Use.MODULATE, 0, pick(layout.schedule.row, site)),
        jnp.where(use == Use.TERM, 0, pick(layout.slope_row, site)),
    )
    rows, factors = computed_once((rows, factors))

    def block(code: int, part: slice) -> jax.Array:
        arrays = (workspace.bank,) * 3 + (workspace.slopes,)
        p, q, node, slope = (
            pick(array, row[part])[:, : buffer.shape[1]] for array, row in zip(arrays, rows, strict=True)
        )
        one, (gain, modulation, removal) = jax.tree.map(
            lambda field: field[part, None], (candidates, factors)
        )
        g, q = p * one.first.scale + one.first.shift, q * one.second.scale + one.second.shift
        if code and operators[code - 1].arity == 2:
            g = operators[code - 1].in_search(g, q)
        elif code:
            g = operators[code - 1].in_search(g + jnp.where(one.summed, q, 0)) * jnp.where(
                one.multiplied, q, 1
            )
        return (g * (gain + modulation * node) - removal * node) * slope * problem.root_weights

    # Block by block and in place: XLA does not vectorise what it fuses with a concatenation.
    blocks = np.unique(block_codes(operators, len(site)), return_index=True, return_counts=True)
    for code, start, count in np.transpose(blocks).tolist():
        buffer = jax.lax.dynamic_update_slice_in_dim(
            buffer, block(code, slice(start, start + count)), start, 0
        )
    return buffer


def pieces_of(one: Candidates, parents: Parents, scale: Any, shift: Any, operators: Operators) -> list[Piece]:
    """One candidate's tree, with this scale and shift at its root."""
    plus, sign = sum_code(operators)
    alone = one.code == 0

    def operand(parent: jax.Array, scale: jax.Array, shift: jax.Array) -> Piece:
        start, present = pick(parents.start, parent), scale != 0
        tail = (pick(parents.extent.size, parent) - 1) * present
        return (pick(parents.nodes.code, start), scale, shift, present), (start + 1, tail)

    outer_scale, outer_shift = jnp.where(alone, scale, 1), jnp.where(alone, shift, 0)
    return [
        ((jnp.where(one.multiplied, code_of("*", operators), one.code), scale, shift, ~alone), (0, 0)),
        ((jnp.where(one.multiplied, one.code, plus), 1, 0, one.summed | one.multiplied), (0, 0)),
        operand(one.first.parent, one.first.scale * outer_scale, one.first.shift * outer_scale + outer_shift),
        operand(one.second.parent, one.second.scale * jnp.where(one.summed, sign, 1), one.second.shift),
    ]


def assemble(old: Prefix, pieces: list[Piece], nodes: int) -> Prefix:
    *new, _ = zip(*(node for node, _ in pieces), strict=True)
    source = Prefix(*(jnp.concatenate([a, jnp.array(b, a.dtype)]) for a, b in zip(old, new, strict=True)))
    slices = [each for k, (node, tail) in enumerate(pieces) for each in ((len(old.code) + k, node[3]), tail)]
    starts, lengths = (jnp.array(field, jnp.int32) for field in zip(*slices, strict=True))
    source, starts, lengths = computed_once((source, starts, lengths))
    return splice(source, starts, lengths, nodes)


def pool_trees(some: Candidates, parents: Parents, operators: Operators) -> Prefix:
    return jax.vmap(
        lambda one: assemble(parents.nodes, pieces_of(one, parents, 1, 0, operators), POOL_NODES)
    )(some)
