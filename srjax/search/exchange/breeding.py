"""Drawing a population of candidates: their uses, their parents and their constants.

The probabilities were chosen on the problems of `srjax.experiments.benchmarks.generated_problems`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Operators, pick, positions
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Layout
from srjax.search.draws import Dice
from srjax.search.exchange.candidates import (
    Candidates,
    Operand,
    Use,
    block_codes,
    code_of,
    scale_matters,
    sum_code,
)
from srjax.search.exchange.parents import OUTLINE, Parents, Pool

DRAWS = 32
_SAMPLE = 32  # rows that stand for a parent's values
_USES_ALONE = (0.15, 0.4, 0.1)  # chances of TERM, ADD and MODULATE for a parent alone; REPLACE has the rest
_USES_BRED = (0.5, 0.15, 0.05)
_FROM_VARIABLES, _FROM_MODEL = 0.45, 0.4  # the pool has the rest
_OF_OUTLINE = 0.15  # chance that a new term with a function applies it to the model's outline
_SHIFTED = 0.4  # chance that a function's argument gets a shift; each of two operands has half of it


class _Blocks(NamedTuple):
    """What is fixed about each candidate."""

    code: np.ndarray
    alone: np.ndarray
    unary: np.ndarray
    binary: np.ndarray
    scale_matters: np.ndarray


class _Lineage(NamedTuple):
    use: jax.Array
    site: jax.Array
    first: jax.Array
    second: jax.Array
    inherits: jax.Array  # its first parent is an operand of the node that it replaces


def breed(
    dice: Dice,
    plain: jax.Array,
    parents: Parents,
    layout: Layout,
    pool: Pool,
    bank: jax.Array,
    problem: Problem,
    operators: Operators,
) -> Candidates:
    """A `plain` generation has only terms without constants, mostly of variables: the form of most laws."""
    code = block_codes(operators, dice.size)
    arity = np.array([0, *(operator.arity for operator in operators)])[code]
    blocks = _Blocks(code, arity == 0, arity == 1, arity == 2, scale_matters(operators)[code])
    lineage = computed_once(_lineage(dice, plain, blocks, layout, pool, problem))
    samples = [
        pick(bank[:, :_SAMPLE], pick(parents.row, parent))
        for parent in (lineage.first, lineage.second, len(problem.allowed) + lineage.site)
    ]
    spreads = [sample.max(1) - sample.min(1) for sample in samples[:2]]

    def pivot(parent: jax.Array, spread: jax.Array, beyond: float) -> jax.Array:
        """Where a shift puts the parent's zero: at a data point, or now and then beyond the data."""
        value = pick(
            bank.ravel(), pick(parents.row, parent) * bank.shape[1] + dice.below(len(problem.target))
        )
        return value + dice.chance(beyond) * (4 * dice.uniform() - 2) * spread

    first = _first_operand(
        dice, plain, blocks, lineage, parents, spreads[0], pivot(lineage.first, spreads[0], 0.2)
    )
    first = _imitating(dice, first, blocks.alone & (lineage.use == Use.REPLACE), samples[0], samples[2])

    can_add, can_multiply = sum_code(operators)[0] > 0, code_of("*", operators) > 0
    multiplied = (
        blocks.unary & can_multiply & (lineage.use != Use.REPLACE) & dice.chance(jnp.where(plain, 0.6, 0.25))
    )
    summed = blocks.unary & can_add & ~multiplied & dice.chance(0.4)
    matched = dice.log_uniform(0.03, 1.5) * spreads[0] / spreads[1]
    weighted = (summed | (blocks.binary & blocks.scale_matters)) & ~plain & dice.chance(0.75)
    scale = jnp.where(summed & dice.chance(0.5), -1, 1) * jnp.where(weighted, matched, 1)
    scale = jnp.where(summed, scale * first.scale, scale * (blocks.binary | multiplied))
    level = pivot(lineage.second, spreads[1], 0.5) * scale
    second = Operand(
        lineage.second, scale, jnp.where(blocks.binary & ~plain & dice.chance(_SHIFTED / 2), -level, 0)
    )

    # One operand of a quotient, a minimum or a maximum may be a constant.
    constant = (
        blocks.binary & (code != code_of("*", operators)) & (lineage.use != Use.REPLACE) & dice.chance(0.3)
    )
    zero = jnp.int32(0)
    number = Operand(zero, jnp.where(blocks.scale_matters, level + second.shift, 1), zero)
    first = jax.tree.map(lambda new, old: jnp.where(constant, new, old), number, first)
    return Candidates(jnp.asarray(code), first, second, summed, multiplied, lineage.use, lineage.site)


