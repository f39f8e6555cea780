from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

from srjax.expressions.operators import resolve_operators
from srjax.expressions.precision import enable_x64
from srjax.expressions.prefix import decode, encode, shape_of
from srjax.expressions.tree import constants
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table
from srjax.fitting.tuning import Workspace, layout_of, tune
from srjax.model.terms import parse_term

OPERATORS = resolve_operators(["+", "*", "sin", "exp", "sqrt"])
X = np.random.default_rng(0).uniform(-2, 2, (60, 2))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 60)


def law(X, c, a, frequency, phase, b, rate):
    return c + a * np.sin(frequency * X[:, 0] + phase) + b * np.exp(rate * X[:, 1])


@partial(jax.jit, static_argnames="width")
def tuned(prefix, problem, width):
    layout = layout_of(
        prefix,
        shape_of(prefix.code, OPERATORS),
        OPERATORS,
        16,
        width,
        jnp.int32(len(problem.columns)),
        jnp.int32(1),
    )
    workspace = Workspace(
        jnp.pad(problem.columns, ((0, 16), (0, 0))), jnp.ones((17, problem.columns.shape[1]))
    )
    settings = {"error_to_beat": jnp.array(jnp.inf), "iterations": jnp.int32(30), "operators": OPERATORS}
    return tune(prefix, layout, workspace, problem, width=width, **settings)[0]


def fit(terms, y, width=1):
    problem = SearchSpace(
        Table.of(X, y[:, None], WEIGHTS), [Prior(frozenset({0, 1}))], 10, 7, "float64"
    ).problem(0)
    prefix = encode([parse_term(term, ["x", "y"]) for term in terms], OPERATORS, 16)
    with enable_x64(True):
        result = jax.device_get(tuned(prefix, problem, width))
    inner = [
        value for tree in decode(result.prefix, OPERATORS, root_constants=False) for value in constants(tree)
    ]
    return inner, result.squared_error


@pytest.mark.parametrize("width", [1, 4])
def test_exact_data_give_the_true_constants(width):
    inner, error = fit(["sin(1.4*x + 0.1)", "exp(-0.3*y)"], law(X, 1, 2, 1.7, 0.4, -1, -0.6), width)
    np.testing.assert_allclose(inner, [1.7, 0.4, -0.6], rtol=1e-7)
    assert error < 1e-14


def test_noisy_data_give_scipys_optimum():
    y = law(X, 1, 2, 1.7, 0.4, -1, -0.6) + 0.02 * np.random.default_rng(2).normal(size=60)
    expected, covariance = curve_fit(law, X, y, [1, 2, 1.4, 0.1, -1, -0.3], sigma=WEIGHTS**-0.5)
    inner, _ = fit(["sin(1.4*x + 0.1)", "exp(-0.3*y)"], y)
    assert (np.abs(inner - expected[[2, 3, 5]]) < np.sqrt(np.diag(covariance))[[2, 3, 5]]).all()


def test_repeated_features_do_no_harm():
    assert fit(["x", "x", "sin(1.5*y)", "sin(1.5*y)"], X[:, 0] + np.sin(1.6 * X[:, 1]))[1] < 1e-6


def test_a_feature_that_is_not_finite_gives_an_infinite_error():
    assert fit(["x", "sqrt(y)"], X[:, 0])[1] == np.inf
