"""Plants that are learned from a few steps and then controlled by MPC, each with a reward written for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax import StateSpace, SymbolicRegressor
from srjax.control import MPC, GymPlant, Run, SimulatedPlant, refine, run_closed_loop, run_open_loop
from srjax.control.arguments import Reward
from srjax.systems import CartPole, MobileRobot, Walker, uniform_noise
from srjax.systems import walker_body as body

STARTS = 10
_UNSEEN = 1000  # added to a seed for the starts on which a controller is judged


class Result(NamedTuple):
    steps: int  # that the model was learned from
    score: float
    is_solved: bool
    model: StateSpace
    run: Run  # one of those that were judged


class Task(NamedTuple):
    solve: Callable[[int], Result]
    score: str
    shown: dict[str, Callable[[Any], Any]]  # signals to plot, from the measurements


def _search(seed: int) -> SymbolicRegressor:
    return SymbolicRegressor(random_state=seed, verbose=False)


def _episodes(name: str, mpc: MPC, seed: int) -> tuple[float, Run]:
    """The mean of the environment's own return, and the episode with the lowest."""
    plant = GymPlant(name, seed=seed + _UNSEEN)
    runs = [(run_closed_loop(plant, mpc, 10**6), sum(plant.rewards)) for _ in range(STARTS)]
    return float(np.mean([total for _, total in runs])), min(runs, key=lambda each: each[1])[0]


def _pendulum(seed: int) -> Result:
    def reward(x: jax.Array, u: jax.Array, _: jax.Array) -> jax.Array:
        return -(jnp.arctan2(x[1], x[0]) ** 2 + 0.1 * x[2] ** 2 + 0.001 * u[0] ** 2)  # the environment's

    plant = GymPlant("Pendulum-v1", seed=seed)
    episode = run_open_loop(plant, uniform_noise(200, plant.limits, seed=seed))
    model = StateSpace(_search(seed)).fit(
        *episode, state_names=["cos", "sin", "rate"], input_names=["torque"]
    )
    score, run = _episodes("Pendulum-v1", MPC(model, reward, plant.limits, seed=seed), seed)
    return Result(len(episode.u), score, score >= -200, model, run)


def _classic(name: str, reward: Reward, horizon: int, rounds: int, steps: int, seed: int) -> Result:
    plant = GymPlant(name, seed=seed)
    plan = partial(MPC, reward=reward, limits=plant.limits, horizon=horizon, seed=seed, actions=plant.actions)
    done = refine(plant, plan, rounds=rounds, steps=steps, seed=seed)
    score, run = _episodes(name, done.policy, seed)
    spec: Any = plant.env.spec
    return Result(rounds * steps, score, score >= spec.reward_threshold, done.model, run)


