"""C99 that needs only math.h."""

from srjax.model.export._c_names import is_reserved
from srjax.model.export._program import Program

EXTENSIONS = (".c", ".h")


def source(program: Program) -> str:
    return "\n".join(["#include <math.h>\n", *map(_function, (program, *program.companions))])


def _function(program: Program) -> str:
    signature, count = program.signature, len(program.expressions)
    code = program.code("c", lambda argument, index: f"{argument.name}[{index}]", is_reserved)
    parameters = [
        f"double {each.name}" if each.scalar else f"const double {each.name}[{len(each.elements)}]"
        for each in signature.arguments
    ]
    body = [
        f"const double {each.name} = " + "\n        ".join(each.lines) + ";" + each.comment("//")
        for each in code.locals
    ]
    # Through locals, so that the result may be the same array as an argument.
    body += [
        f"const double r{i}_ = " + "\n        ".join(lines) + ";" for i, lines in enumerate(code.outputs)
    ]
    body += [f"{signature.result}[{i}] = r{i}_;" for i in range(count)]
    words = {*code.words(), signature.result}
    unused = [f"(void){each.name};" for each in signature.arguments if each.name not in words]
    lines = [
        *program.legend("//", "{}[{}]"),
        f"void {signature.function}({', '.join([*parameters, f'double {signature.result}[{count}]'])})",
        "{",
        *(f"    {line}" for line in unused + body),
        "}",
    ]
    return "\n".join(lines) + "\n"
