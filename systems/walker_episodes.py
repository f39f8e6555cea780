"""How the LEO biped's episodes begin and end."""

import jax
import jax.numpy as jnp
import numpy as np

from srjax.systems import walker_body as body
from srjax.systems.walker_dynamics import State, observe

_START = np.pad([-0.101485, 0.100951, 0.819996, -0.00146549, -1.27, 0.0, 0.0], (0, 7))
_SPREAD = 0.0872
_LOWEST_TORSO = 0.394 - 0.15


def nominal_start() -> jax.Array:
    """The observed state at rest on the left leg, with the right knee raised."""
    return jnp.asarray(body.constant(_START))


@jax.jit
def random_start(key: jax.Array) -> jax.Array:
    """The nominal start with uniform noise on each joint."""
    # Drawn in float32 so that a key gives the same pose in either precision.
    noise = jax.random.uniform(key, (6,), jnp.float32, -_SPREAD, _SPREAD)
    return nominal_start().at[1:7].add(noise.at[2].add(-_SPREAD))  # the straight knee may only bend


def has_fallen(state: State) -> jax.Array:
    """Whether the torso has tipped or sunk, an ankle is overturned, or a knee bends backward."""
    x = observe(state)
    upright = (jnp.abs(x[0]) <= 1) & (body.locate(body.ORIGIN, state.position).imag >= _LOWEST_TORSO)
    return ~(upright & (jnp.abs(x[5:7]) <= 0.36 * np.pi).all() & (x[3:5] <= 0).all())
