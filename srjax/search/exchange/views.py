"""Views of the target, in which a product, a quotient or a root of a sum is a plain sum.

A view is ``z = (y / factor) ** link``, where a link of 0 stands for the logarithm. Its rows are weighted by
dy/dz, so that its error is that of y to first order. What a member finds there is *written back* as a model
of y, and only that is judged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.approximations import fast_log
from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.prefix import POWER, Prefix, Shape, running_sum, splice
from srjax.fitting.objective import RowError
from srjax.fitting.problem import Problem

_SMALLEST_RATIO = 0.1  # under a square, lest the noise of a few rows near zero get all the weight
_SMALLEST_TARGET = 1e-3  # likewise for relative errors; both are shares of the root mean square
_MOSTLY = 0.8  # of the rows must have the target's main sign for a root or a logarithm to be open


class View(NamedTuple):
    link: Float[Array, "*members"]
    factor: Prefix  # one tree, or none
    relative: Bool[Array, "*members"]  # each row's error counts relative to its target

    @property
    def levels(self) -> Int[Array, "*members"]:
        """How many operators writing back puts above the sum."""
        return (self.link != 1).astype(jnp.int32) + (self.factor.code[..., 0] != 0)


def open_links(problem: Problem, grammar: Grammar) -> Bool[np.ndarray, " links"]:
    """For each of `LINKS`, whether the operators can write it back, and the target's signs allow it."""
    y = np.asarray(problem.target + problem.target_mean)[np.asarray(problem.root_weights) > 0]
    one_sign = max(np.mean(y > 0), np.mean(y < 0)) >= _MOSTLY
    roots = one_sign and grammar.exponent_step in (0, 0.5)
    logarithm = one_sign and grammar.tunes_exponents and grammar.code("exp") > 0
    return np.array([True, grammar.has_powers, roots, roots, logarithm])


LINKS = (1.0, -1.0, 2.0, -2.0, 0.0)


def objective_of(view: View, factor: Float[Array, " points"], problem: Problem) -> RowError:
    """`factor` has the values of the view's factor."""
    y, weights, link = problem.target + problem.target_mean, problem.root_weights, view.link

    def normalised(values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return values * jax.lax.rsqrt(jnp.sum((values * weights) ** 2) / problem.row_count)

    factor = normalised(factor[: len(y)])
    size = jnp.sqrt(1 + problem.target_mean**2)
    ratio = y / factor * (jnp.sign(jnp.sum(y * factor * weights**2)) / size)
    power = jnp.where(jnp.abs(link) == 2, ratio * ratio, ratio)
    z = jnp.where(link == 0, fast_log(ratio), jnp.where(link < 0, 1 / power, power))
    slope = jnp.where(
        link == 2, 1 / jnp.maximum(ratio, _SMALLEST_RATIO), jnp.where(link == 0, ratio, ratio / z)
    )
    slope = jnp.where(link == 1, 1, slope) * factor * size / jnp.maximum(jnp.abs(link), 1)
    weights *= jnp.abs(slope) * jnp.where(view.relative, 1 / (jnp.abs(y) / size + _SMALLEST_TARGET), 1)
    usable = jnp.isfinite(z * weights) & ((ratio > 0) | (jnp.abs(link) == 1))
    return RowError(jnp.where(usable, z * weights, 0), jnp.where(usable, weights, 0), problem.row_count)


def written_back(model: Prefix, shape: Shape, view: View, grammar: Grammar) -> tuple[Prefix, Bool[Array, ""]]:
    """A view's model as one tree for y, and whether there is room for that.

    From the logarithm, a term c log(u) becomes the factor u^c, and any other term f the factor exp(f).
    """
    nodes, is_root, multiplies = len(model.code), shape.is_root, view.link == 0
    is_logarithm = multiplies & is_root & grammar.is_any(model.code, "log")
    power, times, (plus, sign) = grammar.code(POWER.name), grammar.code("*"), grammar.sum
    terms, rank = is_root.sum(dtype=jnp.int32), running_sum(is_root) - 1
    model = Prefix(
        jnp.where(is_logarithm, power, model.code),
        jnp.where(is_logarithm, 1, model.scale),
        jnp.where(multiplies & is_root, 0, model.shift),
        jnp.where(is_logarithm, model.scale, model.exponent),
    )
    # In a balanced tree, a term opens one link for each power of two s with terms s further on.
    spans = 2 ** np.arange(6, dtype=np.int32)
    links = is_root * ((rank[:, None] % (2 * spans) == 0) & (rank[:, None] + spans < terms)).sum(
        1, dtype=jnp.int32
    )

    factor_size, ones = (
        jnp.count_nonzero(view.factor.code).astype(jnp.int32),
        jnp.ones(len(spans) + 3, model.scale.dtype),
    )
    codes = [times, power, grammar.code("exp"), *[jnp.where(multiplies, times, plus)] * len(spans)]
    new = Prefix(
        jnp.array(codes, jnp.int32), ones, 0 * ones, ones.at[1].set(1 / jnp.where(multiplies, 1, view.link))
    )
    source = jax.tree.map(lambda *each: jnp.concatenate(each), model, view.factor, new)
    at, index = 2 * nodes, np.arange(nodes, dtype=np.int32)
    starts = np.r_[at, nodes, at + 1, np.c_[0 * index + at + 3, 0 * index + at + 2, index].ravel()].astype(
        np.int32
    )
    header = jnp.array([factor_size > 0, factor_size, ~multiplies & (view.link != 1)], jnp.int32)
    by_node = jnp.stack([links, multiplies & is_root & ~is_logarithm, shape.size > 0], 1, dtype=jnp.int32)
    source, lengths = computed_once((source, jnp.append(header, by_node)))
    whole = select(terms > 0, splice(source, jnp.asarray(starts), lengths, nodes), view.factor)
    return whole, (lengths.sum() <= nodes) & ((terms < 2) | multiplies | ((plus > 0) & (sign > 0)))
