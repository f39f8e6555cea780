"""What a calibration simulates: the next state, or the state's derivative.

Its leaves are the state's entries, the inputs and then the parameters. A `Machine` reads any form as data.
The two here are compiled in, which pays for a form that hundreds of starts share.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from srjax.expressions.machine import Code, Jacobian, Leaves, Machine, Results
from srjax.expressions.tree import Expression, evaluate_jax


@dataclass(frozen=True)
class Formulas:
    expressions: tuple[Expression, ...]

    def values(self, _: Code | None, leaves: Leaves) -> Results:
        return jnp.stack([_value(each, list(leaves)) for each in self.expressions])

    def linearised(self, _: Code | None, leaves: Leaves) -> tuple[Results, Jacobian]:
        """Of each apart, so that one's cusp leaves the others' gradients finite."""
        pulled = [
            jax.vjp(lambda own, each=each: _value(each, own), list(leaves)) for each in self.expressions
        ]
        jacobian = jnp.stack([jnp.stack(pull_back(jnp.ones_like(value))[0]) for value, pull_back in pulled])
        return jnp.stack([value for value, _ in pulled]), jnp.where(jnp.isfinite(jacobian), jacobian, 0)


@dataclass(frozen=True)
class Matrices:
    """The parameters are ``[A B c]``, row by row."""

    states: int
    inputs: int

    def values(self, _: Code | None, leaves: Leaves) -> Results:
        block, signals = self._parts(leaves)
        return (block * signals).sum(1)

    def linearised(self, _: Code | None, leaves: Leaves) -> tuple[Results, Jacobian]:
        block, signals = self._parts(leaves)
        is_own = jnp.eye(self.states, dtype=bool).reshape(self.states, self.states, *(1,) * leaves.ndim)
        by_block = jnp.where(is_own, signals, 0).reshape(self.states, -1, *leaves.shape[1:])
        return self.values(None, leaves), jnp.concatenate([block[:, :-1], by_block], 1)

    def _parts(self, leaves: Leaves) -> tuple[jax.Array, jax.Array]:
        signals, block = jnp.split(leaves, [self.states + self.inputs])
        return block.reshape(self.states, -1, *leaves.shape[1:]), jnp.append(
            signals, jnp.ones_like(leaves[:1]), 0
        )


RightSide = Formulas | Matrices | Machine


def _value(expression: Expression, leaves: list[jax.Array]) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(evaluate_jax(expression, leaves), leaves[0].dtype), leaves[0].shape)
