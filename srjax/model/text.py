"""Equations as plain text, in the notation that `terms.parse_term` reads."""

import re
from collections.abc import Sequence

from srjax.expressions.tree import Expression
from srjax.model.notation import Binding, Notation, Written, as_call, fill_lines
from srjax.model.rounding import round_for_reading

WIDTH = 100
LAG = r"\[k(?:[+-]\d+)?\]"


def format_equations(
    expressions: Sequence[Expression],
    input_names: Sequence[str],
    output_names: Sequence[str],
    width: int = WIDTH,
) -> str:
    """One rounded equation for each output. A long one continues on further lines, between its terms."""
    notation = Notation("text", [_quoted(name) for name in input_names], _number, as_call)
    lines = []
    for name, expression in zip(map(printable, output_names), expressions, strict=True):
        indent = min(len(name) + 1, width // 4)
        first, *others = notation.terms(round_for_reading(expression))
        head, *tail = fill_lines([f"{name} = {first}"[indent:], *others], width - indent)
        lines += [f"{name} "[:indent] + head, *(" " * indent + line for line in tail)]
    return "\n".join(lines)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """With the first column set to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)


def printable(name: str) -> str:
    """The name with line breaks and other control characters spelt out."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in name)


def shortest_digits(value: float) -> str:
    """The shortest text that reads back as `value`: 2, 0.5, 1e-7, 1.5e23."""
    return re.sub(r"e\+?(-?)0*", r"e\1", repr(value).removesuffix(".0"))


def _quoted(name: str) -> str:
    if re.sub(LAG + r"\Z", "", name).isidentifier():
        return name
    return "`" + printable(name).replace("`", "``") + "`"


def _number(value: float) -> Written:
    return Written(shortest_digits(value), Binding.ATOM)
