"""A pole that swings freely on a driven cart."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp

from srjax.systems.continuous import ContinuousSystem, Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class CartPole(ContinuousSystem):
    """A cart of mass M on a level track, pushed by a force F, with a point mass m on a rod of length l.

    `(M + m sin²θ) x'' = F − b x' + m sin θ (l θ'² + g cos θ)` and `l θ'' = −g sin θ − x'' cos θ`, in SI
    units, with θ = 0 hanging down and θ = π upright. The track has no ends.

    >>> CartPole().derivative([0.0, 0.0, 0.0, 0.0], [2.0]).tolist()
    [0.0, 2.0, 0.0, -4.0]
    """

    state_names = ("position", "velocity", "angle", "rate")
    input_names = ("force",)
    state_limits = ((-2.0, 2.0), (-5.0, 5.0), (-math.pi, math.pi), (-12.0, 12.0))
    input_limits = ((-10.0, 10.0),)
    _grid_points = 11

    method: Method = "rk4"
    substeps: int = 2
    cart_mass: float = 1.0
    pole_mass: float = 0.2
    length: float = 0.5
    gravity: float = 9.81
    viscous_friction: float = 0.5

    def _derivative(self, x: jax.Array, u: jax.Array) -> jax.Array:
        velocity, rate, sin, cos = x[..., 1], x[..., 3], jnp.sin(x[..., 2]), jnp.cos(x[..., 2])
        pull = self.pole_mass * sin * (self.length * rate**2 + self.gravity * cos)
        force = u[..., 0] - self.viscous_friction * velocity + pull
        acceleration = force / (self.cart_mass + self.pole_mass * sin**2)
        turning = -(self.gravity * sin + acceleration * cos) / self.length
        return jnp.stack([velocity, acceleration, rate, turning], axis=-1)
