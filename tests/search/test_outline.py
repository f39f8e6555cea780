"""A function of the whole prediction is one move away."""

import numpy as np

import srjax


def test_friction_at_the_next_speed_is_found():
    X, X_test = np.random.default_rng(0).uniform(-2, 2, (2, 100, 3))

    def next_speed(X):
        free = 3 * X[:, 0] - 4 * np.sin(X[:, 1]) + 2 * X[:, 2]
        return free - 0.5 * np.tanh(free)

    estimator = srjax.SymbolicRegressor(n_runs=6, random_state=0, verbose=False).fit(X, next_speed(X))
    errors = [np.abs(model.predict(X_test) - next_speed(X_test)).max() for model in estimator.runs_]
    assert np.median(errors) < 1e-5
