"""The final fit, from given features. Most tables have one size, so that little is compiled."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from sklearn.linear_model import LinearRegression

from srjax.expressions.operators import OPERATORS, resolve_operators
from srjax.expressions.tree import Call, Variable, constants, evaluate_numpy, walk
from srjax.fitting.final.drafts import Work
from srjax.fitting.final.finishing import Finisher
from srjax.fitting.final.fitter import Fitter
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.steps import together
from srjax.fitting.table import Table
from srjax.model.model import Model
from srjax.model.terms import parse_term
from srjax.search.runtime.scheduler import run

ALL, NAMES = tuple(OPERATORS.values()), ["x", "y", "z"]
x, y, z = map(Variable, range(3))


def parsed(*texts):
    return tuple(parse_term(text, NAMES, ALL) for text in texts)


def table_of(law, rows=200, noise=0.0, weighted=False, low=0.5, high=3.0):
    rng = np.random.default_rng(0)
    X = rng.uniform(low, high, (rows, 3))
    weights = rng.uniform(0.1, 2, rows) if weighted else np.ones(rows)
    target = law(*X.T) if callable(law) else evaluate_numpy(*parsed(law), X)
    return Table.of(X, (target + noise * target.std() * rng.normal(size=rows))[:, None], weights)


def tools(table, *, default=True, operators=ALL, dtype="float64", required=(), max_features=10):
    space = SearchSpace(table, [Prior(frozenset(range(3)), parsed(*required))], max_features, 7, dtype)
    fitter = Fitter(table, space, operators, powers=default)
    return fitter, Finisher(fitter, 0)


def finished(features, table, **settings):
    forms = run(tools(table, **settings)[1].equations(parsed(*features)))
    return next(iter(forms), None)


def text(equation):
    return str(Model([equation], NAMES, ["f"])).removeprefix("f = ")


def error(equation, table):
    return np.abs(evaluate_numpy(equation.expression(), table.X) - table.Y[:, 0]).max() / table.Y.std()


def test_a_fit_over_several_blocks_equals_numpys():
    table = table_of("0.5 + 2*x - 3*sin(y) + 0.1*z", rows=35_000, noise=0.1, weighted=True)
    equation = finished(["x", "z", "sin(y)"], table, default=False)
    design = np.c_[np.ones(35_000), table.X[:, 0], table.X[:, 2], np.sin(table.X[:, 1])]
    root = np.sqrt(table.weights)
    expected = np.linalg.lstsq(design * root[:, None], table.Y[:, 0] * root, rcond=None)[0]
    np.testing.assert_allclose([equation.intercept, *equation.coefficients], expected, rtol=1e-11)


def test_a_large_table_decides_on_the_intercept_with_all_its_rows():
    table = table_of("2.345*x^1.5", rows=35_000, noise=0.1)
    assert finished(["x^1.4"], table).intercept == 0
    table.Y[10_000:] += 0.1
    slope, intercept = np.polyfit(table.X[:, 0] ** 1.5, table.Y[:, 0], 1)
    equation = finished(["x^1.4"], table)
    np.testing.assert_allclose([equation.intercept, *equation.coefficients], [intercept, slope], rtol=1e-3)


def test_a_feature_that_fails_on_one_late_row_gives_no_equation():
    table = table_of("log(x)", rows=35_000)
    table.X[-1, 0] = -1
    assert finished(["log(x)"], table, default=False) is None


@pytest.mark.parametrize("default", [False, True])
class TestEveryAlgorithm:
    def test_rounding_noise_leaves_no_spare_terms(self, default):
        equation = finished(NAMES, table_of(lambda x, y, z: np.round(x + 0.05 * y, 6)), default=default)
        assert (equation.intercept, equation.coefficients[0], equation.features) == (0, 1, (x, y))

    def test_a_tiny_real_effect_stays(self, default):
        equation = finished(["x", "y"], table_of("(1 - 1e-7)*x + 1e-7*y + 1e-7"), default=default)
        np.testing.assert_allclose(
            [equation.intercept, *equation.coefficients], [1e-7, 1 - 1e-7, 1e-7], atol=1e-14
        )

    def test_dependent_and_constant_features_are_left_out(self, default):
        equation = finished(["x", "x + 2", "y - y", "y", "z/z"], table_of("2*x + 3*y + 1"), default=default)
        assert equation.features == (x, y)
        np.testing.assert_allclose([equation.intercept, *equation.coefficients], [1, 2, 3])

    def test_a_feature_that_is_not_finite_gives_no_equation(self, default):
        assert finished(["log(x - 1)"], table_of("x"), default=default) is None

    def test_a_column_with_a_huge_mean_comes_back_in_the_users_units(self, default):
        table = table_of("0.25*x + 3", low=1e6, high=1e6 + 3)
        equation = finished(["2*x"], table, default=default)
        assert equation.features == (x,)
        np.testing.assert_allclose([equation.intercept, *equation.coefficients], [3, 0.25], rtol=1e-4)
        assert error(equation, table) < 1e-8


@pytest.mark.usefixtures("compiled_quickly")
def test_the_papers_constants_are_polished_only_after_a_float32_search():
    table, found = table_of("2*sin(1.7*x + 0.3)/y"), "sin(1.71*x + 0.29)/y"
    assert finished([found], table, default=False).features == parsed(found)
    (polished,) = finished([found], table, default=False, dtype="float32").features
    assert polished.operator is OPERATORS["/"]
    np.testing.assert_allclose(constants(polished), [1.7, 0.3], rtol=1e-12)


def test_a_clean_law_comes_out_true_to_rounding():
    table = table_of(lambda x, y, z: np.e * x ** np.sqrt(2) * np.exp(-y / 7) / (z + np.euler_gamma))
    assert error(finished(["x^1.41*exp(-0.14*y)/(z + 0.58)"], table), table) < 1e-13


def test_noisy_constants_are_those_of_scipy_with_no_intercept():
    table = table_of("2.345*x^0.6543*exp(-0.4321*y)", noise=0.01)
    equation = finished(["x^0.6*exp(-0.4*y)"], table)

    def law(X, a, p, k):
        return a * X[:, 0] ** p * np.exp(k * X[:, 1])

    expected = law(table.X, *curve_fit(law, table.X, table.Y[:, 0], (2, 0.6, -0.4))[0])
    assert equation.intercept == 0
    np.testing.assert_allclose(evaluate_numpy(equation.expression(), table.X), expected, rtol=5e-5)


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize(
    ("law", "found", "expected"),
    [
        ("x*y", ["x*y", "sin(1.3*z)"], "x*y"),
        ("x*y^2", ["(x + 0.01)*y^1.98"], "x*y^2"),
        ("x^(1/3)", ["x^0.34"], "x^0.3333"),
        ("x^(-2.6)", ["x^(-1.2)*x^(-1.3)"], "x^(-2.6)"),
        ("x/(x + 1)", ["x/(2.1*x + 2)"], "x/(x + 1)"),
        ("x*y", ["y*(x - 2.242)", "y"], "x*y"),
        ("y^3", ["y", "sin(0.003859*y)"], "y^3"),
        ("x*y^2", ["x", "x*cos(0.002*y)"], "x*y^2"),
    ],
)
def test_a_clumsy_form_becomes_the_law(law, found, expected, noise):
    assert text(finished(found, table_of(law, noise=noise))) == expected


@pytest.mark.parametrize(
    ("law", "found"),
    [("exp(4*x)", "(x + 20)^90"), ("log(x)", "x^0.01"), ("sign(x - y)", "tanh(9000*(x - y))")],
)
def test_a_function_at_its_limit_gives_way_to_what_it_mimics(law, found):
    assert text(finished([found], table_of(law))) == law


def test_rewriting_may_put_a_variable_into_an_exponent():
    table = table_of("exp(y*log(x))")
    assert error(finished(["exp(y*log(x))", "z"], table), table) < 1e-12


def test_a_sine_that_bends_stays_a_sine():
    assert text(finished(["sin(0.151*y)"], table_of("sin(0.15*y)"))) == "sin(0.15*y)"


def test_equal_coefficients_are_factored():
    equation = finished(["z*x^4", "z*y^4"], table_of("0.7654*z*(x^4 - y^4)", noise=0.01))
    assert len(equation.features) == 1 and text(equation).endswith("*z*(x^4 - y^4)")


def test_equal_exponents_become_one_number():
    equation = finished(["x^2.7*y", "sin(z^2.6)"], table_of("2*x^2.6543*y + 9*sin(z^2.6543)", noise=0.01))
    exponents = [value for feature in equation.features for value in constants(feature)]
    assert exponents[0] == exponents[1] == pytest.approx(2.6543, abs=0.01)


def test_numbers_become_simple_only_where_that_is_no_coincidence():
    law, found = "0.35*sin(6.283185307179586*x) + 4.1", ["sin(6.28*x)"]
    clean, noisy = (finished(found, table_of(law, noise=noise)) for noise in (0, 0.5))
    assert constants(clean.expression()) == [4.1, 0.35, 2 * np.pi]
    assert not {4.1, 0.35, 2 * np.pi} & set(constants(noisy.expression()))


def test_a_sum_of_terms_stays_separate_features():
    equation = finished(["x", "x*z", "sin(y)", "y"], table_of("0.7*x - 0.5*x*z + 2*sin(y) + 0.7*y"))
    assert set(equation.features) == set(parsed("x", "y", "x*z", "sin(y)"))


def test_required_terms_stay_as_they_are_written():
    required = ["sin(0.01*z)", "x^2.01"]
    equation = finished(["x*y"], table_of("x*y + x^2", noise=0.01), required=required)
    assert set(equation.features) == set(parsed(*required, "x*y"))


def test_the_result_is_in_the_users_operators():
    table, operators = table_of("x^1.5/y^2"), resolve_operators(["*", "/", "sqrt"])
    equation = finished(["x^1.5*y^(-2)"], table, operators=operators)
    (feature,) = equation.features
    assert {node.operator for node in walk(feature) if isinstance(node, Call)} == set(operators)
    assert error(equation, table) < 1e-13


def test_a_batch_gives_what_single_fits_give():
    table, found = table_of("x*y + sin(z)", noise=0.1), [parsed(f"x^{k}.1*y", "sin(z)") for k in range(11)]
    _, finisher = tools(table)
    assert run(together(map(finisher.equations, found))) == [run(finisher.equations(each)) for each in found]


def test_left_out_errors_are_those_of_refitting_without_each_row():
    table = table_of("x + y", rows=30, noise=1.0, weighted=True)
    fitter, finisher = tools(table)
    fitted = run(fitter.fitted(finisher.draft(parsed("x", "sin(y)"), tunable=False), 30, Work.SCORE))
    design, target, weights = np.c_[table.X[:, 0], np.sin(table.X[:, 1])], table.Y[:, 0], table.weights
    expected = []
    for row, others in enumerate(~np.eye(30, dtype=bool)):
        fit = LinearRegression().fit(design[others], target[others], weights[others])
        expected.append((target[row] - fit.predict(design[[row]])[0]) * weights[row] ** 0.5)
    np.testing.assert_allclose(fitted.left_out * fitted.spread, expected)
