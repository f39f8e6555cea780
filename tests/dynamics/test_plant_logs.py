"""Troubles that users of comparable tools have reported, each fitted with no settings."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import srjax
from srjax import NARX, ODE, FitWarning, StateSpace, SymbolicRegressor

pytestmark = pytest.mark.slow

SAMPLES = 680
LAG = {"y[k-1]": 0.9, "u[k-1]": 0.2}


def regressor(**settings):
    return SymbolicRegressor(random_state=0, verbose=False, **settings)


def steps(seed=0, hold=10):
    return np.random.default_rng(seed).uniform(-1, 1, SAMPLES // hold).repeat(hold)


def noise(seed=1):
    return np.random.default_rng(seed).normal(size=SAMPLES)


def lag(u, delay=1):
    return lfilter([*[0] * delay, 0.2], [1, -0.9], u)


def terms(model, output=0):
    parts = sympy.expand(model.model_.to_sympy()[output]).as_coefficients_dict()
    return {str(term): float(coefficient) for term, coefficient in parts.items()}


def fitted(model, *data, causes=(), **named):
    """It warns of these causes and of nothing else, and keeps them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data, **named)
    assert [each.cause for each in model.diagnoses_] == list(causes), str(model)
    assert [(each.category, str(each.message), each.filename) for each in caught] == [
        (FitWarning, str(each), __file__) for each in model.diagnoses_
    ]
    return model


def copies(model, folder):
    model.save(folder / "model.json")
    return srjax.load(folder / "model.json"), pickle.loads(pickle.dumps(model))


def test_an_input_that_acts_after_25_samples():
    model = fitted(NARX(regressor=regressor()), lag(steps(), 25) + 0.01 * noise(), steps())
    assert terms(model) == pytest.approx({"y[k-1]": 0.9, "u[k-25]": 0.2}, rel=0.01)
    clean = lag(steps(2), 25)
    np.testing.assert_allclose(model.simulate(clean[:25], steps(2)), clean, atol=0.01)


def test_a_state_model_names_a_dead_time_that_it_cannot_hold():
    model = fitted(StateSpace(regressor()), lag(steps(), 25) + 0.01 * noise(), steps(), causes=["dead-time"])
    assert "25 samples" in model.diagnoses_[0].evidence


def test_direct_feedthrough():
    model = fitted(
        NARX(regressor=regressor()), lfilter([1, -0.9], [1, -0.8], steps()) + 0.01 * noise(), steps()
    )
    assert terms(model) == pytest.approx({"y[k-1]": 0.8, "u[k]": 1, "u[k-1]": -0.9}, rel=0.01)


def test_seven_spikes(tmp_path):
    y, rows = lag(steps()) + 0.01 * noise(), (31, 100, 250, 251, 399, 555, 640)
    y[list(rows)] += 20
    model = fitted(NARX(regressor=regressor()), y, steps(), causes=["wild-rows"])
    assert terms(model) == pytest.approx(LAG, rel=0.01)
    assert model.diagnoses_[0].rows == rows and "31, 100, 250" in model.diagnoses_[0].evidence
    assert all(each.diagnoses_ == model.diagnoses_ for each in (*copies(model, tmp_path), *model.runs_))
    assert str(model.diagnoses_[0]) in str(model.validate(lag(steps(2)), steps(2)))


