"""The paper's two-wheeled robot."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp

from srjax.systems.continuous import ContinuousSystem


@dataclasses.dataclass(frozen=True, kw_only=True)
class MobileRobot(ContinuousSystem):
    """A robot at (x_pos, y_pos) with heading phi, driven by its forward and angular velocity.

    As in Derner et al. (2020), a step is one Euler step.

    >>> MobileRobot().predict([0.0, 0.0, 0.0], [1.0, 0.4])
    array([0.05, 0.  , 0.02])
    """

    state_names = ("x_pos", "y_pos", "phi")
    input_names = ("v_f", "v_a")
    state_limits = ((-1.0, 1.0), (-1.0, 1.0), (-math.pi, math.pi))
    input_limits = ((-1.0, 1.0), (-math.pi / 2, math.pi / 2))
    _grid_points = 11

    def _derivative(self, x: jax.Array, u: jax.Array) -> jax.Array:
        heading, forward, turn = x[..., 2], u[..., 0], u[..., 1]
        return jnp.stack([forward * jnp.cos(heading), forward * jnp.sin(heading), turn], axis=-1)
