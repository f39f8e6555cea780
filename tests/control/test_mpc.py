import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

from srjax.control import MPC, SimulatedPlant, run_closed_loop
from srjax.systems import CartPole, MobileRobot

pytestmark = pytest.mark.usefixtures("compiled_quickly")
A, B = np.array([[1.2, 0.3, 0], [0, 0.9, 0.4], [0.2, 0, 1.1]]), np.array([[0, 0.1], [1, 0], [0.5, 1]])
P = solve_discrete_are(A, B, np.eye(3), np.eye(2))


def linear(x, u):
    return A @ x + B @ u


def quadratic(x, u, x_next):
    return -x @ x - u @ u


def move(x, u):
    return x + u


@pytest.fixture(scope="module")
def regulator():
    return MPC(linear, quadratic, [(-50, 50), (-3, 3)], horizon=20, samples=16, gradient_steps=3, tail=0)


def test_an_unstable_linear_plant_costs_what_lqr_does_and_comes_to_rest(regulator):
    start = np.array([1.0, -1.0, 0.5])
    x, u = run_closed_loop(SimulatedPlant(linear, start), regulator, 60)
    assert (x**2).sum() + (u**2).sum() == pytest.approx(start @ P @ start, rel=1e-3)
    assert np.abs(u[-10:]).max() < 1e-6


def test_at_a_limit_the_other_input_makes_up_as_scipy_finds(regulator):
    def costed(plan, x):
        """The values whose squares are the cost."""
        values = []
        for u in plan.reshape(-1, 2):
            values, x = [*values, *x, *u], linear(x, u)
        return np.array(values)

    start, bounds = np.array([2.0, 0.0, 6.0]), np.tile([50, 3], 20)
    effects = np.transpose([costed(each, np.zeros(3)) for each in np.eye(40)])
    best = lsq_linear(effects, -costed(np.zeros(40), start), (-bounds, bounds), "bvls").x
    regulator.reset()
    assert best[1] == pytest.approx(-3)
    np.testing.assert_allclose(regulator(start), best[:2], rtol=0.01)


def test_compiling_ahead_leaves_nothing_for_the_loop(regulator, caplog):
    regulator.compile()
    regulator.reset()
    with jax.log_compiles():
        regulator([1, 0, 0]), regulator(np.ones(3))
    assert not [record for record in caplog.records if "XLA compilation" in record.message]


def test_thirty_seeds_run_under_vmap_and_a_batch_keeps_its_plans():
    mpc = MPC(
        move, lambda x, u, x_next: -((x_next[0] ** 2 - 4) ** 2), [(-1, 1)], 4, samples=16, gradient_steps=0
    )

    def loop(seed):
        def advance(carry, _):
            u, memory = mpc.act(*carry)
            return (move(carry[0], u), memory), None

        return jax.lax.scan(advance, (jnp.zeros(1), mpc.start(jnp.zeros(1), seed)), length=12)[0][0]

    side_by_side = np.zeros((30, 1))
    for _ in range(12):
        side_by_side += mpc(side_by_side)
    for ends in (jax.vmap(loop)(jnp.arange(30)), side_by_side):
        np.testing.assert_allclose(np.abs(ends), 2, atol=0.15)
        assert 0 < (ends > 0).sum() < 30  # Each seed makes its own choice between the two goals.
    mpc.reset()
    first, second = mpc([1.5]), mpc([1.5])
    mpc.reset()
    assert mpc([1.5]) == first != second
    assert jax.jit(mpc)(jnp.array([1.5])) == pytest.approx(first)


@pytest.fixture(scope="module")
def fenced():
    """The goal lies behind a forbidden zone, and the model breaks down on the other side."""

    def step(x, u):
        return jnp.where(x + u < -1, jnp.nan, x + u)

    return MPC(
        step, lambda x, u, n: jnp.where(n[0] > 2, -jnp.inf, -jnp.abs(n[0] - 3)), [(-0.3, 0.3)], 8, samples=32
    )


@pytest.mark.filterwarnings("error")
def test_a_forbidden_state_is_approached_and_never_entered(fenced):
    x, u = run_closed_loop(SimulatedPlant(move, [-0.9]), fenced, 25)
    assert 1.98 < x[-1, 0] <= x.max() <= 2
    assert u.max() == 0.3  # exactly, although float32 rounds it upwards


def test_a_start_in_a_forbidden_state_leaves_it_at_once_and_warns(fenced):
    with pytest.warns(RuntimeWarning, match="no input that the reward allows"):
        x, _ = run_closed_loop(SimulatedPlant(move, [2.8]), fenced, 4)
    assert x[3, 0] <= 2


