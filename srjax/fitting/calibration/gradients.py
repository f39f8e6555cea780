"""An expression's gradient by its variables, on the host.

Filling holes tries dozens of forms for a few steps each, and to compile one takes longer than to fit it.
So only each operator's own derivative comes from JAX, compiled once, and the chain rule is applied here.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srjax.expressions.host import float64_on_host
from srjax.expressions.operators import Operator
from srjax.expressions.tree import Call, Constant, Expression, Variable, fold

_BLOCK = 4096
_Values = Float[np.ndarray, "..."]


class Differentiated(NamedTuple):
    value: _Values
    gradient: dict[int, _Values]  # by variable. Its entries broadcast to the value's shape.


def with_gradient(expression: Expression, leaves: Sequence[_Values], first: int) -> Differentiated:
    """The gradient is by the variables from `first` on. At a cusp, as of a root at zero, it counts as 0."""

    def leaf(node: Constant | Variable) -> Differentiated:
        if isinstance(node, Constant):
            return Differentiated(np.asarray(node.value), {})
        return Differentiated(leaves[node.column], {node.column: np.ones(())} if node.column >= first else {})

    def branch(node: Call, operands: list[Differentiated]) -> Differentiated:
        values, gradient = [each.value for each in operands], dict[int, _Values]()
        if any(each.gradient for each in operands):
            for operand, partial in zip(operands, _partials(node.operator, values), strict=True):
                for column, entry in operand.gradient.items():
                    gradient[column] = gradient.get(column, 0.0) + partial * entry
        return Differentiated(node.operator.in_numpy(*values), gradient)

    with np.errstate(all="ignore"):
        return fold(expression, leaf, branch)


def _partials(operator: Operator, operands: list[_Values]) -> Sequence[_Values]:
    if operator.name in ("+", "*"):  # most nodes, for which a call to JAX would be most of the work
        return operands[::-1] if operator.name == "*" else [np.ones(())] * 2
    operands = list(np.broadcast_arrays(*operands))
    shape, size = operands[0].shape, operands[0].size
    flat = np.ones((len(operands), size + -size % _BLOCK))
    flat[:, :size] = np.reshape(operands, (len(operands), size))
    with float64_on_host(), jax.transfer_guard("allow"):
        blocks = [_derivative(operator)(*flat[:, k : k + _BLOCK]) for k in range(0, size, _BLOCK)]
        partials = np.concatenate([np.asarray(each) for each in blocks], 1)[:, :size]
    return list(np.where(np.isfinite(partials), partials, 0).reshape(-1, *shape))


@lru_cache(maxsize=64)
def _derivative(operator: Operator) -> Callable[..., tuple[jax.Array, ...]]:
    def total(*operands: jax.Array) -> jax.Array:
        return operator.function(*operands).astype(operands[0].dtype).sum()

    return jax.jit(jax.grad(total, tuple(range(operator.arity))))
