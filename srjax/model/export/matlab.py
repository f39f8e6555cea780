"""A function file for MATLAB and Octave."""

import re

from srjax.model.export._program import Program

EXTENSIONS = (".m",)
NAMED_AFTER_FILE = True
_RESERVED = re.findall(
    r"\w+",
    """break case catch classdef continue do else elseif end endfor endfunction endif endswitch endwhile for
    function global if otherwise parfor persistent return spmd switch try until while
    endarguments endclassdef endenumeration endevents endmethods endparfor endproperties endspmd
    end_try_catch end_unwind_protect unwind_protect unwind_protect_cleanup
    double error isequal max size zeros
    and eq ge horzcat minus ne not or plus power rdivide times transpose uminus""",
)
_NEEDED = ("ans", "as_column_", "nargin", "nargout", "strcmp", "varargin", "varargout")


def source(program: Program) -> str:
    return "\n".join(map(_function, (program, *program.companions)))


def _function(program: Program) -> str:
    signature, result = program.signature, program.signature.result
    code = program.code(
        "matlab",
        lambda argument, index: f"{argument.name}(:, {index + 1})",
        _RESERVED.__contains__,
        needs=_NEEDED,
    )
    vectors = [each for each in signature.arguments if not each.scalar]
    names = [each.name for each in signature.arguments]
    body, flips = [], bool(vectors) and len(vectors[0].elements) > 1 and len(code.outputs) > 1
    notes = []
    for companion in program.companions:
        other = companion.signature.function
        key = other.removeprefix(f"{signature.function}_")
        notes.append(
            f"% A file shows only its first function. For the other: {other} = {signature.function}('{key}');"
        )
        body.append(f"if strcmp({names[0]}, '{key}'), {result} = @{other}; return; end")
    if flips:  # ode45 and its kin pass a column and expect one back.
        body.append(f"as_column_ = isequal(size({vectors[0].name}), [{len(vectors[0].elements)}, 1]);")
    for argument in vectors:
        name, width = argument.name, len(argument.elements)
        body.append(f"{name} = double({name});")  # Integer types would round every product.
        if width > 1:
            body.append(f"if isequal(size({name}), [{width}, 1]), {name} = {name}.'; end")
        body.append(f"if size({name}, 2) ~= {width}, error('{name} must have {width} column(s)'); end")
    body += [
        f"{each.name} = " + " ...\n        ".join(each.lines) + ";" + each.comment("%")
        for each in code.locals
    ]
    sizes = ", ".join(f"size({name}, 1)" for name in names)
    body.append(f"{result} = zeros({sizes if len(names) == 1 else f'max([{sizes}])'}, {len(code.outputs)});")
    body += [
        f"{result}(:, {i}) = " + " ...\n        ".join(lines) + ";" for i, lines in enumerate(code.outputs, 1)
    ]
    if flips:
        body.append(f"if as_column_ && size({result}, 1) == 1, {result} = {result}.'; end")
    lines = [
        f"function {result} = {signature.function}({', '.join(names)})",
        *program.legend("%", "{}(:, {})", first_index=1),
        "% Each row is one sample. A single sample may also be a column.",
        *notes,
        *(f"    {line}" for line in body),
        "end",
    ]
    return "\n".join(lines) + "\n"
