import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from sklearn.base import clone

from srjax import Operator, SymbolicRegressor
from srjax.fitting.calibration.reading import finite_holes, read_template
from srjax.fitting.warning import FitWarning
from srjax.model.equation import Equation
from srjax.model.model import Model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::srjax.fitting.warning.FitWarning")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"s": RANDOM.uniform(0.1, 4, 100), "u": RANDOM.uniform(-2, 2, 100)})
S, U, NOISE = X.s.to_numpy(), X.u.to_numpy(), RANDOM.normal(size=100)
SATURATION = {"template": "vmax*s/(K + s)", "parameters": {"vmax": 1.0, "K": (1.0, 0, 10)}}


def fit(y, template, parameters=None, *, X=X, weights=None, **settings):
    settings = {"random_state": 0, "verbose": False, **settings}
    return SymbolicRegressor(template=template, parameters=parameters, **settings).fit(X, y, weights)


def equation(fitted):
    return str(fitted.model_).splitlines()[0]


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr("srjax.search.runtime.driver.Driver.run", lambda *_: pytest.fail("a search ran"))


@pytest.mark.usefixtures("no_search")
class TestWithoutHoles:
    @pytest.mark.parametrize("is_weighted", [False, True])
    @pytest.mark.parametrize(
        ("template", "starts", "law", "truth"),
        [
            ("v*s/(K + s)", {"v": 1, "K": 1}, lambda s, v, K: v * s / (K + s), (3e9, 0.7)),
            ("a*s^n + c", {"a": 1, "n": 1, "c": 0}, lambda s, a, n, c: a * s**n + c, (-2, 0.4, 5)),
            (
                "A*exp(-E/(300 + 30*s))",
                {"A": 1, "E": 1000},
                lambda s, A, E: A * np.exp(-E / (300 + 30 * s)),
                (2e7, 6000),
            ),
            (
                "a*exp(-d*s)*sin(w*s + p)",
                {"a": 1, "d": 1, "w": 3, "p": 0},
                lambda s, a, d, w, p: a * np.exp(-d * s) * np.sin(w * s + p),
                (2, 0.4, 5, 0.6),
            ),
        ],
    )
    def test_poor_starts_give_what_curve_fit_gives_from_the_truth(
        self, template, starts, law, truth, is_weighted
    ):
        sigma = 0.03 * law(S, *truth).std() * (S if is_weighted else np.ones(100))
        y = law(S, *truth) + sigma * NOISE
        values, covariance = curve_fit(law, S, y, truth, sigma=sigma)
        table = fit(y, template, starts, weights=sigma**-2).parameters_
        assert list(table.index) == list(starts)
        np.testing.assert_allclose(table.value, values, rtol=1e-4)
        np.testing.assert_allclose(table.standard_error, np.diag(covariance) ** 0.5, rtol=0.005)

    def test_intervals_cover_the_truth(self):
        hits = []
        for noise in np.random.default_rng(1).normal(size=(100, 100)):
            table = fit(5 * S / (0.7 + S) + 0.2 * noise, **SATURATION).parameters_
            hits.append(np.abs(table.value - [5, 0.7]) < 1.96 * table.standard_error)
        assert 0.9 <= np.mean(hits) <= 0.99

    def test_exact_data_give_exact_values(self):
        assert fit(0.3 * S, "a*s + b", {"a": 1, "b": 1}).parameters_.value.tolist() == [0.3, 0]

    def test_bounds_hold_and_equal_ones_fix_a_value(self):
        y = 2 * S + 3 * U + 1
        with pytest.warns(FitWarning, match="Linear regression predicts.*bounds"):
            table = fit(y, "a*s + b*u + c", {"a": (1, None, 1.5), "b": (3, 3, 3), "c": 0}).parameters_
        np.testing.assert_allclose(table.value, [1.5, 3, 1 + 0.5 * S.mean()], rtol=1e-5)
        assert table.standard_error["b"] == 0

    @pytest.mark.parametrize("start", [-1, 1])
    def test_of_equal_optima_the_start_decides(self, start):
        assert fit(4 * S, "a^2*s", {"a": start}).parameters_.value["a"] == 2 * start

    def test_one_name_is_one_number_and_each_output_counts_by_its_noise(self):
        Y = pd.DataFrame({"p": 2 * S + 0.01 * NOISE, "q": 1000 * (2 * U + NOISE[::-1])})
        fitted = fit(Y, {"p": "k*s", "q": "1000*k*u"}, {"k": 1})
        value, error = fitted.parameters_.loc["k"]
        np.testing.assert_allclose(error, 0.01 * NOISE.std() / np.linalg.norm(S), rtol=0.05)
        assert abs(value - 2) < 3 * error
        np.testing.assert_allclose(fitted.predict(X), np.c_[value * S, 1000 * value * U])

    def test_a_large_table_is_fitted_on_all_its_rows_of_positive_weight(self):
        x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
        kept = np.arange(20_000) % 5 > 0
        y = np.where(kept, 2 * x + noise, 1e6)
        table = fit(y, "a*x0", {"a": 1}, X=x[:, None], weights=kept * 1.0).parameters_
        squares = x[kept] @ x[kept]
        np.testing.assert_allclose(table.value, x[kept] @ y[kept] / squares, rtol=1e-5)
        np.testing.assert_allclose(table.standard_error, squares**-0.5, rtol=0.02)

    def test_a_cusp_and_an_operator_of_the_user(self):
        x, soft = np.linspace(0, 3, 31), Operator("soft", 1, jax.nn.softplus)
        y, settings = np.sqrt(2 * x) + np.log1p(np.exp(-3 * x)), {"X": x[:, None], "operators": ["+", soft]}
        fitted = fit(y, "sqrt(a*x0) + soft(b*x0)", {"a": 1, "b": -1}, **settings)
        np.testing.assert_allclose(fitted.parameters_.value, [2, -3], rtol=1e-7)

    @pytest.mark.parametrize(
        ("template", "y"),
        [("a*b*s + c", 2 * S), ("a*exp(b + c*s)", np.exp(S)), ("a*s/(abs(b) + s) + c*u", S + 0.1 * S**2)],
    )
    def test_parameters_that_cannot_be_told_apart_are_named(self, template, y):
        with pytest.warns(FitWarning) as caught:
            table = fit(y + 0.01 * NOISE, template, dict.fromkeys("abc", 1)).parameters_
        assert "cannot tell 'a' and 'b' apart" in str(caught[0].message)
        assert np.isinf(table.standard_error).tolist() == [True, True, False]

    def test_too_few_rows_get_a_warning(self):
        with pytest.warns(FitWarning, match=r"2 row\(s\) are too few to fit 2 parameters"):
            fit(S[:2], "a*s + b", {"a": 2, "b": 1}, X=X[:2])

    def test_it_clones_and_pickles_without_its_data(self):
        fitted = fit(y := 5 * S / (0.7 + S) + 0.1 * NOISE, **SATURATION, n_runs=2)
        assert clone(fitted).fit(X, y).model_ == fitted.model_
        stored = pickle.dumps(fitted)
        assert S[:1].tobytes() not in stored and y[:1].tobytes() not in stored
        loaded = pickle.loads(stored)
        assert len(loaded.runs_) == 2 and list(loaded.front_) == list(loaded.fronts_[0]) == [fitted.model_]
        pd.testing.assert_frame_equal(loaded.parameters_, fitted.parameters_)

    @pytest.mark.parametrize(
        ("template", "parameters", "settings", "message"),
        [
            ("vmx*s", {"vmax": 1}, {}, "no name 'vmx'. Did you mean 'vmax'"),
            ("gain*s", None, {}, "add it to parameters, as in {'gain': 1.0}"),
            ("y = a*s", {"a": 1}, {}, "right-hand side alone"),
            ("__import__('os')", None, {}, "Cannot read the template"),
            (3, None, {}, "A template must be a text"),
            ({"yy": "s"}, None, {}, "'yy', which is not an output. Did you mean 'y'"),
            (None, {"a": 1}, {}, "there is no template"),
            ("a*s", ["a"], {}, "parameters must be a dict"),
            ("a*s", {"a": 1, "b": 2}, {}, r"does not use the parameter\(s\) 'b'"),
            ("s", {"s": 1}, {}, "name of a column"),
            ("y*s", {"y": 1}, {}, "name of an output"),
            ("exp*s", {"exp": 1}, {}, "name of a function"),
            ("s", {"a b": 1}, {}, "letters, digits and underscores"),
            *(
                ("a*s", {"a": bad}, {}, "Give a finite start")
                for bad in ("1", np.inf, (1, 2), (1, np.nan, 2))
            ),
            ("a*s", {"a": (1, 2, 0)}, {}, "lower bound 2 above its upper bound 0"),
            ("a*s", {"a": (5, 0, 1)}, {}, "starts at 5, outside its bounds 0 to 1"),
            (
                "2*log(s - b) + ?",
                {"b": 1},
                {},
                rf"'y' is not finite at its start: log\(s - b\) is nan in row {np.argmax(S < 1)} ",
            ),
            (
                "a*s",
                {"a": 1},
                {"warm_start": Model([Equation(1.0, (), ())], "su", "y")},
                "neither the template's form",
            ),
            ("a*s", {"a": 1}, {"required_terms": ["u"]}, r"no '\?' for its required_terms"),
            ("s + ?", None, {"algorithm": "sngp"}, "Only algorithm='exchange'"),
        ],
    )
    def test_a_mistake_is_refused_with_its_fix(self, template, parameters, settings, message):
        with pytest.raises(ValueError, match=message):
            fit(S, template, parameters, **settings)

    def test_several_outputs_need_a_dict(self):
        with pytest.raises(ValueError, match="Give a dict by output"):
            fit(np.c_[S, U], "a*s", {"a": 1})


