"""A Python module that defines a casadi.Function."""

import keyword

from srjax.model.export._program import Program, python_assignment

_RESERVED = (*keyword.kwlist, "casadi", "hess", "jac", "null")


def source(program: Program) -> str:
    signature, result = program.signature, program.signature.result
    code = program.code("casadi", lambda argument, index: f"{argument.name}[{index}]", _RESERVED.__contains__)
    names = [each.name for each in signature.arguments]
    lines = [
        "import casadi",
        "",
        "",
        f"def _build_{signature.function}():",
        *(
            f'    {each.name} = casadi.SX.sym("{each.name}", {len(each.elements)})'
            for each in signature.arguments
        ),
        *(f"    {name} = {value}" for name, value in code.locals),
        f"    {result} = casadi.SX.zeros({len(code.outputs)})",
    ]
    for index, output in enumerate(code.outputs):
        lines += python_assignment(f"{result}[{index}]", output)
    labels = ", ".join(f'"{name}"' for name in names)
    lines += [
        f'    return casadi.Function("{signature.function}", [{", ".join(names)}], [{result}], [{labels}], '
        f'["{result}"])',
        "",
        "",
        *program.legend("#", "{}[{}]"),
        f"{signature.function} = _build_{signature.function}()",
    ]
    return "\n".join(lines) + "\n"