@pytest.mark.parametrize("seed", range(4))
def test_a_loop_under_pi_control_gives_the_plant_and_not_the_controller(seed):
    wanted = 0.3 * (-1) ** (np.arange(SAMPLES) // 50)
    disturbance = lfilter([0.05], [1, -0.98], noise(seed + 10)) + 0.01 * noise(seed + 20)
    y, u, x, summed = np.zeros(SAMPLES), np.zeros(SAMPLES), 0, 0
    for k in range(SAMPLES):
        y[k] = x + disturbance[k]
        summed += wanted[k] - y[k]
        u[k] = 1.5 * (wanted[k] - y[k]) + 0.15 * summed
        x = 0.9 * x + 0.2 * u[k]
    model = fitted(NARX(regressor=regressor()), y, u, causes=["feedback"])
    low, high = (model.simulate(np.zeros(model.window_), np.full(2000, level))[-1] for level in (-0.1, 0.1))
    assert (high - low) / 0.2 == pytest.approx(2, rel=0.3)
    assert 0 not in model.input_lags_[0]


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_a_motor_that_turns_fully(turn, tmp_path):
    def motor(u):
        speed = 10 * lag(u + 0.5)
        return np.c_[lfilter([0, 0.05], [1, -1], speed), speed] * turn / 2 / np.pi

    x = motor(steps()) + 0.002 * np.c_[noise(), noise(2)] * turn / 2 / np.pi
    x[:, 0] = (x[:, 0] + turn / 2) % turn - turn / 2
    model = fitted(StateSpace(regressor()), x, steps(), state_names=["angle", "speed"], causes=["wrapping"])
    assert terms(model) == pytest.approx({"angle": 1, "speed": 0.05}, rel=0.005)
    assert all(each.validate(x, steps()).free_run.fit.min() > 99 for each in copies(model, tmp_path))


def test_an_integrator_around_a_level_of_50():
    y = 50 + lfilter([0, 0.05], [1, -1], steps()) + 0.01 * noise()
    found = terms(fitted(NARX(regressor=regressor()), y, steps()))
    assert found == {"y[k-1]": 1, "u[k-1]": pytest.approx(0.05, rel=0.01)}


def test_an_integrator_behind_a_lag_keeps_its_order_and_bears_a_noisy_start():
    y = 50 + lfilter([0.05], [1, -1], lag(steps())) + 0.02 * noise()
    y[:10] += 0.03 * (-1) ** np.arange(10)
    model = fitted(NARX(regressor=regressor()), y, steps())
    assert model.validate(y, steps()).free_run.fit.min() > 90
    found = terms(model)
    assert found == pytest.approx({"y[k-1]": 1.9, "y[k-2]": -0.9, "u[k-1]": 0.01}, rel=0.01)
    assert found["y[k-1]"] + found["y[k-2]"] == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    "draw",
    [1, 5, pytest.param(2, marks=pytest.mark.xfail(reason="one such fit in eight takes it for a pole"))],
)
def test_a_drifting_disturbance_adds_no_term(draw):
    y = lag(steps()) + lfilter([0.03], [1, -0.99], noise(draw)) + 0.01 * noise(draw + 1)
    found = terms(fitted(NARX(regressor=regressor()), y, steps(), causes=["drift"]))
    found.pop("1", None)  # the disturbance's mean
    assert found == pytest.approx(LAG, rel=0.05)


def test_one_step_cannot_show_nonlinearity():
    u = 1.0 * (np.arange(SAMPLES) >= 100)
    model = fitted(NARX(regressor=regressor()), lag(u) + 0.01 * noise(), u, causes=["poor-input"])
    assert terms(model) == pytest.approx(LAG, rel=0.02)
    assert "one step cannot show nonlinearity" in model.diagnoses_[0].evidence


def test_a_speed_that_is_logged_on_every_fifth_row():
    t = 0.05 * np.arange(400)
    x = solve_ivp(lambda _, x: [x[1], -2 * x[0] - 0.2 * x[1]], t[[0, -1]], [1, 0], t_eval=t, rtol=1e-10).y.T
    x[np.arange(400) % 5 > 0, 1] = np.nan
    model = fitted(ODE(regressor()), x, t=t, state_names=["x", "v"], causes=["missing-values"])
    assert [terms(model, k) for k in (0, 1)] == [
        pytest.approx({"v": 1}, rel=1e-3),
        pytest.approx({"x": -2, "v": -0.2}, rel=1e-3),
    ]


