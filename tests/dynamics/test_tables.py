"""Logs with pauses, lost rows, any order and any clock give what the clean log gives."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

import srjax
from srjax import NARX, ODE, StateSpace
from srjax.dynamics.recordings.derivatives import rates_table
from srjax.examples import PENDULUM
from srjax.search.runtime.checkpoint import Digests

pytestmark = pytest.mark.filterwarnings("ignore:.*(sampling is uneven|since 1970|gap|Left out)")

RANDOM = np.random.default_rng(0)
U = RANDOM.uniform(-1, 1, 60).repeat(10)
LOG = pd.DataFrame(
    {"y": lfilter([0, 0.2], [1, -0.9], U), "u": U}, pd.date_range("2024-03-01", periods=600, freq="100ms")
)
PAUSED = LOG.drop(LOG.index[np.r_[105:130, 255:290, 405:450]])
KEPT = RANDOM.random(600) > 0.25
TABLES = {
    "three gaps": PAUSED,
    "newest first": PAUSED[::-1],
    "a quarter lost": LOG[KEPT],
    "every fourth lost": LOG[np.arange(600) % 4 != 3],
    "after dropna": LOG.reset_index(drop=True)[KEPT],
    "after concat": pd.concat([LOG[:305].reset_index(drop=True)] * 2),
    "timestamps as text": PAUSED.set_axis(PAUSED.index.astype(str)),
    "seconds as the index": PAUSED.set_axis((PAUSED.index - LOG.index[0]).total_seconds()),
}


def discrete(kind):
    return StateSpace(LinearRegression()) if kind is StateSpace else NARX(1, 1, LinearRegression())


def search():
    return srjax.SymbolicRegressor(random_state=0, verbose=False)


@pytest.mark.parametrize("kind", [StateSpace, NARX])
@pytest.mark.parametrize("name", TABLES)
def test_the_index_shows_what_follows_what(kind, name):
    log = TABLES[name]
    model = discrete(kind).fit(log.y, log.u)
    assert_allclose(model.step([[1.0], [0.0]], [[0.0], [1.0]]), [[0.9], [0.2]])
    assert model.validate(log.y, log.u).free_run.rmse < 1e-9


def test_no_rows_give_no_rows(known):
    for model in (
        discrete(StateSpace).fit(LOG.y, LOG.u),
        known("ode", ["u"], ["y", "u"], ["y"], inputs=["u"]),
    ):
        assert model.predict(LOG[["y"]][:0], LOG[["u"]][:0]).shape == (0, 1)
    assert discrete(NARX).fit(LOG.y, LOG.u).predict(LOG.y[:0], LOG.u[:0]).shape == (0,)


def test_tables_in_opposite_orders_are_refused():
    with pytest.raises(ValueError, match="opposite orders"):
        discrete(NARX).fit(LOG.y, LOG.u[::-1])


def test_predictions_come_in_the_order_of_the_table():
    model = discrete(NARX).fit(LOG.y, LOG.u)
    assert_allclose(model.predict(PAUSED.y[::-1], PAUSED.u[::-1]), PAUSED.y[::-1], atol=1e-9)


def test_a_search_finds_the_plant_where_a_quarter_of_the_rows_are_lost():
    log = LOG.assign(y=LOG.y + np.random.default_rng(1).normal(0, 0.003, 600))[KEPT]
    assert str(StateSpace(search()).fit(log.y, log.u)) == "y[k+1] = 0.9*y[k] + 0.2*u[k]"


@pytest.mark.parametrize("kind", [StateSpace, NARX])
def test_a_run_goes_on_through_lost_rows(kind):
    model, log = discrete(kind).fit(LOG.y, LOG.u), LOG[KEPT | (np.arange(600) % 10 == 0)]
    with pytest.warns(UserWarning, match="with the input held"):
        assert_allclose(model.forecast(log.y[:3], log.u), log.y, atol=1e-9)
        assert_allclose(np.ravel(model.simulate([0.0], log.u))[: len(log)], log.y, atol=1e-9)
    with pytest.raises(ValueError, match="newest row comes first"):
        model.forecast(log.y[::-1][:3], log.u[::-1])


@pytest.mark.parametrize("change", ["ten rows dropped", "a pause"])
def test_an_ode_is_the_law_as_when_split_by_hand(change):
    log, states = srjax.read(PENDULUM), ["angle", "velocity"]
    parts = [log[:200], log[210:] if change == "ten rows dropped" else log[200:].assign(time=log.time + 30)]
    whole = pd.concat(parts)
    model = ODE(search()).fit(whole[states], whole[["voltage"]], t=whole.time)
    by_hand = ODE(search()).fit(*([each[names] for each in parts] for names in (states, ["voltage"], "time")))
    assert model.model_ == by_hand.model_ and str(model).startswith("d(angle)/dt = velocity\n")
    assert model.score(whole[states], whole[["voltage"]], t=whole.time) > 0.98


def test_an_odes_checkpoint_of_the_release_resumes(tmp_path, monkeypatch):
    model = ODE(search().set_params(checkpoint=tmp_path / "state", generations=2), objective="one-step")
    noisy = LOG.y + np.random.default_rng(0).normal(0, 0.05, 600)
    with monkeypatch.context() as patch:  # It held the digest of rows from another solver of the spline.
        patch.setattr("srjax.dynamics.task.rates_table", lambda recordings: rates_table(recordings, "qr"))
        patch.setattr(
            "srjax.dynamics.task.Task.digests", property(lambda task: Digests(task.one_step.digest, tuple))
        )
        first = str(model.fit(noisy, LOG.u))
    with np.load(tmp_path / "state") as saved:
        header, lane = json.loads(str(saved["header"])), next(saved[key] for key in saved if key != "header")
    with (tmp_path / "state").open("wb") as file:
        arrays = {name: lane[name][None] for name in lane.dtype.names}
        np.savez(file, header=json.dumps(header | {"version": 3}), **arrays)
    assert str(model.fit(noisy, LOG.u)) == first
    with pytest.raises(ValueError, match="other data"):
        model.fit(2 * noisy, LOG.u)


SECONDS = np.arange(600) / 20
FORCED = (np.sin(2 * SECONDS) - 2 * np.cos(2 * SECONDS)) / 5 + np.exp(-SECONDS)  # of x' = sin(2t) - x
CLOCKS = {
    "timestamps": pd.Timestamp("2024-03-01 10:00") + pd.to_timedelta(SECONDS, "s"),
    "milliseconds since 1970": 1.7e12 + 1000 * SECONDS,
    "seconds since 1970": 1.7e9 + SECONDS,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A wave")
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_forced_fit_counts_its_time_on_from_the_same_origin(clock):
    x, t = FORCED + np.random.default_rng(0).normal(0, 0.003, 600), CLOCKS[clock]
    model = ODE(search()).fit(x[:400], t=t[:400])
    assert str(model) == "d(x0)/dt = sin(2*t) - x0" and model.score(x[400:], t=t[400:]) > 0.985


def test_a_saved_model_keeps_its_unit_and_origin(known, tmp_path):
    clock = {"unit": "s", "origin": "2024-03-01T10:00:00", "interval": 0.05}
    known("ode", ["sin(2*t) - x"], ["x", "t"], ["x"], time="t", clock=clock).save(tmp_path / "model.json")
    model, stamps = pickle.loads(pickle.dumps(srjax.load(tmp_path / "model.json"))), CLOCKS["timestamps"]
    assert (model.time_unit_, model.time_origin_) == ("s", stamps[0])
    milliseconds = (stamps - pd.Timestamp(0)) / pd.Timedelta(milliseconds=1)
    for t in (stamps, stamps.tz_localize("UTC").tz_convert("Asia/Tokyo"), milliseconds.to_numpy(), SECONDS):
        assert model.score(FORCED[400:], t=t[400:]) > 0.9999
        assert_allclose(model.forecast(FORCED[400:401], t=t[400:]), FORCED[400:], atol=1e-6)
        assert_allclose(model.predict([[0.0]], t=t[400:401]), [[np.sin(40)]])


def test_the_stated_unit_counts():
    decay = np.exp(-2 * SECONDS[:40])
    fast, slow = pd.Series(1000 * SECONDS[:40], name="time [ms]"), pd.Series(SECONDS[:40], name="time [s]")
    model = ODE(LinearRegression()).fit([decay, 3 * decay], t=[fast, slow])
    assert model.time_unit_ == "ms" and model.predict([1.0]) == pytest.approx(-0.002, rel=1e-3)
    assert_allclose(model.simulate(1, t=slow)[:, 0], decay, atol=1e-3)
    # A function gets the times as they were given.
    driven = ODE(LinearRegression()).fit(decay, np.cos(fast), t=fast, x_dot=np.cos(fast))
    assert driven.simulate(0, lambda s: s, t=slow[:21], substeps=1)[-1] == pytest.approx(500)


def test_short_experiments_are_not_taken_for_rows():
    us = list(np.random.default_rng(0).normal(size=(30, 20)))
    ys = [lfilter([0, 0.2], [1, -0.9], each) for each in us]
    with pytest.raises(ValueError, match="ambiguous.*30 recordings of one signal"):
        discrete(StateSpace).fit(ys, us)
    for given in ({"state_names": ["y"]}, {"t": [np.arange(20)] * 30}):
        model = discrete(StateSpace).fit(ys, us, **given)
        assert model.validate(ys, us).free_run.rmse < 1e-9
    assert len(discrete(StateSpace).fit(ys, np.arange(30.0)).output_names_) == 20


def test_recordings_of_many_lengths_validate_together_as_they_do_apart(known):
    model = known("ode", ["u - 2*x"], ["x", "u"], ["x"], inputs=["u"])
    parts = [LOG[20 * k :][: 3 + k**2] for k in range(12)]
    together = model.validate(
        [each.y.to_numpy() for each in parts], [each.u.to_numpy() for each in parts], t=0.1
    )
    apart = [model.validate(each.y.to_numpy(), each.u.to_numpy(), t=0.1) for each in parts[::5]]
    ends = np.cumsum([len(each) - 1 for each in parts])[:-1]
    for kind in ("one_step", "free_run"):
        for ours, report in zip(np.split(getattr(together, kind).predicted, ends)[::5], apart, strict=True):
            assert_allclose(ours, getattr(report, kind).predicted)
