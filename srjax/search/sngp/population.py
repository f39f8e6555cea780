"""SNGP's population: one array of nodes, each with its operands to its left.

In order: constants, the head (constant-valued nodes), variables, transformed variables, the tail (the user's
operators), and the identity nodes, whose operands are the model's features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Shaped

from srjax.expressions.kernels import computed_once
from srjax.expressions.population import finish, put, repeat
from srjax.expressions.prefix import Operators, pick
from srjax.expressions.tree import Call, Constant, Expression, Variable, call
from srjax.search.genetic.arrays import StateArray

CONSTANTS = (0.0, 0.5, 1.0, 2.0, 3.0, np.pi)
_HEAD_OPERATORS: tuple[tuple[int, Callable[..., Array]], ...] = (
    (2, jnp.multiply),
    (2, jnp.add),
    (2, jnp.subtract),
    (1, jnp.negative),
    (2, jnp.divide),
    (1, jnp.square),
    (1, lambda x: jnp.sqrt(jnp.abs(x))),
)
_UNTESTED_ROUNDS = 8  # of a batched sweep. Chains in the head have no limit, but are seldom longer

_Pending = tuple[Shaped[Array, " nodes"], Int[Array, ""], Shaped[Array, ""]]  # values, and one write to them


class NodePopulation(NamedTuple):
    operands: Int[StateArray, "2 nodes"]  # equal for a node with one operand, and 0 for one with none
    constants: Float[StateArray, " constants"]  # the values of the constants and the head
    links: Int[StateArray, "transformed weights"]  # the constant behind the offset and each weight
    multipliers: Float[StateArray, "transformed weights"]  # of those constants

    @property
    def weights(self) -> Float[StateArray, "transformed weights"]:
        return self.constants[self.links] * self.multipliers


class Uses(NamedTuple):
    """What each node's dependants make of it."""

    level: Int[Array, " nodes"]  # the most operators above it
    active: Bool[Array, " nodes"]  # whether it feeds a feature


