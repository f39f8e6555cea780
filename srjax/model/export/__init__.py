"""Source text for a model.

A language is one module of this folder, named after it, with a function `source(program)`. For the command
line it may list its `EXTENSIONS`, and set `NAMED_AFTER_FILE` if it calls a function by the name of its file.
It writes `program.companions` into the same text, as further functions.
The modules that begin with an underscore are what the languages share.
"""

import math
import pkgutil
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Integral
from types import ModuleType

from srjax.expressions.tree import Expression, Variable, constants, parameters_in, substitute, walk
from srjax.model.definition import Definition
from srjax.model.export._program import Program
from srjax.model.export._signature import Argument, Signature
from srjax.model.parameters import as_variables
from srjax.model.rounding import round_parameter, round_to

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
    companions: Sequence[tuple[Definition, Signature]] = (),
) -> str:
    """`model` as a function with the given `signature`, by default ``y = predict(x)``.

    `companions` are further functions in the same text. A `name` goes before theirs, as in ``tank_observe``.
    """
    module = module_of(language)
    if signature is None:
        signature = Signature("predict", [Argument("x", model.input_names)], scalar_result=True)
    main = _program(model, signature, signature.function if name is None else name, digits)
    prefix = "" if name is None else f"{name}_"
    others = [_program(other, each, prefix + each.function, digits) for other, each in companions]
    functions = [each.signature.function for each in (main, *others)]
    if len(set(functions)) < len(functions):
        raise ValueError(f"The functions of one export need distinct names, but are named {functions}.")
    return module.source(replace(main, companions=tuple(others)))


def _program(model: Definition, signature: Signature, function: str, digits: int | None) -> Program:
    arguments = [argument for argument in signature.arguments if len(argument.elements)]
    signature = replace(signature, function=function, arguments=arguments)
    for identifier in (signature.function, signature.result, *(each.name for each in signature.arguments)):
        if not is_identifier(identifier):
            raise ValueError(
                f"{identifier!r} cannot be a name in code. Use up to 63 ASCII letters and digits, "
                "beginning with a letter, with single underscores between them."
            )
    if not all(math.isfinite(value) for expression in model._simplified for value in constants(expression)):
        raise ValueError("The model cannot be exported: one of its numbers is NaN or infinite.")
    if digits is not None and (
        isinstance(digits, bool) or not isinstance(digits, Integral) or not 1 <= digits <= 17
    ):
        raise ValueError(f"digits must be a whole number from 1 to 17, or None for all, but got {digits!r}.")
    _check_intermediates(model, signature)
    input_names, names, trees = _needed_equations(model, signature.intermediates)
    parameters = parameters_in(trees)
    expressions = tuple(as_variables(tree, parameters, len(input_names)) for tree in trees)
    if digits is not None:
        expressions = tuple(round_to(expression, digits) for expression in expressions)
        parameters = tuple(round_parameter(each, digits, trees) for each in parameters)
    count = len(names) - (len(model.equations) - signature.intermediates)
    intermediates = tuple(zip(names[:count], expressions[:count], strict=True))
    return Program(expressions[count:], input_names, names[count:], signature, parameters, intermediates)


def _check_intermediates(model: Definition, signature: Signature) -> None:
    function, count = signature.function, signature.intermediates
    if not 0 <= count < len(model.equations):
        raise ValueError(
            f"{function} has {len(model.equations)} equation(s), so it cannot have {count} intermediates. "
            "At least one equation must be a result."
        )
    supplied = {name for argument in signature.arguments for name in argument.elements}
    pending: set[str] = set()
    for name in model.output_names[:count]:
        if name in supplied or name in pending:
            raise ValueError(f"{name!r} is supplied twice in {function}. Give the intermediate its own name.")
        pending.add(name)
    for name, expression in zip(model.output_names[:count], model._simplified, strict=False):
        if early := pending & _inputs_read(model, expression):
            raise ValueError(
                f"In {function}, {name!r} reads {min(early)!r} before it is computed. Reorder them."
            )
        pending.remove(name)


def _needed_equations(
    model: Definition, intermediates: int
) -> tuple[tuple[str, ...], tuple[str, ...], list[Expression]]:
    """The inputs, names and trees without the intermediates that no result needs, of which C would warn."""
    read: set[str] = set()
    unread: set[str] = set()
    kept: list[int] = []
    for index in reversed(range(len(model.equations))):
        if index >= intermediates or model.output_names[index] in read:
            read |= _inputs_read(model, model._simplified[index])
            kept.insert(0, index)
        else:
            unread.add(model.output_names[index])
    inputs = tuple(name for name in model.input_names if name not in unread)
    places = {name: column for column, name in enumerate(inputs)}
    columns = [Variable(places.get(name, -1)) for name in model.input_names]
    trees = [substitute(model._simplified[index], columns) for index in kept]
    return inputs, tuple(model.output_names[index] for index in kept), trees


def _inputs_read(model: Definition, expression: Expression) -> set[str]:
    return {model.input_names[node.column] for node in walk(expression) if isinstance(node, Variable)}
