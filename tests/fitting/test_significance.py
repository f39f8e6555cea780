import numpy as np
from sklearn.linear_model import LinearRegression

from srjax.expressions.tree import Variable, call
from srjax.fitting.significance import is_clear_gain, left_out_errors
from srjax.fitting.table import Table

RNG = np.random.default_rng(0)
X, Y, WEIGHTS = RNG.normal(size=(30, 2)), RNG.normal(size=(30, 1)), RNG.uniform(0.5, 2, 30)


def test_left_out_errors_are_those_of_refitting_without_each_row():
    table = Table.of(X, Y, WEIGHTS)
    features = [Variable(0), call("sin", Variable(1)), Variable(0)]
    design, y, weights = np.c_[table.X[:, 0], np.sin(table.X[:, 1])], table.Y[:, 0], table.weights
    expected = []
    for row, others in enumerate(~np.eye(30, dtype=bool)):
        fit = LinearRegression().fit(design[others], y[others], weights[others])
        expected.append((y[row] - fit.predict(design[[row]])[0]) * weights[row] ** 0.5)
    spread = np.cov(y, aweights=weights, ddof=0) ** 0.5
    np.testing.assert_allclose(left_out_errors(features, table, 0) * spread, expected)


def test_only_a_gain_that_rests_on_an_outlier_is_doubted():
    errors = np.random.default_rng(1).normal(size=100)
    with_outlier = np.r_[10, errors[1:]]
    assert not is_clear_gain(errors, with_outlier)
    assert is_clear_gain(0.9 * with_outlier, with_outlier)
    assert is_clear_gain(0 * errors, with_outlier)
    assert is_clear_gain(0.99 * errors[::-1], errors)


def test_a_feature_that_is_not_finite_has_infinite_errors():
    assert np.isinf(left_out_errors([call("log", Variable(0))], Table.of(X, Y, WEIGHTS), 0)).all()