def test_other_spellings_name_columns_and_outputs_but_a_left_side_is_no_column():
    def read(template):
        return read_template(template, None, ["x"], ["x", "v"], "auto", aliases={"x[k]": "x", "x[k+1]": "x"})

    assert read({"x[k+1]": "x[k]*?"}) == read({"x": "x*?", "v": "?"})
    with pytest.raises(ValueError, match="two entries for the output 'x'"):
        read({"x[k+1]": "x", "x": "x"})
    with pytest.raises(ValueError, match=r"no name 'x\[k\+1\]'"):
        read({"x": "x[k+1]"})


@pytest.mark.parametrize(("text", "least"), [("m*?", 0), ("m*log(? - s)", 4), ("m*?*?", 0), ("m*s/?", 0)])
def test_holes_start_where_the_template_is_finite_and_its_parameters_matter(text, least):
    assert finite_holes(read_template(text, {"m": 1}, ["s"], ["y"], "auto"), S[:, None]).min() > least


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("template", "y", "values", "expected"),
    [
        ("m*? + b", -2.5 * S * np.sin(U) + 4, {"m": -2.5, "b": 4}, "m*s*sin(u) + b"),
        ("exp(?)", np.exp(0.7 * S * np.cos(U)), {}, "exp(0.7*s*cos(u))"),
        ("v*s/(K + s) + ?", 5 * S / (0.7 + S) + np.sin(2 * U), {"v": 5, "K": 0.7}, "v*s/(K + s) + sin(2*u)"),
        slow("s/(K + ?)", S / (1.5 + 0.6 * U**2), {"K": 1.5}, "s/(K + 0.6*u^2)"),
        slow("a*sin(?)", 2.5 * np.sin(S * U), {"a": 2.5}, "a*sin(s*u)"),
        slow("a*exp(?)", 300 * np.exp(U - 0.3 * S), {"a": 300}, "a*exp(u - 0.3*s)"),
        slow("?*sin(s) + ?", U**2 * np.sin(S) + 1.5 * np.cos(U), {}, "u^2*sin(s) + 1.5*cos(u)"),
        slow("a*s^n + ?", 1.3 * S**1.7 + U / (1 + S), {"a": 1.3, "n": 1.7}, "a*s^n + u/(s + 1)"),
    ],
)
def test_holes_are_filled_with_the_law(template, y, values, expected):
    fitted = fit(y, template, dict.fromkeys(values, 1.0))
    assert equation(fitted) == f"y = {expected}"
    assert fitted.parameters_.value.to_dict() == pytest.approx(values)


