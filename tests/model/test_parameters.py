"""Named parameters: in print, in files and in exports."""

import copy
import math
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import sympy

import srjax
from srjax.expressions.tree import (
    Constant,
    Parameter,
    Variable,
    call,
    evaluate_numpy,
    parameters_in,
    substitute,
)
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.terms import parse_term
from srjax.model.tidying import tidy

SAMPLE = Path(__file__).parents[1] / "fixtures" / "model-version-4.json"
CODE = ["c", "casadi", "matlab", "python", "sympy"]


def templated(*texts, **parameters):
    """A model of x, y and z. Each parameter is a value, or a value and its standard error."""
    leaves = [Variable(0), Variable(1), Variable(2)]
    for place, (name, numbers) in enumerate(parameters.items()):
        value, *error = np.atleast_1d(numbers).tolist()
        leaves.append(Parameter(value, name, place, *error))
    trees = [substitute(parse_term(text, [*"xyz", *parameters]), leaves) for text in texts]
    return Model([Equation(0.0, (1.0,), (tree,)) for tree in trees], "xyz", "fgh"[: len(texts)])


@pytest.fixture(scope="module")
def enzyme():
    return templated(
        "vmax*x^n/(K + x^n) + b", "x + x", K=(0.5, math.inf), vmax=(2.01312, 0.0312), n=2.0, b=(-1.0, 0.25)
    )


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("a + -2*x", "a - 2*x"),
        ("a - -2*x/y", "a + 2*x/y"),
        ("a + (-x + (y - 3))", "a - x + y - 3"),
        ("a - (x + y)", "a - (x + y)"),
        ("a - -(x + y)", "a + x + y"),
        ("1*a*x*1 + 0", "a*x"),
        ("0 - a*x", "-a*x"),
        ("a*0 + x", "a*0 + x"),
        ("y + a*(-2*x)", "y - 2*a*x"),
        ("a*(x - 1)", "a*(x - 1)"),
        ("x*a + x*a", "x*a + x*a"),
        ("a*x^2 - x^3/a^4 + a*x^-2", "a*x^2 - x^3/a^4 + a/x^2"),
        ("(x + a)^6 + x^1.5 + x^2.5 + sqrt(x)^2", "(x + a)^6 + x^1.5 + x^2.5 + sqrt(x)^2"),
        ("x^a + a^2 + exp(-a*x)", "x^a + a^2 + exp(-a*x)"),
    ],
)
def test_a_template_keeps_its_form(written, printed):
    assert str(templated(written, a=-1.0)) == f"f = {printed}\na = -1"


def test_tidying_keeps_the_values(rows):
    rng = np.random.default_rng(0)
    leaves = [Variable(0), Variable(1), Parameter(-1.0, "a", 0), *map(Constant, (0.0, 1.0, -1.0, -2.5))]

    def grown(depth):
        if depth == 0 or rng.random() < 0.2:
            return leaves[rng.integers(len(leaves))]
        name = rng.choice([*"++--***/", "square", "cube", "sqrt"])
        if name in ("/", "sqrt"):  # of a variable, so that no rounding decides between a number and NaN
            return call(name, grown(depth - 1), leaves[0]) if name == "/" else call(name, leaves[0])
        return call(name, *(grown(depth - 1) for _ in range(1 if name.isalpha() else 2)))

    for tree in (grown(4) for _ in range(300)):
        np.testing.assert_allclose(
            evaluate_numpy(tidy(tree), abs(rows)), evaluate_numpy(tree, abs(rows)), 1e-9, 1e-9
        )
        assert parameters_in([tidy(tree)]) == parameters_in([tree])


