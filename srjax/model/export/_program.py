"""What every exporter of code starts from. A user's names reach the code only as quoted, escaped text."""

import json
import math
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.tree import Expression, Parameter
from srjax.model.export._local_names import local_names
from srjax.model.export._signature import Argument, Signature
from srjax.model.notation import Binding, Notation, Written, as_call, fill_lines
from srjax.model.rounding import error_digits
from srjax.model.text import UNDETERMINED

_WIDTH = 90


@dataclass(frozen=True)
class Local:
    """A parameter, an intermediate result, or an operand that a format repeats."""

    name: str
    lines: list[str]
    note: str = ""

    def comment(self, marker: str) -> str:
        return f"  {marker} {self.note}" if self.note else ""


@dataclass(frozen=True)
class Code:
    """The right-hand sides in one language."""

    locals: list[Local]  # in the order in which to compute them
    outputs: list[list[str]]  # the lines of each right-hand side

    def words(self) -> set[str]:
        """The names that it reads, but for attributes."""
        sides = [*(each.lines for each in self.locals), *self.outputs]
        return {word for lines in sides for word in re.findall(r"(?<![.\w])\w+", " ".join(lines))}


@dataclass(frozen=True)
class Program:
    """One function. The variables of its expressions are `input_names`, and after them the `parameters`."""

    expressions: tuple[Expression, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    signature: Signature
    parameters: tuple[Parameter, ...] = ()
    intermediates: tuple[tuple[str, Expression], ...] = ()  # each supplies the input of its name
    companions: tuple["Program", ...] = ()

    def code(
        self,
        language: str,
        element: Callable[[Argument, int], str],
        is_reserved: Callable[[str], bool],
        number: Callable[[float], str] = repr,
        spellings: Mapping[str, str] | None = None,
        needs: Collection[str] = (),
    ) -> Code:
        """`element` writes one element of a vector, and `is_reserved` tells what cannot name the function.

        `spellings` are for a language that the operator table does not know: the formats of the built-in
        operators that it writes otherwise than a printed equation does. `needs` are the names that the
        exporter's own lines use, so that no local may have them.
        """
        places: dict[str, str] = {}
        for argument in self.signature.arguments:
            for index, name in enumerate(argument.elements):
                place = argument.name if argument.scalar else element(argument, index)
                if name not in places or not argument.scalar:  # A state named t is not the time.
                    places[name] = place
        computed = [name for name, _ in self.intermediates]
        if missing := [name for name in self.input_names if name not in places and name not in computed]:
            raise ValueError(f"No argument of {self.signature.function} supplies the input {missing[0]!r}.")

        def written(identifiers: list[str]) -> Code:
            declared = identifiers[: len(self.parameters)]
            sources = places | dict(zip(computed, identifiers[len(declared) :], strict=True))
            steps = [
                Local(identifier, [number(float(each.value))], _note(each, identifier))
                for identifier, each in zip(declared, self.parameters, strict=True)
            ]
            repeated: dict[str, str] = {}

            def name_value(text: str) -> str:
                if text not in repeated:
                    repeated[text] = f"v{len(repeated) + 1}_"
                    steps.append(Local(repeated[text], [text]))
                return repeated[text]

            notation = Notation(
                language,
                [*(sources[name] for name in self.input_names), *declared],
                lambda value: Written(number(value), Binding.ATOM),
                None if spellings is None else partial(_built_in_format, spellings),
                name_value=name_value,
            )
            for name, expression in self.intermediates:
                steps.append(Local(sources[name], fill_lines(notation.terms(expression), _WIDTH)))
            return Code(steps, [fill_lines(notation.terms(each), _WIDTH) for each in self.expressions])

        names = [*(each.name for each in self.parameters), *computed]
        draft = written(["0"] * len(names))  # It shows which words the operators' formats take.
        taken = {*draft.words(), self.signature.result, *(each.name for each in self.signature.arguments)}
        if self.signature.function in taken or is_reserved(self.signature.function):
            raise ValueError(
                f"{self.signature.function!r} has a meaning in the {language} code. Choose another name."
            )
        taken |= {*needs, *(each.signature.function for each in (self, *self.companions))}
        return (
            written(local_names(names, lambda name: name in taken or is_reserved(name))) if names else draft
        )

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


def _note(parameter: Parameter, identifier: str) -> str:
    notes = [] if identifier == parameter.name else [f'"{_escaped(parameter.name)}"']
    if math.isfinite(parameter.standard_error):
        notes.append(f"standard error {error_digits(parameter)}")
    elif not math.isnan(parameter.standard_error):
        notes.append(UNDETERMINED)
    return ", ".join(notes)


def _built_in_format(spellings: Mapping[str, str], operator: Operator) -> str | None:
    if OPERATORS.get(operator.name) is not operator:
        return None
    return spellings.get(operator.name) or operator.formats.get("text") or as_call(operator)


def _escaped(text: str) -> str:
    """Printable ASCII on one line, which can neither open nor close a C comment, nor form a trigraph."""
    return re.sub(r"(?<=[*?])/|/(?=\*)|\x7f", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(text)[1:-1])


def python_locals(code: Code) -> list[str]:
    lines: list[str] = []
    for each in code.locals:
        lines += python_assignment(each.name, each.lines)
        lines[-1] += each.comment("#")
    return lines


def python_assignment(target: str, lines: list[str]) -> list[str]:
    if len(lines) == 1:
        return [f"    {target} = {lines[0]}"]
    return [f"    {target} = (", *(f"        {line}" for line in lines), "    )"]
