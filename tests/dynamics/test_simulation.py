import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

U = np.random.default_rng(0).uniform(-1, 1, 60)


@pytest.fixture(scope="module")
def pendulum(known):
    texts = ["angle + 0.05*rate", "0.9*rate - 0.5*sin(angle) + 0.4*torque"]
    return known("state-space", texts, ["angle", "rate", "torque"], ["angle", "rate"], inputs=["torque"])


@pytest.fixture(scope="module")
def arx(known):
    columns = ["y[k-1]", "y[k-3]", "u[k]", "u[k-2]"]
    text = "0.6*y[k-1] - 0.2*y[k-3] + u[k] + 0.5*u[k-2]"
    return known("narx", [text], columns, ["y"], inputs=["u"], output_lags=[[1, 3]], input_lags=[[0, 2]])


@pytest.fixture(scope="module")
def forced(known):
    return known("ode", ["v", "-sin(x) - 0.2*v + u"], ["x", "v", "u"], ["x", "v"], inputs=["u"])


Y = lfilter([1, 0, 0.5], [1, -0.6, 0, 0.2], U)


def test_a_free_run_is_the_recursion_in_float64(pendulum, swing):
    run = pendulum.simulate([0.3, 0], U)
    assert run.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(run, swing(U), atol=1e-13)
    np.testing.assert_allclose(pendulum.predict(run[:-1], U), run[1:], atol=1e-13)
    np.testing.assert_allclose(jax.jit(pendulum.step)(run[3], U[3:4]), run[4], atol=1e-6)
    assert pendulum.simulate([0.3, 0], U[:0]).shape == (1, 2)


def test_runs_are_batched_over_states_and_inputs(pendulum, swing):
    starts, inputs = np.array([[0.3, 0], [1, -1], [2, 0]]), np.stack([U, -U, 2 * U])[..., None]
    np.testing.assert_allclose(pendulum.simulate(starts, U), [swing(U, each) for each in starts], atol=1e-12)
    expected = list(map(swing, inputs, starts))
    np.testing.assert_allclose(pendulum.simulate(starts, inputs), expected, atol=1e-12)
    np.testing.assert_allclose(jax.vmap(pendulum.simulate)(starts, inputs), expected, atol=1e-4)
    with pytest.raises(ValueError, match="batches"):
        pendulum.simulate(starts[:2], inputs)


def test_a_free_run_is_differentiable(pendulum, arx, swing):
    gradient = jax.grad(lambda x0: pendulum.simulate(x0, U)[-1, 0])(jnp.array([0.3, 0.0]))
    differences = [(swing(U, [0.3, 0] + h) - swing(U, [0.3, 0] - h))[-1, 0] / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)
    by_input = jax.grad(lambda u: arx.simulate(np.zeros(3), u)[-1])(jnp.asarray(U))
    impulse_response = lfilter([1, 0, 0.5], [1, -0.6, 0, 0.2], np.eye(20)[0])
    np.testing.assert_allclose(by_input[::-1][:20], impulse_response, atol=1e-6)


def test_a_run_that_blows_up_warns_and_is_nan_from_there(known):
    model = known("state-space", ["x*x", "0.5*z"], ["x", "z"], ["x", "z"])
    with pytest.warns(RuntimeWarning, match="blew up at step 10"):
        run = model.simulate([2.0, 1.0], steps=15)  # 2 ** (2 ** 10) overflows
    assert np.isfinite(run[:10]).all() and np.isnan(run[10:]).all()
    with pytest.warns(RuntimeWarning, match="1 of 2 free runs"):
        runs = model.simulate([[2.0, 1.0], [0.5, 1.0]], steps=15)
    assert np.isfinite(runs[1]).all()


def test_tables_are_matched_by_name(pendulum):
    table = pd.DataFrame({"rate": [1.0, 2.0], "angle": [0.1, 0.2]})
    np.testing.assert_array_equal(
        pendulum.predict(table, [0, 1]), pendulum.predict([[0.1, 1], [0.2, 2]], [0, 1])
    )
    np.testing.assert_array_equal(pendulum.simulate(table.iloc[0], U)[0], [0.1, 1])
    with pytest.raises(ValueError, match="needs.*angle"):
        pendulum.predict(table.rename(columns={"angle": "phi"}), [0, 1])


@pytest.mark.parametrize("given", [3, 10])
def test_narx_forecasts_from_the_initial_outputs_alone(arx, given):
    np.testing.assert_allclose(arx.simulate(Y[:given], U), Y, atol=1e-13)
    assert arx.simulate(Y[:given, None], U[:, None]).shape == (60, 1)


def test_narx_acts_as_a_state_space_step(arx):
    assert arx.state_names_ == ("y[k]", "y[k-1]", "y[k-2]", "u[k]", "u[k-1]")
    state = arx.initial_state(Y[:5], U[:5])
    _, states = jax.lax.scan(lambda state, u: (arx.step(state, u),) * 2, jnp.asarray(state), U[5:])
    np.testing.assert_allclose(states[:, 0], Y[5:], atol=1e-5)


