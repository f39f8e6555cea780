import numpy as np
import pytest

from srjax.expressions.tree import Constant, Variable, call, constants, evaluate_numpy
from srjax.fitting.final import fit_equation, packed, polish
from srjax.fitting.table import Table
from srjax.model.equation import Equation

x, y, z = map(Variable, range(3))


def table_of(function, rows=200, noise=0.0, weighted=False):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (rows, 3))
    weights = rng.uniform(0.1, 2, rows) if weighted else np.ones(rows)
    return Table.of(X, (function(*X.T) + noise * rng.normal(size=rows))[:, None], weights)


def test_a_fit_over_several_blocks_equals_numpys():
    table = table_of(lambda x, y, z: 0.5 + 2 * x - 3 * np.sin(y), rows=70_000, noise=0.3, weighted=True)
    equation = fit_equation([x, call("sin", y), z], table, 0)
    design = np.c_[np.ones(70_000), table.X[:, 0], np.sin(table.X[:, 1]), table.X[:, 2]]
    root = np.sqrt(table.weights)
    expected = np.linalg.lstsq(design * root[:, None], table.Y[:, 0] * root, rcond=None)[0]
    np.testing.assert_allclose([equation.intercept, *equation.coefficients], expected, atol=1e-12)


def test_rounding_noise_leaves_no_spare_terms():
    equation = fit_equation([x, y, z], table_of(lambda x, y, z: np.round(x + 0.05 * y, 6)), 0)
    assert (equation.intercept, equation.coefficients[0], equation.features) == (0, 1, (x, y))


def test_a_tiny_real_effect_stays():
    equation = fit_equation([x, y], table_of(lambda x, y, z: (1 - 1e-7) * x + 1e-7 * y + 1e-7), 0)
    np.testing.assert_allclose(
        [equation.intercept, *equation.coefficients], [1e-7, 1 - 1e-7, 1e-7], atol=1e-14
    )


def test_dependent_and_constant_features_are_left_out():
    features = [x, call("+", x, Constant(2.0)), call("-", y, y), y, call("/", z, z)]
    equation = fit_equation(features, table_of(lambda x, y, z: 2 * x + 3 * y + 1), 0)
    assert equation.features == (x, y)
    np.testing.assert_allclose([equation.intercept, *equation.coefficients], [1, 2, 3])


def test_a_feature_that_is_not_finite_gives_no_equation():
    assert fit_equation([call("log", x)], table_of(lambda x, y, z: x), 0) is None


def test_polishing_finds_the_true_constants():
    feature = call("sin", call("+", call("*", Constant(1.71), x), Constant(0.29)))
    (polished,) = polish([feature], table_of(lambda x, y, z: 2 * np.sin(1.7 * x + 0.3)), 0)
    np.testing.assert_allclose(constants(polished), [1.7, 0.3], rtol=1e-10)


@pytest.mark.parametrize(("limit", "count"), [(4, 4), (3, 2), (2, 2), (1, 1)])
def test_packing_keeps_the_values(limit, count):
    equation, X = Equation(1.0, (2.0, 3.0, 4.0, 5.0), (x, y, z, call("sin", x))), np.eye(3)
    assert len(packed(equation, limit).features) == count
    np.testing.assert_allclose(
        evaluate_numpy(packed(equation, limit).expression(), X), 1 + X @ [2, 3, 4] + 5 * np.sin(X[:, 0])
    )


def test_a_table_is_the_same_for_repeated_rows_and_for_weights():
    rng = np.random.default_rng(1)
    data, counts = rng.normal(size=(30, 3)), rng.integers(0, 4, 30)
    repeated = rng.permutation(np.repeat(data, counts, axis=0))
    one, other = (
        Table.of(data[:, :2], data[:, 2:], counts),
        Table.of(repeated[:, :2], repeated[:, 2:], np.ones(len(repeated))),
    )
    assert len(one.X) == np.count_nonzero(counts)
    for field in ("X", "Y", "weights"):
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))
