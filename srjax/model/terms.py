"""Terms that users give as text, such as ``sin(angle)`` or ``y[k-1]*u[k]``. Nothing is evaluated as code."""

import difflib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, NoReturn

from srjax.expressions.operators import OPERATORS, Operator, resolve_operators
from srjax.expressions.tree import Call, Constant, Expression, Variable, call, depth, walk
from srjax.model import limits
from srjax.model.simplify import raised

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<word>[^\W\d]\w*(?:\s*\[[^\[\]]*\])?)"
    r"|`(?P<quoted>(?:[^`]|``)*)`"
    r"|(?P<symbol>\*\*|[-+*/^(),])"
)
_SPACED_LAG = re.compile(r"\s?\[\s*k\s*(?:[+-]\s*[0-9]+\s*)?\]")
_TYPESET = str.maketrans("−×·", "-**")  # as pasted from a document
_LONGEST_PRODUCT = 16


class _Token(NamedTuple):
    kind: str  # number, name, word (not a known name), symbol, hole or end
    text: str
    position: int


def parse_term(text: str, names: Sequence[str], operators: Iterable[str | Operator] = ()) -> Expression:
    """The tree for `text`, over the variables `names`. It may use `operators` and every built-in operator."""
    return _Parser(text, names, operators).term()


def parse_template(text: str, names: Sequence[str], operators: Iterable[str | Operator] = ()) -> Expression:
    """As `parse_term`. Each ``?`` is one more variable after `names`, counting from the left."""
    return _TemplateParser(text, names, operators).term()


