"""Expressions as fixed-size prefix arrays.

An array holds one tree, or several end to end, then padding. A node's code is 0 for padding, ``k + 1`` for
operator k, and ``-1 - c`` for column c of the data. Column 0 holds ones, so a constant is a scaled leaf.
Every node carries a scale and a shift: its value is ``scale * raw + shift``. A scale of 1 or -1 and a shift
of 0 are plain structure; any other value is a constant that tuning may move.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Call, Constant, Expression, Variable, call

PADDING = 0
ONE = -1

Operators = tuple[Operator, ...]


def pick(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]` for indices known to be in range, without the work of wrapping negative ones."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Prefix(NamedTuple):
    """Arrays of one shape, (..., nodes): from JAX on the device, from NumPy on the host."""

    code: Any
    scale: Any
    shift: Any

    @property
    def has_scale(self) -> Any:
        return abs(self.scale) != 1

    @property
    def has_shift(self) -> Any:
        return self.shift != 0

    def take(self, index: Any) -> "Prefix":
        return Prefix(*(pick(field, index) for field in self))

    def cut_to(self, length: jax.Array) -> "Prefix":
        """Padding from `length` on."""
        used = jnp.arange(len(self.code)) < length
        return Prefix(*(jnp.where(used, *each) for each in zip(self, (PADDING, 1, 0), strict=True)))


class Shape(NamedTuple):
    """What the codes of one array imply. Each field has an entry a node."""

    size: jax.Array  # nodes in its subtree, which is the slice [i : i + size]; 0 for padding
    level: jax.Array  # operators above it
    height: jax.Array  # levels in its subtree: 1 for a leaf
    root: jax.Array  # where its tree starts
    parent: jax.Array  # -1 for a root

    @property
    def is_root(self) -> jax.Array:
        return (self.level == 0) & (self.size > 0)


def leaf_code(column: Any) -> Any:
    """The code of a column's leaf, and the column of a leaf's code."""
    return -1 - column


def arities(code: jax.Array, operators: Operators) -> jax.Array:
    return pick(jnp.array([0, *(operator.arity for operator in operators)], jnp.int32), jnp.maximum(code, 0))


def running_sum(values: jax.Array) -> jax.Array:
    """`cumsum` of a short vector, as one kernel where XLA's own takes several."""
    index = jnp.arange(values.shape[0], dtype=jnp.int32)
    return jnp.where(index <= index[:, None], values, 0).sum(1, dtype=jnp.result_type(values, jnp.int32))


def positions(mask: jax.Array, count: int) -> jax.Array:
    """Where the first `count` true entries are; the last index for those that are missing."""
    wanted = jnp.arange(count, dtype=jnp.int32)[:, None]
    return jnp.minimum((running_sum(mask) <= wanted).sum(1, dtype=jnp.int32), mask.shape[0] - 1)


def shape_of(code: jax.Array, operators: Operators) -> Shape:
    nodes = code.shape[0]
    index = jnp.arange(nodes, dtype=jnp.int32)
    opened = arities(code, operators) - 1
    pending = running_sum(opened)
    # A subtree ends where one more operand has been supplied than was asked for.
    closes = (index >= index[:, None]) & (pending < (pending - opened)[:, None])
    end = jnp.where(closes, index + 1, nodes).min(1)
    is_above = (index < index[:, None]) & (end > index[:, None])
    level = is_above.sum(1, dtype=jnp.int32)
    is_inside = (index >= index[:, None]) & (index < end[:, None])
    height = jnp.where(is_inside, level, 0).max(1) - level + 1
    root = jnp.where(is_above, index, index[:, None]).min(1)
    return Shape(
        jnp.where(code == PADDING, 0, end - index), level, height, root, jnp.where(is_above, index, -1).max(1)
    )


def splice(source: Prefix, starts: jax.Array, lengths: jax.Array, nodes: int) -> Prefix:
    """Join slices of `source` into a padded array of `nodes`. Whatever exceeds it is cut."""
    ends = running_sum(lengths)
    index = jnp.arange(nodes, dtype=jnp.int32)[:, None]
    in_slice = (index >= ends - lengths) & (index < ends)
    taken = source.take(jnp.where(in_slice, index + starts - ends + lengths, 0).sum(1, dtype=jnp.int32))
    return taken.cut_to(ends[-1])


def encode(trees: Sequence[Expression], operators: Operators, nodes: int) -> Prefix:
    """Trees end to end, with constant factors and offsets folded in. Variable i is column i + 1."""
    rows = [row for tree in trees for row in _encode(tree, operators)]
    if len(rows) > nodes:
        raise ValueError(f"The expressions need {len(rows)} nodes, but there is room for {nodes}.")
    code, scale, shift = zip(*rows, *[(PADDING, 1.0, 0.0)] * (nodes - len(rows)), strict=True)
    return Prefix(np.array(code, np.int32), np.array(scale), np.array(shift))


def _encode(node: Expression, operators: Operators) -> list[tuple[int, float, float]]:
    if isinstance(node, Constant):
        return [(ONE, node.value, 0.0)]
    if isinstance(node, Variable):
        return [(leaf_code(node.column + 1), 1.0, 0.0)]
    if node.operator.name in ("+", "*"):
        for number, other in (node.operands, node.operands[::-1]):
            if isinstance(number, Constant):
                (code, scale, shift), *below = _encode(other, operators)
                if node.operator.name == "+":
                    return [(code, scale, shift + number.value), *below]
                return [(code, scale * number.value, shift * number.value), *below]
    if node.operator not in operators:
        raise ValueError(f"The operator {node.operator.name!r} is not among the operators.")
    below = [row for operand in node.operands for row in _encode(operand, operators)]
    return [(operators.index(node.operator) + 1, 1.0, 0.0), *below]


def decode(prefix: Prefix, operators: Operators, *, root_constants: bool = True) -> list[Expression]:
    """The trees of one array. Features need no `root_constants`, since least squares supplies them."""
    nodes = zip(*(np.asarray(field).tolist() for field in prefix), strict=True)

    def subtree(code: int, scale: float, shift: float) -> Expression:
        if code == ONE:
            return Constant(scale + shift)
        tree: Expression = Variable(leaf_code(code) - 1)
        if code > 0:
            operator = operators[code - 1]
            tree = Call(operator, tuple(subtree(*next(nodes)) for _ in range(operator.arity)))
        tree = tree if scale == 1 else call("*", Constant(scale), tree)
        return tree if shift == 0 else call("+", tree, Constant(shift))

    return [
        subtree(code, scale, shift) if root_constants else subtree(code, 1.0, 0.0)
        for code, scale, shift in nodes
        if code != PADDING
    ]