def _lineage(
    dice: Dice, plain: jax.Array, blocks: _Blocks, layout: Layout, pool: Pool, problem: Problem
) -> _Lineage:
    columns, shape = len(problem.allowed), layout.shape
    used, variables = (shape.size > 0).sum(dtype=jnp.int32), positions(problem.allowed, columns)
    site = dice.below(used)
    thresholds = np.where(blocks.alone[:, None], np.cumsum(_USES_ALONE), np.cumsum(_USES_BRED))
    use = (dice.uniform()[:, None] > thresholds).sum(1, dtype=jnp.int32)
    # Adding to a root, or replacing it, is what a term does already.
    use = jnp.where(
        plain | (used == 0) | ((pick(shape.level, site) == 0) & (use != Use.MODULATE)), Use.TERM, use
    )

    def parent() -> jax.Array:
        source = dice.uniform() * jnp.where(plain, 0.6, 1)
        from_pool = (source > _FROM_VARIABLES + _FROM_MODEL) & (pool.added > 0)
        from_model = (source > _FROM_VARIABLES) & (used > 0)
        choices = jnp.where(from_model, used, problem.allowed.sum(dtype=jnp.int32))
        place = dice.below(jnp.where(from_pool, jnp.minimum(pool.added, OUTLINE), choices))
        elsewhere = jnp.where(from_model, columns + place, pick(variables, jnp.minimum(place, columns - 1)))
        return jnp.where(from_pool, columns + len(shape.size) + place, elsewhere)

    # Two parts of one term make a variant of it.
    kin = (use == Use.TERM) & (used > 0) & ~plain & dice.chance(0.4)
    term, which = pick(shape.root, site), dice.uniform()
    first = jnp.where(kin & (which < 0.75), columns + site, parent())
    second = jnp.where(kin & (which > 0.25), columns + term + dice.below(pick(shape.size, term)), parent())
    # A replacement grows from what it replaces: it wraps the node, or takes over one of its operands.
    replaces = use == Use.REPLACE
    inherits = replaces & (pick(shape.size, site) > 1) & (blocks.alone | dice.chance(0.6))
    operand = jnp.where(which < 0.5, site + 1, pick(layout.schedule.second, site))
    first = jnp.where(inherits, columns + operand, jnp.where(replaces & ~blocks.alone, columns + site, first))
    # Adding or multiplying by the column of ones frees the node's shift or scale.
    frees = blocks.alone & (use != Use.TERM) & ~replaces & (which < 0.2)
    whole = (
        blocks.unary & (use == Use.TERM) & ~plain & (pool.extent.size[OUTLINE] > 1) & dice.chance(_OF_OUTLINE)
    )
    first = jnp.where(whole, columns + len(shape.size) + OUTLINE, first)
    return _Lineage(use, site, jnp.where(frees, 0, first), second, inherits)


def _first_operand(
    dice: Dice,
    plain: jax.Array,
    blocks: _Blocks,
    lineage: _Lineage,
    parents: Parents,
    spread: jax.Array,
    pivot: jax.Array,
) -> Operand:
    """As it is, or with the constants that it has in the model, or scaled and shifted to suit its range."""
    own = parents.nodes.take(pick(parents.start, lineage.first))
    keeps_own = jnp.where(
        blocks.alone, lineage.inherits, blocks.unary & ~plain & dice.chance(0.2 + 0.3 * lineage.inherits)
    )
    stretched = blocks.unary & blocks.scale_matters & ~plain & dice.chance(0.6)
    stretch = dice.log_uniform(1, 16)
    scale = jnp.where(stretched, stretch / jnp.where(keeps_own, 4, spread), 1) * jnp.where(
        keeps_own, own.scale, 1
    )
    shifted = ~blocks.alone & ~plain & dice.chance(_SHIFTED * np.where(blocks.binary, 0.5, 1))
    return Operand(
        lineage.first,
        scale,
        scale * jnp.where(keeps_own, own.shift / own.scale, jnp.where(shifted, -pivot, 0)),
    )


def _imitating(
    dice: Dice, operand: Operand, stands_in: jax.Array, values: jax.Array, replaced: jax.Array
) -> Operand:
    """A parent that takes a node's place alone may get the scale, the shift or both that resemble it most."""
    way = jnp.where(stands_in, dice.uniform(), 1)
    scaled, shifted = way < 0.5, (way > 0.2) & (way < 0.6)
    centred = values - jnp.where(shifted, values.mean(1), 0)[:, None]
    scale = jnp.where(scaled, (centred * replaced).sum(1) / (centred**2).sum(1), operand.scale)
    shift = jnp.where(shifted, replaced.mean(1) - scale * values.mean(1), jnp.where(scaled, 0, operand.shift))
    return Operand(operand.parent, scale, shift)
