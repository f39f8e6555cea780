import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from srjax.control import SimulatedPlant, fuzzy_v_iteration, run_closed_loop, value_iteration
from srjax.experiments.benchmarks.control.speed import iterate_with_scipy
from srjax.experiments.swing_up_task import ACTIONS, GRID, plan
from srjax.systems import Pendulum

LINE, MOVES = [np.arange(5.0)], [-1.0, 0.0, 1.0]


def move(x, u):
    return x + u


def near_three(x, u, x_next):
    return -jnp.abs(x_next[0] - 3)


@pytest.fixture(scope="module")
def swing_up():
    return plan(Pendulum().step)


def test_pendulum_values_equal_those_from_scipys_interpolator(swing_up):
    expected = iterate_with_scipy(swing_up.convergence.iterations)
    np.testing.assert_allclose(swing_up.values, expected, atol=1e-4)
    assert swing_up.convergence.converged


def test_the_true_model_swings_up_with_the_best_known_return(swing_up):
    x, u = run_closed_loop(SimulatedPlant(Pendulum().step, [0, 0]), swing_up, 100)
    rewards = -0.5 * abs(np.pi - x[:-1, 0] % (2 * np.pi)) - 0.01 * abs(x[:-1, 1]) - 0.05 * abs(u[:, 0])
    assert swing_up.discounted_return(x, u) == pytest.approx(rewards @ 0.95 ** np.arange(100))
    assert swing_up.discounted_return(x, u) == pytest.approx(-16.75, abs=0.05)
    assert abs(x[-20:, 0] % (2 * np.pi) - np.pi).max() < 0.01


def test_a_policy_is_periodic_batched_and_traceable(swing_up):
    x = np.array([[2.5, 3.0], [4.0, -1.0], [0.5, 8.0], [3.0, 0.5]])
    u = swing_up(x)
    assert u.shape == (4, 1) and len(np.unique(u)) > 1
    np.testing.assert_array_equal(swing_up(x + [-4 * np.pi, 0]), u)
    np.testing.assert_array_equal(swing_up(list(x[0])), u[0])
    np.testing.assert_allclose(jax.jit(jax.vmap(swing_up))(x), u, atol=1e-6)
    np.testing.assert_allclose(jax.jit(swing_up.value)(x), swing_up.value(x), rtol=1e-5)
    assert swing_up.value([GRID[0][3], GRID[1][20]]) == pytest.approx(swing_up.values[3, 20])


def test_planning_again_compiles_nothing(swing_up, caplog):
    with jax.log_compiles():
        plan(Pendulum().step)
    assert not [record for record in caplog.records if "XLA compilation" in record.message]
    with jax.log_compiles():
        plan(Pendulum(mass=0.0551).step)
    assert len([record for record in caplog.records if "XLA compilation" in record.message]) == 1


def test_a_linear_quadratic_problem_approaches_the_riccati_solution():
    a, discount = 1.1, 0.9
    cost = solve_discrete_are(a * discount**0.5, discount**0.5, 1, 1).item()
    policy = fuzzy_v_iteration(
        lambda x, u: a * x + u,
        lambda x, u, _: -(x @ x) - u @ u,
        [np.linspace(-2, 2, 401)],
        np.linspace(-2, 2, 401),
        discount,
    )
    assert policy.value([1.0]) == pytest.approx(-cost, rel=2e-3)
    assert policy([1.0])[0] == pytest.approx(-discount * a * cost / (1 + discount * cost), abs=0.01)


def test_two_inputs_and_a_table_built_in_batches(monkeypatch):
    monkeypatch.setattr(value_iteration, "TRANSITIONS_PER_BATCH", 50)
    monkeypatch.setattr(value_iteration, "_CORNERS_PER_CALL", 1)
    moves = [(a, b) for a in MOVES for b in MOVES]
    policy = fuzzy_v_iteration(move, lambda x, u, _: -1.0 * (x != 0).any(), [range(4), range(3)], moves, 0.5)
    steps_to_origin = np.maximum.outer(np.arange(4), np.arange(3))
    np.testing.assert_allclose(policy.values, -2 * (1 - 0.5**steps_to_origin))


def test_a_model_that_is_not_periodic_gets_a_warning_and_one_value_at_both_ends():
    with pytest.warns(RuntimeWarning, match="not periodic in state 0"):
        policy = fuzzy_v_iteration(lambda x, u: 0.75 * x + u, near_three, LINE, MOVES, periodic=(0,))
    assert policy.values[0] == policy.values[-1]


@pytest.mark.filterwarnings("error")
def test_wrapping_takes_the_short_way_round():
    assert fuzzy_v_iteration(move, near_three, LINE, MOVES)([0]) == 1
    assert fuzzy_v_iteration(move, near_three, LINE, MOVES, periodic=(0,))([0]) == -1