@pytest.mark.parametrize(
    ("value", "error", "printed"),
    [
        (2.0, 0.03, "2.000 ± 0.030"),
        (9.99996, 0.0031, "10.0000 ± 0.0031"),
        (-123456.0, 3120.0, "-123500 ± 3100"),
        (1.23456e-7, 3.1e-9, "1.235e-7 ± 3.1e-9"),
        (1000000.37, 0.0996, "1000000.37 ± 0.10"),
        (0.00312, 120.0, "0.0031 ± 120"),
        (2.0000000000000004, 3e-16, "2 ± 3.0e-16"),
        (0.0, 0.5, "0 ± 0.50"),
        (0.123456, 0.0, "0.1235 ± 0"),
        (0.123456, math.nan, "0.1235"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, printed):
    assert str(templated("a*x", a=(value, error))) == f"f = a*x\na = {printed}"


def test_parameters_follow_the_equations_in_the_users_order(enzyme):
    assert str(enzyme).splitlines() == [
        "f = vmax*x^n/(K + x^n) + b",
        "g = 2*x",
        "K = 0.5 (not determined by the data)",
        "vmax = 2.013 ± 0.031",
        "n = 2",
        "b = -1.00 ± 0.25",
    ]
    for latex in (enzyme._repr_latex_(), enzyme.export("latex", digits=4)):
        assert r"f &= \frac{\mathrm{vmax} \cdot x^{n}}{K + x^{n}} + b \\" in latex
        assert r"\mathrm{vmax} &= 2.013 \pm 0.031 \\" in latex


def test_the_table_survives_copies_and_files(enzyme, tmp_path):
    enzyme.save(tmp_path / "model.json")
    twins = pickle.loads(pickle.dumps(enzyme)), copy.deepcopy(enzyme), srjax.load(tmp_path / "model.json")
    for twin in twins:
        assert twin == enzyme and list(twin.parameters.index) == ["K", "vmax", "n", "b"]
        np.testing.assert_array_equal(twin.parameters["value"], [0.5, 2.01312, 2, -1])
        np.testing.assert_array_equal(twin.parameters["standard_error"], [np.inf, 0.0312, np.nan, 0.25])
    empty = templated("x").parameters
    assert empty.empty and list(empty.columns) == ["value", "standard_error"]


def test_evaluation_uses_the_values(enzyme, rows):
    x = rows[:, 0]
    expected = 2.01312 * x**2 / (0.5 + x**2) - 1
    np.testing.assert_allclose(enzyme.predict(rows)[:, 0], expected)
    np.testing.assert_allclose(jax.jit(enzyme)(rows)[:, 0], expected, atol=1e-5)
    np.testing.assert_allclose(sympy.lambdify(sympy.Symbol("x"), enzyme.to_sympy()[0])(x), expected)


def test_version_4_loads(enzyme):
    model = srjax.load(SAMPLE)
    assert model == enzyme and model.parameters.equals(enzyme.parameters)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"name": "K"', '"name": "b"', "more than one parameter is named 'b'"),
        ('"name": "K"', '"name": 1', "'name' is missing or is not a text"),
        ('"value": 0.5', '"value": null', "value of the parameter 'K' is None"),
        ("0.0312", "-0.0312", "standard error of 'vmax' .* negative"),
        ('"infinite"', '"large"', "standard error of 'K' is 'large'"),
        ("@3", "@4", "'@4' in a feature"),
        ("@3", "1.0", "no equation uses the parameter 'b'"),
        ('"parameters": [', '"parameters": 1, "other": [', "'parameters' is missing or is not a list"),
    ],
)
def test_damaged_parameters_are_explained(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        srjax.load(tmp_path / "model.json")


@pytest.mark.parametrize("language", CODE)
def test_exports_declare_parameters_under_any_name(run_export, awkward_names, rows, language):
    names = [*awkward_names, "exp", "end", "y", "lambda_", "λ", "v1_", "r0_", "predict", "tuple", "size"]
    names += ["casadi", "sympy", "FP_A", "nargin", "_", "", "a" * 70, "a" * 71]
    values = np.linspace(-3, 2, len(names))
    base = templated("vmax*exp(-k*x)*abs(y)^n - max(k*z, k^2)", vmax=(2.5, 0.031), k=-0.7, n=1.3)
    leaves = [Parameter(values[i], name, 3 + i) for i, name in enumerate(names)]
    weights = tuple(np.sqrt(np.arange(len(names)) + 2))
    every = Equation(0.0, weights, tuple(call("*", each, call("exp", Variable(0))) for each in leaves))
    source = Model([*base.equations, every], "xyz", "fg").export(language)
    assert source.isascii() and "vmax = 2.5" in source and "standard error 0.031" in source
    x, y, z = rows.T
    expected = (
        2.5 * np.exp(0.7 * x) * abs(y) ** 1.3 - np.maximum(-0.7 * z, 0.49),
        values @ weights * np.exp(x),
    )
    np.testing.assert_allclose(run_export(language, source, "predict", [rows], 2).T, expected, rtol=1e-10)


def test_digits_round_parameters_but_make_no_exponent_whole():
    source = templated("a*x^n", a=1.23456, n=2.004).export("c", digits=2)
    assert "a = 1.2;" in source and "n = 2.004;" in source and "a * pow(x[0], n)" in source
