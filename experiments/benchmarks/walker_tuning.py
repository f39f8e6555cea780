"""Tune the walker's controller in its own simulator, by the cross-entropy method.

python -m srjax.experiments.benchmarks.walker_tuning --out systems/walker_gait.json
"""

import argparse
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from srjax.systems import walker_body as body
from srjax.systems import walker_dynamics as dynamics
from srjax.systems.walker_dynamics import State
from srjax.systems.walker_episodes import has_fallen, random_start
from srjax.systems.walker_gait import Gait, voltages

# A scripted first guess for each parameter, and how far around it the search begins.
_GUESS = {
    "lean": (0.15, 0.15),
    "lean_per_speed": (0.0, 0.2),
    "torso_gain": (20.0, 6.0),
    "stance_hip_voltage": (-1.0, 1.0),
    "stance_knee": (-0.25, 0.08),
    "stance_knee_per_reach": (0.0, 0.7),
    "stance_knee_gain": (25.0, 6.0),
    "stance_ankle_voltage": (2.0, 1.5),
    "stance_ankle_per_reach": (0.0, 12.0),
    "stance_ankle_per_speed": (-1.0, 2.0),
    "stance_sole_gain": (5.0, 5.0),
    "swing_thigh": (0.6, 0.15),
    "swing_thigh_per_reach": (0.0, 1.5),
    "swing_thigh_per_speed": (0.2, 0.3),
    "swing_thigh_gain": (22.0, 6.0),
    "retraction": (0.1, 0.15),
    "bent_knee": (-1.1, 0.2),
    "landing_knee": (-0.3, 0.1),
    "swing_knee_gain": (22.0, 6.0),
    "extension_start": (0.45, 0.15),
    "extension_per_reach": (3.0, 3.0),
    "swing_sole": (0.1, 0.15),
    "swing_sole_gain": (18.0, 6.0),
}
_COARSE_SUBSTEPS = 10
_STEPS = 120
_TRIALS = 4
_NOISE = 2.0  # V
_SPEED = 0.4  # m/s
_KNEE_MARGIN = 0.12  # rad


def coarse_advance(state: State, u: jax.Array, sticky: jax.Array | bool) -> State:
    """One period in long Euler steps with the motors' damping implicit: 10 linear solves, not 400."""
    dt = dynamics.PERIOD / _COARSE_SUBSTEPS

    def substep(_: int, state: State) -> State:
        contacts = state.contacts | dynamics.landing_points(state)
        mass, force = body.equations_of_motion(state.position, state.velocity)
        momentum = body.multiply(mass, state.velocity) + dt * (force + dynamics.motor_forces(jnp.zeros(9), u))
        frozen = State(state.position, jnp.zeros(9), contacts)
        velocity, impulses = dynamics.constrain(frozen, mass + dt * dynamics.DAMPING, momentum)
        released = dynamics.released_points(state.contacts, impulses, sticky)
        return State(state.position + dt * velocity, velocity, contacts & ~released)

    return jax.lax.fori_loop(0, _COARSE_SUBSTEPS, substep, state)


def _score(parameters: jax.Array, key: jax.Array, sticky: jax.Array) -> jax.Array:
    """Mean reward of one noisy episode: at most 1, for a steady pace with clear steps and no fall."""
    gait = Gait(*parameters)
    start_key, noise_key = jax.random.split(key)

    def period(carry: tuple[State, jax.Array], noise: jax.Array) -> tuple[tuple[State, jax.Array], jax.Array]:
        state, fallen = carry
        state = coarse_advance(state, voltages(gait, dynamics.observe(state)) + noise, sticky)
        fallen |= has_fallen(state)
        x = dynamics.observe(state)
        clearance = body.locate(body.SOLES, state.position).imag.reshape(2, 2).min(axis=1).max()
        reward = (
            0.3
            + 0.5 * jnp.minimum(state.velocity[0] / _SPEED, 1)
            + 0.2 * jnp.minimum(clearance / 0.015, 1)
            - 0.5 * x[0] ** 2
            - 0.5 * ~state.contacts.any()
            - 5 * jnp.maximum(x[3:5] + _KNEE_MARGIN, 0).sum()
        )
        return (state, fallen), jnp.where(fallen, 0.0, reward)

    start = (dynamics.infer_state(random_start(start_key)), jnp.array(False))
    return jax.lax.scan(period, start, _NOISE * jax.random.normal(noise_key, (_STEPS, 6)))[1].mean()


@jax.jit
def _score_population(population: jax.Array, key: jax.Array) -> jax.Array:
    # All candidates meet the same trials. Half are on each floor, so that no gait relies on sticking.
    keys, sticky = jax.random.split(key, _TRIALS), jnp.arange(_TRIALS) % 2 == 0
    trials = jax.vmap(_score, (None, 0, 0))
    return jax.lax.map(lambda parameters: trials(parameters, keys, sticky).mean(), population, batch_size=8)


def tune(generations: int, population_size: int, seed: int) -> Gait:
    """Move a Gaussian over the parameters toward the best quarter of its samples, again and again."""
    rng = np.random.default_rng(seed)
    mean, spread = np.array([_GUESS[name] for name in Gait._fields]).T
    for generation in range(generations):
        population = rng.normal(mean, spread, (population_size, len(mean)))
        scores = np.array(_score_population(population, jax.random.key(rng.integers(2**31))))
        elite = population[np.argsort(-scores)[: population_size // 4]]
        spread = np.sqrt(0.7 * spread**2 + 0.3 * ((elite - mean) ** 2).mean(axis=0))
        mean = elite.mean(axis=0)
        print(f"{generation + 1}: best {scores.max():.3f}, median {np.median(scores):.3f}", file=sys.stderr)
    return Gait(*mean.round(4).tolist())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Tune the walker's controller.")
    parser.add_argument("--out", type=Path, required=True, help="the JSON file to write")
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--population", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.population < 4 or options.generations < 1:
        parser.error("give a population of at least 4 and at least 1 generation")
    if not options.out.parent.is_dir():
        parser.error(f"the folder {options.out.parent} does not exist")
    gait = tune(options.generations, options.population, options.seed)
    options.out.write_text(json.dumps(gait._asdict(), indent=2) + "\n")


if __name__ == "__main__":
    main()
