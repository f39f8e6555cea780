"""Equations whose form is given, with named parameters and with holes for a search to fill."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from srjax.expressions.tree import Expression, Variable, substitute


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

    @property
    def says_anything(self) -> bool:
        """Whether any output is more than a hole."""
        first = self.columns + len(self.names)
        return not all(isinstance(each, Variable) and each.column >= first for each in self.expressions)

    def filled(self, parameters: Sequence[Expression], holes: Sequence[Expression]) -> tuple[Expression, ...]:
        leaves = [*map(Variable, range(self.columns)), *parameters, *holes]
        return tuple(substitute(each, leaves) for each in self.expressions)
