import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.estimator_checks import estimator_checks_generator

from srjax.baselines import DNNA, DNNB, LLR, LMNetwork
from srjax.baselines.lm_network import _normal_equations, _output
from srjax.dynamics.narx import NARX
from srjax.dynamics.state_space import StateSpace

RANDOM = np.random.default_rng(0)
X, X_TEST = RANDOM.uniform(-2, 2, (200, 3)), RANDOM.uniform(-1.5, 1.5, (200, 3))


def truth(X):
    return np.column_stack([X[:, 0] ** 2 + X[:, 1], 1e6 + 1e3 * X[:, 1] * X[:, 2]])


ESTIMATORS = {
    "a": DNNA(learning_rate=0.01, max_epochs=150, random_state=0),
    "b": DNNB(learning_rate=3e-3, max_epochs=150, random_state=0),
    "llr": LLR(),
    "lm": LMNetwork(n_neurons=12, max_epochs=60, n_runs=2, random_state=0),
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def fitted(request):
    return clone(ESTIMATORS[request.param]).fit(X, truth(X))


def test_each_output_is_learned_far_better_than_by_a_plane(fitted):
    def error(estimator):
        return np.sqrt(np.square(estimator.predict(X_TEST) - truth(X_TEST)).mean(axis=0))

    assert (error(fitted) < 0.5 * error(LinearRegression().fit(X, truth(X)))).all()


def test_the_model_matches_columns_by_name_and_takes_no_rows():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    estimator = LLR().fit(table, 1e6 + table.a + 3 * table.b)
    for predict in (estimator.model_.predict, estimator.model_):
        np.testing.assert_allclose(predict(table[["b", "a"]]), 1e6 + table.a + 3 * table.b, rtol=1e-12)
    assert estimator.predict(table[:0]).shape == (0,)


def test_the_model_is_a_jax_function_and_pickles(fitted):
    expected = fitted.predict(X_TEST)
    np.testing.assert_allclose(jax.jit(jax.vmap(fitted.model_))(X_TEST), expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X_TEST), expected)


@pytest.mark.parametrize(("name", "shapes"), [("a", [3, 200, 200, 200, 200, 2]), ("b", [3, 512, 2])])
def test_deep_networks_have_the_papers_layers_and_keep_their_best_weights(name, shapes):
    network = clone(ESTIMATORS[name]).set_params(max_epochs=150, patience=2)
    noise = np.random.default_rng(1).normal(size=(200, 2))
    network.fit(X, noise)
    kernels = [layer["kernel"].shape for layer in network.model_.parameters.values()]
    assert kernels == list(zip(shapes, shapes[1:], strict=False))
    assert network.epochs_[0] < 150
    held = np.random.RandomState(0).permutation(200)[:20]
    error = np.square((network.predict(X[held]) - noise[held]) / noise.std(axis=0)).mean()
    assert network.validation_errors_[0] == pytest.approx(error, rel=1e-4)


def test_batched_seeds_differ_and_each_equals_its_own_fit():
    settings = {"max_epochs": 150, "patience": 2, "learning_rate": 3e-3, "random_state": 0}
    one, three = (DNNB(n_runs=n, **settings).fit(X, truth(X)) for n in (1, 3))
    np.testing.assert_allclose(three.runs_[0].predict(X_TEST), one.predict(X_TEST), rtol=1e-4, atol=1e-4)
    assert len(set(three.validation_errors_)) == 3
    assert three.model_ is three.runs_[np.argmin(three.validation_errors_)]
    assert all(leaf.flags.owndata for leaf in jax.tree.leaves(three.model_.parameters))  # not of all runs


def test_levenberg_marquardt_fits_a_network_it_can_represent_almost_exactly():
    def teacher(X):
        return 2 * np.tanh(X @ [1, -0.5, 0.2]) - np.tanh(X[:, 2] + 1)

    network = clone(ESTIMATORS["lm"]).set_params(max_epochs=200).fit(X, teacher(X))
    np.testing.assert_allclose(network.predict(X_TEST), teacher(X_TEST), atol=1e-5)


