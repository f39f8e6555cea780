"""Equations as plain text, in the notation that `terms.parse_term` reads."""

import math
import re
from collections.abc import Sequence

from srjax.expressions.tree import Expression, Parameter
from srjax.model.accuracy import Accuracy
from srjax.model.notation import Binding, Notation, Written, as_call, fill_lines
from srjax.model.readable import readable
from srjax.model.rounding import error_digits, shortest_digits

WIDTH = 100
UNDETERMINED = "not determined by the data"
LAG = r"\[k(?:[+-]\d+)?\]"


def format_equations(
    expressions: Sequence[Expression],
    input_names: Sequence[str],
    output_names: Sequence[str],
    width: int = WIDTH,
    accuracy: Accuracy | None = None,
) -> str:
    """One rounded equation for each output, and then a line for each parameter.

    A long equation continues on further lines, between its terms.
    """
    rounded, parameters = readable(expressions, len(input_names), accuracy)
    names = [*input_names, *(each.name for each in parameters)]
    notation = Notation("text", [_quoted(name) for name in names], _number, as_call)
    lines = []
    for name, expression in zip(map(printable, output_names), rounded, strict=True):
        indent = min(len(name) + 1, width // 4)
        first, *others = notation.terms(expression)
        head, *tail = fill_lines([f"{name} = {first}"[indent:], *others], width - indent)
        lines += [f"{name} "[:indent] + head, *(" " * indent + line for line in tail)]
    return "\n".join([*lines, *(_parameter_line(*each) for each in parameters.items())])


def _parameter_line(parameter: Parameter, value: str) -> str:
    line = f"{_quoted(parameter.name)} = {value}"
    if math.isfinite(parameter.standard_error):
        return f"{line} ± {error_digits(parameter)}"
    return line if math.isnan(parameter.standard_error) else f"{line} ({UNDETERMINED})"


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """With the first column set to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)


def printable(name: str) -> str:
    """The name with line breaks and other control characters spelt out."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in name)


def _quoted(name: str) -> str:
    if re.sub(LAG + r"\Z", "", name).isidentifier():
        return name
    return "`" + printable(name).replace("`", "``") + "`"


def _number(value: float) -> Written:
    return Written(shortest_digits(value), Binding.ATOM)
