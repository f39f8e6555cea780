"""Models on their way through the final fit, and what the host learns from fitting one."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from srjax.expressions.prefix import Operators, Prefix, decode
from srjax.expressions.tree import Expression
from srjax.fitting.parameters import Kind
from srjax.fitting.residuals import ROUNDING

TUNING_ROWS = 10_000


@dataclass(frozen=True)
class Draft:
    """A model without its coefficients, in the search's units."""

    output: int
    features: tuple[Expression, ...]
    has_intercept: bool = True
    pinned: frozenset[float] | None = frozenset()  # inner constants of these sizes are not tuned; None is all


@dataclass(frozen=True, eq=False)
class Fitted:
    """Parameters come in the order intercept, coefficients, inner constants.

    The target was `(y - offset) / spread`. `Work.SOLVE` gives no score and no left-out errors.
    """

    start: Draft
    prefix: Prefix
    operators: Operators
    kind: Int[np.ndarray, " parameters"]
    node: Int[np.ndarray, " parameters"]
    owner: Int[np.ndarray, " parameters"]  # the parameter that is the coefficient of its feature
    triangle: Float[np.ndarray, "any vectors"]  # has the Gram matrix of the Jacobian and the target
    left_out: Float[np.ndarray, " rows"]
    score: float
    parameter_loss: float
    rows: int
    offset: float
    mean: float
    spread: float

    @cached_property
    def draft(self) -> Draft:
        """The start, with its constants tuned."""
        return replace(self.start, features=tuple(decode(self.prefix, self.operators, root_constants=False)))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.triangle).all())

    @property
    def linear(self) -> int:
        """The number of linear parameters."""
        return 1 + len(self.start.features)

    @property
    def rounding(self) -> float:
        """The squared error that rounding alone may cause."""
        return self.rows * (ROUNDING * (1 + abs(self.mean) / self.spread)) ** 2

    @property
    def constants(self) -> Float[np.ndarray, " inner"]:
        return np.array(self.prefix[1:])[self._inner_places]

    def with_constants(self, values: Float[np.ndarray, " inner"]) -> "Fitted":
        constants = np.array(self.prefix[1:])
        constants[self._inner_places] = values
        return replace(self, prefix=Prefix(self.prefix.code, *constants))

    @property
    def _inner_places(self) -> tuple[Int[np.ndarray, " inner"], Int[np.ndarray, " inner"]]:
        return self.kind[self.linear :] - Kind.SCALE, self.node[self.linear :]


class Work(Enum):
    """What is done beside fitting the coefficients."""

    TUNE = auto()  # the inner constants, and then score
    SCORE = auto()
    SOLVE = auto()  # nothing, which is much cheaper. Only this may span several blocks of rows
