"""Templates for the dynamic classes. Without a hole, one compiles for seconds only."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import srjax
from srjax.dynamics.identification import calibration
from srjax.dynamics.templates import multistart
from srjax.fitting.steps import on_host

RANDOM = np.random.default_rng(0)
U = RANDOM.uniform(-1, 1, 20).repeat(10)
LAG = lfilter([0, 0.5], [1, -0.8], U)


def search(template, parameters, **settings):
    return srjax.SymbolicRegressor(
        template=template, parameters=parameters, random_state=0, verbose=False, **settings
    )


def first_order(parameters, **settings):
    return srjax.StateSpace(search("a*x + b*u", parameters), **settings)


def fitted(model, y=LAG, u=U, **options):
    return model.fit(y, u, state_names=["x"], input_names=["u"], **options)


def test_values_and_errors_are_those_of_scipy_with_the_start_as_a_parameter():
    y = LAG + 0.05 * RANDOM.normal(size=len(U))

    def simulated(u, a, b, start):
        return lfilter([0, b], [1, -a], u) + start * a ** np.arange(len(u))

    values, covariance = curve_fit(simulated, U, y, (0.5, 1, 0))
    model = fitted(first_order({"a": 0.1, "b": -3}), y)
    np.testing.assert_allclose(model.parameters_.value, values[:2], rtol=1e-4)
    np.testing.assert_allclose(model.parameters_.standard_error, np.diag(covariance)[:2] ** 0.5, rtol=0.01)
    assert str(model).startswith("x[k+1] = a*x[k] + b*u[k]\na = 0.")
    assert [str(each) for each in pickle.loads(pickle.dumps(model)).runs_] == [str(model)]


def test_errors_grow_where_the_noise_is_correlated():
    white = RANDOM.normal(size=len(U))
    slow = lfilter([0.19**0.5], [1, -0.9], white)
    errors = [
        fitted(first_order({"a": 0.5, "b": 1}), LAG + 0.05 * each).parameters_ for each in (white, slow)
    ]
    assert (errors[1].standard_error > 1.8 * errors[0].standard_error).all()


def test_further_batches_of_starts_leave_a_poor_valley():
    """The starts know nothing of the sensor's gain, and the first batch of them ends in a poor valley."""
    u, level, y = 60 + 35 * np.tile(U, 2), 0.4, []
    for each in u:
        level = min(level + 0.002 * each - 0.14 * level**0.5, 1)
        y.append(300 * level + 100)
    following = "min(level + pump*u - drain*sqrt(level), 1)"
    template = {"x": f"gain*{following} + zero", "level": following}
    starts = {"pump": (0.001, 0, None), "drain": (0.2, 0, None), "gain": 1, "zero": 0}
    model = fitted(srjax.StateSpace(search(template, starts), hidden=1), np.array(y[:-1]), u[1:])
    np.testing.assert_allclose(model.parameters_.value, [0.002, 0.14, 300, 100], rtol=1e-4)


@pytest.mark.parametrize(("correlation", "batches"), [(0, 1), (0.9, 3)])
def test_batches_end_once_noise_is_left_or_two_bring_nothing(monkeypatch, correlation, batches):
    calls, lengthened = [], multistart.lengthened
    monkeypatch.setattr(multistart, "lengthened", lambda *given: calls.append(given) or lengthened(*given))
    noise = lfilter([0.02], [1, -correlation], np.random.default_rng(1).normal(size=len(U)))
    fitted(first_order({"a": 0.5, "b": 1}), LAG + noise)
    assert len(calls) == batches


@pytest.fixture
def interrupt_a_batch(monkeypatch, ctrl_c):
    """From when it is called, after a batch's shortest runs."""
    is_sensitive = calibration._is_sensitive
    monkeypatch.setattr("srjax.search.runtime.clock._GRACE", 0)
    return lambda *_: monkeypatch.setattr(
        calibration, "_is_sensitive", lambda *given: ctrl_c() or is_sensitive(*given)
    )


def test_ctrl_c_in_a_later_batch_keeps_the_earlier_result(monkeypatch, interrupt_a_batch):
    whole = fitted(first_order({"a": 0.5, "b": 1}))
    monkeypatch.setattr(
        multistart, "_leaves_noise", on_host(interrupt_a_batch)
    )  # which asks for another batch
    with pytest.warns(UserWarning, match="interrupted"):
        model = fitted(first_order({"a": 0.5, "b": 1}))
    assert model.interrupted_ and model.horizon_ == whole.horizon_ and str(model) == str(whole)


def test_a_bound_holds():
    assert fitted(first_order({"a": (0.5, 0, 0.7), "b": 1})).parameters_.value["a"] == 0.7


def test_a_one_step_fit_takes_the_same_template():
    model = srjax.StateSpace(search({"x[k+1]": "a*x[k] + b*u[k]"}, {"a": 0.5, "b": 1}), objective="one-step")
    np.testing.assert_allclose(fitted(model).parameters_.value, [0.8, 0.5])


