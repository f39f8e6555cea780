"""Products of powers of the variables that the target seems to have as a factor.

They come from the *elasticities* d log|y| / d log|x| of a smooth fit. A variable whose elasticity is the same
on every row enters the law as a plain power.
"""

from itertools import combinations

import numpy as np
from jaxtyping import Float

from srjax.expressions.grammar import Grammar
from srjax.expressions.tree import Constant, Expression, Variable, call
from srjax.fitting.problem import Problem

GUESSES = 4
_MOST_VARIABLES = 12
_ROWS_PER_COEFFICIENT = 3
_NEAR_HALF = 0.06  # an exponent this near a multiple of 1/2 is taken for it
_IDLE = 0.1  # a smaller exponent is taken for 0
_STEADY = (0.03, 0.12)  # how far an elasticity may vary: as a share of one that is not round, and at all
_END, _BEYOND = 0.95, (1.0, 2.0)  # a quantile of the rows, and how much farther out the true end may be


def monomials(problem: Problem, grammar: Grammar, more: int = 0) -> list[Expression | None]:
    """The steady powers, leniently and strictly; then all powers, rounded to halves, and away from 0.

    The `more` after those are where the elasticities end: there one term of a sum outweighs the others.
    """
    columns, elasticities, weights = _elasticities(problem)
    mean = np.average(elasticities, 1, weights)
    variation = np.sqrt(np.average((elasticities - mean[:, None]) ** 2, 1, weights))
    step = grammar.exponent_step or 0.5
    rounded = np.round(mean / step) * step
    is_round = np.abs(mean - rounded) < _NEAR_HALF
    positive = np.asarray(problem.columns)[columns].min(1) >= 0
    real = np.where(
        is_round, rounded, np.where(positive & grammar.tunes_exponents & (np.abs(mean) > _IDLE), mean, 0)
    )
    guesses = [
        np.where(variation < _STEADY[1], real, 0),
        np.where(variation < np.where(is_round, _STEADY[1], _STEADY[0] * np.abs(mean)), real, 0),
        rounded,
        np.where(
            is_round & (variation < _STEADY[1]), rounded, np.sign(mean) * np.ceil(np.abs(mean) - 2 * _IDLE)
        ),
    ]
    random = np.random.default_rng(0)
    for _ in range(more):
        along = random.normal(size=len(mean)) @ (elasticities - mean[:, None])
        end = elasticities[:, along >= np.quantile(along, _END)].mean(1)
        outer = np.round(mean + (end - mean) * random.uniform(*_BEYOND))
        guesses.append(np.where(variation < _STEADY[1], real, outer))
    return [_product(columns, np.where(positive, each, np.round(each).clip(0))) for each in guesses]


def _elasticities(
    problem: Problem,
) -> tuple[list[int], Float[np.ndarray, "variables rows"], Float[np.ndarray, " rows"]]:
    """The columns, their elasticities by a cubic in the logs, and the rows' weights."""
    columns = np.flatnonzero(problem.allowed & problem.plain).tolist()
    y = np.abs(np.asarray(problem.target + problem.target_mean, float))
    x = np.abs(np.asarray(problem.columns, float)[columns, : len(y)])
    usable = (np.asarray(problem.root_weights) > 0) & (y > 0) & (x > 0).all(0)
    count = len(columns)
    if not 0 < count <= _MOST_VARIABLES or usable.sum() < _ROWS_PER_COEFFICIENT * (count + 1):
        return [], np.zeros((0, 1)), np.ones(1)
    # Noise spoils the logarithm of small targets, and yet the largest must not have all the say.
    weights = (
        np.minimum(y, np.sqrt(np.mean(y[usable] ** 2)) / 3)[usable] * np.asarray(problem.root_weights)[usable]
    )
    logs = np.log(x[:, usable])
    logs -= np.average(logs, 1, weights**2)[:, None]
    unit = np.eye(count, dtype=int)
    powers = np.array([0 * unit[0], *unit, *2 * unit, *(a + b for a, b in combinations(unit, 2)), *3 * unit])
    powers = powers[: max(usable.sum() // _ROWS_PER_COEFFICIENT, count + 1)]
    by_degree = np.stack([np.ones_like(logs), logs, logs**2, logs**3])

    def design(powers: np.ndarray) -> Float[np.ndarray, "terms rows"]:
        return by_degree[powers.clip(0), np.arange(count)].prod(1)

    coefficients = np.linalg.lstsq((design(powers) * weights).T, np.log(y[usable]) * weights, rcond=1e-9)[0]
    elasticities = np.array([(coefficients * powers[:, k]) @ design(powers - unit[k]) for k in range(count)])
    return columns, elasticities, weights**2


def _product(columns: list[int], exponents: Float[np.ndarray, " variables"]) -> Expression | None:
    factors: list[Expression] = [
        Variable(column - 1)
        if exponent == 1
        else call("pow", Variable(column - 1), Constant(float(exponent)))
        for column, exponent in zip(columns, exponents, strict=True)
        if exponent
    ]
    while len(factors) > 1:  # in pairs, to keep the tree low
        factors = [*factors[2:], call("*", *factors[:2])]
    return factors[0] if factors else None
