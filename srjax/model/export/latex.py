"""LaTeX for math mode, in the subset that amsmath, MathJax and KaTeX share."""

import math
import re
import unicodedata
from collections.abc import Sequence

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Expression, Parameter, parameters_in
from srjax.model.export._program import Program
from srjax.model.notation import Binding, Notation, Written, fill_lines
from srjax.model.readable import Readable
from srjax.model.rounding import error_digits, shortest_digits
from srjax.model.text import LAG, UNDETERMINED, printable

EXTENSIONS = (".tex",)
_WIDTH = 70  # characters as typeset
_GREEK = re.findall(
    r"\w+",
    """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi
    chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega""",
)
_CHARACTERS = {
    **{each: "\\" + each for each in "_%#&${} "},
    **{each: "{" + each + "}" for each in "+-*/=<>,;:!?.|()[]@"},
    **{
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MBD', 'MD')}"
        ): f"{{\\{name}}}"
        for name in _GREEK
    },
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "'": r"{{}^{\prime}}",
    '"': r"{{}^{\prime\prime}}",
    "°": r"{{}^{\circ}}",
    "µ": r"{\mu}",
    "²": "{{}^{2}}",
    "³": "{{}^{3}}",
}


def source(program: Program) -> str:
    rows: list[str] = []
    for each in (program, *program.companions):
        if each is not program:
            rows.append(rf"&\mathrm{{{_spelt(each.signature.function)}}}{{:}}")
        equations = [*each.intermediates, *zip(each.output_names, each.expressions, strict=True)]
        rows += _equation_rows(equations, each.input_names, each.parameters)
    parameters = parameters_in(p for each in (program, *program.companions) for p in each.parameters)
    rows += [_parameter_row(each, shortest_digits(float(each.value))) for each in parameters]
    return _aligned(rows) + "\n"


def display_equations(shown: Readable, input_names: Sequence[str], output_names: Sequence[str]) -> str:
    """What a notebook shows."""
    equations = list(zip(output_names, shown.expressions, strict=True))
    rows = _equation_rows(equations, input_names, list(shown.values))
    rows += [_parameter_row(*each) for each in shown.values.items()]
    return f"$$\n{_aligned(rows)}\n$$"


def _aligned(rows: Sequence[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _equation_rows(
    equations: Sequence[tuple[str, Expression]], input_names: Sequence[str], parameters: Sequence[Parameter]
) -> list[str]:
    variables = [*map(latex_name, input_names), *map(_parameter_name, parameters)]
    notation = Notation("latex", variables, _number, _as_call, brackets=r"\left({0}\right)")
    rows = []
    for name, expression in equations:
        first, *others = fill_lines(notation.terms(expression), _WIDTH, _typeset_length)
        rows += [f"{_left_side(name)} &= {first}", *(rf"&\quad {line}" for line in others)]
    return rows


def _parameter_row(parameter: Parameter, value: str) -> str:
    row = f"{_parameter_name(parameter)} &= {_typeset(value).text}"
    if math.isfinite(parameter.standard_error):
        return rf"{row} \pm {_typeset(error_digits(parameter)).text}"
    return row if math.isnan(parameter.standard_error) else rf"{row} \quad \text{{({UNDETERMINED})}}"


def _parameter_name(parameter: Parameter) -> str:
    """As `latex_name`, and a word may be a subscript, as in k_p and V_max."""
    parts = re.fullmatch(r"([^\W\d_]+)_([A-Za-z][A-Za-z0-9]*)", parameter.name)
    if parts and (parts[1] in _GREEK or len(parts[1]) == 1):
        return rf"{_symbol(parts[1])}_{{\mathrm{{{parts[2]}}}}}"
    return latex_name(parameter.name)


def _left_side(name: str) -> str:
    if derivative := re.fullmatch(r"d(?:\((.+)\)| (.+))/dt", name):
        return rf"\frac{{d\,{latex_name(derivative[1] or derivative[2])}}}{{dt}}"
    return latex_name(name)


def latex_name(name: str) -> str:
    """Letters, Greek names, numeric subscripts and lags become mathematics. Anything else is spelt out."""
    lag = re.search(f"(?<=.){LAG}\\Z", name)
    if lag:
        return _symbol(name[: lag.start()]) + lag[0]
    return _symbol(name)


def _symbol(name: str) -> str:
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+))?", name)
    if parts and (parts[1] in _GREEK or len(parts[1]) == 1):
        letter = f"{{\\{parts[1]}}}" if parts[1] in _GREEK else _spelt(parts[1])
        return letter + (f"_{{{parts[2]}}}" if parts[2] else "")
    return rf"\mathrm{{{_spelt(name)}}}"


def _spelt(name: str) -> str:
    return "".join(
        each if each.isascii() and each.isalnum() else _CHARACTERS.get(each, rf"\text{{{each}}}")
        for each in printable(name)
    )


def _number(value: float) -> Written:
    return _typeset(shortest_digits(value))


def _typeset(number: str) -> Written:
    digits, _, exponent = number.partition("e")
    if not exponent:
        return Written(digits, Binding.ATOM)
    return Written(("" if digits == "1" else rf"{digits} \times ") + f"10^{{{exponent}}}", Binding.PRODUCT)


def _as_call(operator: Operator) -> str:
    operands = "{0}" if operator.arity == 1 else "{0}, {1}"
    return rf"\operatorname{{{_spelt(operator.name)}}}\left({operands}\right)"


def _typeset_length(text: str) -> int:
    return len(re.sub(r"\\(left|right|mathrm|operatorname|frac|text)|[{}^_\\]|(?<=\\c)dot ", "", text))
