"""What every exporter of code starts from. A user's names reach the code only as quoted, escaped text."""

import json
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.tree import Expression
from srjax.model.export._signature import Argument, Signature
from srjax.model.notation import Binding, Notation, Written, as_call, fill_lines

_WIDTH = 90


@dataclass(frozen=True)
class Code:
    """The right-hand sides in one language."""

    locals: list[tuple[str, str]]  # name and value, in the order in which to compute them
    outputs: list[list[str]]  # the lines of each right-hand side


@dataclass(frozen=True)
class Program:
    expressions: tuple[Expression, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    signature: Signature

    def code(
        self,
        language: str,
        element: Callable[[Argument, int], str],
        is_reserved: Callable[[str], bool],
        number: Callable[[float], str] = repr,
        spellings: Mapping[str, str] | None = None,
    ) -> Code:
        """`element` writes one element of a vector, and `is_reserved` tells what cannot name the function.

        `spellings` are for a language that the operator table does not know: the formats of the built-in
        operators that it writes otherwise than a printed equation does.
        """
        places: dict[str, str] = {}
        for argument in self.signature.arguments:
            for index, name in enumerate(argument.elements):
                place = argument.name if argument.scalar else element(argument, index)
                if name not in places or not argument.scalar:  # A state named t is not the time.
                    places[name] = place
        if missing := [name for name in self.input_names if name not in places]:
            raise ValueError(f"No argument of {self.signature.function} supplies the input {missing[0]!r}.")
        named: dict[str, str] = {}
        notation = Notation(
            language,
            [places[name] for name in self.input_names],
            lambda value: Written(number(value), Binding.ATOM),
            None if spellings is None else partial(_built_in_format, spellings),
            name_value=lambda text: named.setdefault(text, f"v{len(named) + 1}_"),
        )
        outputs = [fill_lines(notation.terms(expression), _WIDTH) for expression in self.expressions]
        words = re.findall(
            r"(?<![.\w])\w+", " ".join([*named, *(line for lines in outputs for line in lines)])
        )
        taken = {*words, self.signature.result, *(each.name for each in self.signature.arguments)}
        if self.signature.function in taken or is_reserved(self.signature.function):
            raise ValueError(
                f"{self.signature.function!r} has a meaning in the {language} code. Choose another name."
            )
        return Code([(name, text) for text, name in named.items()], outputs)

    def legend(self, marker: str, element: str, first_index: int = 0) -> list[str]:
        """Comment lines with the description and the name of each element, whose format is `element`."""
        rows = [
            (each.name if each.scalar else element.format(each.name, index), name)
            for each in (*self.signature.arguments, Argument(self.signature.result, self.output_names))
            for index, name in enumerate(each.elements, first_index)
        ]
        width = max(len(place) for place, _ in rows)
        description = _escaped(" ".join([*self.signature.description.split(), "Exported by srjax."]))
        # In C, a backslash at the end of a comment would swallow the next line.
        lines = [line.rstrip("\\ ") for line in textwrap.wrap(description, _WIDTH)]
        lines += [f'  {place:<{width}}  "{_escaped(name)}"' for place, name in rows]
        return [f"{marker} {line}" for line in lines]


def _built_in_format(spellings: Mapping[str, str], operator: Operator) -> str | None:
    if OPERATORS.get(operator.name) is not operator:
        return None
    return spellings.get(operator.name) or operator.formats.get("text") or as_call(operator)


def _escaped(text: str) -> str:
    """Printable ASCII on one line, which can neither open nor close a C comment, nor form a trigraph."""
    return re.sub(r"(?<=[*?])/|/(?=\*)|\x7f", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(text)[1:-1])


def python_assignment(target: str, lines: list[str]) -> list[str]:
    if len(lines) == 1:
        return [f"    {target} = {lines[0]}"]
    return [f"    {target} = (", *(f"        {line}" for line in lines), "    )"]
