"""Using a model that has hidden states. They come from templates here, which compile quickly."""

import ctypes
import json
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import srjax

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMS = {
    "ODE": ({"y": "v", "v": "g*u - k*sin(y) - c*v"}, dict.fromkeys("gkc", 1.0)),
    "StateSpace": (
        {"y": "y + 0.1*v + b*(u - sin(y))", "v": "d*v + g*u - k*sin(y)"},
        {"b": 0, "d": 0.9, "g": 0.3, "k": 0.3},
    ),
}


@pytest.fixture(scope="module")
def models(swinging):
    (y, u, _), fitted = swinging(0, 0.02), {}
    for kind, (template, parameters) in FORMS.items():
        search = srjax.SymbolicRegressor(
            template=template, parameters=parameters, random_state=0, verbose=False
        )
        fitted[kind] = getattr(srjax, kind)(search, hidden=1).fit(
            pd.Series(y, name="y"), pd.Series(u, name="u"), t=0.1
        )
    return fitted


@pytest.fixture(params=FORMS)
def model(models, request):
    return models[request.param]


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


def test_the_law_is_found_through_the_angle_alone(models):
    ode = models["ODE"]
    assert (ode.output_names_, ode.hidden_names_, ode.state_names_) == (("y",), ("v",), ("y", "v"))
    values, errors = ode.parameters_.to_numpy().T
    assert (np.abs(values - [4, 4, 0.8]) < 3 * errors).all() and (errors < 0.01 * values).all()


@pytest.mark.parametrize("samples", [20, 300])
def test_the_state_is_estimated_at_the_last_sample(model, swinging, samples):
    y, u, x = swinging(1, 0.02)
    state = model.initial_state(y[:samples], u, t=0.1)
    assert (np.abs(state - x[samples - 1]) < [0.03, 0.1]).all()


def test_a_forecast_begins_with_the_window_and_follows_the_plant(model, swinging):
    y, u, x = swinging(1, 0.02)
    run = model.forecast(y[:20], u, t=0.1)
    assert run.shape == y.shape and np.array_equal(run[:20], y[:20])
    assert rms(run - x[:, 0]) < 0.03 * x[:, 0].std() * (1 + isinstance(model, srjax.StateSpace))
    assert model.forecast(y[:1, None], u[:5], t=0.1).shape == (5, 1)


def test_validation_is_a_forecast_that_reads_no_later_output(model, swinging):
    y, u, _ = swinging(1, 0.02)
    report, window = model.validate(y, u, t=0.1), model.window_
    np.testing.assert_allclose(
        report.free_run.predicted[:, 0], model.forecast(y[:window], u, t=0.1)[window:], atol=1e-6
    )
    assert report.one_step.rmse[0] < 0.03 and model.score(y, u, t=0.1) > 0.9
    assert len(model.validate(y, u, t=0.1, window=5).measured) == len(y) - 5
    assert rms(model.predict_ahead(y, u, steps=7, t=0.1) - y) < 0.04
    assert len(report.plot_simulation().axes) == len(model.plot_front().axes) == 1


def test_faults_in_use_are_named(model):
    with pytest.raises(ValueError, match=r"whole state \['y', 'v'\].*initial_state"):
        model.simulate([0.1], np.zeros(5), t=0.1)
    with pytest.raises(ValueError, match="u must start at the same instant"):
        model.forecast(np.zeros(9), np.zeros(5), t=0.1)
    with pytest.raises(ValueError, match="holds nan"):
        model.initial_state([0.1, np.nan], np.zeros(2), t=0.1)
    with pytest.raises(ValueError, match="one state and one input"):
        model.linearize(np.zeros((3, 2)), 0.0)