def test_ctrl_c_keeps_the_last_horizon(interrupt_a_batch):
    interrupt_a_batch()
    with pytest.warns(UserWarning, match="interrupted"):
        model = fitted(first_order({"a": 0.5, "b": 1}))
    assert model.interrupted_ and model.horizon_ < 10
    np.testing.assert_allclose(model.parameters_.value, [0.8, 0.5], atol=1e-3)


def test_parameters_that_cannot_be_told_apart_are_named():
    with pytest.warns(srjax.FitWarning, match="'b' and 'c' apart"):
        model = fitted(srjax.StateSpace(search("a*x + b*c*u", {"a": 0.5, "b": 1, "c": 1})))
    assert np.isinf(model.parameters_.standard_error).tolist() == [False, True, True]


def test_a_narx_template_brings_its_lags():
    y = lfilter([0.2, 0, 0, 0.5], [1, -1.2, 0.5], np.tanh(2 * U))
    template = "a*y[k-1] + b*y[k - 2] + c*tanh(g*u[k-3]) + 0.2*tanh(g*u[k])"
    model = srjax.NARX(regressor=search(template, dict.fromkeys("abcg", 0.5))).fit(y, U)
    assert (model.output_lags_, model.input_lags_) == (((1, 2),), ((0, 3),))
    np.testing.assert_allclose(model.parameters_.value, [1.2, -0.5, 0.5, 2], rtol=1e-6)
    np.testing.assert_allclose(model.forecast(y[:3], U), y, atol=1e-6)


def test_one_name_is_one_number_in_chaos_too():
    def lorenz(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    t = np.cumsum(RANDOM.uniform(0.02, 0.04, 500))
    x = solve_ivp(lorenz, t[[0, -1]], [5, 5, 25], t_eval=t, rtol=1e-9).y.T + 0.1 * RANDOM.normal(
        size=(500, 3)
    )
    template = {"x": "s*y - s*x", "dy/dt": "x*(r - z) - y", "z": "x*y - b*z"}
    model = srjax.ODE(search(template, dict.fromkeys("srb", 1.0))).fit(x, t=t, state_names=list("xyz"))
    values, errors = model.parameters_.to_numpy().T
    assert (np.abs(values - [10, 28, 8 / 3]) < 4 * errors).all() and (errors < 0.01 * values).all()
    assert model.horizon_ < 499


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (srjax.StateSpace(search("a*xx", {"a": 1})), "'xx'.*Did you mean 'x'"),
        (srjax.ODE(search("a*x", {"a": 1, "b": 1})), "does not use the parameter.*'b'"),
        (srjax.ODE(search("a*x", {"a": (2, 0, 1)})), "outside its bounds"),
        (srjax.StateSpace(search("log(a*x)", {"a": 1})), "not finite at its start: log"),
        (srjax.StateSpace(search({"x": "v", "v": "a*u"}, {"a": 1})), "'v'"),
        (srjax.StateSpace(search("a*x", {"a": 1}), hidden="auto"), "cannot go with a template"),
        (srjax.StateSpace(search(None, {"a": 1})), "there is no template"),
        (srjax.StateSpace(hidden=-1), "a count, a list of names or"),
        (srjax.StateSpace(hidden="v"), "a count, a list of names or"),
        (srjax.StateSpace(hidden=["u"]), "another signal has"),
        (srjax.ODE(hidden=20), "Too few samples for 20 hidden"),
        (srjax.ODE(hidden=1, objective="one-step"), 'objective="simulation"'),
    ],
)
def test_a_fault_is_named_before_anything_compiles(model, message, monkeypatch):
    monkeypatch.delattr("jax.stages.Lowered.compile")
    monkeypatch.delattr("srjax.search.runtime.calls.Caller.on_cores")
    with pytest.raises(ValueError, match=message):
        fitted(model, t=0.1)


@pytest.mark.slow
def test_a_hole_within_a_differential_equation_is_filled(swinging):
    y, u, _ = swinging(0, 0.01)
    # About four seeds in ten end with a polynomial.
    regressor = search({"y": "v", "v": "(u - c*v + ?)/m"}, {"m": (1, 0.1, 10), "c": 1}, n_runs=8)
    model = srjax.ODE(regressor, hidden=["v"])
    model.fit(y, u, t=0.1, state_names=["y"], input_names=["u"])
    assert "sin(y)" in str(model) and model.model_.size <= 13
    np.testing.assert_allclose(model.parameters_.value, [0.25, 0.2], rtol=0.02)


@pytest.mark.slow
def test_the_hole_of_a_narx_template_leaves_the_scale_to_its_parameter():
    u = RANDOM.uniform(-1, 1, 300)
    y = lfilter([0, 0.5], [1, -0.8], u * np.abs(u) + 0.6) + 0.005 * RANDOM.normal(size=300)
    model = srjax.NARX(1, 1, search("a*y[k-1] + m*? + b", {"a": 0.5, "m": 1, "b": 0})).fit(y, u)
    assert "abs(u[k-1])" in str(model)
    np.testing.assert_allclose(model.parameters_.value, [0.8, 0.5, 0.3], rtol=0.02)
