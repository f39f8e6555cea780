"""Exports of dynamic models and of a real fit, run as their users would."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp

import srjax
from srjax.model.storage import write_document

CODE = ["c", "casadi", "matlab", "python", "sympy"]


@pytest.fixture
def dynamic(build, tmp_path):
    def dynamic(kind, texts, names, outputs, **details):
        write_document(tmp_path / "model.json", kind, build(*texts, names=names, outputs=outputs), details)
        return srjax.load(tmp_path / "model.json")

    return dynamic


@pytest.fixture
def oscillator(dynamic):
    texts, names = ["rate", "u - 4*t - 0.1*rate^3"], ["t", "rate", "u"]
    return dynamic("ode", texts, names, names[:2], inputs=["u"], input_hold="zero", max_step=0.01)


@pytest.mark.parametrize("language", CODE)
def test_a_state_space_step(dynamic, run_export, rows, language):
    texts, names = ["θ [rad] + 0.05*rate", "0.9*rate - sin(θ [rad]) + a*/b"], ["θ [rad]", "rate", "a*/b"]
    model = dynamic("state-space", texts, names, names[:2], inputs=names[2:], decimate=1)
    x, u = rows[:, :2], rows[:, 2:]
    result = run_export(language, model.export(language), "step", [x, u], 2)
    np.testing.assert_allclose(result, model.predict(x, u), rtol=1e-10)


@pytest.mark.parametrize("language", CODE)
def test_a_narx_step(dynamic, run_export, rows, language):
    names = ["y[k-1]", "y[k-3]", "flow rate[k]"]
    lags = {"inputs": ["flow rate"], "output_lags": [[1, 3]], "input_lags": [[0]], "decimate": 1}
    model = dynamic("narx", ["0.5*y[k-1] - 0.2*tanh(y[k-3]*flow rate[k])"], names, ["y"], **lags)
    u = rows[:, 0]
    y = np.ravel(model.simulate([0.1, 0.2, 0.3], u))
    arguments = [np.column_stack([y[2:-1], y[:-3]]), u[3:, None]]
    result = run_export(language, model.export(language), "predict", arguments, 1)
    np.testing.assert_allclose(result[:, 0], y[3:], rtol=1e-10)


@pytest.mark.parametrize("language", CODE)
def test_an_ode_with_a_state_named_t(oscillator, run_export, rows, language):
    position, rate, u = rows.T
    arguments = [np.full(12, 9.0), rows[:, :2], rows[:, 2:]]
    result = run_export(language, oscillator.export(language), "rhs", arguments, 2)
    np.testing.assert_allclose(result.T, [rate, u - 4 * position - 0.1 * rate**3], rtol=1e-10)


def test_scipy_integrates_the_python_export(oscillator):
    module, t = {}, np.linspace(0, 1, 11)
    exec(oscillator.export("python"), module)
    solution = solve_ivp(module["rhs"], (0, 1), [1, 0], args=(0.5,), t_eval=t, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(solution.y.T, oscillator.simulate([1, 0], np.full(11, 0.5), t=t), atol=1e-6)
    assert r"\frac{d\,\mathrm{rate}}{dt} &= " in oscillator.export("latex")


def test_a_fit_with_unprotected_operators_and_awkward_names(run_export, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.uniform([0.1, -2, 0.5], [3, 2, 4], (100, 3))
    y = np.sqrt(X[:, 0]) * X[:, 1] + np.log(X[:, 2]) / X[:, 0] + rng.normal(0, 0.01, 100)
    frame = pd.DataFrame(X, columns=["lambda", "θ [rad]", '"); x("'])
    estimator = srjax.SymbolicRegressor(random_state=0, verbose=False).fit(frame, y)
    assert "log(" in str(estimator.model_) and "/" in str(estimator.model_)
    assert len(estimator.front_) > 2
    for member in estimator.front_:
        predicted = member.predict(frame)
        assert member.rmse[0] == pytest.approx(np.sqrt(np.mean((predicted - y) ** 2)), rel=1e-9)
        exported = run_export("python", member.export("python"), "predict", [X], 1)
        np.testing.assert_allclose(exported[:, 0], predicted, rtol=1e-10)
    model = estimator.model_
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(srjax.load(tmp_path / "model.json").predict(X), model.predict(X))
    exported = run_export("c", model.export("c"), "predict", [X], 1)
    np.testing.assert_allclose(exported[:, 0], model.predict(X), rtol=1e-10)
    assert model.to_sympy()[0].free_symbols == set(map(sympy.Symbol, frame.columns))
