"""What users bring to SymbolicRegressor. Most tests have 100 rows, so that they share one compilation."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import sympy
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import srjax
from srjax.expressions.tree import Call, Constant, evaluate_numpy
from srjax.fitting import space

rng = np.random.default_rng(0)
X, X_TEST = rng.uniform(-2, 2, (100, 3)), rng.uniform(-2, 2, (200, 3))
NOISE = rng.normal(size=100)
FRAME = pd.DataFrame(X, columns=["angle", "speed", "load"])


def law(X):
    return 0.7 * X[:, 0] + 2 * np.sin(1.3 * X[:, 1]) - 0.5 * X[:, 0] * X[:, 2]


def rough(X):
    """Nothing short expresses it, so a search uses all the room that it gets."""
    return (
        np.exp(np.sin(X[:, 0] * X[:, 1])) + np.log(3 + X[:, 2]) * np.cos(2 * X[:, 0]) + np.abs(X[:, 1]) ** 1.5
    )


def regressor(**settings):
    return srjax.SymbolicRegressor(**{"random_state": 0, "verbose": False, **settings})


def rmse(predicted, true):
    return np.sqrt(np.mean((predicted - true) ** 2))


@pytest.fixture(scope="module")
def two_outputs():
    Y = np.c_[rough(X), law(X) + 0.05 * NOISE]
    return regressor(n_runs=2).fit(X, Y), Y


@parametrize_with_checks([regressor(generations=10, operators=("+", "*", "sin"))])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    # Their tables have six shapes. Padded to one, they compile once.
    monkeypatch.setattr(space, "_ROW_COUNTS", (384,))
    monkeypatch.setattr(space, "_COLUMN_STEP", 32)
    check(estimator)


def test_exact_data_give_the_law_and_nothing_else():
    (found,) = regressor().fit(X, law(X)).model_.to_sympy()
    x0, x1, x2 = sympy.symbols("x0:3")
    assert sympy.nsimplify(found.expand(), tolerance=1e-8, rational=True) == (
        7 * x0 - 5 * x0 * x2
    ) / 10 + 2 * sympy.sin(13 * x1 / 10)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e30])
def test_a_constant_target_gives_that_constant(value):
    model = regressor().fit(X, np.full(100, value)).model_
    assert model.size == 1
    assert (model.predict(X_TEST) == value).all()


def test_duplicate_constant_and_zero_columns():
    columns = np.c_[X[:, 0], X[:, 0], np.full(100, 0.3), np.zeros(100), X[:, 1]]
    model = regressor().fit(columns, 2 * X[:, 0] + np.sin(X[:, 1])).model_
    assert {symbol.name for symbol in model.to_sympy()[0].free_symbols} == {"x0", "x4"}
    assert model.rmse[0] < 1e-9


@pytest.mark.parametrize(
    ("scale", "offset", "target_scale", "target_offset"),
    [
        (1, 0, 1e23, 0),
        ([1e-2, 1e2, 1], 0, 1, 0),
        ([1e2, 1e-2, 1e-9], 0, 1e-30, 0),
        (1, 1e6, 1, 0),
        (1, 0, 1, 1e6),
        (1e12, 0, 1, 0),
    ],
)
def test_units_do_not_matter(scale, offset, target_scale, target_offset):
    fitted = regressor().fit(X * scale + offset, law(X) * target_scale + target_offset)
    assert rmse((fitted.predict(X_TEST * scale + offset) - target_offset) / target_scale, law(X_TEST)) < 1e-6


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_located(value, word):
    frame, y = FRAME.copy(), pd.Series(law(X), name="force")
    frame.loc[17, "speed"] = value
    with pytest.raises(ValueError, match=f"X contains {word} in column 'speed', row 17"):
        regressor().fit(frame, y)
    y[5] = value
    with pytest.raises(ValueError, match=f"y contains {word} in column 'force', row 5"):
        regressor().fit(FRAME, y)


@pytest.mark.parametrize("convert", [lambda a: a, np.float32, np.ndarray.tolist, pd.DataFrame, jnp.asarray])
def test_kinds_of_array(convert):
    whole = np.round(X * 10).astype(int)
    y = 2 * whole[:, 0] - whole[:, 1] * whole[:, 2]
    predicted = regressor().fit(convert(whole), convert(y)).predict(convert(whole))
    np.testing.assert_allclose(predicted.ravel(), y, atol=1e-8)


@pytest.mark.parametrize("rows", [1, 2, 3, 6])
def test_few_rows_give_a_small_model(rows):
    model = regressor().fit(X[:rows], rough(X[:rows])).model_
    assert len(model.equations[0].features) < rows
    assert np.isfinite(model.predict(X_TEST)).all()


def test_reordered_columns_never_give_a_wrong_answer():
    reordered = FRAME[["load", "angle", "speed"]]
    with pytest.raises(ValueError, match="same order"):
        regressor().fit(FRAME, law(X)).predict(reordered)
    named = regressor().fit(X, law(X), input_names=list(FRAME))
    np.testing.assert_allclose(named.predict(reordered), law(X), atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"operators": ["+", "sine"]}, "Unknown operator 'sine'. Choose from .* sin "),
        (
            {"operators": [srjax.Operator("step", 1, lambda x: 1.0 if x > 0 else 0.0)]},
            "cannot trace operator 'step'",
        ),
        ({"algorithm": "gp"}, "Unknown algorithm 'gp'. Choose from exchange, mggp, sngp"),
        ({"algorithm": "driver"}, "Unknown algorithm"),
        ({"max_depth": 0}, "max_depth must be a whole number of at least 1, but got 0"),
        ({"max_features": 2.5}, "max_features must be a whole number"),
        ({"population_size": 5}, "population_size=5 is too small"),
        ({"max_time": -1}, "max_time must be a positive"),
        ({"precision": "float16"}, "precision must be"),
        ({"settings": srjax.SNGPSettings()}, "no settings of its own"),
        ({"warm_start": "model.json"}, "warm_start must be"),
        ({"required_terms": "sin(angle)"}, "required_terms must be a list"),
        ({"required_terms": ["log(angle)"]}, "not finite in row"),
        ({"required_terms": {"z": ["angle"]}}, "names 'z'"),
        ({"required_terms": ["sin(angle)", "load"], "max_features": 1}, "need 2 features"),
        ({"required_terms": ["load"], "allowed_variables": ["angle"]}, "uses 'load'"),
        ({"allowed_variables": ["sped"]}, "Did you mean 'speed'"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        regressor(**settings).fit(FRAME, law(X))


def test_a_refused_fit_loses_nothing():
    fitted = regressor().fit(FRAME, law(X))
    with pytest.raises(ValueError, match="NaN"):
        fitted.fit(np.full((100, 2), np.nan), law(X))
    np.testing.assert_allclose(fitted.predict(FRAME), law(X), atol=1e-7)


def test_a_run_depends_on_the_seed_alone():
    def runs(**settings):
        return regressor(generations=30, **settings).fit(X, rough(X)).runs_

    three = runs(n_runs=3)
    assert three == runs(n_runs=3)
    assert three[:1] == runs(n_runs=1) != runs(random_state=1)
    assert len(set(three)) == 3


def is_linear(feature):
    return np.allclose(evaluate_numpy(feature, X), X @ evaluate_numpy(feature, np.eye(3)))


def nested_operators(node):
    """Tuned factors and offsets take no level."""
    if not isinstance(node, Call):
        return 0
    is_constant = node.operator.name in "+*" and any(isinstance(each, Constant) for each in node.operands)
    return (not is_constant) + max(map(nested_operators, node.operands))


@pytest.mark.parametrize(("max_features", "max_depth"), [(1, 2), (2, 7), (3, 3), (10, 1), (10, 4)])
def test_limits_hold_on_the_whole_front(max_features, max_depth):
    fitted = regressor(max_features=max_features, max_depth=max_depth, generations=60).fit(X, rough(X))
    for model in fitted.front_:
        features = model.equations[0].features
        assert len(features) <= max_features
        assert all(is_linear(feature) or nested_operators(feature) < max_depth for feature in features)


def test_a_lone_feature_may_be_a_sum():
    model = regressor(max_features=1).fit(X, law(X)).model_
    assert len(model.equations[0].features) == 1
    assert rmse(model.predict(X_TEST), law(X_TEST)) < 1e-7


def test_noise_is_not_fitted():
    fitted = regressor(n_runs=3).fit(X, 2 * X[:, 0] + NOISE)
    assert np.median([rmse(model.predict(X_TEST), 2 * X_TEST[:, 0]) for model in fitted.runs_]) < 0.4


def test_weights_decide_which_rows_count():
    y, weights = law(X), rng.uniform(0.5, 2, 100)
    y[:20], weights[:20] = 50, 0
    assert rmse(regressor().fit(X, y, sample_weight=weights).predict(X_TEST), law(X_TEST)) < 1e-7


def test_the_front_is_a_front_and_reports_true_errors(two_outputs):
    fitted, Y = two_outputs
    assert fitted.model_ in fitted.front_
    assert len(fitted.fronts_[0]) >= 5
    for model in [*fitted.front_, *fitted.runs_]:
        np.testing.assert_allclose(
            model.rmse, np.sqrt(np.mean((model.predict(X) - Y) ** 2, axis=0)), rtol=1e-10
        )
    for smaller, larger in zip(fitted.front_, fitted.front_[1:], strict=False):
        assert smaller.size < larger.size
        assert all(np.less_equal(larger.rmse, smaller.rmse))
        assert any(np.less(larger.rmse, smaller.rmse))


def test_no_rows_give_no_rows():
    X = np.random.default_rng(0).normal(size=(20, 2))
    assert srjax.SymbolicRegressor(verbose=False).fit(X, X).predict(X[:0]).shape == (0, 2)


def test_a_pickle_holds_the_results_but_no_data(two_outputs):
    fitted, _ = two_outputs
    content = pickle.dumps(fitted)
    copy = pickle.loads(content)
    assert (copy.model_, copy.runs_, copy.front_) == (fitted.model_, fitted.runs_, fitted.front_)
    assert X[0, 0].tobytes() not in content


def test_clone_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), clone(regressor(generations=40)))
    grid = GridSearchCV(pipeline, {"symbolicregressor__max_depth": [1, 5]}, cv=4).fit(X, law(X))
    assert grid.best_params_ == {"symbolicregressor__max_depth": 5}
    assert grid.score(X_TEST, law(X_TEST)) > 0.99


def test_a_warm_start_builds_on_its_model():
    fitted = regressor(generations=40, warm_start=True).fit(X, rough(X))
    first = fitted.model_
    brief = regressor(generations=1, warm_start=first, random_state=5).fit(X, rough(X)).model_
    assert brief.rmse[0] <= first.rmse[0]
    assert fitted.set_params(random_state=1, n_runs=4).fit(X, rough(X)).model_.rmse[0] < first.rmse[0]
    with pytest.raises(ValueError, match="Pass the same columns"):
        fitted.fit(X[:, :2], rough(X))


def test_required_terms_appear_and_other_variables_do_not():
    Y = pd.DataFrame({"a": law(X), "b": law(X)})
    fitted = regressor(
        required_terms={"a": ["exp(load)"]}, allowed_variables={"b": ["speed"]}, generations=40
    )
    fitted.fit(FRAME, Y + 0.01 * NOISE[:, None])
    for model in fitted.front_:
        a, b = model.to_sympy()
        assert a.has(sympy.exp(sympy.Symbol("load")))
        assert b.free_symbols <= {sympy.Symbol("speed")}


def test_a_suggested_term_is_used_only_where_it_helps():
    fitted = regressor(suggested_terms=["exp(angle*load)", "sqrt(3 + speed)"])
    (found,) = fitted.fit(FRAME, X[:, 1] * np.exp(X[:, 0] * X[:, 2])).model_.to_sympy()
    angle, speed, load = sympy.symbols("angle speed load")
    assert found == speed * sympy.exp(angle * load)


@pytest.mark.slow
def test_unprotected_and_custom_operators_in_float32():
    softplus = srjax.Operator("softplus", 1, jax.nn.softplus)
    positive, positive_test = X + 2.2, X_TEST + 2.3

    def truth(X):
        return np.sqrt(X[:, 0]) / X[:, 1] + 2 * np.logaddexp(0, X[:, 2])

    settings = {"operators": ["+", "*", "/", "sqrt", "log", "min", softplus], "precision": "float32"}
    # Rounding, which differs between versions of JAX, leads a seed now and then to a close approximation.
    fits = [regressor(**settings, n_runs=6, random_state=k).fit(positive, truth(positive)) for k in range(3)]
    assert np.median([rmse(each.predict(positive_test), truth(positive_test)) for each in fits]) < 1e-8
    assert all(np.isfinite(model.predict(positive)).all() for model in fits[0].front_)


def test_no_global_setting_changes():
    before = dict(jax.config.values)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        regressor().fit(X, law(X))
    assert jax.config.values == before
    assert jnp.zeros(1).dtype == np.float32


def test_progress_goes_to_standard_error(capsys):
    regressor(verbose=True).fit(X, law(X))
    captured = capsys.readouterr()
    assert captured.out == ""
    assert "100%" in captured.err