class _Parser:
    """Recursive descent, with the usual precedence."""

    kind, example = "term", "sin(angle)"

    def __init__(self, text: str, names: Sequence[str], operators: Iterable[str | Operator]) -> None:
        if not isinstance(text, str):
            raise ValueError(f"A {self.kind} must be a text such as {self.example!r}, but got {text!r:.80}.")
        if len(text) > limits.TERM_CHARACTERS:
            raise ValueError(
                f"A {self.kind} has {len(text):,} characters, and the limit is {limits.TERM_CHARACTERS:,}."
            )

        def tidied(lag: re.Match[str]) -> str:  # y[k - 1] is y[k-1], unless a name is spelt that way
            return lag[0] if any(lag[0] in name for name in names) else "".join(lag[0].split())

        self.text, self.names = _SPACED_LAG.sub(tidied, text), list(names)
        operators = resolve_operators(operators) if operators else ()
        self.has_square = OPERATORS["square"] in operators
        known = (*OPERATORS.values(), *operators)
        self.functions = {operator.name: operator for operator in known if operator.name.isidentifier()}
        self.tokens = self.scan()
        self.next = next(self.tokens)
        self.nesting = 0

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        place = "" if position is None else f" at character {position + 1}"
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise ValueError(f"Cannot read the {self.kind} {shown!r}{place}: {problem}")

    def scan(self) -> Iterator[_Token]:
        """A name is taken as it is spelt, whatever it contains, where no other token reaches further."""
        plain, position = self.text.translate(_TYPESET), 0
        present = sorted((name for name in self.names if name.strip() and name in self.text), key=len)[::-1]
        while position < len(plain):
            if plain[position].isspace():
                position += 1
                continue
            name = next((each for each in present if self.text.startswith(each, position)), "")
            match = _TOKEN.match(plain, position)
            end = match.end() if match else position
            if match and match.lastgroup == "number" and name == match[0]:
                self.fail(
                    f"{name} is both a number and a variable. Write `{name}` or {float(name)!r}0.", position
                )
            if name and position + len(name) >= end and not (match and name == match["symbol"]):
                yield _Token("name", name, position)
                end = position + len(name)
            elif match is None:
                yield self.other(plain[position], position)
                end = position + 1
            elif match.lastgroup == "quoted":
                yield _Token("name", self.text[position + 1 : end - 1].replace("``", "`"), position)
            else:
                yield _Token(str(match.lastgroup), match[0], position)
            position = end
        while True:
            yield _Token("end", "", position)

    def other(self, character: str, position: int) -> _Token:
        self.fail(f"{character!r} is not allowed. Put an unusual name between backticks.", position)

    def take(self) -> _Token:
        token, self.next = self.next, next(self.tokens)
        return token

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.next.kind == "symbol" and self.next.text in symbols else None

    def expected(self, wanted: str, token: _Token) -> NoReturn:
        found = "the end" if token.kind == "end" else repr(token.text)
        self.fail(f"expected {wanted}, but found {found}.", token.position)

    def term(self) -> Expression:
        tree = self.sum()
        if self.next.kind != "end":
            self.expected("an operator such as * or +", self.next)
        if depth(self.bounded(tree)) > limits.FEATURE_DEPTH:
            self.fail(f"it chains more operators than the limit of {limits.FEATURE_DEPTH}.")
        return tree

    def bounded(self, tree: Expression) -> Expression:
        if next(islice(walk(tree), limits.TERM_NODES, None), None) is not None:
            self.fail(f"it has more than the limit of {limits.TERM_NODES:,} nodes.")
        return tree

    def sum(self) -> Expression:
        tree = self.product()
        while symbol := self.accept("+", "-"):
            tree = call(symbol, tree, self.product())
        return tree

    def product(self) -> Expression:
        tree = self.signed()
        while symbol := self.accept("*", "/"):
            tree = call(symbol, tree, self.signed())
        return tree

    def signed(self) -> Expression:
        if self.nesting > limits.TERM_NESTING:
            self.fail(f"it is nested deeper than the limit of {limits.TERM_NESTING}.", self.next.position)
        self.nesting += 1
        sign = self.accept("+", "-")
        tree = self.signed() if sign else self.power()
        self.nesting -= 1
        if sign != "-":
            return tree
        return Constant(-tree.value) if isinstance(tree, Constant) else call("*", Constant(-1.0), tree)

    def power(self) -> Expression:
        base = self.atom()
        if not self.accept("^", "**"):
            return base
        return self.power_of(base, self.signed())

    def power_of(self, base: Expression, exponent: Expression) -> Expression:
        value = exponent.value if isinstance(exponent, Constant) else math.nan
        if not (0 < abs(value) <= _LONGEST_PRODUCT and (2 * value).is_integer()):
            return call("pow", base, exponent)
        # Whole and half powers are spelt out, so that they match what a search without pow builds.
        if value.is_integer():
            tree = self.raised(base, abs(int(value)))
        else:
            tree = self.raised(call("sqrt", base), abs(int(2 * value)))
        return self.bounded(tree if value > 0 else call("/", Constant(1.0), tree))

    def raised(self, base: Expression, exponent: int) -> Expression:
        if exponent == 1:
            return base
        if self.has_square or not isinstance(base, Variable):  # Otherwise `*` serves, which a search has.
            for divisor, name in ((2, "square"), (3, "cube")):
                if exponent % divisor == 0:
                    return call(name, self.raised(base, exponent // divisor))
        return call("*", self.raised(base, exponent - 1), base)

    def atom(self) -> Expression:
        token = self.take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail(f"{token.text:.20} is too large for float64.", token.position)
            return Constant(float(token.text))
        if token.kind in ("name", "word"):
            return self.function(token) if self.accept("(") else self.variable(token)
        if token.text != "(":
            self.expected("a variable, a number or a function", token)
        tree = self.sum()
        return tree if self.accept(")") else self.expected("')'", self.next)

    def function(self, token: _Token) -> Expression:
        if token.text not in self.functions:
            self.fail(
                f"{token.text!r} is not a function. Choose from {', '.join(self.functions)}.", token.position
            )
        operator, operands = self.functions[token.text], [self.sum()]
        while self.accept(","):
            operands.append(self.sum())
        if not self.accept(")"):
            self.expected("')'", self.next)
        if len(operands) != operator.arity:
            self.fail(
                f"{operator.name} takes {operator.arity} argument(s), not {len(operands)}.", token.position
            )
        return Call(operator, tuple(operands))

    def variable(self, token: _Token) -> Expression:
        name = token.text
        if name in self.names:
            return Variable(self.names.index(name))
        if token.kind == "word" and name == "pi":
            return Constant(math.pi)
        if name in self.functions:
            self.fail(f"{name} is a function. Write {name}(...).", token.position)
        return self.fail(self.unknown(name), token.position)

    def unknown(self, name: str) -> str:
        near = difflib.get_close_matches(name[:100], self.names, cutoff=0.5)
        advice = "Did you mean {}?" if near else "The variables are {}."
        listed = ", ".join(map(repr, near or self.names[:20])) + (
            ", ..." if self.names[20:] and not near else ""
        )
        return f"there is no variable {name!r:.80}. " + advice.format(listed)


class _TemplateParser(_Parser):
    kind, example = "template", "a*exp(b*x) + ?"
    holes = 0

    def other(self, character: str, position: int) -> _Token:
        if character == "=":
            self.fail("'=' is not allowed. Give the right-hand side alone.", position)
        return _Token("hole", "?", position) if character == "?" else super().other(character, position)

    def power_of(self, base: Expression, exponent: Expression) -> Expression:
        """Not spelt out as a product, which would put a hole in several places."""
        return raised(base, exponent.value) if isinstance(exponent, Constant) else call("pow", base, exponent)

    def atom(self) -> Expression:
        if self.next.kind != "hole":
            return super().atom()
        self.take()
        self.holes += 1
        return Variable(len(self.names) + self.holes - 1)

    def unknown(self, name: str) -> str:
        advice = super().unknown(name).replace("variable", "name")
        if not name.isidentifier():
            return advice
        return f"{advice} If it is a number to fit, add it to parameters, as in {{{name!r:.80}: 1.0}}."
