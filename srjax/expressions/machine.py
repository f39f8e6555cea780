"""Fixed expressions as data, so that one compiled program serves every template and every finished model.

A prefix array will not do: here a subexpression is computed once however often it stands, and has no limit
on its depth. The registers hold the leaves, and then the result of each instruction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.population import put, repeat
from srjax.expressions.prefix import Operators, pick
from srjax.expressions.tree import Call, Constant, Expression, Variable, evaluate_numpy, fixed_exponent, fold

_LEAST_ROOM = 24  # instructions. It grows fourfold
_CONSTANT = -1  # in the place of a register
_QUICK_POWERS = {2.0: "square", 3.0: "cube", 0.5: "sqrt"}

Leaves = Float[Array, " leaves *points"]
Results = Float[Array, " results *points"]
Jacobian = Float[Array, "results leaves *points"]


class Code(NamedTuple):
    operator: Int[Array, " room"]
    operands: Int[Array, "room 2"]  # registers
    constant: Float[Array, " room"]
    length: Int[Array, ""]
    results: Int[Array, " results"]  # registers


@dataclass(frozen=True)
class Machine:
    """If it is `batched`, as on an accelerator, its loops have a fixed length."""

    operators: Operators
    batched: bool = False

    @classmethod
    def beside(cls, operators: Operators) -> "Machine":
        """With these and all built-in ones."""
        return cls(tuple(dict.fromkeys([*OPERATORS.values(), *operators])))

    def assembled(self, expressions: Sequence[Expression], leaves: int) -> Code:
        """Variable k reads leaf k."""
        registers: dict[tuple[int, int, int, float], int] = {}

        def emitted(operator: Operator, *operands: Variable | Constant) -> Variable:
            places = [each.column if isinstance(each, Variable) else _CONSTANT for each in operands]
            constant = next((each.value for each in operands if isinstance(each, Constant)), 0.0)
            instruction = self.operators.index(operator), places[0], places[-1], constant
            return Variable(registers.setdefault(instruction, leaves + len(registers)))

        def branch(node: Call, operands: list[Variable | Constant]) -> Variable | Constant:
            if all(isinstance(each, Constant) for each in operands):
                return Constant(float(evaluate_numpy(Call(node.operator, tuple(operands)), np.zeros(1))))
            if name := _QUICK_POWERS.get(fixed_exponent(node) or 0):
                return emitted(OPERATORS[name], operands[0])
            return emitted(node.operator, *operands)

        results = [fold(each, lambda leaf: leaf, branch) for each in expressions]
        # The larger of a constant and itself puts it into a register.
        places = [
            (each if isinstance(each, Variable) else emitted(OPERATORS["max"], each, each))
            for each in results
        ]
        room = next(_LEAST_ROOM * 4**k for k in count() if _LEAST_ROOM * 4**k >= len(registers))
        table = np.array([*registers, *[(0, _CONSTANT, _CONSTANT, 0.0)] * (room - len(registers))])
        whole = table[:, 0], table[:, 1:3], len(registers), [each.column for each in places]
        operator, operands, length, columns = (np.array(each, np.int32) for each in whole)
        return Code._make([operator, operands, table[:, 3], length, columns])

    def values(self, code: Code, leaves: Leaves) -> Results:
        return pick(self._forward(code, leaves), code.results)

    def linearised(self, code: Code, leaves: Leaves) -> tuple[Results, Jacobian]:
        """By reverse differentiation. At a cusp, as of a root at zero, a derivative counts as 0."""
        registers = self._forward(code, leaves)
        reverse = self._pulled if self.batched else self._pushed
        return pick(registers, code.results), reverse(code, registers, len(leaves)).swapaxes(0, 1)

    def _forward(self, code: Code, leaves: Leaves) -> Float[Array, " registers *points"]:
        def step(k: Int[Array, ""], registers: Array) -> Array:
            branches = [partial(_applied, each) for each in self.operators]
            value = lax.switch(pick(code.operator, k), branches, *_operands(code, k, registers))
            return put(registers, len(leaves) + k, value)

        registers = jnp.concatenate(
            [leaves, jnp.zeros((len(code.operator), *leaves.shape[1:]), leaves.dtype)]
        )
        if self.batched:
            return lax.fori_loop(0, len(code.operator), step, registers)
        return repeat(code.length, step, registers)

    def _partials(self, code: Code, k: Int[Array, ""], registers: Array) -> Float[Array, " 2 *points"]:
        def branch(operator: Operator, first: Array, last: Array) -> Array:
            value, pull_back = jax.vjp(partial(_applied, operator), first, last)
            return jnp.stack(pull_back(jnp.ones_like(value)))

        branches = [partial(branch, each) for each in self.operators]
        partials = lax.switch(pick(code.operator, k), branches, *_operands(code, k, registers))
        return jnp.where(jnp.isfinite(partials), partials, 0)

    def _pushed(self, code: Code, registers: Array, leaves: int) -> Float[Array, "leaves results *points"]:
        """Each instruction adds to its operands. A last register takes what goes to the constants."""

        def step(done: Int[Array, ""], adjoints: Array) -> Array:
            k = code.length - 1 - done
            shares = self._partials(code, k, registers)[:, None] * pick(adjoints, leaves + k)
            for share, operand in zip(lax.optimization_barrier(shares), pick(code.operands, k), strict=True):
                at = jnp.where(operand == _CONSTANT, len(registers), operand)
                adjoints = put(adjoints, at, pick(adjoints, at) + share)
            return adjoints

        seeds = _seeds(code, jnp.arange(len(registers) + 1), registers)
        return repeat(code.length, step, seeds)[:leaves]

    def _pulled(self, code: Code, registers: Array, leaves: int) -> Float[Array, "leaves results *points"]:
        """Each register sums what its readers hold for it, since a GPU is slow to scatter."""
        room, spread = len(code.operator), (1,) * registers.ndim
        partials = jax.vmap(lambda k: self._partials(code, k, registers))(jnp.arange(room))

        def gathered(register: Int[Array, ""], shares: Array) -> Array:
            reads = (code.operands == register).reshape(room, 2, *spread)
            return _seeds(code, register, registers) + jnp.where(reads, shares, 0).sum((0, 1))

        def step(done: Int[Array, ""], shares: Array) -> Array:
            k = room - 1 - done
            return put(shares, k, pick(partials, k)[:, None] * gathered(leaves + k, shares))

        blank = jnp.zeros((room, 2, len(code.results), *registers.shape[1:]), registers.dtype)
        return jax.vmap(gathered, (0, None))(jnp.arange(leaves), lax.fori_loop(0, room, step, blank))


def _applied(operator: Operator, first: Array, last: Array) -> Array:
    return jnp.asarray(operator.function(*(first, last)[: operator.arity]), first.dtype)


def _operands(code: Code, k: Int[Array, ""], registers: Array) -> list[Array]:
    constant = pick(code.constant, k).astype(registers.dtype)
    places = pick(code.operands, k)
    return [jnp.where(each == _CONSTANT, constant, pick(registers, jnp.maximum(each, 0))) for each in places]


def _seeds(code: Code, places: Int[Array, "*places"], registers: Array) -> Float[Array, "..."]:
    """The derivative of each result by the registers at these places, before any instruction is undone."""
    is_result = (places[..., None] == code.results).astype(registers.dtype)
    points = registers.shape[1:]
    return jnp.broadcast_to(
        is_result.reshape(*is_result.shape, *(1,) * len(points)), is_result.shape + points
    )
