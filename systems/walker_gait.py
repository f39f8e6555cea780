"""A walking controller for the LEO biped: each joint is driven toward a target that follows the stride."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srjax.systems import walker_body as body
from srjax.systems.walker_dynamics import MAX_VOLTAGE, infer_state

# When both feet are near the floor, the one in front takes over as the stance foot.
_LEAD_BONUS = 0.04


class Gait(NamedTuple):
    """The controller's parameters. Angles are in rad, gains in V/rad, and the rest in SI units.

    `reach` is how far the hip is ahead of the stance ankle, and `speed` that of the centre of mass.
    """

    lean: float
    lean_per_speed: float
    torso_gain: float
    stance_hip_voltage: float
    stance_knee: float
    stance_knee_per_reach: float
    stance_knee_gain: float
    stance_ankle_voltage: float
    stance_ankle_per_reach: float
    stance_ankle_per_speed: float
    stance_sole_gain: float
    swing_thigh: float
    swing_thigh_per_reach: float
    swing_thigh_per_speed: float
    swing_thigh_gain: float
    retraction: float
    bent_knee: float
    landing_knee: float
    swing_knee_gain: float
    extension_start: float
    extension_per_reach: float
    swing_sole: float
    swing_sole_gain: float


def voltages(gait: Gait, x: jax.Array) -> jax.Array:
    """The six voltages for observed state `x`. The controller has no memory and treats both legs alike."""
    position, velocity, _ = infer_state(x)
    ankles = body.locate(body.ANKLES, position).real
    heights = body.locate(body.SOLES, position).imag.reshape(2, 2).min(axis=1)
    stance = jnp.argmin(heights - _LEAD_BONUS * ankles)
    swing = 1 - stance
    pitch, knees = x[0], x[3:5]
    thighs, _, soles = position[3:].reshape(3, 2)
    reach, speed = body.locate(body.HIP, position).real - ankles[stance], velocity[0]

    stance_leg = [
        gait.stance_hip_voltage + gait.torso_gain * (gait.lean + gait.lean_per_speed * speed - pitch),
        gait.stance_knee_gain * (gait.stance_knee + gait.stance_knee_per_reach * reach - knees[stance]),
        gait.stance_ankle_voltage
        + gait.stance_ankle_per_reach * reach
        + gait.stance_ankle_per_speed * speed
        - gait.stance_sole_gain * soles[stance],
    ]

    # The swinging knee stays bent to clear the floor, and extends once its thigh has come forward.
    extension = jax.nn.sigmoid(10 * (thighs[swing] + gait.extension_per_reach * reach - gait.extension_start))
    thigh = gait.swing_thigh + gait.swing_thigh_per_reach * reach + gait.swing_thigh_per_speed * speed
    knee = gait.bent_knee + extension * (gait.landing_knee - gait.bent_knee)
    swing_leg = [
        gait.swing_thigh_gain * (thigh - gait.retraction * extension - thighs[swing]),
        gait.swing_knee_gain * (knee - knees[swing]),
        gait.swing_sole_gain * (gait.swing_sole - soles[swing]),
    ]

    legs = jnp.where(jnp.arange(2) == stance, jnp.stack(stance_leg)[:, None], jnp.stack(swing_leg)[:, None])
    return jnp.clip(legs.ravel(), -MAX_VOLTAGE, MAX_VOLTAGE)
