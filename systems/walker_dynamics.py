"""The LEO biped's motion: motors, rigid contact without slip, impacts, and integration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.systems import walker_body as body

PERIOD = 0.03
SUBSTEPS = 100  # a swinging foot's time constant is about one substep
MAX_VOLTAGE = 8.6
_MOTOR_CONSTANT = 0.006325081 * 212.6  # gearbox included
_RESISTANCE = 4.6

_MOTOR_AXES = np.pad(body.JOINTS_FROM_LINKS[1:], ((0, 0), (2, 0)))
_DRIVE = _MOTOR_CONSTANT / _RESISTANCE * _MOTOR_AXES.T
DAMPING = _MOTOR_CONSTANT * _DRIVE @ _MOTOR_AXES

# A point sinks for up to one substep before it is stopped, so resting points are not exactly level.
_RESTING_HEIGHT = 1e-3
_RESTING_SPEED = 1e-4


class State(NamedTuple):
    """The whole state, in the coordinates of `walker_body`. The floor is at z = 0."""

    position: jax.Array
    velocity: jax.Array
    contacts: jax.Array  # left heel, left toe, right heel, right toe


def observe(state: State) -> jax.Array:
    """Pitch and the six joint angles, then their rates."""
    return jnp.concatenate([body.multiply(body.JOINTS_FROM_LINKS, part[2:]) for part in state[:2]])


@jax.jit
def infer_state(x: jax.Array) -> State:
    """Stand the robot on its lowest point. Points level with that one and moving with it are down too."""
    position, velocity = (jnp.pad(body.multiply(body.LINKS_FROM_JOINTS, p), (2, 0)) for p in (x[:7], x[7:]))
    heights = body.locate(body.SOLES, position).imag
    speeds = body.point_velocity(body.SOLES, position, velocity)
    lowest = jnp.argmin(heights)
    pivot = speeds[lowest]
    contacts = (heights - heights[lowest] < _RESTING_HEIGHT) & (jnp.abs(speeds - pivot) < _RESTING_SPEED)
    floor = jnp.where(contacts, heights, heights[lowest]).max()
    return State(position.at[1].set(-floor), velocity.at[:2].set([-pivot.real, -pivot.imag]), contacts)


def motor_forces(velocity: jax.Array, voltages: jax.Array) -> jax.Array:
    """The motors' torques, back-EMF included, as forces on the nine coordinates."""
    drive = body.multiply(_DRIVE, jnp.clip(voltages, -MAX_VOLTAGE, MAX_VOLTAGE))
    return drive - body.multiply(DAMPING, velocity)


def _eliminate(system: jax.Array) -> jax.Array:
    """Solve [A | b] by Gauss-Jordan elimination. A is quasi-definite, so it needs no pivoting."""
    rows = np.arange(len(system))[:, None]

    def clear_column(index: jax.Array, system: jax.Array) -> jax.Array:
        pivot_row = system[index] / system[index, index]
        return jnp.where(rows == index, pivot_row, system - system[:, index, None] * pivot_row)

    return jax.lax.fori_loop(0, len(system), clear_column, system)[:, -1]


def constrain(state: State, mass: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve M a = force + reactions so that no contact accelerates.

    Gives a, and the floor's reaction at each heel and toe as x + iz.
    With zero velocity in `state` and a momentum for `force`, this gives a velocity and impulses instead.
    """
    arms = body.constant(body.SOLES) * body.directions(state.position)
    # A flat foot is held along the floor at its heel only: holding the toe too would be redundant.
    heels, toes = state.contacts[::2], state.contacts[1::2]
    grips = jnp.where(heels[:, None], arms[::2], arms[1::2])
    held = jnp.concatenate([state.contacts, heels | toes])
    translation = np.repeat([[0.0, 1.0], [1.0, 0.0]], [4, 2], axis=0)
    jacobian = jnp.hstack([translation, jnp.vstack([arms.real, -grips.imag])]) * held[:, None]
    centripetal = body.multiply(jnp.vstack([arms.imag, grips.real]), state.velocity[2:] ** 2) * held
    # Two straight, parallel legs share their load in no unique way; a trace of compliance picks one.
    compliance = jnp.where(held, max(1e-10, 20 * float(jnp.finfo(mass.dtype).eps)), 1.0)
    solution = _eliminate(
        jnp.block(
            [[mass, -jacobian.T, force[:, None]], [jacobian, jnp.diag(compliance), centripetal[:, None]]]
        )
    )
    along = jnp.stack([solution[13:] * heels, solution[13:] * ~heels], axis=1).ravel()
    return solution[:9], jax.lax.complex(along, solution[9:13])


def released_points(contacts: jax.Array, reactions: jax.Array, sticky: jax.Array | bool) -> jax.Array:
    """The contacts that the floor pulls down. A sticky floor keeps those that it also pushes forward."""
    return contacts & (reactions.imag <= 0) & ~(sticky & (reactions.real > 0))


def landing_points(state: State) -> jax.Array:
    """The free points that are in the floor and descending."""
    below = body.locate(body.SOLES, state.position).imag <= 0
    descending = body.point_velocity(body.SOLES, state.position, state.velocity).imag < 0
    return below & descending & ~state.contacts


def collide(state: State) -> State:
    """Add the landing points to the contacts, and stop them by an inelastic impulse."""
    landing = landing_points(state)
    contacts = state.contacts | landing

    def impact() -> jax.Array:
        mass, _ = body.equations_of_motion(state.position, state.velocity)
        momentum = body.multiply(mass, state.velocity)
        return constrain(State(state.position, jnp.zeros(9), contacts), mass, momentum)[0]

    return State(state.position, jax.lax.cond(landing.any(), impact, lambda: state.velocity), contacts)


def _runge_kutta(state: State, voltages: jax.Array | None) -> tuple[State, jax.Array]:
    """One substep with the contacts held, and the reactions at its end."""
    dt = PERIOD / SUBSTEPS
    start = jnp.stack(state[:2])

    def stage(slope: jax.Array, fraction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        position, velocity = start + fraction * dt * slope
        mass, force = body.equations_of_motion(position, velocity)
        if voltages is not None:
            force += motor_forces(velocity, voltages)
        acceleration, reactions = constrain(State(position, velocity, state.contacts), mass, force)
        slope = jnp.stack([velocity, acceleration])
        return slope, (slope, reactions)

    stages = jax.lax.scan(stage, jnp.zeros_like(start), jnp.array([0.0, 0.5, 0.5, 1.0]))
    slopes, reactions = stages[1]
    position, velocity = start + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return State(position, velocity, state.contacts), reactions[-1]


@jax.jit
def advance(state: State, voltages: jax.Array | None, sticky: jax.Array | bool) -> State:
    """The state one period later. `voltages=None` disconnects the motors, whereas 0 V brakes them."""

    def substep(_: int, state: State) -> State:
        state, reactions = _runge_kutta(state, voltages)
        released = released_points(state.contacts, reactions, sticky)
        state = collide(state)
        return state._replace(contacts=state.contacts & ~released)

    return jax.lax.fori_loop(0, SUBSTEPS, substep, state)
