"""Source text for a model.

A language is one module of this folder, named after it, with a function `source(program)`. For the command
line it may list its `EXTENSIONS`, and set `NAMED_AFTER_FILE` if it calls a function by the name of its file.
The modules that begin with an underscore are what the languages share.
"""

import math
import pkgutil
import re
from dataclasses import replace
from importlib import import_module
from numbers import Integral
from types import ModuleType

from srjax.expressions.tree import constants
from srjax.model.definition import Definition
from srjax.model.export._program import Program
from srjax.model.export._signature import Argument, Signature
from srjax.model.rounding import round_to

_IDENTIFIER = re.compile(r"(?=.{1,63}\Z)[A-Za-z](_?[A-Za-z0-9])*")  # valid in every language


def languages() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")


def module_of(language: str) -> ModuleType:
    if not isinstance(language, str) or language.lower() not in languages():
        raise ValueError(f"Unknown language {language!r}. Choose from {', '.join(languages())}.")
    return import_module(f"{__name__}.{language.lower()}")


def is_identifier(name: object) -> bool:
    return isinstance(name, str) and _IDENTIFIER.fullmatch(name) is not None


def export_model(
    model: Definition,
    language: str,
    signature: Signature | None = None,
    *,
    name: str | None = None,
    digits: int | None = None,
) -> str:
    """`model` as a function with the given `signature`, by default ``y = predict(x)``."""
    module = module_of(language)
    if signature is None:
        signature = Signature("predict", [Argument("x", model.input_names)], scalar_result=True)
    signature = replace(
        signature,
        function=signature.function if name is None else name,
        arguments=[argument for argument in signature.arguments if len(argument.elements)],
    )
    for identifier in (signature.function, signature.result, *(each.name for each in signature.arguments)):
        if not is_identifier(identifier):
            raise ValueError(
                f"{identifier!r} cannot be a name in code. Use up to 63 ASCII letters and digits, "
                "beginning with a letter, with single underscores between them."
            )
    expressions = model._simplified
    if not all(math.isfinite(value) for expression in expressions for value in constants(expression)):
        raise ValueError("The model cannot be exported: one of its numbers is NaN or infinite.")
    if digits is not None:
        if isinstance(digits, bool) or not isinstance(digits, Integral) or not 1 <= digits <= 17:
            raise ValueError(
                f"digits must be a whole number from 1 to 17, or None for all, but got {digits!r}."
            )
        expressions = tuple(round_to(expression, digits) for expression in expressions)
    program = Program(expressions, model.input_names, model.output_names, signature)
    return module.source(program)
