"""Equations whose form is given, with named parameters and with holes for a search to fill."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from srjax.expressions.tree import Call, Expression, Variable, parameters_in, substitute
from srjax.fitting.final.writing import as_equation
from srjax.model.equation import Equation


@dataclass(frozen=True)
class Template:
    """The expressions' variables count the columns, then the parameters, then the holes.

    Each hole stands in one place.
    """

    expressions: tuple[Expression, ...]  # one for each output
    columns: int
    names: tuple[str, ...]  # of the parameters
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    owners: tuple[int, ...]  # for each hole, the output in whose expression it stands
    column_names: tuple[str, ...] = field(default=(), compare=False)  # these two serve messages only
    output_names: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of_holes(cls, outputs: int, columns: int) -> "Template":
        """Each output is just a hole."""
        holes = tuple(Variable(columns + k) for k in range(outputs))
        return cls(holes, columns, (), (), (), (), tuple(range(outputs)))

    @property
    def says_anything(self) -> bool:
        """Whether any output is more than a hole."""
        first = self.columns + len(self.names)
        return not all(isinstance(each, Variable) and each.column >= first for each in self.expressions)

    def started_at(self, equations: Sequence[Equation]) -> "Template":
        """With the values of those equations' parameters of the same names, within the bounds."""
        values = {each.name: each.value for each in parameters_in(each.expression() for each in equations)}
        if values.keys().isdisjoint(self.names) and not self.holes_in(equations):
            raise ValueError(
                "The warm start has neither the template's form nor any of its parameters. Give a model "
                "that was fitted with a template like it, or set warm_start=False."
            )
        entries = zip(self.names, self.start, self.lower, self.upper, strict=True)
        start = (min(max(values.get(name, own), low), high) for name, own, low, high in entries)
        return replace(self, start=tuple(start))

    def holes_in(self, equations: Sequence[Equation]) -> list[Equation]:
        """What stands in the holes, if the equations have this form. Otherwise nothing."""
        first, found = self.columns + len(self.names), {}

        def match(own: Expression, other: Expression) -> None:
            if isinstance(own, Variable) and own.column >= first:
                found[own.column] = as_equation(other)
            elif isinstance(own, Call) and isinstance(other, Call) and own.operator == other.operator:
                for pair in zip(own.operands, other.operands, strict=True):
                    match(*pair)

        for own, equation in zip(self.expressions, equations, strict=False):
            is_whole = (equation.intercept, equation.coefficients) == (0, (1,))
            match(own, equation.features[0] if is_whole else equation.expression())
        return [found[column] for column in sorted(found)] if len(found) == len(self.owners) else []

    def filled(self, parameters: Sequence[Expression], holes: Sequence[Expression]) -> tuple[Expression, ...]:
        leaves = [*map(Variable, range(self.columns)), *parameters, *holes]
        return tuple(substitute(each, leaves) for each in self.expressions)
