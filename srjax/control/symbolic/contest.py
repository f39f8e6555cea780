"""Equations compete in closed loop on the model. The better ones get more tuning, and the rest drop out."""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srjax.control.symbolic.formula import Formula, Numbers, Trials
from srjax.control.symbolic.roles import Role
from srjax.control.symbolic.teacher import LANES, States
from srjax.control.symbolic.tuning import POPULATION, Tuner
from srjax.expressions.tree import evaluate_jax

_NODE_COST = 2e-4  # the share of the returns' range that a node must earn
_CHATTER_COST = 0.02  # the same for an input that never stops jumping between its limits
_PARENTS = 3  # the best formulas, whose neighbours enter the next contest
_ROOM = 5  # nodes that the first contest leaves for a term that a later one adds
_GAINS = np.geomspace(0.7, 20, POPULATION)


class Placing(NamedTuple):
    score: float  # the mean return, less the costs of size, chatter and drift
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

            runs = role.teacher.run(role.controller(equation), x)
            return jnp.stack([runs.returns, runs.chatter])

        self._compiled = jax.jit(returns)

    def best_gain(self, formula: Formula) -> Numbers:
        """A fit blurs the switches between a law's limits, and a gain makes them sharp again."""
        centre = self._teacher.table.limits.mean(1)
        trials = np.array([formula.amplified(gain, centre).numbers for gain in _GAINS])
        return trials[self._scores(formula, self._teacher.starts(LANES // POPULATION), trials).argmax()]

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
                    tuners[each].advance(partial(self._scores, each, starts), self._teacher.random)
            best = {
                each: _best_first([best[each], self._placing(each, tuners[each].mean)])[0] for each in leaders
            }
        return _best_first(list(best.values()))

    def _placing(self, formula: Formula, numbers: Numbers) -> Placing:
        tuned = formula.with_numbers(numbers)
        (score,), (mean_return,) = self._tried(formula, self._starts, numbers[None])
        cost = _NODE_COST * self._teacher.value_range * self._role.written(tuned).size
        return Placing(score - cost if self._role.fits(tuned) else -np.inf, mean_return, tuned)

    def _scores(self, formula: Formula, starts: States, numbers: Trials) -> Float[np.ndarray, " trials"]:
        return self._tried(formula, starts, numbers)[0]

    def _tried(self, formula: Formula, starts: States, numbers: Trials) -> tuple[np.ndarray, np.ndarray]:
        """The score and the mean return of each trial. Trials times starts fill the lanes."""
        padded = np.pad(numbers, ((0, 0), (0, self._room - numbers.shape[1])))
        lanes = padded.repeat(len(starts), 0), np.tile(starts, (len(numbers), 1))
        index, dtype = np.int32(self._formulas.index(formula)), self._teacher.problem.dtype
        results = self._compiled(index, *(each.astype(dtype) for each in lanes))
        returns, chatter = np.array(results, float).reshape(2, len(numbers), -1).mean(2)
        costs = _CHATTER_COST * self._teacher.value_range * chatter + self._role.drift(formula, numbers)
        return returns - costs, returns


def _best_first(placings: Sequence[Placing]) -> list[Placing]:
    return sorted(placings, key=lambda each: -each.score)
