"""Equations compete in closed loop on the model. The better ones get more tuning, and the rest drop out."""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srjax.control.symbolic.formula import Formula, Numbers
from srjax.control.symbolic.roles import Role
from srjax.control.symbolic.teacher import LANES, States
from srjax.control.symbolic.tuning import POPULATION, Tuner
from srjax.expressions.tree import evaluate_jax

_NODE_COST = 2e-4  # the share of the returns' range that a node must earn
_PARENTS = 3  # the best formulas, whose neighbours enter the next contest
_ROOM = 5  # nodes that the first contest leaves for a term that a later one adds
_GAINS = np.geomspace(0.7, 20, POPULATION)


class Placing(NamedTuple):
    score: float  # the mean return, less the cost of the nodes
    mean_return: float
    formula: Formula


def winner(role: Role, formulas: Sequence[Formula], starts: States, effort: float) -> Placing:
    """The best on `starts`, which no tuning sees. Later contests are among the neighbours of the leaders."""
    revisions = int(role.revisions * min(effort, 1))
    if revisions:
        formulas = [each for each in formulas if role.fits(each, _ROOM)] or formulas
    contest = _Contest(role, formulas, starts)
    placings = contest.held(
        [contest.best_gain(each) if role.has_gain else each.numbers for each in formulas], effort
    )
    for _ in range(revisions):
        parents = [each.formula for each in placings[:_PARENTS]]
        formulas = [
            *parents,
            *(each for parent in parents for each in parent.neighbours() if role.fits(each)),
        ]
        revised = _Contest(role, formulas, starts).held([each.numbers for each in formulas], effort)
        placings = _best_first([*revised, placings[0]])
    return placings[0]


class _Contest:
    """One compiled closed loop for all formulas. Each lane has numbers and a start of its own."""

    def __init__(self, role: Role, formulas: Sequence[Formula], starts: States) -> None:
        self._role, self._teacher, self._formulas, self._starts = role, role.teacher, list(formulas), starts
        self._room = max(1, *(len(each.numbers) for each in formulas))

        def returns(
            index: Array, numbers: Float[Array, "lanes room"], x: Float[Array, "lanes states"]
        ) -> Array:
            def equation(x: Array) -> Array:
                X = jnp.stack([evaluate_jax(each, jnp.unstack(x, axis=-1)) for each in role.columns], -1)
                return jax.lax.switch(index, [each.__call__ for each in formulas], X, numbers)

            return role.teacher.run(role.controller(equation), x).returns

        self._compiled = jax.jit(returns)

    def best_gain(self, formula: Formula) -> Numbers:
        """A fit blurs the switches between a law's limits, and a gain makes them sharp again."""
        trials = np.array([formula.amplified(gain, self._role.centre).numbers for gain in _GAINS])
        return trials[self._returns(formula, self._teacher.starts(LANES // POPULATION), trials).argmax()]

    def held(self, numbers: Sequence[Numbers], effort: float) -> list[Placing]:
        """Successive halving, from these numbers of each formula, which keeps the best that it has had."""
        pairs = zip(self._formulas, numbers, strict=True)
        best = {formula: self._placing(formula, own) for formula, own in pairs}
        tuners: dict[Formula, Tuner] = {}
        for count, generations in self._role.heats:
            leaders = sorted(best, key=lambda each: -best[each].score)[:count]
            for each in leaders:
                tuners[each] = tuners.get(each) or Tuner(*self._role.first_steps(best[each].formula))
            for _ in range(ceil(generations * effort)):
                starts = self._teacher.starts(LANES // POPULATION)
                for each in leaders:
                    tuners[each].advance(partial(self._returns, each, starts), self._teacher.random)
            best = {
                each: _best_first([best[each], self._placing(each, tuners[each].mean)])[0] for each in leaders
            }
        return _best_first(list(best.values()))

    def _placing(self, formula: Formula, numbers: Numbers) -> Placing:
        tuned, (mean_return,) = (
            formula.with_numbers(numbers),
            self._returns(formula, self._starts, numbers[None]),
        )
        cost = _NODE_COST * self._teacher.value_range * self._role.written(tuned).size
        return Placing(mean_return - cost if self._role.fits(tuned) else -np.inf, mean_return, tuned)

    def _returns(
        self, formula: Formula, starts: States, numbers: Float[np.ndarray, "trials numbers"]
    ) -> Float[np.ndarray, " trials"]:
        """The mean of each trial over the starts. Together they fill the lanes."""
        padded = np.pad(numbers, ((0, 0), (0, self._room - numbers.shape[1])))
        lanes = padded.repeat(len(starts), 0), np.tile(starts, (len(numbers), 1))
        index, dtype = np.int32(self._formulas.index(formula)), self._teacher.problem.dtype
        returns = self._compiled(index, *(each.astype(dtype) for each in lanes))
        return np.asarray(returns, float).reshape(len(numbers), -1).mean(1) - self._role.drift(
            formula, numbers
        )


def _best_first(placings: Sequence[Placing]) -> list[Placing]:
    return sorted(placings, key=lambda each: -each.score)
