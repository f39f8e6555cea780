import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srjax.expressions.operators import OPERATORS, resolve_operators
from srjax.expressions.tree import Constant, Variable, call, evaluate_numpy
from srjax.fitting.final.writing import Language, as_equation, packed
from srjax.model.equation import Equation
from srjax.model.terms import parse_term

x, y, z = map(Variable, range(3))
X = np.random.default_rng(0).uniform(0.5, 2, (20, 3))


def parsed(text):
    return parse_term(text, ["x", "y", "z"], tuple(OPERATORS.values()))


def found_trees(exponents):
    """As the default search returns them: sums, products, factors and powers."""
    return st.recursive(
        st.sampled_from([x, y, z]),
        lambda trees: st.one_of(
            st.builds(call, st.sampled_from("+*"), trees, trees),
            st.builds(call, st.just("*"), st.just(Constant(1.3)), trees),
            st.builds(call, st.just("pow"), trees, st.sampled_from(exponents).map(Constant)),
        ),
        max_leaves=5,
    )


@pytest.mark.parametrize(
    ("names", "exponents"),
    [
        ("+ * /", [-3.0, -1.0, 2.0, 5.0]),
        ("- * / sqrt square cube", [-2.5, -0.5, 0.5, 1.5, 3.0, 4.0]),
        ("+ * exp log", [-1.0, 0.5, 0.37, 2.0]),
        ("+ * / pow", [-2.0, -0.37, 0.5]),
    ],
)
@given(data=st.data())
def test_powers_are_written_with_what_is_allowed(names, exponents, data):
    tree, language = data.draw(found_trees(exponents)), Language(resolve_operators(names.split()), 99, X)
    written = language.written(tree)
    assert language.permits(written)
    np.testing.assert_allclose(evaluate_numpy(written, X), evaluate_numpy(tree, X), rtol=1e-10)


@pytest.mark.parametrize("exponent", [-1.0, -2.0, -3.0])
def test_a_negative_base_never_goes_under_a_logarithm(exponent):
    signed = X - 1
    language = Language(resolve_operators(["*", "exp", "log"]), 7, signed)
    written = language.written(call("pow", x, Constant(exponent)))
    assert language.permits(written)
    np.testing.assert_allclose(evaluate_numpy(written, signed), signed[:, 0] ** exponent)


def test_quotients_roots_and_squares_are_preferred_where_there_are_levels():
    deep, shallow = (Language(tuple(OPERATORS.values()), depth, X) for depth in (7, 2))
    root, reciprocal_square = call("pow", x, Constant(0.5)), call("pow", y, Constant(-2.0))
    assert deep.written(call("*", root, reciprocal_square)) == call("/", call("sqrt", x), call("square", y))
    assert shallow.written(reciprocal_square) == reciprocal_square


def test_other_operators_and_deep_trees_are_not_permitted():
    language = Language(resolve_operators(["*", "sin"]), 3, X, keep=[parsed("exp(z/y)")])
    texts = ["sin(2*x + 1)*y", "sin(x)*exp(z/y)", "sin(x*y)*z", "x + y", "exp(z)"]
    assert [language.permits(parsed(text)) for text in texts] == [True, True, False, False, False]


def test_a_sum_is_split_into_its_terms():
    equation = as_equation(parsed("2*(x - sin(y)) - 3*(exp(x) - exp(y)) + 4*y/(8*z) - 1"))
    features = tuple(map(parsed, ["x", "sin(y)", "exp(x) - exp(y)", "y/z"]))
    assert equation == Equation(-1.0, (2.0, -2.0, -3.0, 0.5), features)


@pytest.mark.parametrize(("limit", "count"), [(4, 4), (3, 2), (2, 2), (1, 1)])
def test_packing_keeps_the_values(limit, count):
    equation = Equation(1.0, (2.0, 3.0, 4.0, 5.0), (x, y, z, call("sin", x)))
    assert len(packed(equation, limit).features) == count
    np.testing.assert_allclose(
        evaluate_numpy(packed(equation, limit).expression(), X), 1 + X @ [2, 3, 4] + 5 * np.sin(X[:, 0])
    )
