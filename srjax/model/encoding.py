"""A model as plain JSON values and back. Decoding checks everything, and only looks operators up by name."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from srjax.expressions.operators import OPERATORS, POW, RESERVED_NAMES, Operator, resolve_operators
from srjax.expressions.tree import Call, Constant, Expression, Parameter, Variable, walk
from srjax.model import limits
from srjax.model.accuracy import Accuracy
from srjax.model.definition import Definition
from srjax.model.equation import Equation
from srjax.model.labels import decode_labels, encode_labels

_POW_TOKEN = "^"  # In a file, "pow" is always a user's own operator.
_COLUMN = re.compile(r"\$[0-9]{1,9}")
_PARAMETER = re.compile(r"@[0-9]{1,9}")
_INFINITE = "infinite"  # JSON has no such number.
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")


class MissingOperatorError(ValueError):
    """The model is sound, but the caller did not supply an operator that it uses."""


def encode_model(model: Definition) -> dict[str, Any]:
    places = {each: place for place, each in enumerate(model._parameters)}

    def text(feature: Expression) -> str:
        return " ".join(_token(node, places) for node in walk(feature))

    return {
        "inputs": list(model.input_names),
        "labels": encode_labels(model.input_names),
        "outputs": list(model.output_names),
        "operators": {each.name: each.arity for each in custom_operators(model)},
        "rmse": model.rmse and [each if math.isfinite(each) else None for each in model.rmse],
        **(model._accuracy._asdict() if model._accuracy else {}),
        **({"parameters": [_encode_parameter(each) for each in places]} if places else {}),
        "equations": [
            {
                "intercept": float(equation.intercept),
                "terms": [
                    {"coefficient": float(coefficient), "feature": text(feature)}
                    for coefficient, feature in zip(equation.coefficients, equation.features, strict=True)
                ],
            }
            for equation in model.equations
        ],
    }


def _used_operators(model: Definition) -> list[Operator]:
    nodes = (node for equation in model.equations for feature in equation.features for node in walk(feature))
    return list(dict.fromkeys(node.operator for node in nodes if isinstance(node, Call)))


def custom_operators(model: Definition) -> list[Operator]:
    return [operator for operator in _used_operators(model) if OPERATORS.get(operator.name) is not operator]


def decode_model(data: Any, operators: Iterable[str | Operator] = ()) -> Definition:
    inputs, outputs = _names(data, "inputs"), _names(data, "outputs")
    table = _operator_table(_field(data, "operators", dict), operators)
    parameters = _parameters(data)
    equations, nodes = [], 0
    for equation in _field(data, "equations", list):
        terms = _field(equation, "terms", list)
        texts = [_field(term, "feature", str) for term in terms]
        nodes += 1 + sum(text.count(" ") + 1 for text in texts)
        if nodes > limits.MODEL_NODES:
            raise ValueError(f"it has more than the limit of {limits.MODEL_NODES:,} nodes")
        equations.append(
            Equation(
                _number(equation.get("intercept"), "an intercept"),
                tuple(_number(term.get("coefficient"), "a coefficient") for term in terms),
                tuple(_feature(text, table, len(inputs), parameters) for text in texts),
            )
        )
    rmse = None
    if data.get("rmse") is not None:
        rmse = [math.nan if each is None else _number(each, "an RMSE") for each in _field(data, "rmse", list)]
    if not len(equations) == len(outputs) > 0 or (rmse is not None and len(rmse) != len(outputs)):
        raise ValueError("it must have one name, one equation and one RMSE for each output")
    accuracy = _accuracy(data, len(inputs), len(outputs)) if "ranges" in data else None
    model = Definition(
        equations, decode_labels(inputs, data.get("labels")), outputs, rmse=rmse, accuracy=accuracy
    )
    if unused := set(parameters) - set(model._parameters):
        raise ValueError(f"no equation uses the parameter {min(each.name for each in unused)!r:.40}")
    return model


def _accuracy(data: Any, inputs: int, outputs: int) -> Accuracy:
    ranges, tolerances = (np.array(data.get(key), object) for key in Accuracy._fields)
    if ranges.shape != (inputs, 2)[: 1 + bool(inputs)] or tolerances.shape != (outputs,):
        raise ValueError("it must have one range for each input, and one tolerance for each equation")
    pairs = tuple((_number(low, "a range"), _number(high, "a range")) for low, high in ranges)
    return Accuracy(pairs, tuple(_number(each, "a tolerance") for each in tolerances))


def _encode_parameter(parameter: Parameter) -> dict[str, Any]:
    error = float(parameter.standard_error)
    return {
        "name": parameter.name,
        "value": float(parameter.value),
        "standard_error": None if math.isnan(error) else _INFINITE if error == math.inf else error,
    }


def _parameters(data: Any) -> list[Parameter]:
    entries = _field(data, "parameters", list) if "parameters" in data else []
    names = _names({"parameters": [_field(each, "name", str) for each in entries]}, "parameters")
    parameters: dict[str, Parameter] = {}
    for name, entry in zip(names, entries, strict=True):
        if name in parameters:
            raise ValueError(f"more than one parameter is named {name!r:.40}")
        value = _number(entry.get("value"), f"the value of the parameter {name!r:.40}")
        error = _standard_error(entry.get("standard_error"), f"the standard error of {name!r:.40}")
        parameters[name] = Parameter(value, name, len(parameters), error)
    return list(parameters.values())


def _standard_error(value: Any, role: str) -> float:
    if value is None:
        return math.nan
    error = math.inf if value == _INFINITE else _number(value, role)
    if error < 0:
        raise ValueError(f"{role} is {error!r}, which is negative")
    return error


def _token(node: Expression, places: Mapping[Parameter, int]) -> str:
    if isinstance(node, Parameter):
        return f"@{places[node]}"
    if isinstance(node, Call):
        return _operator_token(node.operator)
    return f"${node.column}" if isinstance(node, Variable) else repr(float(node.value))


def _operator_token(operator: Operator) -> str:
    return _POW_TOKEN if operator is POW else operator.name


def _field(data: Any, key: str, kind: type) -> Any:
    if not isinstance(data, dict) or not isinstance(data.get(key), kind):
        noun = {"dict": "an object", "list": "a list", "str": "a text"}[kind.__name__]
        raise ValueError(f"the field {key!r} is missing or is not {noun}")
    return data[key]


def _names(data: Any, key: str) -> list[str]:
    names = _field(data, key, list)
    if len(names) > limits.NAMES:
        raise ValueError(f"it has {len(names):,} {key}, and the limit is {limits.NAMES:,}")
    if not all(isinstance(name, str) and len(name) <= limits.NAME_CHARACTERS for name in names):
        raise ValueError(f"the {key} must be texts within the limit of {limits.NAME_CHARACTERS:,} characters")
    return names


def _number(value: Any, role: str) -> float:
    if type(value) not in (int, float) or not abs(value) <= 1.7976931348623157e308:
        raise ValueError(f"{role} is {value!r:.40}, which is not a finite number")
    return float(value)


def _operator_table(declared: dict[str, Any], supplied: Iterable[str | Operator]) -> dict[str, Operator]:
    try:
        known = (*OPERATORS.values(), *(resolve_operators(supplied) if supplied else ()))
    except ValueError as error:
        raise MissingOperatorError(str(error)) from error
    table = {_operator_token(operator): operator for operator in known}
    for name, arity in declared.items():
        if name in RESERVED_NAMES or not (name.isascii() and name.isidentifier()) or arity not in (1, 2):
            raise ValueError(
                f"it declares the operator {name!r:.40} with arity {arity!r:.40}, which cannot be"
            )
        if name not in table or table[name].arity != arity:
            raise MissingOperatorError(
                f"The model uses the custom operator {name!r} with {arity} argument(s), and a file holds "
                f"no code. Use srjax.load(path, operators=[srjax.Operator({name!r}, {arity}, function)])."
            )
    return table


def _feature(
    text: str, operators: Mapping[str, Operator], columns: int, parameters: Sequence[Parameter]
) -> Expression:
    stack: list[tuple[Expression, int]] = []  # each finished subtree, with its depth
    for token in reversed(text.split(" ")):
        if token in operators:
            if len(stack) < operators[token].arity:
                raise ValueError(f"{token!r} lacks an operand in the feature {text!r:.80}")
            operands, depths = zip(*(stack.pop() for _ in range(operators[token].arity)), strict=True)
            if max(depths) >= limits.FEATURE_DEPTH:
                raise ValueError(f"a feature is nested deeper than the limit of {limits.FEATURE_DEPTH}")
            stack.append((Call(operators[token], operands), max(depths) + 1))
        elif _COLUMN.fullmatch(token) and int(token[1:]) < columns:
            stack.append((Variable(int(token[1:])), 0))
        elif _PARAMETER.fullmatch(token) and int(token[1:]) < len(parameters):
            stack.append((parameters[int(token[1:])], 0))
        elif _NUMBER.fullmatch(token):
            stack.append((Constant(_number(float(token), "a constant")), 0))
        else:
            raise ValueError(
                f"{token!r:.40} in a feature is not an operator, an input, a parameter or a finite number"
            )
    if len(stack) != 1:
        raise ValueError(f"the feature {text!r:.80} has operands left over")
    return stack[0][0]