def test_k_step_predictions_start_from_measurements(arx):
    noisy = Y + np.random.default_rng(1).normal(0, 0.1, 60)
    ahead = arx.predict_ahead(noisy, U, steps=4)
    for sample in (6, 20, 59):
        assert ahead[sample] == pytest.approx(arx.simulate(noisy[: sample - 3], U)[sample])
    np.testing.assert_allclose(ahead[:7], arx.simulate(noisy[:3], U)[:7])
    np.testing.assert_allclose(arx.predict(Y, U), Y, atol=1e-13)


def test_a_decimated_model_runs_at_the_recorded_rate(known):
    details = {"inputs": ["u"], "output_lags": [[1, 2]], "input_lags": [[1]], "decimate": 4}
    model = known("narx", ["y[k-1] + 4*u[k-1]"], ["y[k-1]", "y[k-2]", "u[k-1]"], ["y"], **details)
    integral = np.r_[0, np.cumsum(U[:-1])]
    run = model.simulate(integral[:7], U)
    assert model.window_ == 5 and run.shape == (60,) and "4 samples" in str(model)
    np.testing.assert_allclose(run[6::4], integral[6::4], atol=1e-13)
    assert run[8] == pytest.approx((run[6] + run[10]) / 2)


def true_rhs(t, x, u):
    return [x[1], -np.sin(x[0]) - 0.2 * x[1] + u(t)]


def test_an_ode_agrees_with_scipy(forced):
    t = np.sort(np.random.default_rng(0).uniform(0, 5, 30))
    options = {"t_eval": t, "args": (np.cos,), "rtol": 1e-11, "atol": 1e-12}
    expected = solve_ivp(true_rhs, t[[0, -1]], [1, 0], **options).y.T
    np.testing.assert_allclose(solve_ivp(forced.rhs, t[[0, -1]], [1, 0], **options).y.T, expected, atol=1e-9)
    np.testing.assert_allclose(forced.simulate([1, 0], np.cos, t=t), expected, atol=1e-7)
    held = [np.array([1.0, 0.0])]
    for k in range(29):
        held.append(
            solve_ivp(
                true_rhs, t[k : k + 2], held[-1], args=(lambda _, k=k: U[k],), rtol=1e-11, atol=1e-12
            ).y[:, -1]
        )
    np.testing.assert_allclose(forced.simulate([1, 0], U[:30], t=t), held, atol=1e-8)
    np.testing.assert_allclose(forced.simulate([1, 0], U[:29], t=t), held, atol=1e-8)


def test_an_ode_is_differentiable(known):
    decay = known("ode", ["-2*x"], ["x"], ["x"])
    gradient = jax.grad(lambda x0: decay.simulate(x0, t=np.linspace(0, 1, 5))[-1, 0])(1.0)
    assert gradient == pytest.approx(np.exp(-2), rel=1e-4)


def test_diffrax_accepts_the_right_hand_side(forced):
    diffrax = pytest.importorskip("diffrax")
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(forced.rhs), diffrax.Tsit5(), 0, 2, 0.05, jnp.array([1.0, 0.0]), args=0.5
    )
    expected = solve_ivp(true_rhs, (0, 2), [1, 0], args=(lambda _: 0.5,), rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(solution.ys[-1], expected, atol=1e-4)


def test_a_model_pickles_after_it_has_run(pendulum):
    expected = pendulum.simulate([0.3, 0], U)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pendulum)).simulate([0.3, 0], U), expected)


def test_equations_print_with_their_lags(pendulum, arx, forced):
    assert str(pendulum).splitlines()[0] == "angle[k+1] = angle[k] + 0.05*rate[k]"
    assert str(arx) == "y[k] = 0.6*y[k-1] - 0.2*y[k-3] + u[k] + 0.5*u[k-2]"
    assert str(forced).splitlines()[0] == "d(x)/dt = v"


def test_exported_python_computes_the_same(pendulum, arx, forced):
    code = {}
    for model in (pendulum, arx, forced):
        exec(model.export("python"), code)
    np.testing.assert_allclose(code["step"]([0.3, 1], [2]), pendulum.predict([0.3, 1], [2]))
    np.testing.assert_allclose(code["predict"](Y[[8, 6]], U[[9, 7]]), Y[9])
    np.testing.assert_allclose(code["rhs"](0, [0.3, 1], [2]), true_rhs(0, [0.3, 1], lambda _: 2))


def test_bad_calls_name_the_cause(pendulum, arx, forced):
    for call, message in [
        (lambda: arx.simulate(Y[:2], U), "y_init has 2 sample.*at least 3"),
        (lambda: arx.simulate(Y[:10], U[:5]), "same instant"),
        (lambda: arx.simulate([0, np.nan, 0], U), "row 1"),
        (lambda: pendulum.simulate([0, 0]), "torque"),
        (lambda: pendulum.simulate([0, 0, 0], U), "x0 has shape"),
        (lambda: pendulum.simulate([0, 0], U, steps=3), "not both"),
        (lambda: pendulum.predict(np.zeros((4, 2)), np.zeros(3)), "one input for each"),
        (lambda: forced.simulate([0, 0], U[:3], t=[0, 2, 1]), "must increase.*row 2"),
        (lambda: forced.simulate([0, 0], U), "needs t"),
        (lambda: forced.simulate([0, 0], U, t=[0, 1, 2]), "60 samples and t has 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
