import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srjax.expressions.tree import Constant, Variable, call, evaluate_numpy, walk
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.simplify import simplify
from srjax.model.terms import parse_term


@pytest.mark.parametrize(
    ("text", "expected", "size"),
    [
        ("1*x + 0", "x", 1),
        ("2*3 + sqrt(4)", "8", 1),
        ("x + y + 2*x - y", "3*x", 3),
        ("x*y + y*x", "2*x*y", 5),
        ("2*(y*(3*x))*x", "6*x^2*y", 6),
        ("x - (y - z)", "x - y + z", 5),
        ("-x + 1", "1 - x", 3),
        ("-x", "-x", 3),
        ("-x - 1", "-1 - x", 3),
        ("(1 - x^2)*y", "y*(1 - x^2)", 6),
        ("sin(-2*x) + cos(-y)", "cos(y) - sin(2*x)", 7),
        ("abs(-3*x)*sign(-2*y)", "-3*abs(x)*sign(y)", 7),
        ("2*(3*sin(x) + 4) + 1", "6*sin(x) + 9", 6),
        ("(2*x + 1)*(4*y - 2)", "8*(x + 0.5)*(y - 0.5)", 9),
        ("square(2*x*y)", "4*(x*y)^2", 6),
        ("x/4", "0.25*x", 3),
        ("6*x/(2*y)", "3*x/y", 5),
        ("x*(x*(1 - z)/y)", "x^2*(1 - z)/y", 8),
        ("2*x*(3 - x)", "2*x*(3 - x)", 7),
        ("x*(1/y)", "x/y", 3),
        ("0*sin(x) + y", "y", 1),
        ("0.5*(2*(x - 3)) + 3", "x", 1),
        ("x^3*x", "x^4", 3),
        ("(x^2)^3*pow(x, 2)", "x^8", 3),
        ("(x*y)^2*(y*x)^3", "(x*y)^5", 5),
        ("pow(x, 1) + pow(y, 0) + pow(z, 2)", "x + z^2 + 1", 6),
        ("y*pow(x, -1) + 2*pow(z, -0.5)", "y/x + 2/sqrt(z)", 8),
        ("0*sin(x^4) + y", "y", 1),
        # These must stay as they are.
        ("3*(x - 1e6)", "3*(x - 1000000)", 5),
        ("3*(abs(x) - 1e6)", "3*(abs(x) - 1000000)", 6),
        ("3*(x - y)", "3*(x - y)", 5),
        ("(x + 1)*(y + 2)", "(x + 1)*(y + 2)", 7),
        ("x/x", "x/x", 3),
        ("(x + 1)^-1.3", "(x + 1)^(-1.3)", 5),
        ("(x^2)^0.37", "(x^2)^0.37", 4),
        ("0*x^0.37", "0*x^0.37", 5),
        ("sqrt(x)^2", "sqrt(x)^2", 3),
        ("exp(log(x))", "exp(log(x))", 3),
        ("log(x) - log(x)", "0*log(x)", 4),
    ],
)
def test_known_results(build, text, expected, size):
    model = build(text)
    assert (str(model), model.size) == (f"f0 = {expected}", size)


@settings(max_examples=200)
@given(data=st.data())
def test_values_and_domain_are_kept(trees, rows, data):
    tree = data.draw(trees())
    before, after = evaluate_numpy(tree, rows), evaluate_numpy(simplify(tree), rows)
    # Rows on which rounding alone changes the original, as at the edge of sign or sqrt, prove nothing.
    nudged = [evaluate_numpy(tree, rows * (1 + step)) for step in (1e-15, -1e-15, 1e-14, -1e-14, 1e-13)]
    steady = np.isclose(nudged, before, rtol=1e-10, atol=1e-10, equal_nan=True).all(axis=0)
    finite = np.isfinite(before)
    np.testing.assert_allclose(after[steady & finite], before[steady & finite], rtol=1e-8, atol=1e-8)
    assert not np.isfinite(after[steady & ~finite]).any()


@pytest.mark.parametrize("text", ["0.7*(x - 1e6)", "(x - 1e6)*(y - 1e6)", "0.3*(x - y)", "0.1*(x - 1e6)^3"])
def test_an_offset_costs_no_digits(rows, text):
    tree = parse_term(text, "xyz")
    X = 1e6 + 1e-3 * rows
    np.testing.assert_allclose(evaluate_numpy(simplify(tree), X), evaluate_numpy(tree, X), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "x", "value"),
    [("1e200*(1e200*x)", 1e-300, 1e100), ("1e-200*(1e-200*x)", 1e300, 1e-100), ("x/0", 1, np.inf)],
)
def test_constants_are_not_folded_out_of_range(build, text, x, value):
    assert build(text).predict([x, 0, 0]) == pytest.approx(value, abs=0)


def test_nested_powers_and_products_do_not_grow():
    tree = Variable(0)
    for _ in range(45):
        tree = call("*", call("cube", call("+", tree, Constant(0.5))), Variable(0))
    assert len(list(walk(simplify(tree)))) <= len(list(walk(tree)))


def test_a_sum_of_thousands_of_terms_needs_no_recursion():
    count = 3000
    equation = Equation(1.0, (2.0,) * count, tuple(map(Variable, range(count))))
    model = Model([equation], [f"x{i}" for i in range(count)], ["y"])
    assert model.size == 4 * count + 1
    assert model.predict(np.ones(count)) == 2 * count + 1
    assert str(model).count("2*x") == count