def test_the_errors_of_parameters_allow_for_the_numbers_of_a_hole():
    def law(_, m, b, c):
        return m * (S + c * U**2) + b

    y = law(None, 30, 500, 0.2) + NOISE
    values, covariance = curve_fit(law, S, y, (30, 500, 0.2))
    fitted = fit(y, "m*? + b", {"m": 1, "b": 0})
    np.testing.assert_allclose(fitted.parameters_.value, values[:2], rtol=1e-3)
    np.testing.assert_allclose(fitted.parameters_.standard_error, np.diag(covariance)[:2] ** 0.5, rtol=0.05)


@pytest.mark.slow
def test_the_front_keeps_the_template_and_holds_the_chosen_model():
    fitted = fit(2 * S + U**2 + 0.3 * np.sin(3 * U) + 0.02 * NOISE, "a*s + ?", {"a": 1})
    assert len(fitted.front_) > 2 and all(list(each.parameters.index) == ["a"] for each in fitted.front_)
    sizes, errors = zip(*((model.size, model.rmse[0]) for model in fitted.front_), strict=True)
    assert fitted.model_ in fitted.front_ and (np.diff(sizes) > 0).all() and (np.diff(errors) < 0).all()


def test_a_hole_that_is_not_needed_vanishes():
    fitted = fit(5 * S / (0.7 + S) + 0.05 * NOISE, "vmax*s/(K + s) + ?", SATURATION["parameters"])
    assert equation(fitted) == "y = vmax*s/(K + s)"