def test_a_forcing_that_was_not_logged(tmp_path):
    def solved(start, t):
        return solve_ivp(
            lambda t, x: -0.5 * x + np.cos(1.7 * t), t[[0, -1]], [start], t_eval=t, rtol=1e-10
        ).y.T

    t, later = 0.05 * np.arange(400), 30 + 0.1 * np.arange(100)
    model = fitted(ODE(regressor()), solved(1, t), t=t, state_names=["x"], causes=["forcing"])
    assert terms(model) == pytest.approx({"x": -0.5, "cos(1.7*t)": 1}, rel=1e-3)
    for each in (model, *copies(model, tmp_path)):
        np.testing.assert_allclose(each.simulate([-2], t=later), solved(-2, later), atol=1e-3)


def test_robertsons_kinetics_are_called_stiff():
    def rates(_, x):
        decay, back, growth = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return back - decay, decay - back - growth, growth

    t = np.geomspace(1e-4, 100, 200)
    x = solve_ivp(rates, (0, 100), [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-14).y.T
    assert "stiff" in fitted(ODE(regressor()), x, t=t, causes=["stiffness"]).diagnoses_[0].evidence


def test_a_loss_of_ones_own_moves_a_simulation_to_its_quantile():
    y = lag(steps()) + 0.1 * noise()
    model = NARX(1, 1, regressor(loss=lambda error: jnp.maximum(0.9 * error, -0.1 * error))).fit(y, steps())
    assert np.mean(y < model.simulate([0], steps())) == pytest.approx(0.9, abs=0.04)


def test_a_robust_loss_bears_heavy_tails():
    y = lag(steps()) + 0.05 * np.random.default_rng(0).standard_cauchy(SAMPLES)
    model = fitted(NARX(1, 1, regressor(loss="robust")), y, steps(), causes=["wild-rows"])
    assert terms(model) == pytest.approx(LAG, rel=0.02)


def test_a_relative_loss_follows_a_decay_through_its_decades():
    t = 0.05 * np.arange(200)
    x = np.exp(-t) * (1 + 0.05 * noise()[:200])
    run = ODE(regressor(loss="relative")).fit(x, t=t).simulate([1], t=t)[:, 0]
    np.testing.assert_allclose(run, np.exp(-t), rtol=0.05)


def test_the_load_of_a_motor_that_turns_in_degrees_is_a_sine_of_its_angle():
    def run(u):
        x = np.zeros((SAMPLES, 2))
        for k in range(SAMPLES - 1):
            x[k + 1] = x[k] + 0.1 * np.array([x[k, 1], 4 * u[k] + 2 - x[k, 1] - 0.8 * np.sin(x[k, 0])])
        return np.degrees(x)

    x = run(steps()) + 0.3 * np.c_[noise(1), noise(2)]
    x[:, 0] %= 360
    model, other = fitted(StateSpace(regressor()), x, steps(), causes=["wrapping"]), run(steps(3))
    assert np.abs(model.simulate([0, 0], steps(3)[:-1]) - other)[:, 1].max() < 0.02 * other[:, 1].std()


def test_a_disturbance_during_one_step_is_not_taken_for_a_bend():
    random = np.random.default_rng(1)
    time_constants = random.uniform(20, 80) * np.array(
        [1, random.uniform(0.1, 0.5), random.uniform(0.02, 0.1)]
    )
    delay = random.integers(1, 8)

    def plant(u):
        for pole in np.exp(-1 / time_constants):
            u = lfilter([1 - pole], [1, -pole], u)
        return 20 + np.r_[np.zeros(delay), u[:-delay]]

    u, drift = np.arange(600) >= 80, lfilter([1], [1, -0.99], random.normal(size=600))
    y = plant(1.0 * u) + random.choice([0.005, 0.02]) * drift / drift.std() + 0.003 * random.normal(size=600)
    with pytest.warns(FitWarning):
        model = NARX(regressor=regressor()).fit(y, 1.0 * u)
    other = random.uniform(0, 1, 6).repeat(100)
    errors = model.forecast(plant(other)[:60], other).ravel() - plant(other)
    assert np.sqrt(np.mean(errors[60:] ** 2)) < 0.25 * plant(other).std()
