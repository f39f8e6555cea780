"""A scalar register machine, compiled once, that runs any model's recursion during a fit.

A fit simulates thousands of different equations, and compiling each would take far longer than running it.
Memory holds the registers, then a table with one row for each sample. A program runs once for each row, and
its addresses in the table count from that row.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import lax

from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.precision import enable_x64
from srjax.expressions.tree import Constant, Expression, Variable
from srjax.model.model import Model
from srjax.model.parameters import get_parameters

_TABLE = 2**30  # Addresses near this are relative to the current row.


def cell(offset: int) -> int:
    """The address `offset` values after the start of the current row, or before it if negative."""
    return _TABLE + offset


class Program:
    """Instructions for one row. The first registers hold the model's parameters, in their usual order."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._codes = {operator: code for code, operator in enumerate(OPERATORS.values())}
        self._registers = [0.0] * len(get_parameters(model))
        self._instructions: list[tuple[int, int, int, int]] = []
        self._packed: np.ndarray | None = None
        self._zero = self.register()

    def register(self, value: float = 0.0) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def emit(self, name: str, first: int, second: int, target: int | None = None) -> int:
        """Apply a built-in operator, and return the address of its result."""
        return self._apply(OPERATORS[name], first, second, target)

    def _apply(self, operator: Operator, first: int, second: int, target: int | None = None) -> int:
        target = self.register() if target is None else target
        self._instructions.append((self._codes.setdefault(operator, len(self._codes)), first, second, target))
        return target

    def equations(self, columns: Sequence[int], targets: Sequence[int]) -> Callable[[], None]:
        """A function that emits the evaluation of the model on `columns` into `targets`."""
        start, parameters = len(self._instructions), iter(range(self._zero))

        def value(node: Expression) -> int:
            if isinstance(node, Variable):
                return columns[node.column]
            if isinstance(node, Constant):
                return next(parameters)
            operands = [value(each) for each in node.operands]
            return self._apply(node.operator, operands[0], operands[-1])

        for equation, target in zip(self._model.equations, targets, strict=True):
            total = next(parameters)
            coefficients = [next(parameters) for _ in equation.features]
            for coefficient, feature in zip(coefficients, equation.features, strict=True):
                total = self.emit("+", total, self.emit("*", coefficient, value(feature)))
            self.copy(total, target)
        block = self._instructions[start:]
        del self._instructions[start:]
        return lambda: self._instructions.extend(block)

    def copy(self, source: int, target: int) -> None:
        self.emit("+", source, self._zero, target)

    def run(self, parameters: np.ndarray, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A copy of `table` after the program has run on each of `rows` in turn."""
        if self._packed is None:
            self._packed = np.zeros((_bucket(len(self._instructions), 2**12), 4), np.int32)
            self._packed[: len(self._instructions)] = self._instructions
        first = len(self._registers)
        memory = np.zeros(_bucket(first + table.size, 2**15))
        memory[:first] = self._registers
        memory[: len(parameters)] = parameters
        memory[first : first + table.size] = table.ravel()
        shifts = np.zeros(len(memory), np.int32)
        shifts[: len(rows)] = first + rows * table.shape[1] - _TABLE
        # Scalar work would starve an accelerator.
        with enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            counts = np.int32(len(self._instructions)), np.int32(len(rows))
            result = np.asarray(_execute(tuple(self._codes), memory, self._packed, shifts, *counts))
        return result[first : first + table.size].reshape(table.shape)


def _bucket(size: int, smallest: int) -> int:
    while smallest < size:
        smallest *= 4
    return smallest


@partial(jax.jit, static_argnums=0)
def _execute(
    operators: tuple[Operator, ...],
    memory: jax.Array,
    program: jax.Array,
    shifts: jax.Array,
    length: jax.Array,
    rows: jax.Array,
) -> jax.Array:
    def branch(operator: Operator, *operands: jax.Array) -> jax.Array:
        return jax.numpy.asarray(operator.function(*operands[: operator.arity]), memory.dtype)

    branches = [partial(branch, operator) for operator in operators]

    def item(array: jax.Array, *index: jax.Array | np.int32) -> jax.Array:
        return lax.dynamic_slice(array, index, (1,) * len(index), allow_negative_indices=False).reshape(())

    def run_row(row: jax.Array, memory: jax.Array) -> jax.Array:
        shift = item(shifts, row)

        def run_instruction(index: jax.Array, memory: jax.Array) -> jax.Array:
            code, *addresses = (item(program, index, np.int32(field)) for field in range(4))
            first, second, target = (lax.select(each > _TABLE // 2, each + shift, each) for each in addresses)
            result = lax.switch(code, branches, item(memory, first), item(memory, second))
            return lax.dynamic_update_slice(memory, result[None], (target,), allow_negative_indices=False)

        return lax.fori_loop(np.int32(0), length, run_instruction, memory)

    return lax.fori_loop(np.int32(0), rows, run_row, memory)
