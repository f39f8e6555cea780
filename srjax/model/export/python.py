"""A Python module that needs only NumPy."""

import keyword

from srjax.model.export._program import Program, python_assignment, python_locals

EXTENSIONS = (".py",)
_RESERVED = (*keyword.kwlist, "np", "float", "ValueError")


def source(program: Program) -> str:
    return "\n\n".join(["import numpy as np\n", *map(_function, (program, *program.companions))])


def _function(program: Program) -> str:
    signature, count = program.signature, len(program.expressions)
    code = program.code(
        "python", lambda argument, index: f"{argument.name}[..., {index}]", _RESERVED.__contains__
    )
    lines = [
        *program.legend("#", "{}[..., {}]"),
        f"def {signature.function}({', '.join(each.name for each in signature.arguments)}):",
    ]
    shapes = []
    for argument in signature.arguments:
        name, width = argument.name, len(argument.elements)
        shapes.append(f"np.shape({name})" if argument.scalar else f"{name}.shape[:-1]")
        if not argument.scalar:
            lines += [
                f"    {name} = np.atleast_1d(np.asarray({name}, dtype=float))",
                f"    if {name}.shape[-1] != {width}:",
                f'        raise ValueError(f"{name} must have shape (..., {width}), not {{{name}.shape}}")',
            ]
    lines += python_locals(code)
    rows = shapes[0] if len(shapes) == 1 else f"np.broadcast_shapes({', '.join(shapes)})"
    lines.append(f"    {signature.result} = np.empty({rows} + ({count},))")
    for index, output in enumerate(code.outputs):
        lines += python_assignment(f"{signature.result}[..., {index}]", output)
    lines.append(
        f"    return {signature.result}" + ("[..., 0]" if signature.scalar_result and count == 1 else "")
    )
    return "\n".join(lines) + "\n"
