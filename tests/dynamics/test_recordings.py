"""What users pass to fit, with scikit-learn's regressors inside, so that the answer is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from srjax import NARX, ODE, StateSpace
from srjax.dynamics.recordings.recording import Recording, hold_out

A, B = np.array([[0.9, 0.2], [-0.3, 0.8]]), np.array([[0.0], [0.5]])


def record(samples, seed=0):
    random = np.random.default_rng(seed)
    u, x = random.normal(size=(samples, 1)), [3 * random.normal(size=2)]
    for each in u[:-1]:
        x.append(A @ x[-1] + B @ each)
    return np.array(x), u


def assert_exact(model, tolerance=1e-9):
    x, u = record(30, seed=99)
    np.testing.assert_allclose(model.simulate(x[0], u[:-1]), x, atol=tolerance)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x, u: (x, u[:-1]),
        lambda x, u: (x, u[:, 0]),
        lambda x, u: (x.tolist(), u[:, 0].tolist()),
        lambda x, u: (list(x), list(u)),
        lambda x, u: (x.astype(np.float32), u.astype(np.float32)),
        lambda x, u: (jnp.asarray(x), jnp.asarray(u)),
        lambda x, u: (pd.DataFrame(x, columns=["a", "b"]), pd.Series(u[:, 0], name="force")),
        lambda x, u: (x.reshape(2, 20, 2), u.reshape(2, 20, 1)),
    ],
)
def test_every_form_of_a_recording_is_accepted(convert):
    assert_exact(StateSpace(LinearRegression()).fit(*convert(*record(40))), 1e-5)


def test_integers_several_inputs_and_none():
    u = np.random.default_rng(0).integers(-5, 5, (40, 3))
    x = np.r_[0, np.cumsum(u @ [1, 2, -1])]
    np.testing.assert_allclose(StateSpace(LinearRegression()).fit(x, u).simulate(0, u)[:, 0], x, atol=1e-9)
    y = np.sin(0.3 * np.arange(50))
    np.testing.assert_allclose(
        NARX(2, regressor=LinearRegression()).fit(y).simulate(y[:2], steps=48), y, atol=1e-9
    )


def test_no_transition_or_lag_spans_two_recordings():
    xs, us = zip(*(record(samples, samples) for samples in (8, 30, 11, 5, 17)), strict=True)
    assert_exact(StateSpace(LinearRegression()).fit(xs, us))
    narx = NARX(2, 2, LinearRegression()).fit([x[:, 0] for x in xs], us)
    assert narx.validate(xs[1][:, 0], us[1]).free_run.rmse < 1e-9


def test_gaps_split_a_recording_with_one_warning():
    x, u = (np.vstack(parts) for parts in zip(record(20, 1), record(20, 2), record(20, 3), strict=True))
    x[18:21, 1], u[39] = np.nan, np.nan
    with pytest.warns(UserWarning, match="2 gap.*row 18") as caught:
        assert_exact(StateSpace(LinearRegression()).fit(x, u))
    assert len(caught) == 1


def test_transitions_need_no_order():
    x, u = record(40)
    rows = np.random.default_rng(0).permutation(39)
    table, following = (pd.DataFrame(each, columns=["a", "b"]) for each in (x[rows], x[rows + 1]))
    assert_exact(StateSpace(LinearRegression()).fit_transitions(table, u[rows], following[["b", "a"]]))


@pytest.mark.parametrize(
    "regressor", [SVR(), DecisionTreeRegressor(), make_pipeline(StandardScaler(), Ridge())]
)
def test_any_regressor_steps_under_jit_and_vmap(regressor):
    x, u = record(40)
    model = StateSpace(regressor).fit(x, u)
    np.testing.assert_allclose(jax.jit(jax.vmap(model.step))(x, u), model.predict(x, u), atol=1e-5)
    with pytest.raises(ValueError, match="no equations"):
        model.export("c")


def test_increments_and_a_blow_up_with_a_plain_regressor():
    assert_exact(StateSpace(LinearRegression(), increments=True).fit(*record(40)))
    model = StateSpace(LinearRegression()).fit(10.0 ** np.arange(6))
    with pytest.warns(RuntimeWarning, match="blew up"):
        assert np.isnan(model.simulate(1.0, steps=400)[-1, 0])


def test_clone_and_grid_search():
    x, u = record(90)
    search = GridSearchCV(StateSpace(Ridge()), {"regressor__alpha": [100.0, 1e-9]}, cv=TimeSeriesSplit(2))
    assert search.fit(x, u).best_params_ == {"regressor__alpha": 1e-9}
    with pytest.raises(NotFittedError):
        clone(search.best_estimator_).predict(x, u)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"ny": 2, "nu": 2}, (((1, 2),), ((1, 2), (1, 2)))),
        ({"ny": [3, 1], "nu": 1, "delay": [0, 4]}, (((1, 3),), ((0,), (4,)))),
        ({"ny": 0, "nu": [[0, 2], [1]]}, (((),), ((0, 2), (1,)))),
        ({"ny": 1, "nu": {"u1": [5], "u0": 2}}, (((1,),), ((1, 2), (5,)))),
    ],
)
def test_the_forms_of_lags(settings, expected):
    random = np.random.default_rng(0)
    model = NARX(regressor=LinearRegression(), **settings).fit(
        random.normal(size=40), random.normal(size=(40, 2))
    )
    assert (model.output_lags_, model.input_lags_) == expected


def test_orders_are_found_in_the_data():
    random = np.random.default_rng(0)
    u = random.normal(size=600)
    y = lfilter([0, 1, 0.5], [1, -0.5, 0.2, 0.3], u) + lfilter(
        [0.05], [1, -0.5, 0.2, 0.3], random.normal(size=600)
    )
    model = NARX(regressor=LinearRegression()).fit(y, u)
    assert (model.output_lags_, model.input_lags_) == (((1, 2, 3),), ((1, 2),))
    hidden_from_linear_fits = lfilter([1], [1, -0.5], np.r_[0, 0, 0, 0, u[:-4] * u[3:-1]])
    assert NARX(regressor=LinearRegression()).fit(hidden_from_linear_fits, u).input_lags_ == ((1, 2, 3, 4),)


def test_decimation_keeps_an_integrator_exact():
    u = np.random.default_rng(0).normal(size=200)
    x = np.r_[0, np.cumsum(u[:-1])]
    model = StateSpace(LinearRegression(), decimate=5).fit(x, u)
    np.testing.assert_allclose(model.predict([[1.0]], [2.0]), [[11.0]])
    np.testing.assert_allclose(model.simulate(0, u[:-1])[::5, 0], x[::5], atol=1e-9)


@given(st.lists(st.integers(4, 200), min_size=1, max_size=12), st.integers(1, 3))
def test_holding_out_predicts_each_sample_once_and_in_time_order(lengths, depth):
    ends = np.cumsum(lengths)
    counted = [np.arange(end - length, end, dtype=float) for end, length in zip(ends, lengths, strict=True)]
    recordings = [Recording(each[:, None], each[:, None], each) for each in counted]
    training, validation = hold_out(recordings, 0.25, depth)
    if training is not validation:
        predicted = np.concatenate([each.t[depth:] for each in training + validation])
        np.testing.assert_array_equal(np.sort(predicted), np.concatenate([each[depth:] for each in counted]))
        assert validation[-1].t[-1] > training[0].t[-1]


def test_bad_recordings_name_the_cause():
    x, u = record(20)
    infinite = x.copy()
    infinite[7, 1] = np.inf
    linear = LinearRegression()
    for call, message in [
        (lambda: StateSpace(linear).fit(x, u[:15]), "20 samples and u has 15"),
        (lambda: StateSpace(linear).fit([x, x], [u, u[:15]]), "recording 1 has 20"),
        (lambda: StateSpace(linear).fit([x, x], [u]), "list of 2"),
        (lambda: StateSpace(linear).fit([x, x[:, :1]], [u, u]), "recording 1 has 1 column"),
        (lambda: StateSpace(linear).fit(infinite, u), "'x1', row 7"),
        (lambda: StateSpace(linear).fit([], None), "empty"),
        (lambda: StateSpace(linear).fit([["a", "b"]] * 5), "real numbers"),
        (lambda: StateSpace(linear).fit(x, u, state_names=["a", "b"], input_names=["a"]), "named 'a'"),
        (lambda: StateSpace(linear).fit_transitions(x, u, x[1:]), "one row for each"),
        (lambda: StateSpace(linear).fit_transitions(x, u, x * np.nan), "x_next holds nan"),
        (lambda: StateSpace(linear, objective="best").fit(x, u), "objective"),
        (lambda: StateSpace("linear").fit(x, u), "scikit-learn regressor"),
        (lambda: NARX(19, 1, linear).fit(x, u), "at least 22"),
        (lambda: NARX([0, 1], 1, linear).fit(x, u), "lag in ny"),
        (lambda: NARX(1, 1, linear, delay=-1).fit(x, u), "delay"),
        (lambda: ODE(linear).fit(x, u, t=np.arange(20) % 10), "must increase"),
        (lambda: ODE(linear).fit(x, u, t=-0.1), "positive"),
        (lambda: ODE(linear).fit(x, u), "needs t"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
