"""The sampling period of discrete models, events, and times since 1970."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

from srjax import NARX, ODE, StateSpace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

U = np.random.default_rng(0).uniform(-1, 1, 60)
X = lfilter([0, 1], [1, -0.5], U)
T = np.arange(60) / 10
OTHER_RATE = "a sample every 0.2, but the model was fitted to one every 0.1"


def linear(kind=StateSpace, **settings):
    return kind(regressor=LinearRegression(), **settings)


@pytest.mark.parametrize(
    "t",
    [
        0.1,
        T,
        T + 1e-4 * np.sin(np.pi * np.arange(60) * 58 / 59),
        datetime.timedelta(milliseconds=100),
        np.timedelta64(100, "ms"),
        pd.date_range("2024-03-31", periods=60, freq="100ms", tz="Europe/Prague"),
        1_700_000_000_000 + 100 * np.arange(60),
    ],
    ids=["period", "times", "jitter", "timedelta", "NumPy's timedelta", "timestamps", "since 1970"],
)
def test_the_period_comes_from_t(t):
    assert linear().fit(X, U, t=t).period_ == pytest.approx(0.1)


def test_the_period_comes_from_an_index_of_times_or_is_unknown():
    assert linear().fit(pd.Series(X, pd.to_timedelta(T, "s")), U).period_ == 0.1
    assert linear().fit(pd.Series(X, pd.Index(T, name="time")), U).period_ == 0.1
    assert linear().fit_transitions(X[:-1], U[:-1], X[1:], t=0.1).period_ == 0.1
    unknown = linear().fit(X, U, t=0.1).fit(pd.Series(X, 2 * np.arange(60)), U)
    assert unknown.period_ is None and unknown.score(X, U, t=7) == pytest.approx(1)


@pytest.mark.parametrize("model", [linear(), linear(NARX, ny=1, nu=1)], ids=["StateSpace", "NARX"])
def test_data_at_another_rate_give_a_warning(model):
    model = pickle.loads(pickle.dumps(model.fit(X, U, t=0.1)))
    slow = pd.Series(U, pd.to_timedelta(2 * T, "s"))
    for use in (
        lambda: model.validate(X, U, t=0.2),
        lambda: model.validate([X, X], [U, U], t=[T, 2 * T]),
        lambda: model.validate(X, slow),
        lambda: model.simulate([0.0], U, t=2 * T),
        lambda: model.simulate([0.0], slow),
    ):
        with pytest.warns(UserWarning, match=OTHER_RATE):
            use()
    assert model.score(X, U, t=0.101) == model.score(X, U) == pytest.approx(1)


def test_a_decimated_model_keeps_the_period_of_its_data():
    model = linear(decimate=2).fit(X, U, t=0.1)
    assert model.period_ == 0.1
    with pytest.warns(UserWarning, match=OTHER_RATE):
        model.validate(X, U, t=0.2)


def test_recordings_at_two_rates_are_refused():
    with pytest.raises(ValueError, match="0.1 in recording 0 and every 0.2 in recording 1.*one step"):
        linear().fit([X, X], [U, U], t=[T, 2 * T])


def test_a_discrete_fit_does_not_step_over_a_pause():
    kept = np.r_[:30, 35:60]
    with pytest.warns(UserWarning, match="split at 1 long interval"):
        model = linear().fit(X[kept], U[kept], t=T[kept])
    assert model.period_ == 0.1
    assert_allclose(model.predict([1], [0]), [0.5])


def test_the_later_row_of_an_event_counts():
    rows = np.sort(np.r_[:60, 20, 40])
    earlier = np.r_[np.diff(rows) == 0, False]
    u = np.where(earlier, 9, U[rows])
    assert_allclose(linear().fit(X[rows], u, t=T[rows]).predict([[1], [0]], [[0], [1]]), [[0.5], [1]])
    rates = 3 * U - 2 * X
    ode = linear(ODE).fit(X[rows], u, t=T[rows], x_dot=rates[rows])
    assert_allclose(ode.predict([[1], [0]], [[0], [1]]), [[-2], [3]])
    assert_allclose(ode.simulate(0, u, t=T[rows])[~earlier], ode.simulate(0, U, t=T))


def test_a_state_that_is_reset_starts_a_new_run(known):
    decay = known("ode", ["-2*x"], ["x"], ["x"])
    report = decay.validate(np.r_[np.exp(-2 * T[:11]), 5 * np.exp(-2 * T[:11])], t=np.r_[T[:11], T[10:21]])
    assert len(report.measured) == 20 and report.free_run.rmse < 1e-6


def test_a_coarse_clock_gives_a_period_but_no_derivatives():
    coarse = np.floor(np.arange(61) / 3) * 0.3
    with pytest.warns(UserWarning, match="uneven"):
        assert linear().fit(np.r_[X, 0], np.r_[U, 0], t=coarse).period_ == pytest.approx(0.1)
    with pytest.raises(ValueError, match="too coarse. Give the sampling period"):
        linear(ODE).fit(X, U, t=coarse[:60])


@pytest.mark.parametrize(("unit", "ticks"), [("milli", 10**3), ("micro", 10**6), ("nano", 10**9)])
def test_times_since_1970_give_rates_per_second(unit, ticks):
    t, x = 1_700_000_000 * ticks + np.arange(60) * (ticks // 50), np.exp(-2 * np.arange(60) / 50)
    with pytest.warns(UserWarning, match=f"{unit}seconds since 1970"):
        ode = linear(ODE).fit(x, t=t)
    assert ode.predict([1.0]) == pytest.approx(-2, rel=1e-2)
    assert_allclose(ode.simulate(1, t=t)[:, 0], x, atol=1e-2)
    assert ode.score(x, t=t) > 0.99