@dataclass(frozen=True)
class NodeLayout:
    """Where each part starts, and sweeps over the nodes: one by one, or if batched in rounds."""

    operators: Operators
    variables: int
    transformed: int
    tail: int
    identities: int
    nodes: int
    max_depth: int
    batched: bool

    head = len(CONSTANTS)

    @property
    def operator(self) -> Int[np.ndarray, " nodes"]:
        """Each node's place among its part's operators, which are dealt out in rotation."""
        index = np.arange(self.nodes, dtype=np.int32)
        in_head = (index - self.head) % len(_HEAD_OPERATORS)
        return np.where(index < self.tail, in_head, (index - self.tail) % len(self.operators))

    @property
    def is_unary(self) -> Bool[np.ndarray, " nodes"]:
        head = [_HEAD_OPERATORS[k][0] == 1 for k in self.operator[: self.tail]]
        tail = [self.operators[k].arity == 1 for k in self.operator[self.tail : self.identities]]
        return np.array(head + tail + [True] * (self.nodes - self.identities))

    @property
    def height_limit(self) -> int:
        """Of a tail node. One that feeds no feature still needs an operand."""
        return max(self.max_depth, 2)

    def constants(self, population: NodePopulation) -> Float[Array, " constants"]:
        """The head's values. One that would not be finite is 1."""

        def value(node: Int[Array, "*chosen"], *operands: Float[Array, "*chosen"]) -> Float[Array, "*chosen"]:
            results = (function(*operands[:arity]) for arity, function in _HEAD_OPERATORS)
            result = lax.select_n(pick(jnp.asarray(self.operator), node), *results)
            return jnp.where(jnp.isfinite(result), result, 1)

        return self._upward(value, population.constants, population.operands, self.head, self.variables)

    def heights(self, operands: Int[Array, "2 nodes"]) -> Int[Array, " nodes"]:
        """The levels in each node's expression, where everything before the tail is a leaf.

        A height above the limit may come out too low, though still above it.
        """
        ones = jnp.ones(self.nodes, jnp.int32)
        return self._upward(lambda _, a, b: jnp.maximum(a, b) + 1, ones, operands, self.tail, self.identities)

    def affected(
        self, changed: Bool[Array, " nodes"], operands: Int[Array, "2 nodes"]
    ) -> Bool[Array, " nodes"]:
        """The changed nodes, and the tail and identity nodes that depend on one."""
        return self._upward(
            lambda node, a, b: a | b | pick(changed, node), changed, operands, self.tail, self.nodes
        )

    def _upward(
        self,
        rule: Callable[..., Array],
        values: Shaped[Array, " swept"],
        operands: Int[Array, "2 nodes"],
        start: int,
        stop: int,
    ) -> Shaped[Array, " swept"]:
        first, second = operands

        def value(node: Int[Array, "*chosen"], values: Shaped[Array, " swept"]) -> Shaped[Array, "*chosen"]:
            return rule(node, pick(values, pick(first, node)), pick(values, pick(second, node)))

        if self.batched:
            nodes = jnp.arange(len(values), dtype=jnp.int32)
            inside = (nodes >= start) & (nodes < stop)
            return self._settled(
                lambda values: jnp.where(inside, value(nodes, values), values), values, start
            )
        return repeat(
            stop - start, lambda k, values: put(values, start + k, value(start + k, values)), values
        )

    def uses(self, operands: Int[Array, "2 nodes"]) -> Uses:
        # One sweep finds both: twice the level, plus one if active. Identity nodes are no level of their own.
        def rule(own: Int[Array, "*chosen"], dependant: Int[Array, "*chosen"]) -> Int[Array, "*chosen"]:
            return jnp.maximum(own, dependant + 2) | (own | dependant) & 1

        marks = jnp.where(jnp.arange(self.nodes) < self.identities, jnp.int32(0), jnp.int32(-1))
        if self.batched:
            # Rounds combine by a maximum, so the two stand side by side.
            both = jnp.stack([marks, marks & 1], axis=1)
            level, active = self._downward(
                lambda _, dependant: dependant + np.array([1, 0], np.int32), both, operands, self.tail
            ).T
            return Uses(level, active > 0)
        marks = self._downward(rule, marks, operands, self.tail)
        return Uses(marks >> 1, marks & 1 > 0)

    def merits(
        self, correlations: Float[Array, " nodes"], operands: Int[Array, "2 nodes"]
    ) -> Float[Array, " nodes"]:
        """Each node's best correlation with the target: its own, or that of a node that depends on it."""
        return self._downward(jnp.maximum, correlations, operands, self.head)

    def _downward(
        self,
        rule: Callable[..., Array],
        values: Shaped[Array, "nodes ..."],
        operands: Int[Array, "2 nodes"],
        start: int,
    ) -> Shaped[Array, "nodes ..."]:
        """Hand values down from the nodes from `start` on. In rounds, the largest result of the rule wins."""
        if self.batched:
            below = operands[:, start:]

            def hand_down(values: Shaped[Array, "nodes ..."]) -> Shaped[Array, "nodes ..."]:
                handed = rule(pick(values, below), values[start:])
                return values.at[below].max(handed, mode="promise_in_bounds", wrap_negative_indices=False)

            return self._settled(hand_down, values, start)

        edges = operands.T.ravel()

        def follow(step: Int[Array, ""], carry: _Pending) -> _Pending:
            values, edge = put(*carry), len(edges) - 1 - step
            node, operand = edge >> 1, pick(edges, edge)
            return values, operand, rule(pick(values, operand), pick(values, node))

        return put(*repeat(2 * (self.nodes - start), follow, (values, jnp.int32(0), values[0])))

    def _settled(
        self,
        update: Callable[[Shaped[Array, "*swept"]], Shaped[Array, "*swept"]],
        values: Shaped[Array, "*swept"],
        start: int,
    ) -> Shaped[Array, "*swept"]:
        """The fixed point of a sweep over the nodes from `start` on. A round follows one more edge."""
        longest = self.height_limit if start >= self.tail else self.nodes
        for _ in range(min(longest, _UNTESTED_ROUNDS)):
            values = computed_once(update(values))
        if longest <= _UNTESTED_ROUNDS:
            return values
        return finish(lambda values: (update(values) != values).any(), update, values)

    def random_population(
        self, allowed: Bool[np.ndarray, " columns"], leaf_probability: float, seed: int, dtype: DTypeLike
    ) -> NodePopulation:
        """Random operands within the depth limit. Transformed variables start as plain ones, in rotation."""
        rng, is_unary = np.random.default_rng(seed), self.is_unary
        columns = np.flatnonzero(allowed) if allowed.any() else np.array([1])
        variables = np.r_[self.variables + columns - 1, self.transformed : self.tail]
        operands, heights = np.zeros((2, self.nodes), np.int32), np.ones(self.nodes, int)
        for node in range(self.head, self.variables):
            operands[:, node] = [rng.integers(self.head if rng.random() < 0.5 else node) for _ in range(2)]
        for node in range(self.tail, self.nodes):
            room = self.max_depth - (node < self.identities)
            fitting = self.tail + np.flatnonzero(heights[self.tail : min(node, self.identities)] <= room)
            for side in range(2):
                if len(fitting) and rng.random() >= leaf_probability:
                    operands[side, node] = fitting[rng.integers(len(fitting))]
                elif rng.random() < 0.5:
                    operands[side, node] = variables[rng.integers(len(variables))]
                else:
                    operands[side, node] = rng.integers(self.variables)
            heights[node] = 1 + heights[operands[: 2 - is_unary[node], node]].max()
        operands[1, is_unary] = operands[0, is_unary]
        count, inputs = self.tail - self.transformed, 1 + self.transformed - self.variables
        links = np.full((count, inputs), CONSTANTS.index(0), np.int32)
        links[np.arange(count), np.resize(columns, count)] = CONSTANTS.index(1)
        multipliers = np.tile(np.r_[True, allowed[1:inputs]].astype(dtype), (count, 1))
        constants = np.pad(CONSTANTS, (0, self.variables - self.head)).astype(dtype)
        return NodePopulation(operands, constants, links, multipliers)

    def features(self, population: NodePopulation) -> list[Expression]:
        """The identity nodes' operands, as trees."""
        operands, weights = population.operands.T.tolist(), population.weights.tolist()
        choices = self.operator

        @cache
        def tree(node: int) -> Expression:
            if node < self.variables:
                return Constant(float(population.constants[node]))
            if node < self.transformed:
                return Variable(node - self.variables)
            if node < self.tail:
                offset, *factors = weights[node - self.transformed]
                terms = [call("*", Constant(each), Variable(k)) for k, each in enumerate(factors) if each]
                total: Expression = Constant(offset)
                return reduce(partial(call, "+"), terms, total)
            operator = self.operators[choices[node]]
            return Call(operator, tuple(map(tree, operands[node][: operator.arity])))

        return [tree(first) for first, _ in operands[self.identities :]]
