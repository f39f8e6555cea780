"""A Python module that defines a casadi.Function."""

import keyword

from srjax.model.export._program import Program, python_assignment, python_locals

_RESERVED = (*keyword.kwlist, "casadi", "hess", "jac", "null")


def source(program: Program) -> str:
    return "\n\n".join(["import casadi\n", *map(_function, (program, *program.companions))])


def _function(program: Program) -> str:
    signature, result = program.signature, program.signature.result
    code = program.code("casadi", lambda argument, index: f"{argument.name}[{index}]", _RESERVED.__contains__)
    names = [each.name for each in signature.arguments]
    lines = [
        f"def _build_{signature.function}():",
        *(
            f'    {each.name} = casadi.SX.sym("{each.name}", {len(each.elements)})'
            for each in signature.arguments
        ),
        *python_locals(code),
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
