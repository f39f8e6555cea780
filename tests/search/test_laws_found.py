"""With no settings the search returns laws, and no wild models. All tables have one size."""

import numpy as np
import pytest

import srjax
from srjax.experiments.benchmarks.laws.collection import load
from srjax.experiments.benchmarks.laws.verdict import judge
from srjax.expressions.tree import Call, walk
from srjax.search.runtime import lanes

ROWS = 120
X = np.random.default_rng(0).uniform(-2, 2, (ROWS, 3))
NOISE = np.random.default_rng(1).normal(size=ROWS)


def fit(X, y, **settings):
    return srjax.SymbolicRegressor(**{"random_state": 0, "verbose": False, **settings}).fit(X, y)


@pytest.mark.parametrize("law", [law for law in load("cases") if not law.noise], ids=lambda law: law.name)
def test_a_case_is_found_and_holds_beyond_its_range(law):
    models = fit(*law.sample(ROWS, 0), n_runs=3).runs_
    assert sum(judge(law, model.predict, model.size, 0, 0).found for model in models) >= 2, models


@pytest.mark.parametrize(
    ("law", "low", "high", "expected"),
    [
        (lambda x: 7 * np.exp(-(((x - 532) / 4) ** 2)), 510, 560, "y = 7*exp(-0.0625*(x0 - 532)^2)"),
        (lambda x: x**3 * x, 0.5, 3, "y = x0^4"),
    ],
)
def test_inner_constants_are_found_whatever_the_scale(law, low, high, expected):
    x = np.random.default_rng(0).uniform(low, high, (ROWS, 1))
    assert str(fit(x, law(x[:, 0]), n_runs=2).model_) == expected


def test_an_outlier_buys_no_spike_that_explodes_beside_the_data():
    y = X[:, 0] + np.sin(X[:, 1]) + 1e-4 * NOISE
    y[(X[:, 1] * X[:, 2]).argmax()] += 0.3
    wider = np.random.default_rng(2).uniform(-2.4, 2.4, (5000, 3))
    for model in fit(X, y, n_runs=3).runs_:
        assert np.abs(model.predict(wider) - wider[:, 0] - np.sin(wider[:, 1])).max() < 10, model


def test_a_list_of_operators_binds():
    x = np.abs(X) + 0.5
    (equation,) = fit(x, x[:, 0] / x[:, 1], operators=("+", "*", "sin")).model_.equations
    calls = [node for feature in equation.features for node in walk(feature) if isinstance(node, Call)]
    assert calls and {each.operator.name for each in calls} <= {"+", "*", "sin"}


def test_effort_follows_the_residuals(monkeypatch):
    ends, advance = [], lanes.TileRunner.__call__
    monkeypatch.setattr(lanes.TileRunner, "__call__", lambda *call: ends.append(call[-1]) or advance(*call))
    law, spent = X[:, 0] * X[:, 1], []
    for y in (law, law + 0.1 * NOISE, np.tanh(X @ np.random.default_rng(1).normal(size=(3, 8))).sum(1)):
        fit(X, y)
        spent.append(ends[-1])
    assert 2 * spent[0] < spent[1] < spent[2] / 1.5