def _balancing(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
    return -(x[2] ** 2 + 0.01 * x[0] ** 2 + 0.001 * x[1] ** 2 + 0.001 * x[3] ** 2)


def _climbing(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
    return (x[0] > 0.45) + 0.1 * x[0] - 0.01 * u[0] ** 2


def _raising(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
    return -x[0] - (x[0] * x[2] - x[1] * x[3])  # the height of the tip


def _cart_pole(seed: int) -> Result:
    def reward(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
        cost = 1 + jnp.cos(x[2]) + 0.1 * x[0] ** 2 + 0.002 * x[3] ** 2 + 0.001 * u[0] ** 2
        return jnp.where(jnp.abs(x[0]) > 2, -jnp.inf, -cost)

    limits = CartPole.input_limits
    plant = SimulatedPlant(
        CartPole(substeps=10).step, np.zeros(4), noise=[0.001, 0.01, 0.002, 0.02], seed=seed
    )
    done = refine(
        plant,
        partial(MPC, reward=reward, limits=limits, seed=seed),
        limits,
        rounds=5,
        steps=200,
        episode_steps=100,
        seed=seed,
    )
    run = run_closed_loop(plant, done.policy, 200)
    off = float(np.abs(plant.true_states[-100:, 2] % (2 * np.pi) - np.pi).max())
    return Result(1000, off, off < 0.2 and np.abs(plant.true_states[:, 0]).max() <= 2, done.model, run)


def _robot(seed: int) -> Result:
    def reward(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
        return -jnp.sqrt(x[0] ** 2 + x[1] ** 2 + 1e-6) - 0.3 * (1 - jnp.cos(x[2])) - 0.001 * u @ u

    robot, noise = MobileRobot(), 0.001
    drive = uniform_noise(20, robot.input_limits, seed=seed).repeat(10, 0)  # held, so that the robot turns
    recorded = run_open_loop(SimulatedPlant(robot.step, np.zeros(3), noise=noise, seed=seed), drive)
    model = StateSpace(_search(seed)).fit(
        *recorded, state_names=robot.state_names, input_names=robot.input_names
    )
    mpc, misses = MPC(model, reward, robot.input_limits, seed=seed), []
    low, high = np.transpose(robot.state_limits)
    for start in np.random.default_rng(seed + _UNSEEN).uniform(low, high, (STARTS, 3)):
        plant = SimulatedPlant(robot.step, start, noise=noise, seed=seed)
        run, (x, y, heading) = run_closed_loop(plant, mpc, 200), plant.true_states[-1]
        misses.append((np.hypot(x, y), abs(np.angle(np.exp(1j * heading)))))
    distance, turn = np.max(misses, axis=0)
    return Result(len(drive), float(distance), distance < 0.02 and turn < 0.05, model, run)


def _posture(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The walker's speed over its lowest point, and its torso's height above it."""
    position, velocity = (
        jnp.pad(body.multiply(body.LINKS_FROM_JOINTS, each), (2, 0)) for each in (x[:7], x[7:])
    )
    soles = body.locate(body.SOLES, position).imag
    speed = -body.point_velocity(body.SOLES, position, velocity).real[soles.argmin()]
    return speed, body.locate(body.ORIGIN, position).imag - soles.min()


def _walker(seed: int) -> Result:
    def reward(_: jax.Array, u: jax.Array, x: jax.Array) -> jax.Array:
        speed, height = _posture(x)
        bent_back = jnp.maximum(x[3:5] + 0.1, 0)
        return -(
            (speed - 0.35) ** 2
            + 3 * x[0] ** 2
            + 300 * (height - 0.38) ** 2
            + 10 * bent_back @ bent_back
            + x[5:7] @ x[5:7]
            + 0.001 * u @ u
        )

    walker, steps, ten_seconds = Walker(), 1000, 334
    search = _search(seed).set_params(loss="squared")  # Impacts are no outliers.
    model = StateSpace(search, objective="one-step").fit(*walker.record(steps, noise=2.0, seed=seed))
    mpc = MPC(model, reward, walker.input_limits, horizon=10, seed=seed, tail=0)
    x, u = (each[0] for each in walker.record(ten_seconds, noise=0.0, seed=seed + _UNSEEN, controller=mpc))
    return Result(steps, len(u) * walker.period, len(u) == ten_seconds, model, Run(x, u))


def _column(index: int) -> Callable[[np.ndarray], Any]:
    return lambda x: x[:, index]


TASKS = {
    "Pendulum-v1": Task(
        _pendulum, "mean return", {"angle from upright": lambda x: np.abs(np.arctan2(x[:, 1], x[:, 0]))}
    ),
    "CartPole-v1": Task(
        partial(_classic, "CartPole-v1", _balancing, 30, 1, 300),
        "mean return",
        {"position": _column(0), "angle": _column(2)},
    ),
    "MountainCarContinuous-v0": Task(
        partial(_classic, "MountainCarContinuous-v0", _climbing, 100, 1, 300),
        "mean return",
        {"position": _column(0)},
    ),
    "Acrobot-v1": Task(
        partial(_classic, "Acrobot-v1", _raising, 40, 4, 250),
        "mean return",
        {"height of the tip": lambda x: _raising(x, x, x.T)},
    ),
    "cart-pole": Task(
        _cart_pole, "rad from upright in the last 5 s", {"position": _column(0), "angle": _column(2)}
    ),
    "robot": Task(
        _robot, "metres from the goal, at worst", {"x": _column(0), "y": _column(1), "heading": _column(2)}
    ),
    "walker": Task(
        _walker,
        "seconds until it falls, of 10",
        {"torso angle": _column(0), "left knee": _column(3), "right knee": _column(4)},
    ),
}
