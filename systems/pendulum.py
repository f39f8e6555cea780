"""The paper's motor-driven pendulum."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp

from srjax.systems.continuous import ContinuousSystem, Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pendulum(ContinuousSystem):
    """A weight on a link that a DC motor turns in the vertical plane.

    `J α'' = K/R u − m g l sin α − (b + K²/R) α' − c sign α'`, with α = 0 hanging down and α = π upright.
    The defaults, in SI units, are those of Derner et al. (2020), whose Runge-Kutta step has two substeps.
    `Pendulum(method="euler", substeps=1)` is their Euler model.

    >>> Pendulum().simulate([0.0, 0.0], [2.0, 2.0]).round(2)
    array([[0.  , 0.  ],
           [0.07, 2.65],
           [0.25, 4.28]])
    """

    state_names = ("alpha", "alpha_dot")
    input_names = ("u",)
    state_limits = ((-math.pi, math.pi), (-40.0, 40.0))
    input_limits = ((-5.0, 5.0),)
    _grid_points = 31

    method: Method = "rk4"
    substeps: int = 2
    inertia: float = 1.7937e-4
    mass: float = 0.055
    gravity: float = 9.81
    length: float = 0.042
    viscous_friction: float = 1.94e-5
    coulomb_friction: float = 8.5e-4
    torque_constant: float = 0.0536
    resistance: float = 9.5

    def _derivative(self, x: jax.Array, u: jax.Array) -> jax.Array:
        angle, rate = x[..., 0], x[..., 1]
        motor = self.torque_constant / self.resistance * (u[..., 0] - self.torque_constant * rate)
        weight = self.mass * self.gravity * self.length * jnp.sin(angle)
        friction = self.viscous_friction * rate + self.coulomb_friction * jnp.sign(rate)
        return jnp.stack([rate, (motor - weight - friction) / self.inertia], axis=-1)