def test_a_model_that_gives_only_nan_sends_a_finite_input_and_recovers(fenced):
    fenced.reset()
    with pytest.warns(RuntimeWarning, match="every model is finite"):
        assert np.abs([fenced([-5.0]) for _ in range(3)]).max() <= 0.3
    assert fenced([0.0]) == 0.3
    with pytest.raises(ValueError, match="NaN"):
        fenced([np.nan])


def test_several_models_get_the_input_that_is_best_on_average():
    gains = np.array([0.5, 1.0, 2.5])
    steps = [lambda x, u, gain=gain: x + gain * u for gain in gains.tolist()]
    mpc = MPC(steps, lambda x, u, x_next: -((x_next[0] - 1) ** 2), [(-5, 5)], 1, samples=8)
    assert mpc([0.0])[0] == pytest.approx(gains.sum() / (gains @ gains), abs=1e-3)


def test_trimming_leaves_out_a_model_that_blows_up_and_one_that_promises_too_much():
    steps = [move, lambda x, u: x + 1.1 * u, lambda x, u: x + u + 1e4 * x**5, lambda x, u: 0 * x + 1]
    mpc = MPC(steps, lambda x, u, n: -((n[0] - 1) ** 2), [(-0.3, 0.3)], 8, samples=16, trim=0.25)
    assert run_closed_loop(SimulatedPlant(move, [0.0]), mpc, 8).x[-1] == pytest.approx(1, abs=0.01)


def test_the_tail_makes_a_goal_at_the_horizon_worth_its_cost():
    def second_input(tail):
        def reward(x, u, x_next):
            return (x_next[0] > 2.5) - 0.5 * u[0]

        mpc = MPC(move, reward, [(0, 1)], 3, actions=[0, 1], samples=32, gradient_steps=0, tail=tail)
        return [mpc([0.0]), mpc([0.0])][1]

    assert (second_input(0), second_input(None)) == (0, 1)


def test_it_settles_exactly_in_the_kink_of_a_terminal_reward():
    def goal(x):
        return -jnp.abs(x[0] - 0.7)

    mpc = MPC(move, lambda x, u, _: -0.1 * jnp.abs(u[0]), [(-0.3, 0.3)], 1, samples=8, terminal=goal)
    x, u = run_closed_loop(SimulatedPlant(move, [0.0]), mpc, 10)
    assert np.abs(x[5:] - 0.7).max() < 1e-3 and np.abs(u[5:]).max() < 1e-3


@pytest.mark.slow
def test_uncertain_models_of_an_unstable_plant_swing_it_up_within_its_track():
    def reward(x, u, n):
        cost = 1 + jnp.cos(n[2]) + 0.1 * n[0] ** 2 + 0.002 * n[3] ** 2 + 0.001 * u[0] ** 2
        return jnp.where(jnp.abs(n[0]) > 1.5, -jnp.inf, -cost)

    mpc = MPC([CartPole(length=each).step for each in (0.45, 0.56)], reward, CartPole.input_limits)
    x, u = run_closed_loop(SimulatedPlant(CartPole().step, np.zeros(4)), mpc, 150)
    assert np.abs(x[-30:, 2] % (2 * np.pi) - np.pi).max() < 0.01 and np.abs(x[:, 0]).max() < 1.5
    assert np.abs(u[-30:]).max() < 0.1


@pytest.mark.slow
def test_the_robot_parks_sideways_in_float64():
    with jax.enable_x64(True):
        robot = MobileRobot()
        mpc = MPC(robot.step, lambda x, u, n: -n @ n - 1e-3 * u @ u, robot.input_limits)
        x, _ = run_closed_loop(SimulatedPlant(robot.step, [0, 0.8, 0]), mpc, 200)
    assert np.abs(x[-1]).max() < 0.15
    assert mpc(x[-1]).dtype == np.float64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": [(-np.inf, 1)]}, "finite .low, high"),
        ({"limits": [(1, -1)]}, "low, high"),
        ({"horizon": 0}, "horizon must be"),
        ({"samples": 2}, "at least 4"),
        ({"discount": 1.5}, "at most 1"),
        ({"trim": 0.5}, "below 0.5"),
        ({"seed": -1}, "seed"),
        ({"actions": [0, 2]}, "within the limits"),
        ({"step": []}, "a fitted model"),
        ({"period": 0.1}, "only for an ODE"),
        ({"step": lambda x, u: np.sin(x)}, "must be a JAX function"),
        ({"step": lambda x, u: jnp.append(x, u)}, r"returned shape \(2,\)"),
        ({"reward": lambda x, u: 0.0}, r"reward\(x, u, x_next\) failed"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        MPC(**{"step": move, "reward": quadratic, "limits": [(-1, 1)]} | change)([0.0])