def test_a_file_and_a_pickle_keep_everything(model, swinging, tmp_path):
    y, u, _ = swinging(1, 0.02)
    model.save(tmp_path / "model.json")
    for twin in (srjax.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert (str(twin), twin.export("c"), twin.window_) == (str(model), model.export("c"), model.window_)
        assert twin.parameters_.equals(model.parameters_)
        np.testing.assert_array_equal(twin.forecast(y[:20], u, t=0.1), model.forecast(y[:20], u, t=0.1))


def test_a_file_of_version_4_opens(swinging):
    (y, u, x), model = swinging(1, 0.02), srjax.load(FIXTURES / "dynamics-hidden-v4.json")
    assert rms(model.forecast(y[:20], u, t=0.1) - x[:, 0]) < 0.02


@pytest.mark.parametrize(
    "damage",
    [
        {"gain": [[1.0]]},
        {"mean": [0, "1"]},
        {"covariance": [[1, 2], [2, 1]]},
        {"noise": [0]},
        {"window": 0},
        {"period": None},
    ],
)
def test_a_damaged_observer_is_refused(damage, tmp_path):
    document = json.loads((FIXTURES / "dynamics-hidden-v4.json").read_text())
    document["details"]["hidden"] |= damage
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"is damaged: .*{next(iter(damage))}"):
        srjax.load(tmp_path / "model.json")


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_observer_in_c_lets_a_controller_damp_a_noisy_plant(model, tmp_path):
    (tmp_path / "model.c").write_text(model.export("c", name="rig"))
    command = "gcc -std=c99 -Wall -Wextra -Werror -shared -fPIC model.c -o model.so -lm"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    observe, random = ctypes.CDLL(str(tmp_path / "model.so")).rig_observe, np.random.default_rng(0)
    x, estimate, misses, angles = np.array([1.0, -1.5]), np.zeros(2), [], []
    for _ in range(300):
        u = np.array([0.5 + 0.3 * (0.5 - estimate[0]) - 0.4 * estimate[1]])
        for _ in range(100):  # Gusts, which no model foresees, and Euler steps.
            x = x + 0.001 * np.array([x[1], 4 * u[0] - 4 * np.sin(x[0]) - 0.8 * x[1] + random.normal()])
        y = x[:1] + 0.02 * random.normal()
        observe(*(np.ctypeslib.as_ctypes(each) for each in (estimate, u, y, estimate)))
        misses, angles = [*misses, estimate - x], [*angles, x[0]]
    # Differences of the measured angle would miss the velocity by 0.28.
    assert (rms(misses[30:]) < [0.02, 0.06]).all() and rms(np.array(angles[30:]) - 0.52) < 0.03


@pytest.mark.parametrize("language", ["python", "casadi", "sympy"])
def test_each_exported_observer_predicts_and_then_corrects(model, language):
    module, (x, u, y) = {}, ([0.3, -0.4], [0.2], [0.5])
    exec(model.export(language), module)
    result = module["observe"](*(tuple(each) for each in (x, u, y)))
    result = np.array(result.full() if language == "casadi" else result, float).ravel()
    predicted = model.simulate(x, u * 2, t=0.1)[1]
    np.testing.assert_allclose(
        result, predicted + model._fitted.observer.gain @ (y - predicted[:1]), atol=1e-4
    )


def test_linearize_gives_the_closed_form(models, known):
    g, k, c = models["ODE"].parameters_.value
    A, B = models["ODE"].linearize([0.7, 1.0], 0.3)
    np.testing.assert_allclose(np.c_[A, B], [[0, 1, 0], [-k * np.cos(0.7), -c, g]], rtol=1e-12)
    np.testing.assert_allclose(models["StateSpace"].linearize([0.7, 0], 0.3)[0], expm(0.1 * A), atol=0.02)

    names, lags = ["y[k-1]", "y[k-2]", "u[k-2]"], {"output_lags": [[1, 2]], "input_lags": [[2]]}
    narx = known("narx", ["y[k-1]*y[k-2] + 3*u[k-2]"], names, ["y"], inputs=["u"], **lags)
    np.testing.assert_array_equal(
        np.hstack(narx.linearize([2, 5, 1], 0)), [[5, 2, 3, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    )
    A, B = known("state-space", ["x^2"], ["x"], ["x"]).linearize([3.0])
    assert (A.tolist(), B.shape) == ([[6]], (1, 0))


def test_without_hidden_states_the_last_sample_is_the_state(known):
    discrete = known("state-space", ["0.5*a + u", "a"], ["a", "b", "u"], ["a", "b"], inputs=["u"])
    window = [[9, 9], [4, 0]]
    assert discrete.initial_state(window, [7, 1]).tolist() == [4, 0] and discrete.hidden_names_ == ()
    assert discrete.forecast(window, [7, 1, 2, 99]).tolist() == [*window, [3, 4], [3.5, 3]]
    decay = known("ode", ["-x"], ["x"], ["x"])
    for length in ({"t": 0.5, "steps": 2}, {"t": [1, 1.5, 2, 2.5]}):
        np.testing.assert_allclose(decay.forecast([7, 1], **length), [7, *np.exp([0, -0.5, -1])], rtol=1e-8)
