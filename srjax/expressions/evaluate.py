"""Evaluation and differentiation of prefix arrays on vectors of rows.

Values live in a *bank*, an array with a vector for each data column and then one for each node. Only operator
nodes cost work. A schedule's `width` is how many of them a step takes: 1 runs real branches, which suits a
CPU; more runs the nodes of one level together, without branches, which suits an accelerator and `vmap`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from srjax.expressions.prefix import Operators, Prefix, Shape, arities, leaf_code, pick, positions

Carry = TypeVar("Carry")


class Schedule(NamedTuple):
    """The operator nodes of an array, each before those below it."""

    order: jax.Array
    length: jax.Array
    level: jax.Array  # of each entry of `order`
    second: jax.Array  # each node's last operand; its first is the next node
    row: jax.Array  # where the bank holds each node's raw value


def schedule_of(code: jax.Array, shape: Shape, operators: Operators, offset: Any, width: int) -> Schedule:
    """Plan the evaluation of nodes whose vectors start at `offset` in the bank."""
    nodes = code.shape[0]
    index = jnp.arange(nodes, dtype=jnp.int32)
    is_operator = code > 0
    if width == 1:
        order = positions(is_operator, nodes)
    else:
        order = jnp.argsort(jnp.where(is_operator, shape.level, nodes)).astype(jnp.int32)
    second = index + 1 + jnp.where(arities(code, operators) == 2, jnp.roll(shape.size, -1), 0)
    row = jnp.where(is_operator, offset + index, jnp.maximum(leaf_code(code), 0))
    return Schedule(order, is_operator.sum(dtype=jnp.int32), shape.level[order], second, row)


def _put(array: jax.Array, index: jax.Array, values: jax.Array, live: jax.Array | None) -> jax.Array:
    if live is None:
        return lax.dynamic_update_index_in_dim(array, values, index, 0, allow_negative_indices=False)
    return array.at[jnp.where(live, index, array.shape[0])].set(values, mode="drop")


def _branch(code: jax.Array, branches: list[Callable[[], Any]]) -> Any:
    if code.ndim == 0:
        return lax.switch(code - 1, branches)
    return jax.tree.map(
        lambda *results: jnp.select([code[:, None] == k + 1 for k in range(len(results))], results),
        *(branch() for branch in branches),
    )


def _sweep(schedule: Schedule, width: int, upward: bool, visit: Callable[..., Carry], carry: Carry) -> Carry:
    """Call `visit(nodes, live, carry)` on all operator nodes, from the leaves up or from the roots down."""

    def step(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        done, carry = state
        rank = done if width == 1 else done + jnp.arange(width, dtype=jnp.int32)
        entry = jnp.clip(schedule.length - 1 - rank if upward else rank, 0, schedule.order.shape[0] - 1)
        if width == 1:
            return done + 1, visit(pick(schedule.order, entry), None, carry)
        live = (rank < schedule.length) & (schedule.level[entry] == schedule.level[entry[0]])
        return done + live.sum(dtype=jnp.int32), visit(schedule.order[entry], live, carry)

    return lax.while_loop(lambda state: state[0] < schedule.length, step, (jnp.int32(0), carry))[1]


def _operands(prefix: Prefix, schedule: Schedule, bank: jax.Array, node: jax.Array, arity: int) -> list[Any]:
    return [
        pick(bank, pick(schedule.row, child)) * pick(prefix.scale, child)[..., None]
        + pick(prefix.shift, child)[..., None]
        for child in (node + 1, pick(schedule.second, node))[:arity]
    ]


def forward(
    prefix: Prefix, schedule: Schedule, bank: jax.Array, operators: Operators, width: int
) -> jax.Array:
    """The bank with the raw value of every operator node written in."""

    def visit(node: jax.Array, live: jax.Array | None, bank: jax.Array) -> jax.Array:
        def apply(operator: Any) -> jax.Array:
            return operator.in_search(*_operands(prefix, schedule, bank, node, operator.arity))

        raw = _branch(pick(prefix.code, node), [partial(apply, operator) for operator in operators])
        return _put(bank, pick(schedule.row, node), raw, live)

    return _sweep(schedule, width, True, visit, bank)


def backward(
    prefix: Prefix,
    schedule: Schedule,
    bank: jax.Array,
    slopes: jax.Array,
    slope_row: jax.Array,
    operators: Operators,
    width: int,
) -> jax.Array:
    """`slopes` with the derivative of each tree's raw value by each of its nodes' values written in.

    Node i's goes to `slopes[slope_row[i]]`. Roots must point to a vector of ones.
    """

    def visit(node: jax.Array, live: jax.Array | None, slopes: jax.Array) -> jax.Array:
        factor = jnp.where(
            pick(slope_row, node) == pick(slope_row, jnp.int32(0)), 1, pick(prefix.scale, node)
        )

        def pull_back(operator: Any) -> tuple[jax.Array, jax.Array]:
            _, pull = jax.vjp(operator.in_search, *_operands(prefix, schedule, bank, node, operator.arity))
            results = pull(pick(slopes, pick(slope_row, node)) * factor[..., None])
            return results[0], results[-1]

        first, last = _branch(pick(prefix.code, node), [partial(pull_back, each) for each in operators])
        slopes = _put(slopes, pick(slope_row, node + 1), first, live)
        return _put(slopes, pick(slope_row, pick(schedule.second, node)), last, live)

    return _sweep(schedule, width, False, visit, slopes)
