"""C99 that needs only math.h."""

import re

from srjax.model.export._program import Program

_RESERVED = re.findall(
    r"\w+",
    """auto break case char const continue default do double else enum extern float for goto if inline int
    long main register restrict return short signed sizeof static struct switch typedef union unsigned void
    volatile while acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 fabs
    fdim floor fma fmax fmin fmod frexp gamma hypot isfinite isinf isnan j0 j1 jn ldexp lgamma log log10
    log1p log2 logb modf nan pow remainder rint round sin sinh sqrt tan tanh tgamma trunc y0 y1 yn INFINITY
    NAN""",
)


def source(program: Program) -> str:
    signature, count = program.signature, len(program.expressions)
    code = program.code("c", lambda argument, index: f"{argument.name}[{index}]", _RESERVED)
    parameters = [
        f"double {each.name}" if each.scalar else f"const double {each.name}[{len(each.elements)}]"
        for each in signature.arguments
    ]
    body = [f"const double {name} = {value};" for name, value in code.locals]
    # Through locals, so that the result may be the same array as an argument.
    body += [
        f"const double r{i}_ = " + "\n        ".join(lines) + ";" for i, lines in enumerate(code.outputs)
    ]
    body += [f"{signature.result}[{i}] = r{i}_;" for i in range(count)]
    words = set(re.findall(r"\w+", " ".join(body)))
    unused = [f"(void){each.name};" for each in signature.arguments if each.name not in words]
    lines = [
        "#include <math.h>",
        "",
        *program.legend("//", "{}[{}]"),
        f"void {signature.function}({', '.join([*parameters, f'double {signature.result}[{count}]'])})",
        "{",
        *(f"    {line}" for line in unused + body),
        "}",
    ]
    return "\n".join(lines) + "\n"
