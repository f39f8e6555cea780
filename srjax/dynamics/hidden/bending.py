"""Nonlinear first models, made from a linear one."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from jaxtyping import Float

from srjax.expressions.tree import Constant, Variable, call
from srjax.fitting.final.writing import equation_of, terms_of
from srjax.model.equation import Equation
from srjax.model.simplify import raised

_POWERS = (0.5, 2.0)  # one that is concave, and one that is convex
_MARGIN = 0.5  # of a state's range


def bent(
    linear: Sequence[Equation], X: Float[np.ndarray, "rows columns"], hidden: int
) -> Iterator[list[Equation]]:
    """With a power of the states in their place, and the same Jacobian at the mean.

    What flows from one state to another stands in two equations, and bending one of them alone gains little.
    """
    states, mean, low = len(linear), X.mean(0), X.min(0)
    # An origin that is known counts. Otherwise it starts a little below the data.
    origins = np.where(
        (low > 0) & (np.arange(len(low)) < states - hidden), 0, low - _MARGIN * np.ptp(X, axis=0)
    )
    for power, first in product(_POWERS, (0, states - hidden)):
        model = []
        for equation in linear:
            intercept, terms = equation.intercept, []
            for coefficient, term in terms_of(equation):
                if (
                    isinstance(term, Variable)
                    and first <= (k := term.column) < states
                    and mean[k] > origins[k]
                ):
                    size = mean[k] - origins[k]
                    intercept += coefficient * (mean[k] - size / power)
                    base = call("+", term, Constant(float(-origins[k]))) if origins[k] else term
                    coefficient, term = float(coefficient * size ** (1 - power) / power), raised(base, power)
                terms.append((coefficient, term))
            model.append(equation_of(float(intercept), terms))
        yield model
