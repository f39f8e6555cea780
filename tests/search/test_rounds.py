"""Whole fits under a loss. With 100 rows and the default operators, they share other tests' code."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import srjax

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::srjax.FitWarning")
RANDOM = np.random.default_rng(0)
X, X_NEW, NOISE = RANDOM.uniform(-2, 2, (100, 3)), RANDOM.uniform(-2, 2, (200, 3)), RANDOM.normal(size=100)
ROWS = (3, 17, 41, 80)
WILD = np.isin(np.arange(100), ROWS)
LAW = "y = x2 + 2*x0*x1"


def law(X):
    return 2 * X[:, 0] * X[:, 1] + X[:, 2]


SPIKED = law(X) + 60 * WILD


def regressor(**settings):
    return srjax.SymbolicRegressor(**{"random_state": 0, "verbose": False, "generations": 40, **settings})


def miss(fitted, truth=law):
    return np.sqrt(np.mean((fitted.predict(X_NEW) - truth(X_NEW)) ** 2))


def test_spikes_give_the_law_and_a_warning_that_loses_no_fit(tmp_path):
    fitted, weights = regressor(), np.arange(100) > 1
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(srjax.FitWarning, match="rows 3, 17, 41 and 80"),
    ):
        fitted.fit(X, SPIKED, weights)
    assert str(fitted.model_) == LAW
    assert [(each.cause, each.rows) for each in fitted.diagnoses_] == [("wild-rows", ROWS)]
    fitted.model_.save(tmp_path / "model.json")
    copy = pickle.loads(pickle.dumps(fitted))
    for model in (srjax.load(tmp_path / "model.json"), copy.model_, *copy.runs_):
        assert model.diagnoses == fitted.diagnoses_


def test_sound_rows_get_one_search_and_the_squared_fit(batches):
    auto, squared = (regressor(loss=each).fit(X, law(X) + 0.5 * NOISE) for each in ("auto", "squared"))
    assert (auto.model_, auto.diagnoses_, len(batches)) == (squared.model_, (), 2)


def test_each_output_has_its_own_wild_rows_and_true_errors():
    Y = np.c_[law(X), np.where(WILD, 0, 9 + np.sin(X[:, 0]))] + 0.02 * np.c_[NOISE, NOISE * ~WILD]
    fitted = regressor().fit(X, Y)
    (diagnosis,) = fitted.diagnoses_
    assert "'y1' drops to 0 in rows 3, 17, 41 and 80" in diagnosis.evidence and "y0" not in diagnosis.evidence
    assert fitted.model_ in fitted.front_
    for model in (*fitted.front_, *fitted.runs_):
        squares = (model.predict(X) - Y) ** 2
        np.testing.assert_allclose(np.square(model.rmse), [squares[:, 0].mean(), squares[~WILD, 1].mean()])


@pytest.mark.parametrize("template", [{}, {"template": "a*x0*x1 + b*x2", "parameters": {"a": 1, "b": 0.3}}])
def test_markers_are_named_with_their_column(template):
    marked, y = X.copy(), law(X)
    marked[[3, 17], 2], y[41] = -999, 9999
    with pytest.warns(
        srjax.FitWarning, match="9999 in row 41; 'x2' holds the marker -999 in rows 3 and 17"
    ) as caught:
        assert miss(regressor(**template).fit(marked, y)) < 1e-7
    assert [each.filename for each in caught] == [__file__]


def test_the_median_fit_finds_the_law_among_spikes():
    fitted = regressor(loss=jnp.abs).fit(X, SPIKED)
    assert miss(fitted) < 1e-6 and fitted.diagnoses_ == ()
    assert fitted.model_ in fitted.front_
    for model in (*fitted.front_, *fitted.runs_):
        assert model.rmse[0] == pytest.approx(np.sqrt(np.mean((model.predict(X) - SPIKED) ** 2)))


def test_robust_bears_a_quarter_of_faulty_rows():
    assert miss(regressor(loss="robust").fit(X, law(X) + 0.05 * NOISE + 12 * (np.arange(100) < 25))) < 0.05


def test_relative_fits_small_values_as_well_as_large_ones():
    fitted = regressor(loss="relative").fit(X, np.exp(3 * X[:, :2]) * (1 + 0.02 * NOISE[:, None]))
    np.testing.assert_allclose(fitted.predict(X_NEW), np.exp(3 * X_NEW[:, :2]), rtol=0.05)


def test_noise_explains_little_and_a_poor_template_loses_to_a_line():
    assert [each.cause for each in regressor().fit(X, NOISE).diagnoses_] == ["explains-little"]
    poor = regressor(template="a*x0", parameters={"a": 1}).fit(X, X @ [2, 1, 0] + 0.1 * NOISE)
    assert [each.cause for each in (*poor.diagnoses_, *poor.runs_[0].diagnoses)] == ["loses-to-linear"] * 2


def test_each_run_has_its_own_refit_and_diagnoses_and_all_are_one_batch(batches):
    alone, several = (regressor(n_runs=each).fit(X, SPIKED + 0.1 * NOISE) for each in (1, 3))
    assert list(map(len, batches)) == [1, 1, 3, 3] and several.runs_[0] == alone.model_
    assert [[each.rows for each in run.diagnoses] for run in several.runs_] == [[ROWS]] * 3


def test_one_checkpoint_holds_the_refit_too(tmp_path, monkeypatch):
    fitted = regressor(checkpoint=tmp_path / "fit.npz")
    assert str(fitted.fit(X, SPIKED).model_) == LAW
    monkeypatch.setattr(
        "srjax.search.runtime.lanes.TileRunner.__call__", lambda *_: pytest.fail("it ran again")
    )
    assert str(fitted.fit(X, SPIKED).model_) == LAW and [each.name for each in tmp_path.iterdir()] == [
        "fit.npz"
    ]


@pytest.mark.parametrize("in_round", [1, 2])
def test_no_round_follows_ctrl_c(batches, ctrl_c, in_round):
    batches.before = lambda: len(batches) == in_round and ctrl_c()
    with pytest.warns(UserWarning, match="interrupted"):
        fitted = regressor(loss="robust").fit(X, SPIKED)
    assert (fitted.interrupted_, len(batches)) == (True, in_round)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [130, 200])
def test_six_rows_off_by_sixty_need_no_other_shapes(rows, batches):
    X = np.random.default_rng(rows).uniform(-2, 2, (rows, 3))
    fitted = regressor(generations=None).fit(X, law(X) + 60 * (np.arange(rows) < 6))
    assert (str(fitted.model_), fitted.diagnoses_[0].rows) == (LAW, tuple(range(6)))
    assert {len(order.lanes[0].problem.target) for (order,) in batches} == {256}


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["auto", "robust", jnp.abs])
@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "sngp", "operators": ("+", "-", "*"), "generations": None},
        {"algorithm": "mggp", "operators": ("+", "-", "*")},
        {"template": "a*x2 + ?", "parameters": {"a": 0.3}, "allowed_variables": ["x0", "x1"]},
    ],
    ids=["sngp", "mggp", "template"],
)
def test_other_searches_bear_spikes_too(settings, loss, request):
    if loss is jnp.abs and settings.get("algorithm") == "sngp":
        request.applymarker(pytest.mark.xfail(reason="reweighting stalls at SNGP's first model", strict=True))
    assert miss(regressor(loss=loss, **settings).fit(X, SPIKED)) < 1e-3
