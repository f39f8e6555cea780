import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import strategies as st

from srjax.expressions.operators import OPERATORS
from srjax.expressions.tree import Call, Constant, Variable
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.terms import parse_term


@pytest.fixture(scope="session")
def build():
    """Makes a model with one output for each text."""

    def build(*texts, names=("x", "y", "z"), outputs=None, operators=(), rmse=None):
        equations = [Equation(0.0, (1.0,), (parse_term(text, names, operators),)) for text in texts]
        return Model(equations, names, outputs or [f"f{i}" for i in range(len(texts))], rmse=rmse)

    return build


@pytest.fixture(scope="session")
def trees():
    """Makes a strategy for trees over three variables."""

    def grow(steps):
        """Each step applies an operator to the tree so far and to a leaf or an earlier subtree."""
        made = [Variable(0), Variable(1), Variable(2)]
        for name, other, swap in steps:
            operands = made[-1], Constant(other) if isinstance(other, float) else made[other % len(made)]
            arity = OPERATORS[name].arity
            made.append(Call(OPERATORS[name], operands[::-1] if swap and arity == 2 else operands[:arity]))
        return made[-1]

    def trees(numbers=None):
        if numbers is None:
            numbers = st.sampled_from([0.0, 1.0, -1.0, 2.0, -0.5, 0.3, -1.7])
        names = st.sampled_from([*OPERATORS, *"+-*" * 4])
        step = st.tuples(names, st.integers(0, 7) | numbers, st.booleans())
        return st.lists(step, min_size=2, max_size=10).map(grow)

    return trees


@pytest.fixture(scope="session")
def rows():
    return np.random.default_rng(0).uniform(-2, 2, (12, 3))


@pytest.fixture(scope="session")
def awkward_names():
    return (
        *(
            "N",
            "S",
            "E",
            "I",
            "gamma",
            "lambda",
            "flow rate",
            "θ [rad]",
            "x_1%",
            "y[k-1]",
            "sin",
            "np",
            "x",
            "2",
        ),
        *(
            "a*/b",
            "/*",
            '"); x("',
            "'); x('",
            r"\input{x}",
            "$x$",
            "<b>&",
            "{0}",
            "a`b",
            "end\\",
            "a??/",
            '"""',
        ),
        *("two\nlines", "a^b~#", "%{"),
    )


def _program_output(command, folder):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def _run_c(source, function, arguments, outputs, folder):
    def literal(value):
        return (
            repr(float(value)) if np.ndim(value) == 0 else f"(double[]){{{', '.join(map(literal, value))}}}"
        )

    calls = "".join(
        f"{function}({', '.join(map(literal, row))}, out);\n"
        f'for (int i = 0; i < {outputs}; i++) printf("%.17g ", out[i]);\n'
        for row in zip(*arguments, strict=True)
    )
    main = f"#include <stdio.h>\nint main(void) {{ double out[{outputs}];\n{calls}}}\n"
    (folder / "main.c").write_text(source + main)
    _program_output(
        ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c", "-omain", "-lm"], folder
    )
    return [float(each) for each in _program_output([str(folder / "main")], folder).split()]


def _run_matlab(source, function, arguments, outputs, folder):
    """All rows at once, and then the first alone as a column, which must give the same."""
    (folder / f"{function}.m").write_text(source)
    names = [f"a{i}" for i in range(len(arguments))]
    for name, argument in zip(names, arguments, strict=True):
        np.savetxt(folder / f"{name}.txt", argument)
    script = (
        "".join(f"{name} = load('{name}.txt');" for name in names)
        + "isequal(1, 1);"  # Octave's own files use its extensions, so load that one first.
        + "warning('error', 'Octave:language-extension');"
        + f"out = {function}({', '.join(names)});"
        + f"first = {function}({', '.join(f'transpose({name}(1, :))' for name in names)});"
        + "warning('off', 'all'); assert(isreal(out)); assert(first, transpose(out(1, :)), -1e-12);"
        + "fprintf('%.17g ', transpose(out));"
    )
    command = ["octave-cli", "--norc", "--no-history", "--eval", script]
    return [float(each) for each in _program_output(command, folder).split()]


@pytest.fixture
def run_export(tmp_path):
    """Runs exported code on the rows of its arguments, and gives (rows, outputs)."""

    def run(language, source, function, arguments, outputs):
        if language in ("c", "matlab"):
            values = (_run_c if language == "c" else _run_matlab)(
                source, function, arguments, outputs, tmp_path
            )
        else:
            if language == "casadi":
                pytest.importorskip("casadi")
            module = {}
            exec(source, module)
            if language == "python":
                with np.errstate(all="ignore"):
                    values = module[function](*arguments)
            elif language == "sympy":
                exported = module[function]
                with module["distribute"](False):
                    numeric = module["sympy"].lambdify(exported.signature, exported.expr, dummify=True)
                values = [numeric(*row) for row in zip(*arguments, strict=True)]
            else:
                values = [module[function](*row).full() for row in zip(*arguments, strict=True)]
        return np.reshape(values, (len(arguments[0]), outputs))

    return run
