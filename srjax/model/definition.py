"""A model's equations and names: all that files and exports need of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from srjax.expressions.tree import Expression, Parameter, parameters_in, walk
from srjax.model.accuracy import Accuracy
from srjax.model.equation import Equation
from srjax.model.labels import Names, fitted_labels
from srjax.model.simplify import simplify
from srjax.model.tidying import tidy


@dataclass(frozen=True, init=False, repr=False)
class Definition:
    equations: tuple[Equation, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    rmse: tuple[float, ...] | None = field(compare=False)
    _accuracy: Accuracy | None = field(default=None, compare=False)

    def __init__(
        self,
        equations: Sequence[Equation],
        input_names: Sequence[str],
        output_names: Sequence[str],
        *,
        rmse: Sequence[float] | None = None,
        accuracy: Accuracy | None = None,
    ) -> None:
        if not len(equations) == len(output_names) > 0 or (rmse is not None and len(rmse) != len(equations)):
            raise ValueError(
                f"Each equation needs one name and one RMSE, but got {len(equations)} equation(s), "
                f"the names {output_names!r} and rmse={rmse!r}."
            )
        if len(set(input_names)) < len(input_names):
            repeated = next(name for name, count in Counter(input_names).items() if count > 1)
            raise ValueError(f"More than one input is named {repeated!r}. Give each its own name.")
        vars(self).update(
            equations=tuple(equations),
            input_names=Names(map(str, input_names), fitted_labels(input_names)),
            output_names=tuple(map(str, output_names)),
            rmse=None if rmse is None else tuple(map(float, rmse)),
            _accuracy=accuracy,
        )

    @cached_property
    def _simplified(self) -> tuple[Expression, ...]:
        """Simplifying would fold the names of parameters away, so an equation with one keeps its form."""
        return tuple(
            (tidy if parameters_in(equation.features) else simplify)(equation.expression())
            for equation in self.equations
        )

    @cached_property
    def _parameters(self) -> tuple[Parameter, ...]:
        return parameters_in(feature for equation in self.equations for feature in equation.features)

    @cached_property
    def size(self) -> int:
        """The number of operators, variables and constants in the simplified expressions."""
        return sum(1 for expression in self._simplified for _ in walk(expression))
