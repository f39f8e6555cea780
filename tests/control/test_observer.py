import jax
import numpy as np
import pytest
from scipy.linalg import expm
from sklearn.exceptions import NotFittedError

import srjax
from srjax.control import MPC, Observer, SimulatedPlant, run_closed_loop

pytestmark = pytest.mark.usefixtures("compiled_quickly")
A, B, GAIN = np.array([[1, 0.1], [-0.3, 0.95]]), np.array([0, 0.4]), np.array([0.8, 2.0])


class PositionOnly:
    def reset(self):
        self.x = np.array([0.0, 1.0])
        return self.x[0]

    def apply(self, u):
        self.x = A @ self.x + B * u[0]
        return self.x[0]


def near_one(x, u, x_next):
    return -((x_next[0] - 1) ** 2) - 3 * (x_next[0] - x[0]) ** 2


def hidden_details(unit=1.0, period=None):
    return {
        "gain": (GAIN * [1, unit])[:, None].tolist(),
        "mean": [0.5, 0.0],
        "covariance": [[1.0, 0.2 * unit], [0.2 * unit, unit**2]],
        "noise": [0.01],
        "window": 10,
        "period": period,
        "substeps": 1,
    }


@pytest.fixture(scope="module")
def hidden(known):
    """The plant, with its speed in some unit."""

    def make(unit=1.0, **details):
        texts = [f"y + {0.1 / unit}*v", f"0.95*v - {0.3 * unit}*y + {0.4 * unit}*u"]
        return known(
            "state-space",
            texts,
            ["y", "v", "u"],
            ["y", "v"],
            inputs=["u"],
            hidden=hidden_details(unit),
            **details,
        )

    return make


@pytest.fixture(scope="module")
def narx(known):
    def make(text, outputs, inputs, **details):
        columns = [f"y[k-{lag}]" for lag in outputs] + [f"u[k{-lag or ''}]" for lag in inputs]
        return known(
            "narx",
            [text],
            columns,
            ["y"],
            inputs=["u"],
            output_lags=[outputs],
            input_lags=[inputs],
            **details,
        )

    return make


def test_hidden_states_follow_the_textbook_recursion_also_under_vmap(hidden):
    observer = Observer(hidden())
    np.testing.assert_allclose(observer.start(1.5), [1.5, 0.2])
    x, u, y = np.random.default_rng(0).normal(size=(5, 2)), np.ones((5, 1)), np.zeros((5, 1))
    predicted = x @ A.T + B
    np.testing.assert_allclose(observer.update(x, u, y), predicted - predicted[:, :1] * GAIN)
    np.testing.assert_allclose(jax.vmap(observer.update)(x, u, y), observer.update(x, u, y), atol=1e-5)
    np.testing.assert_allclose(observer.update([np.inf, 0], 0, 1.5), [1.5, 0.2])


def test_a_gpu_may_not_round_the_observers_products(hidden):
    program = jax.jit(Observer(hidden()).update).lower(np.ones(2), np.ones(1), np.ones(1)).as_text()
    assert program.count("dot_general") == program.count("[HIGHEST, HIGHEST]") > 0


def test_an_ode_is_sampled_as_its_matrix_exponential(known):
    details = {"inputs": ["u"], "hidden": hidden_details(period=0.1)}
    ode = known("ode", ["v", "u - 3*y"], ["y", "v", "u"], ["y", "v"], **details)
    predicted = (expm(0.1 * np.array([[0, 1, 0], [-3, 0, 1], [0, 0, 0]])) @ [1, 2, 3])[:2]
    estimate = Observer(ode, period=0.1).update([1, 2], 3, 1.0)
    np.testing.assert_allclose(estimate, predicted + GAIN * (1 - predicted[0]))
    with pytest.raises(ValueError, match="needs period"):
        MPC(ode, near_one, [(-1, 1)])


def test_an_angle_that_wraps_keeps_its_past_and_its_speed(narx, hidden):
    turns = {"turns": [2 * np.pi]}
    past = Observer(narx("y[k-1] + y[k-2] + u[k-2]", [1, 2], [2], **turns)).update([3.1, 3.0, 7.0], 8.0, -3.1)
    np.testing.assert_allclose(past, [-3.1, 3.1 - 2 * np.pi, 8.0])
    estimate = Observer(hidden(**turns)).update([3.1, 1.0], 0.0, 3.2 - 2 * np.pi)
    np.testing.assert_allclose(estimate, [3.2 - 2 * np.pi, 0.02])


def test_narx_models_with_other_lags_share_one_state(narx):
    short, long = narx("0.5*y[k-1] + u[k-1]", [1], [1]), narx("y[k-3] - u[k-2]", [3], [2])
    observer = Observer([short, long, short])
    assert observer.state_names == ("y[k]", "y[k-1]", "y[k-2]", "u[k-1]")
    assert [each.step(np.array([2.0, 3, 4, 5]), np.ones(1)).tolist() for each in observer._members] == [
        [2, 2, 3, 1],
        [-1, 2, 3, 1],
    ]
    assert observer._shares.tolist() == [2 / 3, 1 / 3] and short.state_names_ == ("y[k]",)


@pytest.mark.parametrize("kind", ["narx", "hidden", "hidden in two units"])
def test_mpc_steers_a_plant_through_its_models_observer(kind, narx, hidden):
    step = {
        "narx": narx("1.95*y[k-1] - 0.98*y[k-2] + 0.04*u[k-2]", [1, 2], [1, 2]).step,
        "hidden": hidden().step,
        "hidden in two units": [hidden(), hidden(-20.0)],
    }[kind]
    mpc = MPC(step, near_one, [(-3, 3)], 12, samples=8)
    np.testing.assert_allclose(run_closed_loop(PositionOnly(), mpc, 50).x[-10:], 1, atol=1e-3)
    with pytest.raises(ValueError, match="mpc.observer gives that state"):
        mpc([0.0])
    if kind == "hidden":  # A plant that shows the whole state needs no observer.
        assert run_closed_loop(SimulatedPlant(step, [0, 1]), mpc, 50).x[-1, 0] == pytest.approx(1, abs=1e-3)


def test_any_policy_gets_the_estimate_from_the_inputs_that_were_applied(hidden):
    plant, estimates = PositionOnly(), []
    run_closed_loop(
        plant, lambda x: estimates.append((x, plant.x)) or 0.0, 40, exploration=1, observer=hidden(), seed=0
    )
    np.testing.assert_allclose(*estimates[-1], atol=1e-4)


def test_models_that_cannot_run_in_a_loop_are_refused(hidden, narx, known):
    model = narx("y[k-1] + u[k-1]", [1], [1])
    forced = known("ode", ["sin(t)"], ["y", "t"], ["y"], time="t")
    for call, message in [
        (lambda: Observer([model, hidden()]), "of one class"),
        (lambda: Observer(model.step), "fitted StateSpace"),
        (lambda: Observer(model, period=0.1), "only for an ODE"),
        (lambda: Observer(forced, period=0.1), "reads the time"),
        (lambda: Observer(model).start([1, 2]), r"y must hold \['y'\]"),
        (lambda: MPC(model, near_one, [(-1, 1)] * 2), "one pair for each"),
        (lambda: run_closed_loop(PositionOnly(), abs, 5, observer=hidden(decimate=2)), "decimate=1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        Observer(srjax.NARX())
