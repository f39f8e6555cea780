"""Evaluation and differentiation of a prefix array on vectors of rows. Only operator nodes cost work.

A forward sweep gives each node's raw value, and a reverse sweep each node's *adjoint*: the derivative of its
tree's raw value by the node's value. There are two schedules with the same results. `Sequential` takes one
node a step, with real branches, which suits a CPU. `ByLevel` takes a whole level a step, with no branch and
no loop, which suits an accelerator and `vmap`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.approximations import fast_log
from srjax.expressions.kernels import computed_by_rows, computed_once
from srjax.expressions.operators import Operator
from srjax.expressions.population import put, repeat, write
from srjax.expressions.prefix import POWER, Operators, Prefix, Shape, leaf_code, pick, positions


class Workspace(NamedTuple):
    values: Float[Array, "vectors points"]  # the data's columns, then raw values
    adjoints: Float[Array, "adjoints points"]  # the first, for the roots, holds ones


class Schedule(NamedTuple):
    """The order of the operator nodes, and where a workspace holds each node's vectors."""

    order: Int[Array, " steps"]
    length: Int[Array, ""]  # the steps that are used
    last: Int[Array, " nodes"]  # a node's last operand
    value_row: Int[Array, " nodes"]
    adjoint_row: Int[Array, " nodes"]
    last_adjoint_row: Int[Array, " nodes"]  # of a node's second operand, or of its exponent


