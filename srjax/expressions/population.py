"""Evaluation of many expressions at once, on a bank of vectors. Only operator nodes cost work.

There are two schedules. A CPU takes one node a step, with real branches, and reuses a few vectors that stay
in its cache. The batched one, for accelerators and `vmap`, takes many nodes of one height a step, without
branches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from srjax.expressions.operators import Operator
from srjax.expressions.prefix import PADDING, Operators, Prefix, arities, leaf_code, pick

Carry = TypeVar("Carry")

_ROW_STEP = 8  # other lengths leave a remainder that is not vectorised
_BATCHED_BANK = 2**23  # values


def put(array: jax.Array, index: Any, value: Any) -> jax.Array:
    """`array.at[index].set(value)` for one index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


@custom_vmap
def most(count: jax.Array) -> jax.Array:
    """`count`, and under `vmap` its maximum: a loop whose length differs by lane keeps copying its carry."""
    return count


most.def_vmap(lambda _, batched, count: (most(count.max(0) if batched[0] else count), False))


def repeat(count: Any, body: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
    """A counted loop. On a CPU, XLA makes a single kernel of one that moves only a few numbers a step.

    A step that reads and writes one array should write first, or XLA may copy the array.
    """
    return lax.while_loop(
        lambda loop: loop[0] < count, lambda loop: (loop[0] + 1, body(*loop)), (jnp.int32(0), carry)
    )[1]


def listed(mask: jax.Array, *, falling: bool = False) -> tuple[jax.Array, jax.Array]:
    """The indices of the true entries, followed by arbitrary valid ones, and their number. For a CPU."""

    def note(step: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index = len(mask) - 1 - step if falling else step
        return put(found[0], found[1], index), found[1] + pick(mask, index)

    return repeat(len(mask), note, (jnp.zeros(len(mask), jnp.int32), jnp.int32(0)))


class Graph(NamedTuple):
    """An entry a node. A node's value is ``scale * bank[row] + shift``."""

    operator: jax.Array  # its place among the operators
    first: jax.Array  # the nodes that are its operands
    second: jax.Array
    height: jax.Array
    row: jax.Array
    scale: jax.Array
    shift: jax.Array

    def value(self, node: jax.Array, bank: jax.Array) -> jax.Array:
        raw = pick(bank, pick(self.row, node))
        return raw * pick(self.scale, node)[..., None] + pick(self.shift, node)[..., None]


def _apply(graph: Graph, node: jax.Array, bank: jax.Array, operator: Operator) -> jax.Array:
    sides = (graph.first, graph.second)[: operator.arity]
    return operator.in_search(*(graph.value(pick(side, node), bank) for side in sides))


def execute_in_order(
    graph: Graph, order: jax.Array, count: jax.Array, bank: jax.Array, operators: Operators
) -> jax.Array:
    """The bank with the raw values of the first `count` nodes of `order` written in, one a step."""

    def step(done: jax.Array, bank: jax.Array) -> jax.Array:
        # Each kernel looks the node up for itself, which is cheaper than one more kernel.
        def branch(operator: Operator) -> jax.Array:
            return _apply(graph, pick(order, done), bank, operator)

        node = pick(order, done)
        values = lax.switch(pick(graph.operator, node), [partial(branch, operator) for operator in operators])
        return put(bank, pick(graph.row, node), values)

    return repeat(count, step, bank)


def execute_by_height(
    graph: Graph, wanted: jax.Array, bank: jax.Array, operators: Operators, width: int
) -> jax.Array:
    """The bank with the raw values of the wanted nodes written in, up to `width` a step."""
    order = jnp.argsort(jnp.where(wanted, graph.height, len(wanted))).astype(jnp.int32)
    count = wanted.sum(dtype=jnp.int32)

    def step(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, bank = loop
        ranks = done + jnp.arange(width, dtype=jnp.int32)
        nodes = pick(order, jnp.minimum(ranks, len(order) - 1))
        heights, choices = pick(graph.height, nodes), pick(graph.operator, nodes)[:, None]
        live = (ranks < count) & (heights == heights[0])
        results = [_apply(graph, nodes, bank, operator) for operator in operators]
        values = jnp.select([choices == k for k in range(len(operators))], results)
        rows = jnp.where(live, pick(graph.row, nodes), len(bank))
        return done + live.sum(dtype=jnp.int32), bank.at[rows].set(values, mode="drop")

    return lax.while_loop(lambda loop: most(count - loop[0]) > 0, step, (jnp.int32(0), bank))[1]


def subtrees(code: jax.Array, operators: Operators) -> tuple[jax.Array, jax.Array]:
    """The size and height of the subtree at each node of (trees, nodes) codes, in linear time."""
    count, nodes = code.shape
    arity, trees = arities(code.T, operators), jnp.arange(count, dtype=jnp.int32)
    low, leaf = 0xFFFF, 0x10001  # a number holds the height in its upper half and the size in its lower

    def measure(step: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        node = nodes - 1 - step
        packed, operands = put(carry[0], node, carry[1]), pick(arity, jnp.maximum(node - 1, 0))
        first = jnp.where(operands > 0, carry[1], 0)
        after = jnp.minimum(node + (first & low), nodes - 1)
        second = jnp.where(operands > 1, pick(packed.ravel(), after * count + trees), 0)
        return packed, (jnp.maximum(first, second) & ~low) + ((first + second) & low) + leaf

    packed = repeat(nodes, measure, (jnp.zeros_like(arity), jnp.full(count, leaf, jnp.int32)))[0]
    packed = jnp.where(code == PADDING, 0, packed.T)
    return packed & low, packed >> 16


def evaluate_population(
    trees: Prefix, columns: jax.Array, operators: Operators, *, batched: bool
) -> jax.Array:
    """The values of (trees, nodes) prefix arrays on (columns, rows) data, as (trees, rows).

    Column 0 holds ones, and an empty tree counts as that column.
    """
    (count, nodes), rows = trees.code.shape, columns.shape[1]
    columns = jnp.pad(columns, ((0, 0), (0, -rows % _ROW_STEP)))
    tiles = min(-(-count * nodes * rows // _BATCHED_BANK), count) if batched else 1
    tiled = jax.tree.map(lambda each: jnp.resize(each, (tiles, -(-count // tiles), nodes)), trees)
    values = lax.map(lambda tile: _evaluate(tile, columns, operators, batched), tiled)
    return values.reshape(-1, columns.shape[1])[:count, :rows]


def _evaluate(trees: Prefix, columns: jax.Array, operators: Operators, batched: bool) -> jax.Array:
    count, nodes = trees.code.shape
    code, scale, shift, size, height = (each.ravel() for each in (*trees, *subtrees(trees.code, operators)))
    tree, place = jnp.indices((count, nodes), jnp.int32).reshape(2, -1)
    node = jnp.arange(count * nodes, dtype=jnp.int32)
    own_row = node if batched else jnp.where(place == 0, nodes + tree, place)
    row = jnp.where(code > 0, len(columns) + own_row, jnp.maximum(leaf_code(code), 0))
    graph = Graph(code - 1, node + 1, node + 1 + jnp.roll(size, -1), height, row, scale, shift)
    bank = jnp.pad(columns, ((0, count * nodes if batched else nodes + count), (0, 0)))
    if batched:
        bank = execute_by_height(graph, code > 0, bank, operators, width=count)
    else:
        bank = execute_in_order(graph, *listed(code > 0, falling=True), bank, operators)
    return graph.value(node[::nodes], bank)
