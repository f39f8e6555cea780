"""Ordinary logs of simple plants: what is chosen, what is said of them, and how their forecasts start."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import srjax
from srjax import NARX, ODE, StateSpace, SymbolicRegressor
from srjax.experiments.benchmarks.dynamics import plants, troubled_plants, troubles

pytestmark = pytest.mark.filterwarnings("ignore::srjax.FitWarning")

RANDOM = np.random.default_rng(0)
U, U_TEST = RANDOM.uniform(-1, 1, (2, 10)).repeat(25, 1)
NOISE, OTHER_NOISE = RANDOM.normal(size=(2, 250))
TWO_LAGS = np.poly([0.97, 0.9])


def regressor(**settings):
    return SymbolicRegressor(operators=("+", "-", "*", "sin"), random_state=0, verbose=False, **settings)


def slow(u):
    return 20 + lfilter([0, 5 * TWO_LAGS.sum()], TWO_LAGS, u)


def error(run, truth):
    return np.sqrt(np.mean(np.square(run - truth)[20:])) / truth.std()


@pytest.fixture(scope="module")
def model():
    return NARX(regressor=regressor()).fit(slow(U) + 0.05 * NOISE, U)


def test_a_slow_noisy_plant_gets_its_own_order_and_no_lags_that_average(model):
    assert model.output_lags_ == ((1, 2),) and model.model_.size <= 15 and not model.diagnoses_
    assert (
        error(model.simulate([20.0] * model.window_, np.r_[[0] * 20, U_TEST]), slow(np.r_[[0] * 20, U_TEST]))
        < 0.03
    )


def test_the_chosen_model_is_on_the_front(model):
    assert model.model_.equations in [each.equations for each in model.front_]


def test_a_forecast_filters_its_window(model):
    truth = slow(U_TEST)[60:]
    y, u = truth + 0.05 * OTHER_NOISE[60:], U_TEST[60:]
    assert model.window_ == 20
    raw = np.r_[y[:18], model.simulate(y[18:20], u[18:])]
    forecast = model.forecast(y[:20], u)
    assert error(forecast, truth) < min(0.04, error(raw, truth) / 2)
    np.testing.assert_array_equal(forecast[:20], y[:20])
    np.testing.assert_allclose(model.validate(y, u).free_run.predicted[:, 0], forecast[20:])
    np.testing.assert_allclose(model.step(model.initial_state(y[:20], u[:20]), u[19])[0], forecast[20])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(model.simulate)(y[:20], u), forecast)


def test_as_many_samples_as_the_lags_are_taken_as_they_are(model):
    y = np.array([20.0, 20.3, 0])
    assert model.simulate(y[:2], U[:3])[2] == pytest.approx(
        model.model_.predict([[20.3, 20, *U[[1] * len(model.input_lags_[0])]]])[0]
    )


def test_a_stored_model_filters_alike_and_a_damaged_filter_is_named(model, tmp_path):
    y, path = slow(U_TEST) + 0.05 * OTHER_NOISE, tmp_path / "model.json"
    model.save(path)
    for copy in (srjax.load(path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.forecast(y[:20], U_TEST), model.forecast(y[:20], U_TEST))
    document = json.loads(path.read_text())
    document["details"]["noise"]["sensor"] = [1, 2]
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="the sensor of its noise"):
        srjax.load(path)


def bent(u):
    return lfilter([0, 0.3], [1, -0.7], u + 0.25 * u * u)


def test_a_validation_recording_chooses_and_is_not_fitted():
    y, wide = bent(U) + 0.01 * NOISE, 3 * U_TEST
    fits = [
        NARX(2, 2, regressor()).fit(y, U, validation=(plant(wide), wide))
        for plant in (bent, lambda u: lfilter([0, 0.3], [1, -0.7], u))
    ]
    assert error(fits[0].simulate([0, 0], wide), bent(wide)) < 0.03 and "^2" not in str(fits[1])
    assert error(fits[1].simulate([0, 0], U), bent(U)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "hidden"), [(StateSpace, 0), (ODE, 0), (StateSpace, 1)])
def test_a_validation_recording_chooses_among_models_of_states_too(kind, hidden):
    def plant(u, bend):
        return lfilter([0, 0.3], [1, -0.7], lfilter([0] * hidden + [1], 1, u + bend * u * u))

    y, wide = plant(U, 0.25) + 0.01 * NOISE, 3 * U_TEST
    for bend in (0.25, 0):
        truth = plant(wide, bend)
        model = kind(regressor(), hidden=hidden).fit(y, U, t=0.1, validation=(truth, wide))
        assert error(np.ravel(model.forecast(truth[:20], wide, t=0.1))[:250], truth) < 0.2, model


@pytest.mark.parametrize(
    ("settings", "validation", "message"),
    [
        ({}, [NOISE, U], "must be a tuple"),
        ({}, (NOISE,), r"In validation: u has 0 column\(s\)"),
        ({}, (NOISE[:8], U[:8]), "too short"),
        ({"objective": "one-step"}, (NOISE, U), 'Use objective="simulation"'),
    ],
)
def test_a_validation_recording_that_cannot_serve_is_refused(settings, validation, message):
    with pytest.raises(ValueError, match=message):
        NARX(regressor=regressor(), **settings).fit(slow(U), U, validation=validation)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [0, 1, 2])
@pytest.mark.parametrize(
    "kind", ["slow and noisy", "quantised", "held", "frozen", "clipped", "lone event", "growing noise"]
)
def test_a_troubled_log_gives_the_plant_and_its_own_cause(kind, draw):
    make, cause = troubled_plants.TROUBLES[kind]
    verdict = troubles.judged(troubled_plants.drawn(make, 101 + draw))
    assert verdict.is_right and verdict.causes == [cause] * bool(cause), verdict


@pytest.mark.slow
def test_an_ode_that_is_sampled_too_slowly_says_so():
    t = np.arange(250) * 6.0
    x = solve_ivp(
        lambda _, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], t[[0, -1]], [2, 0], t_eval=t, rtol=1e-9
    ).y.T
    assert [each.cause for each in ODE(regressor()).fit(x, t=t).diagnoses_] == ["slow-sampling"]


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [0, 1])
def test_a_lag_that_the_model_lacks_is_not_called_drift(hidden):
    u = np.random.default_rng(2).uniform(-1, 1, 50).repeat(10)
    y = lfilter([0, 0.1], [1, -1.7, 0.8], u) + 0.01 * np.r_[NOISE, OTHER_NOISE]
    y += hidden * lfilter([0, 0.02], [1, -1.9, 0.95], u)
    (diagnosis,) = StateSpace(regressor(), hidden=hidden).fit(y, u).diagnoses_
    assert diagnosis.cause == "unexplained-response" and "'u0'" in diagnosis.evidence


@pytest.mark.slow
def test_each_state_of_a_vehicle_gets_an_equation_that_beats_least_squares():
    split = plants.generated("vehicle", 1)
    ((x, u),), (truth, new) = split.training, split.tests["test"]
    linear, run = np.linalg.lstsq(np.c_[x, u, np.ones(len(x))][:-1], x[1:])[0], [truth[0]]
    for each in new[:-1]:
        run.append(np.r_[run[-1], each, 1] @ linear)
    model = StateSpace(SymbolicRegressor(random_state=0, verbose=False)).fit(x, u)
    assert ((model.simulate(truth[0], new[:-1]) - truth).std(0) < 1.1 * (run - truth).std(0)).all()
    assert "x0[k]*u0[k]" in str(model).split("x2[k+1]")[1]


@pytest.mark.slow
def test_an_observer_predicts_a_step_at_least_as_well_as_the_last_sample():
    split = plants.generated("building", 0)
    ((y, u),) = split.training
    model = StateSpace(regressor(), hidden=1).fit(y, u)
    assert model.validate(y, u).one_step.rmse[0] < np.sqrt(np.mean(np.diff(y[model.window_ - 1 :, 0]) ** 2))


@pytest.mark.slow
def test_a_model_of_a_long_log_is_defined_at_an_input_that_occurs_once():
    random = np.random.default_rng(0)
    u = random.uniform(0, 1, 10_000).repeat(10)
    u[6000:6010] = -0.5  # between the excerpts that the fit sees
    y = lfilter([0, 0.3], [1, -0.7], np.sqrt(np.abs(u + 0.2))) + 0.001 * random.normal(size=len(u))
    model = NARX(1, 1, SymbolicRegressor(random_state=0, verbose=False)).fit(y, u)
    assert np.isfinite(model.forecast(y[5900:5920], u[5900:6100])).all()