def test_normal_equations_summed_in_uneven_blocks_equal_the_whole():
    rows, y, weights = RANDOM.normal(size=(4099, 1)), RANDOM.normal(size=4099), RANDOM.normal(size=7)
    with jax.enable_x64(True):
        jacobian = np.array(jax.jit(jax.jacfwd(_output))(weights, rows))
        residual = y - np.array(jax.jit(_output)(weights, rows))
        curvature, slope = jax.jit(_normal_equations)(weights, rows, y)
    np.testing.assert_allclose(curvature, jacobian.T @ jacobian / 4099)
    np.testing.assert_allclose(slope, jacobian.T @ residual / 4099)


def test_llr_equals_least_squares_on_the_ten_nearest_rows():
    nearest = NearestNeighbors(n_neighbors=10).fit(X / X.std(axis=0)).kneighbors(X_TEST / X.std(axis=0))[1]
    expected = [
        LinearRegression().fit(X[rows], truth(X[rows])).predict([query])[0]
        for rows, query in zip(nearest, X_TEST, strict=True)
    ]
    np.testing.assert_allclose(LLR().fit(X, truth(X)).predict(X_TEST), expected, rtol=1e-9)


@pytest.mark.parametrize("jitter", [0, 1e-7])
def test_llr_is_level_across_collinear_and_constant_columns(jitter):
    rows = np.column_stack([X[:, 0], X[:, 0] + jitter * X[:, 1], np.full(200, 7.0)])
    predicted = LLR().fit(rows, truth(X) * 0 + 2 * X[:, :1] + 1e-3 * X[:, 2:]).predict(X_TEST)
    np.testing.assert_allclose(predicted[:, 0], X_TEST[:, 0] + X_TEST[:, 1], atol=0.01)


def test_llr_answers_with_the_mean_where_all_neighbours_coincide():
    rows = np.repeat([[0.1], [0.7], [1.3]], 10, axis=0)
    np.testing.assert_allclose(LLR().fit(rows, np.arange(30.0)).predict([[-5.0], [0.8]]), [4.5, 14.5])


def test_a_baseline_fits_inside_state_space_and_narx():
    u = RANDOM.uniform(-1, 1, 60)
    y = np.zeros(61)
    for k in range(60):
        y[k + 1] = 0.8 * y[k] + u[k]
    state_space = StateSpace(LLR()).fit(y, u)
    np.testing.assert_allclose(state_space.simulate([0.0], u)[:, 0], y, atol=1e-9)
    np.testing.assert_allclose(jax.jit(state_space.step)(np.ones(1), np.ones(1)), 1.8, rtol=1e-4)
    narx = NARX(1, 1, LLR()).fit(y, u)
    np.testing.assert_allclose(narx.simulate(y[:1], u), y[:-1], atol=1e-9)


# All four inherit their checks of input. Those that fit many shapes would each compile anew.
@pytest.mark.parametrize(
    ("estimator", "check"),
    [
        (estimator, check)
        for estimator, check in estimator_checks_generator(LLR())
        if not any(word in check.func.__name__ for word in ("array_api", "invariance", "dtypes", "pickle"))
    ],
    ids=lambda value: getattr(getattr(value, "func", None), "__name__", "llr"),
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator",
    [
        LLR(n_neighbors=0),
        LLR(cutoff=0),
        DNNA(learning_rate=-1),
        DNNB(validation_fraction=1),
        LMNetwork(n_neurons=0),
    ],
    ids=repr,
)
def test_a_bad_setting_is_named(estimator):
    with pytest.raises(ValueError, match=repr(estimator).split("(")[1].split("=")[0]):
        estimator.fit(X, X[:, 0])


def test_without_flax_the_error_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "srjax.baselines.flax_training", raising=False)
    monkeypatch.setitem(sys.modules, "flax", None)
    monkeypatch.setitem(sys.modules, "flax.linen", None)
    with pytest.raises(ImportError, match="pip install flax optax"):
        DNNA().fit(X, X[:, 0])
