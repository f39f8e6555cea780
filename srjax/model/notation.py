"""Writing a tree in any language, from the operators' formats: brackets, signs and line breaks."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from srjax.expressions.operators import OPERATORS, POW, Operator, is_small_whole
from srjax.expressions.tree import Call, Constant, Expression, Variable, fixed_exponent, fold


class Binding(IntEnum):
    UNKNOWN = 0
    SUM = 1
    NEGATIVE = 2  # a product that begins with a minus sign
    PRODUCT = 3
    POWER = 4
    ATOM = 5


class Written(NamedTuple):
    text: str
    binding: Binding


_BINDINGS = {
    **dict.fromkeys(("+", "-"), Binding.SUM),
    **dict.fromkeys(("*", "/"), Binding.PRODUCT),
    **dict.fromkeys(("square", "cube"), Binding.POWER),
}
_PLACEHOLDER = re.compile(r"\{([01])\}")
_OPENS_OPERAND = re.compile(r"([({,]|\\left\|)\s*$")
_CLOSES_OPERAND = re.compile(r"\s*([)},]|\\right)")


@dataclass(frozen=True)
class Notation:
    """How one language writes expressions.

    Args:
        language: The key of the operators' formats.
        variables: The text of each input column.
        number: Writes a number that is not negative.
        fallback: The format of an operator that has none for this language. Without it, that is an error.
        name_value: Stores a text in a local variable and returns that, for a format that repeats an operand.
        brackets: The format of brackets.
    """

    language: str
    variables: Sequence[str]
    number: Callable[[float], Written] = lambda value: Written(repr(value), Binding.ATOM)
    fallback: Callable[[Operator], str | None] | None = None
    name_value: Callable[[str], str] | None = None
    brackets: str = "({0})"

    def write(self, expression: Expression) -> str:
        return fold(expression, self._leaf, self._branch).text

    def terms(self, expression: Expression) -> list[str]:
        """The outermost sum in pieces, such as ["a", "+ b", "- c"], between which a line may break."""
        first, *others = summands(expression)
        pieces = [self.write(first[1]) if not others else self._operand(first[1], Binding.SUM)]
        return pieces + [f"{sign} {self._operand(term, Binding.PRODUCT)}" for sign, term in others]

    def _operand(self, expression: Expression, least: Binding) -> str:
        return self._bracketed(fold(expression, self._leaf, self._branch), least)

    def _bracketed(self, operand: Written, least: Binding) -> str:
        return operand.text if operand.binding >= least else self.brackets.replace("{0}", operand.text)

    def _leaf(self, node: Constant | Variable) -> Written:
        if isinstance(node, Variable):
            return Written(self.variables[node.column], Binding.ATOM)
        written = self.number(abs(float(node.value)))
        return Written("-" + written.text, Binding.NEGATIVE) if node.value < 0 else written

    def _branch(self, node: Call, operands: list[Written]) -> Written:
        name, template = node.operator.name, self._template(node.operator)
        if name == "*" and node.operands[0] == Constant(-1.0):
            return Written("-" + self._bracketed(operands[1], Binding.PRODUCT), Binding.NEGATIVE)
        if name == "*" and node.operands[0] == Constant(1.0):  # left by rounding
            return operands[1]
        if (exponent := fixed_exponent(node)) is not None:
            if is_small_whole(exponent):
                template = POW.formats.get(f"{self.language} whole", template)
                operands[1] = Written(str(int(exponent)), Binding.NEGATIVE if exponent < 0 else Binding.ATOM)
            elif not exponent.is_integer():
                template = POW.formats.get(f"{self.language} fraction", template)
        repeats = [template.count(f"{{{i}}}") > 1 for i in range(len(operands))]
        for i, operand in enumerate(node.operands):
            if repeats[i] and self.name_value and isinstance(operand, Call):
                operands[i] = Written(self.name_value(operands[i].text), Binding.ATOM)

        binding = _BINDINGS.get(name, Binding.ATOM if _is_one_call(template) else Binding.UNKNOWN)
        if node.operator is POW:
            binding = Binding.POWER
        least = {
            Binding.SUM: (Binding.SUM, Binding.PRODUCT),
            Binding.PRODUCT: (Binding.NEGATIVE, Binding.POWER),
        }.get(binding, (Binding.ATOM, Binding.ATOM))

        def operand_text(match: re.Match[str]) -> str:
            i = int(match[1])
            enclosed = _OPENS_OPERAND.search(template, 0, match.start()) and _CLOSES_OPERAND.match(
                template, match.end()
            )
            return operands[i].text if enclosed else self._bracketed(operands[i], least[i])

        text = _PLACEHOLDER.sub(operand_text, template)
        if name in ("square", "cube") and repeats[0]:  # written out as x * x
            binding = Binding.PRODUCT
        elif binding is Binding.PRODUCT and template.startswith("\\frac"):
            binding = Binding.POWER
        return Written(text, Binding.NEGATIVE if text[0] == "-" and binding is Binding.PRODUCT else binding)

    def _template(self, operator: Operator) -> str:
        if self.language in operator.formats:
            return operator.formats[self.language]
        if self.fallback is not None and (template := self.fallback(operator)):
            return template
        example = OPERATORS["sin"].formats.get(self.language, "sin({0})")
        raise ValueError(
            f"Operator {operator.name!r} does not say how it is written in {self.language}. Add a format, "
            f"as in srjax.Operator(..., formats={{{self.language!r}: {example!r}}})."
        )


def as_call(operator: Operator) -> str:
    return operator.name + ("({0})" if operator.arity == 1 else "({0}, {1})")


def _is_one_call(template: str) -> bool:
    """Whether a format is one function call or bracket, like ``f(g({0}))`` and unlike ``f({0}) + g({0})``."""
    rest = re.sub(r"\\left[(|]", "(", re.sub(r"\\right[)|]", ")", template))
    changed = 1
    while changed:
        rest, changed = re.subn(r"\([^(){}]*\)|\{[^(){}]*\}", "@", rest)
    return re.fullmatch(r"[\w.\\]*@+", rest) is not None


def summands(expression: Expression) -> list[tuple[str, Expression]]:
    """The terms of the outermost sum, each with the "+" or "-" before it."""
    terms = []
    while isinstance(expression, Call) and expression.operator.name in ("+", "-"):
        terms.append((expression.operator.name, expression.operands[1]))
        expression = expression.operands[0]
    return [("+", expression), *reversed(terms)]


def fill_lines(pieces: Sequence[str], width: int, length: Callable[[str], int] = len) -> list[str]:
    """Join pieces with spaces into lines of at most `width`. A longer piece has a line to itself."""
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if length(lines[-1]) + 1 + length(piece) <= width:
            lines[-1] += " " + piece
        else:
            lines.append(piece)
    return lines
