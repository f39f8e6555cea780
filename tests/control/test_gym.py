import subprocess
import sys

import gymnasium
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sklearn.linear_model import LinearRegression

import srjax
from srjax.control import MPC, GymPlant, ModelEnv, refine, run_closed_loop, run_open_loop


def move(x, u):
    return x + u


def cost(x, u, x_next):
    return -x_next @ x_next


def test_a_run_is_the_environments_own_episode_with_the_inputs_that_it_took():
    plant, twin = GymPlant("Pendulum-v1", seed=3), gymnasium.make("Pendulum-v1")
    x, u = run_open_loop(plant, np.linspace(-3, 3, 300))
    assert (len(u), u.min(), plant.truncated, plant.terminated) == (200, -2, True, False)
    assert x[0].tolist() == twin.reset(seed=3)[0].tolist()
    steps = [twin.step(each.astype(np.float32)) for each in u]
    assert x[1:].tolist() == [each[0].tolist() for each in steps]
    assert plant.rewards == [each[1] for each in steps]
    with pytest.raises(ValueError, match="has ended: call reset"):
        plant.apply([0.0])
    assert plant.reset().tolist() != x[0].tolist() and plant.rewards == []


def test_discrete_actions_are_the_nearest_and_a_fall_ends_the_run():
    plant = GymPlant(gymnasium.make("CartPole-v1"), seed=0, state=lambda observation: observation[2:])
    x, u = run_closed_loop(plant, lambda x: 0.7, 100)
    assert plant.terminated and x.shape == (len(u) + 1, 2) and len(u) < 20
    assert set(u.ravel()) == {1} and plant.limits.tolist() == [[0, 1]]


@pytest.mark.usefixtures("compiled_quickly")
def test_refinement_balances_the_pole_with_a_model_from_another_library():
    def plan(model):
        return MPC(
            model,
            lambda x, u, n: -(n[2] ** 2) - 0.01 * n[0] ** 2,
            plant.limits,
            15,
            samples=32,
            actions=plant.actions,
        )

    plant = GymPlant("CartPole-v1", seed=0)
    done = refine(plant, plan, learn=srjax.StateSpace(LinearRegression()), rounds=1, steps=100)
    assert len(done.runs) > 2 and sum(len(run.u) for run in done.runs) == 100
    assert len(run_closed_loop(plant, done.policy, 100).u) == 100
    assert done.policy(np.zeros(4))[0] in (0, 1)


def test_other_spaces_are_refused_with_the_fix():
    env = gymnasium.make("CartPole-v1")
    env.action_space = gymnasium.spaces.MultiBinary(2)
    for given, message in ((env, "ActionWrapper"), ("FrozenLake-v1", "pass state="), (None, "one Gymnasium")):
        with pytest.raises(ValueError, match=message):
            GymPlant(given)
    plant = GymPlant("Pendulum-v1")
    plant.reset()
    with pytest.raises(ValueError, match="1 finite input"):
        plant.apply([np.nan])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [[0.5, 0], np.eye(2), lambda random: random.normal(size=2)])
def test_a_model_passes_gymnasiums_checker(start):
    env = ModelEnv(move, cost, start, [(-1, 1)] * 2)
    check_env(env, skip_render_check=True)
    assert (len({env.reset(seed=seed)[0].tobytes() for seed in range(9)}) > 1) == (
        not isinstance(start, list)
    )


def test_a_fitted_model_goes_there_and_back(known):
    model = known("ode", ["u - x"], ["x", "u"], ["x"], inputs=["u"])
    plant = GymPlant(ModelEnv(model, cost, [0.0], [(-1, 1)], steps=5, period=0.1))
    x, _ = run_open_loop(plant, np.full(9, 4.0))
    np.testing.assert_allclose(x[:, 0], 1 - np.exp(-0.1 * np.arange(6)), rtol=1e-5)
    np.testing.assert_allclose(plant.rewards, -(x[1:, 0] ** 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("step", "reward"),
    [
        (lambda x, u: jnp.where(x > 2.5, jnp.nan, x + u), cost),
        (move, lambda x, u, n: jnp.where(n > 3, -jnp.inf, -n * n)),
    ],
)
def test_a_failed_step_ends_the_episode_and_gains_nothing(step, reward):
    env = ModelEnv(step, reward, [0.0], [(-1, 1)], steps=10)
    env.reset()
    observation, *rest = [env.step([1.0]) for _ in range(4)][-1]
    assert (observation.tolist(), rest) == ([3], [-9 * 7, True, False, {"failed": True}])
    with pytest.raises(ValueError, match="finite"):
        env.step([np.nan])


def test_control_imports_without_gymnasium_and_says_how_to_get_it():
    program = (
        "import sys; sys.modules['gymnasium'] = None\nfrom srjax.control import *\nGymPlant('CartPole-v1')"
    )
    failure = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert failure.splitlines()[-1].startswith("ImportError: GymPlant and ModelEnv need Gymnasium: run pip")