def test_a_hole_without_a_slope_gets_a_warning():
    with pytest.warns(FitWarning) as caught:
        fit(np.sign(S * U - 1), "sign(?)")
    assert "has no slope" in str(caught[0].message)


def test_a_template_that_is_only_a_hole_is_an_ordinary_fit():
    fitted = fit(y := 3 * S * np.sin(U), "?")
    assert fitted.model_ == fit(y, None).model_ and fitted.parameters_.empty


def test_an_output_without_a_template_has_an_ordinary_equation():
    fitted = fit(pd.DataFrame({"p": 2 * S, "q": 3 * S * np.sin(U) + 1}), {"p": "a*s"}, {"a": 1})
    assert str(fitted.model_).splitlines()[:2] == ["p = a*s", "q = 3*s*sin(u) + 1"]
    assert fitted.model_.equations[1].coefficients == (3,) and fitted.model_.equations[1].intercept == 1


@pytest.mark.parametrize("in_batch", [1, 2])
def test_ctrl_c_keeps_the_best_so_far(batches, ctrl_c, in_batch):
    batches.before = lambda: len(batches) == in_batch and ctrl_c()
    with pytest.warns(UserWarning, match="interrupted"):
        fitted = fit(y := 2 * S + np.sin(U) + 0.1 * NOISE, "a*s + ?", {"a": 1}, n_runs=2)
    assert fitted.interrupted_ and len(fitted.runs_) == 2 and fitted.score(X, y) > 0.95
    assert list(map(len, batches)) == [2] * in_batch


def test_max_time_ends_the_rounds(batches):
    with pytest.warns(FitWarning, match="more generations or max_time"):
        fitted = fit(y := 2 * S + np.sin(U) + 0.1 * NOISE, "a*s + ?", {"a": 1}, max_time=1e-6)
    assert batches == [] and fitted.score(X, y) > 0.8


def test_a_hole_goes_with_a_checkpoint_and_a_warm_start(tmp_path, monkeypatch):
    y, settings = 2 * S + np.sin(U) + 0.01 * NOISE, {"checkpoint": tmp_path / "fit.npz", "random_state": None}
    first = fit(y, "a*s + ?", {"a": 1}, **settings).model_
    assert "sin(" in str(first) and [each.name for each in tmp_path.iterdir()] == ["fit.npz"]
    monkeypatch.setattr(
        "srjax.search.runtime.lanes.TileRunner.__call__", lambda *_: pytest.fail("it ran again")
    )
    assert fit(y, "a*s + ?", {"a": 1}, **settings).model_ == first
    hurried = fit(y, "a*s + ?", {"a": -50}, warm_start=first, max_time=1e-6).model_
    assert hurried.rmse[0] == pytest.approx(first.rmse[0])


@pytest.mark.slow
def test_prior_knowledge_binds_the_holes_and_a_seed_repeats():
    y = 2 * S + U**2 + 0.3 * np.sin(3 * S) + 0.01 * NOISE
    settings = {"required_terms": ["cos(u)"], "allowed_variables": ["u"], "operators": ["+", "*"]}
    fitted = fit(y, "a*s + ?", {"a": 1}, **settings, precision="float32", n_runs=2)
    for model in [*fitted.runs_, *fitted.front_]:
        hole = str(model).splitlines()[0].removeprefix("y = a*s")
        assert "cos(u)" in hole and "s" not in hole.replace("cos(u)", "")
    assert "u^2" in equation(fitted) and clone(fitted).fit(X, y).model_ == fitted.model_


@pytest.mark.slow
def test_a_hole_in_a_large_table_is_finished_on_all_rows():
    s, u, noise = np.random.default_rng(0).uniform(0.1, 4, (3, 20_000))
    fitted = fit(
        5 * s / (0.7 + s) + np.sin(2 * u) + 0.1 * (noise - 2.05),
        "v*x0/(K + x0) + ?",
        {"v": 1, "K": 1},
        X=np.c_[s, u],
    )
    table = fitted.parameters_
    assert (
        abs(table.value - [5, 0.7]) < 4 * table.standard_error
    ).all() and table.standard_error.max() < 0.005
    assert fitted.model_.size <= 14
