"""The operators of prefix arrays, which are fewer than the user's.

A quotient, a root, a square and a cube are all one node, `POWER`, with an exponent of its own. So `a*b`,
`a/b` and `a*b^0.4` lie on one line that tuning can follow, and the interpreter has fewer branches. A
difference is a sum with a negative scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.prefix import POWER, Operators

_POWERS = ("/", "sqrt", "square", "cube", "pow")


@dataclass(frozen=True)
class Grammar:
    """`exponent_step` is 0 for any real exponent, 0.5 or 1 for its multiples, and None without `POWER`."""

    operators: Operators
    exponent_step: float | None
    caution: float = 0.0  # nodes more in the cost of one that can explode beyond the data

    @classmethod
    def of(cls, chosen: Operators) -> "Grammar":
        """Only exponents that the chosen operators can write are open."""

        def has(*names: str) -> bool:
            return all(OPERATORS[name] in chosen for name in names)

        step = None
        if has("*", "pow") or has("*", "exp", "log"):
            step = 0.0
        elif has("*", "/"):
            step = 0.5 if has("sqrt") else 1.0
        merged = [OPERATORS[name] for name in (*_POWERS * (step is not None), *["-"] * has("+"))]
        kept = tuple(operator for operator in chosen if operator not in merged)
        return cls(kept if step is None else (*kept, POWER), step)

    def code(self, name: str) -> int:
        """That of a built-in operator, or 0 if it is absent."""
        operator = POWER if name == POWER.name else OPERATORS[name]
        return self.operators.index(operator) + 1 if operator in self.operators else 0

    def is_any(self, code: Int[Array, "*nodes"], *names: str) -> Bool[Array, "*nodes"]:
        matches = jnp.zeros(code.shape, bool)
        for known in filter(None, map(self.code, names)):
            matches |= code == known
        return matches

    @property
    def has_powers(self) -> bool:
        return self.exponent_step is not None

    @property
    def tunes_exponents(self) -> bool:
        return self.exponent_step == 0

    @property
    def sum(self) -> tuple[int, int]:
        """The code that adds two subtrees, or 0, and the sign that the second then needs."""
        return (self.code("+"), 1) if self.code("+") else (self.code("-"), -1)

    def by_code(self, test: Callable[[Operator], bool]) -> Bool[np.ndarray, " codes"]:
        return np.array([False, *map(test, self.operators)])

    @cached_property
    def scale_matters(self) -> Bool[np.ndarray, " codes"]:
        """Whether scaling an operand does more than scale and shift the result: not for `sign` or `log`."""
        x, y = np.array([[0.3, 0.7, 1.1, 1.9], [1.7, 0.4, 1.3, 0.8]])

        def matters(operator: Operator) -> bool:
            if operator.numpy is None:
                return operator is not POWER
            plain, scaled = (operator.numpy(*(factor * x, y)[: operator.arity]) for factor in (1, 2))
            vectors = np.nan_to_num([np.ones(4), plain, scaled])
            return bool(np.linalg.matrix_rank(vectors, 1e-9) > np.linalg.matrix_rank(vectors[:2], 1e-9))

        with np.errstate(all="ignore"):
            return self.by_code(matters)

    @cached_property
    def is_singular(self) -> Bool[np.ndarray, " codes"]:
        """Whether the operator may have a pole or the end of its domain where its last operand is 0."""
        singular = [POWER, *(OPERATORS[name] for name in ("/", "sqrt", "log"))]
        return self.by_code(singular.__contains__)