@pytest.mark.parametrize("scale", [2.0**-30, 1.0, 2.0**40])
def test_values_are_within_the_reported_bound_at_any_scale(scale):
    policy = fuzzy_v_iteration(move, lambda *_: scale, LINE, MOVES, 0.9)
    assert abs(policy.values - 10 * scale).max() <= 1.1 * policy.convergence.error_bound < 1e-4 * scale
    assert policy.convergence.outside_grid == pytest.approx(2 / 15)


def test_stopping_early_warns_and_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge in 3 iterations"):
        policy = fuzzy_v_iteration(move, lambda *_: 1.0, LINE, MOVES, 0.5, max_iterations=3)
    assert not policy.convergence.converged
    np.testing.assert_allclose(policy.values, 1.75)


def test_a_policy_avoids_where_the_model_breaks_down():
    with pytest.warns(RuntimeWarning, match="3 of 15 transitions"):
        policy = fuzzy_v_iteration(lambda x, u: jnp.where(x == 3, jnp.nan, x + u), near_three, LINE, MOVES)
    assert np.isfinite(policy.values).all()
    assert policy([2.0]) == 0
    with pytest.raises(ValueError, match=r"every action in state \[3"):
        policy([3.0])


@pytest.mark.filterwarnings("error")
def test_a_reward_of_minus_infinity_forbids_an_action():
    def reward(x, u, x_next):
        return jnp.where(x_next[0] == 2, -jnp.inf, near_three(x, u, x_next))

    assert fuzzy_v_iteration(move, reward, LINE, MOVES)([[0], [1], [4]]).tolist() == [[1], [0], [-1]]


def test_changing_the_model_changes_the_next_policy_and_not_the_last():
    class Model:
        gain = np.array([1.0])

        def step(self, x, u):
            return x + self.gain * u

    model = Model()
    first = fuzzy_v_iteration(model.step, near_three, LINE, MOVES)
    model.gain = np.array([-1.0])
    second = fuzzy_v_iteration(model.step, near_three, LINE, MOVES)
    assert (first([1.0]), second([1.0])) == (1, -1)


def test_a_users_numpy_constants_keep_working_under_jit():
    gain = np.array([1.0])
    step = jax.jit(lambda x, u: x + gain * u)
    assert step(np.ones(1), np.ones(1)) == 2
    policy = fuzzy_v_iteration(step, near_three, LINE, MOVES)
    assert run_closed_loop(SimulatedPlant(step, [1.0]), policy, 3).x[:, 0].tolist() == [1, 2, 3, 3]


def test_a_grid_that_float32_cannot_resolve_is_planned_in_float64():
    policy = fuzzy_v_iteration(move, lambda x, u, x_next: -abs(x_next - 1e9 - 3), [1e9 + LINE[0]], MOVES, 0.5)
    np.testing.assert_allclose(policy.values, [-2.5, -1, 0, 0, 0])
    assert policy([1e9 + 4]) == -1
    assert jax.jit(jax.vmap(policy))(jnp.full((1, 1), 1e9)) == 1


def test_a_grid_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"= 887,503,681 states with 41 actions needs about [\d,]+\.\d GiB"):
        fuzzy_v_iteration(move, near_three, [GRID[1]] * 6, ACTIONS)
    with pytest.raises(ValueError, match="raise max_memory"):
        fuzzy_v_iteration(move, near_three, LINE, MOVES, max_memory=100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": []}, "grid is empty"),
        ({"grid": np.arange(5.0)}, "one 1-D array"),
        ({"grid": [[0, 2, 1]]}, "strictly increasing"),
        ({"periodic": (1,)}, "from 0 to 0"),
        ({"actions": []}, "choices, inputs"),
        ({"actions": [np.nan]}, "finite inputs"),
        ({"discount": 1.0}, "below 1"),
        ({"tolerance": 0}, "positive"),
        ({"max_iterations": 0}, "at least 1"),
        ({"step": lambda x, u: np.sin(x)}, "must be a JAX function"),
        ({"step": lambda x, u: jnp.append(x, u)}, r"returned shape \(2,\)"),
        ({"reward": lambda x, u: 0.0}, r"reward\(x, u, x_next\) failed"),
        ({"reward": lambda *_: jnp.nan}, "at every node"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fuzzy_v_iteration(**{"step": move, "reward": near_three, "grid": LINE, "actions": MOVES} | change)


def test_bad_states_are_refused(swing_up):
    with pytest.raises(ValueError, match="a state has 2 values"):
        swing_up([0.0])
    with pytest.raises(ValueError, match="NaN"):
        swing_up([0.0, np.nan])
    with pytest.raises(ValueError, match=r"T \+ 1"):
        swing_up.discounted_return(np.zeros((3, 2)), np.zeros(3))
