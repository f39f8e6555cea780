"""Signals far from zero: what is printed, stepped and planned is still the model."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

import srjax
from srjax.control import MPC, SimulatedPlant, fuzzy_v_iteration, run_closed_loop

U = np.random.default_rng(0).uniform(-1, 1, 60).repeat(10)
NOISE = np.random.default_rng(1).normal(0, 3e-5, 600)
KELVIN = 293.15 + lfilter([0, 0.002], [1, -0.98765], U) + NOISE
RINGING = 101_325 + lfilter([0, 0.001], [1, -1.97654, 0.98123], U) + NOISE


def search(**settings):
    return srjax.SymbolicRegressor(random_state=0, verbose=False, **settings)


def as_printed(model, written):
    """A Model from nothing but the text."""
    lines = [line.split(" = ") for line in str(model).replace("\n ", " ").splitlines()]
    count = len(getattr(model, "model_", model).equations)
    texts = [text for _, text in lines[:count]]
    for name, value in lines[count:]:
        texts = [text.replace(name, f"({value.split()[0]})") for text in texts]
    names = model._display_names()[0] if hasattr(model, "model_") else model.input_names
    return written(texts, names, [name for name, _ in lines[:count]])


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (srjax.StateSpace(search()), KELVIN),
        (srjax.StateSpace(search(template="p*x0 + q*u0 + r", parameters={"p": 0.9, "q": 0, "r": 1})), KELVIN),
        (srjax.NARX(2, 1, search(generations=2), objective="one-step"), RINGING),
    ],
    ids=["searched", "template", "two lags"],
)
def test_what_is_printed_simulates_like_the_model(model, y, written, tmp_path):
    model.fit(y, U).save(tmp_path / "model.json")
    printed, depth = as_printed(model, written), model.window_
    run = list(y[:depth])
    for u in U[depth - 1 : -1]:
        run.append(printed.predict([*run[: -depth - 1 : -1], u]))
    assert np.abs(run - model.forecast(y[:depth], U)).max() < 0.03 * y.std()
    assert str(srjax.load(tmp_path / "model.json")) == str(model) == str(model.runs_[0])


def test_a_temperature_is_printed_around_its_rest():
    model = srjax.StateSpace(search()).fit(pd.Series(KELVIN, name="T"), pd.Series(U, name="u"))
    assert re.fullmatch(r"T.k.1. = T.k. - 0.0123\d\*\(T.k. - 293.15\) \+ 0.002\*u.k.", str(model))
    assert "293.15" in model._repr_mimebundle_()["text/latex"]


def test_every_model_of_a_front_is_printed_closely(written):
    T = np.random.default_rng(0).uniform(293, 294, (200, 1))
    y = 1.23456 * (T[:, 0] - 293.4321) ** 2 + 0.31234 * T[:, 0] + NOISE[:200]
    for model in search().fit(T, y).front_:
        assert np.abs(as_printed(model, written).predict(T) - model.predict(T)).max() < 0.02 * y.std()


@pytest.fixture(scope="module")
def pressure(known):
    return known("state-space", ["p - 0.001*(p - 101325) + 0.002*u"], ["p", "u"], ["p"], inputs=["u"])


def test_numpy_arguments_keep_their_precision(pressure, known):
    narx = known("narx", ["y[k-1] + 1e-4"], ["y[k-1]"], ["y"], output_lags=[[1]], input_lags=[])
    x, ode = np.array([101_325.0]), known("ode", ["x - 101325"], ["x"], ["x"])
    for _ in range(300):
        x = pressure.step(x, [1.0])
    assert_allclose(x - 101_325, 2 * (1 - 0.999**300))
    assert_allclose(narx.step([101_325.0]) - 101_325, 1e-4, rtol=1e-6)
    assert_allclose(ode.rhs(0, [101_325.001]), 1e-3)
    assert_allclose(ode.model_(np.array([[101_325.001]])), 1e-3)
    for narrow in (jnp.ones(1), np.ones(1, np.float32)):
        assert ode.model_(narrow).dtype == jnp.float32
    assert pressure.step(jnp.ones(1), np.ones(1)).dtype == jnp.float32


@pytest.mark.parametrize("kind", ["equations", "another library's", "a compiled function"])
def test_mpc_reaches_a_set_point_that_float32_cannot_tell_from_rest(kind, pressure):
    A, B, rest = np.array([[0.999]]), np.array([[0.002]]), np.array([101.325])
    if kind == "equations":
        step = pressure.step
    elif kind == "a compiled function":  # whose constants JAX has already turned into float32
        (step := jax.jit(lambda x, u: A @ x + B @ u + rest))(jnp.ones(1), jnp.ones(1))
    else:
        step = srjax.StateSpace(LinearRegression()).fit(pressure.simulate([101_325], U), U).step
    mpc = MPC(step, lambda x, u, x_next: -((x_next[0] - 101_325.1) ** 2), [(-1, 1)], 5, samples=32)
    run = run_closed_loop(SimulatedPlant(step, [101_325]), mpc, 80)
    assert run.x[-1, 0] - 101_325 == pytest.approx(0.1, abs=1e-3)
    assert jax.jit(lambda x: step(x, x))(jnp.ones(1)).dtype == jnp.float32  # It still works as it did.


def test_a_policy_sees_a_step_that_float32_would_lose():
    policy = fuzzy_v_iteration(
        lambda x, u: x + 1e-6 * u, lambda x, u, n: -n[0], [[200, 300, 400]], [-1, 0, 1]
    )
    assert policy([300.0]) == -1
