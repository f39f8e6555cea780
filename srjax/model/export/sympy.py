"""SymPy: as objects, and as a Python module that builds them."""

import keyword
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

from srjax.expressions.operators import Operator, is_small_whole
from srjax.expressions.tree import Call, Constant, Expression, Variable, fixed_exponent, fold
from srjax.model.export._program import Program, python_assignment, python_locals

_RESERVED = (*keyword.kwlist, "sympy", "distribute")


def sympy_expression(expression: Expression, names: Sequence[str]) -> Any:
    import sympy
    from sympy.core.parameters import distribute

    def leaf(node: Constant | Variable) -> Any:
        if isinstance(node, Variable):
            return sympy.Symbol(names[node.column])
        if node.value in (-1, 0, 1):
            return sympy.Integer(node.value)
        # With SymPy's usual 15 digits, printing and lambdify would drop the last two.
        return sympy.Float(repr(float(node.value)), 17)

    def branch(node: Call, operands: list[Any]) -> Any:
        if (exponent := fixed_exponent(node)) is not None and is_small_whole(exponent):
            return operands[0] ** int(exponent)  # SymPy does not take x**4.0 for a polynomial.
        return _function(node.operator, node.operator.formats.get("sympy"))(*operands)

    with distribute(False):  # or a*(x - 1e6) would be multiplied out
        return fold(expression, leaf, branch)


@lru_cache(maxsize=128)
def _function(operator: Operator, template: str | None) -> Callable[..., Any]:
    import sympy
    from sympy.utilities.lambdify import implemented_function

    if template is None:
        return implemented_function(operator.name, operator.in_numpy)
    # The template is part of the operator's own code. No model file or name ever reaches this.
    operands = sympy.symbols("a b")[: operator.arity]
    text = template.replace("{0}", "a").replace("{1}", "b")
    body = sympy.sympify(text, {"sympy": sympy})
    if body.is_Function and body.args == operands:
        # SymPy's own rewriting takes time exponential in the depth of nested tanh.
        return partial(body.func, evaluate=False)
    return sympy.Lambda(operands, body)


def _number(value: float) -> str:
    return repr(value) if float(f"{value:.15g}") == value else f'sympy.Float("{value!r}", 17)'


def source(program: Program) -> str:
    lines = [
        "import sympy",
        "from sympy.core.parameters import distribute",
        "",
        *program.legend("#", "{}[{}]"),
        *_statements(program, f"{program.signature.function} ="),
    ]
    for companion in program.companions:  # Within a function, so that the names above keep their meaning.
        function = companion.signature.function
        lines += [
            *("", "", f"def _build_{function}():"),
            *(f"    {line}" for line in _statements(companion, "return")),
            *("", "", *companion.legend("#", "{}[{}]")),
            f"{function} = _build_{function}()",
        ]
    return "\n".join(lines) + "\n"


def _statements(program: Program, before_lambda: str) -> list[str]:
    signature = program.signature
    code = program.code(
        "sympy",
        lambda argument, index: f"{argument.name}[{index}]",
        _RESERVED.__contains__,
        _number,
        needs=["tuple"],
    )
    lines = []
    in_vectors = {name for each in signature.arguments if not each.scalar for name in each.elements}
    for argument in signature.arguments:
        kind = "Dummy" if argument.scalar and argument.elements[0] in in_vectors else "Symbol"
        symbols = ", ".join(f"sympy.{kind}({ascii(str(name))})" for name in argument.elements)
        lines.append(f"{argument.name} = " + (symbols if argument.scalar else f"[{symbols}]"))
    lines += [
        f"{signature.result} = sympy.zeros({len(code.outputs)}, 1)",
        "with distribute(False):  # Multiplying out can lose digits.",
        *python_locals(code),
    ]
    for index, output in enumerate(code.outputs):
        lines += python_assignment(f"{signature.result}[{index}]", output)
    variables = ", ".join(each.name if each.scalar else f"tuple({each.name})" for each in signature.arguments)
    return [*lines, f"{before_lambda} sympy.Lambda(({variables},), {signature.result})"]