@dataclass(frozen=True)
class _Interpreter:
    operators: Operators
    exact: bool  # the true functions, and not the search's approximations

    def apply(self, operator: Operator, *arguments: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.exact:
            return jnp.asarray(operator.function(*arguments), arguments[0].dtype)
        return operator.in_search(*arguments)

    def _arguments(
        self, operator: Operator, prefix: Prefix, node: Int[Array, "*nodes"], operands: list[Any]
    ) -> list[Float[Array, "..."]]:
        if operator is POWER:
            return [operands[0], pick(prefix.exponent, node)[..., None]]
        return operands[: operator.arity]

    def _pull_back(
        self,
        operator: Operator,
        arguments: list[Any],
        raw: Float[Array, "*shape"],
        adjoint: Float[Array, "*shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The adjoints of a node's first and last arguments."""
        if operator is POWER:  # from the known value, since a power is dear
            base, exponent = arguments
            logarithm = (jnp.log if self.exact else fast_log)(jnp.abs(base))
            return adjoint * exponent * raw / base, adjoint * raw * logarithm
        results = jax.vjp(partial(self.apply, operator), *arguments)[1](adjoint)
        return results[0], results[-1]


def _affine(prefix: Prefix, node: Int[Array, "*nodes"], raw: Float[Array, "*nodes points"]) -> Array:
    return raw * pick(prefix.scale, node)[..., None] + pick(prefix.shift, node)[..., None]


def _column(code: Int[Array, "*nodes"]) -> Int[Array, "*nodes"]:
    return jnp.maximum(leaf_code(code), 0)


@dataclass(frozen=True)
class Sequential(_Interpreter):
    batched: ClassVar[bool] = False

    def schedule(self, code: Int[Array, " nodes"], shape: Shape, columns: int) -> Schedule:
        nodes, is_operator = len(code), code > 0
        index = jnp.arange(nodes, dtype=jnp.int32)
        return Schedule(
            positions(is_operator, nodes),
            is_operator.sum(dtype=jnp.int32),
            shape.last,
            value_row=jnp.where(is_operator, columns + index, _column(code)),
            adjoint_row=jnp.where(shape.level > 0, 1 + index, 0),
            last_adjoint_row=jnp.where(shape.last > index + 1, 1 + shape.last, 1 + nodes + index),
        )

    def workspace(self, columns: Float[Array, "columns points"], nodes: int) -> Workspace:
        adjoints = jnp.ones((1 + 2 * nodes, columns.shape[1]), columns.dtype)
        return Workspace(jnp.pad(columns, ((0, nodes), (0, 0))), adjoints)

    def on_columns(self, columns: Float[Array, "columns points"], workspace: Workspace) -> Workspace:
        return workspace._replace(values=write(workspace.values, 0, columns))

    def _arguments_of(
        self, operator: Operator, prefix: Prefix, schedule: Schedule, node: Int[Array, ""], values: Array
    ) -> list[Float[Array, "..."]]:
        children = (node + 1, pick(schedule.last, node))[: operator.arity]
        operands = [
            _affine(prefix, child, pick(values, pick(schedule.value_row, child))) for child in children
        ]
        return self._arguments(operator, prefix, node, operands)

    def forward(self, prefix: Prefix, schedule: Schedule, workspace: Workspace) -> Workspace:
        def visit(done: Int[Array, ""], values: Float[Array, "vectors points"]) -> Array:
            node = pick(schedule.order, schedule.length - 1 - done)

            def branch(operator: Operator) -> Float[Array, " points"]:
                return self.apply(operator, *self._arguments_of(operator, prefix, schedule, node, values))

            raw = lax.switch(pick(prefix.code, node) - 1, [partial(branch, each) for each in self.operators])
            return put(values, pick(schedule.value_row, node), raw)

        return workspace._replace(values=repeat(schedule.length, visit, workspace.values))

    def sweep(self, prefix: Prefix, schedule: Schedule, workspace: Workspace) -> Workspace:
        values = self.forward(prefix, schedule, workspace).values

        def visit(done: Int[Array, ""], adjoints: Float[Array, "adjoints points"]) -> Array:
            node = pick(schedule.order, done)
            row = pick(schedule.adjoint_row, node)
            scale = jnp.where(row == 0, 1, pick(prefix.scale, node))

            def branch(operator: Operator) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
                arguments = self._arguments_of(operator, prefix, schedule, node, values)
                raw = pick(values, pick(schedule.value_row, node))
                return self._pull_back(operator, arguments, raw, pick(adjoints, row) * scale)

            branches = [partial(branch, each) for each in self.operators]
            first, last = lax.switch(pick(prefix.code, node) - 1, branches)
            return put(put(adjoints, node + 2, first), pick(schedule.last_adjoint_row, node), last)

        return Workspace(values, repeat(schedule.length, visit, workspace.adjoints))

    def copy_rows(
        self,
        target: Float[Array, "slots points"],
        at: int,
        source: Float[Array, "vectors points"],
        rows: Int[Array, " nodes"],
        count: Int[Array, ""],
    ) -> Float[Array, "slots points"]:
        """`target` with the first `count` of `source[rows]` written from `at` on."""
        return repeat(count, lambda k, target: put(target, at + k, pick(source, pick(rows, k))), target)


class _Operand(NamedTuple):
    is_operator: Bool[Array, "slots 1"]
    slot: Int[Array, " slots"]  # on the level below, if it is an operator
    column: Int[Array, " slots"]  # otherwise
    scale: Float[Array, "slots 1"]
    shift: Float[Array, "slots 1"]

    def values(self, columns: Array, below: Array | None) -> Float[Array, "slots points"]:
        raw = pick(columns, self.column)
        if below is not None:
            raw = jnp.where(self.is_operator, pick(below, self.slot), raw)
        return raw * self.scale + self.shift


class _Slots(NamedTuple):
    """The operator nodes of one level. An index that is out of range belongs to a result that is not used."""

    holds: list[Bool[Array, "slots 1"]]  # each operator
    scale: Float[Array, "slots 1"]
    exponent: Float[Array, "slots 1"]
    adjoint: Int[Array, " slots"]  # its row among those of the level above
    operands: list[_Operand]


@dataclass(frozen=True)
class ByLevel(_Interpreter):
    widths: tuple[int, ...]  # room for the operator nodes of each level, from the roots down
    batched: ClassVar[bool] = True

    def schedule(self, code: Int[Array, " nodes"], shape: Shape, columns: int) -> Schedule:
        index, widths = jnp.arange(len(code), dtype=jnp.int32), np.array(self.widths, np.int32)
        level = jnp.minimum(shape.level, len(widths) - 1)
        start, width = (
            pick(jnp.asarray(each), level) for each in (widths.cumsum(dtype=np.int32) - widths, widths)
        )
        rank = jnp.minimum(rank_in_level(code, shape), width - 1)
        is_in_slot = (code > 0) & (start + rank == jnp.arange(widths.sum())[:, None])
        # A level's adjoints are those of all first operands, then those of all last ones.
        first_adjoint_row, parent = 1 + 2 * start + rank, jnp.maximum(shape.parent, 0)
        adjoint_row = pick(first_adjoint_row, parent) + jnp.where(index == parent + 1, 0, pick(width, parent))
        return Schedule(
            jnp.where(is_in_slot, jnp.minimum(index, len(code) - 2), 0).max(1),
            (code > 0).sum(dtype=jnp.int32),
            shape.last,
            value_row=jnp.where(code > 0, columns + start + rank, _column(code)),
            adjoint_row=jnp.where(shape.level > 0, adjoint_row, 0),
            last_adjoint_row=first_adjoint_row + width,
        )

    def workspace(self, columns: Float[Array, "columns points"], nodes: int) -> Workspace:
        """Only the columns: every sweep makes new arrays, which XLA need not write out in full."""
        return Workspace(columns, jnp.ones_like(columns[:1]))

    def on_columns(self, columns: Float[Array, "columns points"], workspace: Workspace) -> Workspace:
        return self.workspace(columns, 0)

    def _slots(self, prefix: Prefix, schedule: Schedule, columns: int) -> list[_Slots]:
        """Those of each level."""
        edges, levels = np.cumsum([0, *self.widths]).tolist(), []
        for above, start, stop in zip([0, *edges], edges, edges[1:], strict=False):
            node, operands = schedule.order[start:stop], []
            for child in (node + 1, pick(schedule.last, node)):
                code, row = pick(prefix.code, child), pick(schedule.value_row, child)
                affine = (pick(each, child)[:, None] for each in (prefix.scale, prefix.shift))
                operands.append(_Operand(code[:, None] > 0, row - columns - stop, _column(code), *affine))
            own = (pick(each, node)[:, None] for each in (prefix.scale, prefix.exponent))
            holds = [pick(prefix.code, node)[:, None] == 1 + k for k in range(len(self.operators))]
            levels.append(
                _Slots._make([holds, *own, pick(schedule.adjoint_row, node) - 1 - 2 * above, operands])
            )
        return levels

    def _by_operator(
        self, slots: _Slots, columns: Array, below: Array | None, compute: Callable[..., Any]
    ) -> Any:
        """`compute(operator, arguments)` with each slot's own operator."""
        first, last = (each.values(columns, below) for each in slots.operands)
        chosen = None
        for operator, holds in zip(self.operators, slots.holds, strict=True):
            result = compute(
                operator, [first, slots.exponent] if operator is POWER else [first, last][: operator.arity]
            )
            chosen = result if chosen is None else jax.tree.map(partial(jnp.where, holds), result, chosen)
        return computed_by_rows(chosen)

    def _raw_values(self, levels: list[_Slots], columns: Array) -> list[Any]:
        """Those of each level from the roots down, and then None."""
        raws: list[Any] = [None]
        for slots in reversed(levels):
            raws.insert(0, self._by_operator(slots, columns, raws[0], lambda op, own: self.apply(op, *own)))
        return raws

    @partial(jax.jit, static_argnums=0)  # traced once, however many places use it
    def forward(self, prefix: Prefix, schedule: Schedule, workspace: Workspace) -> Workspace:
        columns = workspace.values
        raws = self._raw_values(self._slots(prefix, schedule, len(columns)), columns)
        return workspace._replace(values=jnp.concatenate([columns, *raws[:-1]]))

    @partial(jax.jit, static_argnums=0)
    def sweep(self, prefix: Prefix, schedule: Schedule, workspace: Workspace) -> Workspace:
        columns = workspace.values
        levels = self._slots(prefix, schedule, len(columns))
        # Behind a barrier the operands are computed again, which is cheaper than keeping them in memory.
        levels, raws = computed_once((levels, self._raw_values(levels, columns)))
        adjoints = [workspace.adjoints]
        for slots, (raw, below) in zip(levels, pairwise(raws), strict=True):
            adjoint = (
                pick(jnp.concatenate(adjoints[-2:]), slots.adjoint) * slots.scale
                if adjoints[1:]
                else jnp.ones_like(raw)
            )
            adjoints += self._by_operator(
                slots, columns, below, partial(self._pull_back, raw=raw, adjoint=adjoint)
            )
        return Workspace(jnp.concatenate([columns, *raws[:-1]]), jnp.concatenate(adjoints))

    def copy_rows(
        self,
        target: Float[Array, "slots points"],
        at: int,
        source: Float[Array, "vectors points"],
        rows: Int[Array, " nodes"],
        count: Int[Array, ""],
    ) -> Float[Array, "slots points"]:
        wanted = jnp.arange(len(rows))[:, None] < count
        written = jnp.where(wanted, pick(source, rows), target[at : at + len(rows)])
        return write(target, at, written)


Interpreter = Sequential | ByLevel


def rank_in_level(code: Int[Array, " nodes"], shape: Shape) -> Int[Array, " nodes"]:
    """How many operator nodes come before each node on its level."""
    index = jnp.arange(len(code), dtype=jnp.int32)
    is_before = (code > 0) & (index < index[:, None]) & (shape.level == shape.level[:, None])
    return is_before.sum(1, dtype=jnp.int32)


def fits_levels(code: Int[Array, " nodes"], shape: Shape, widths: tuple[int, ...]) -> Bool[Array, ""]:
    """Whether `ByLevel` has room for an array. A CPU obeys that too, so that both find the same models."""
    room = pick(jnp.array([*widths, 0], jnp.int32), jnp.minimum(shape.level, len(widths)))
    return ((code <= 0) | (rank_in_level(code, shape) < room)).all()
