"""The links of the LEO biped: where they are, and the terms of their equations of motion.

The dimensions are those of the planar model in Koryakovskiy's fork of the Generic Reinforcement Learning
Library (github.com/ikoryakovskiy/grl). A point of the plane is the complex number x + iz, so turning a link
is a product with exp(i angle).

The nine coordinates are the x and z of the whole robot's centre of mass, then the counter-clockwise angle of
the torso, the thighs, the shanks and the feet (left before right). In them gravity acts on one coordinate,
and the mass matrix and the centrifugal forces both come from one constant matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np

GRAVITY = 9.81
TORSO, THIGH, SHANK, FOOT = 0, 1, 3, 5  # add 1 for the right leg

# Each is measured from the link's upper joint, or from the torso's origin.
_HIP, _SHOULDER = 0.00273 - 0.120775j, -0.00543 + 0.091275j
_KNEE, _ANKLE = -0.116j, 0.00405 - 0.1085j
_HEEL, _TOE = -0.0315 - 0.04859j, 0.0495 - 0.04859j


def _point(link: int, offset: complex) -> np.ndarray:
    """The weights w that put a point of a link at w @ exp(i angles) from the hip."""
    weights = np.zeros(7, complex)
    weights[link] = offset - _HIP if link == TORSO else offset
    if link >= SHANK:
        weights += _point(link - 2, _ANKLE if link >= FOOT else _KNEE)
    return weights


# Link, mass, centre of mass, and inertia about that centre. The arm is fixed to the torso.
_PARTS = [
    (TORSO, 0.94226, -0.00102 + 0.009945j, 0.004676374),
    (TORSO, 0.095, _SHOULDER + 0.05308 - 0.14260j, 0.00087318718),
    *[(THIGH + side, 0.19978, 0.00285 - 0.06281j, 0.000273133) for side in (0, 1)],
    *[(SHANK + side, 0.13691, 0.01209 - 0.06292j, 0.000153379) for side in (0, 1)],
    *[(FOOT + side, 0.07319, 0.00948 - 0.03098j, 0.000048812) for side in (0, 1)],
]
_MASSES = np.array([mass for _, mass, _, _ in _PARTS])
_CENTRES = np.array([_point(link, centre) for link, _, centre, _ in _PARTS])
_INERTIAS = sum(inertia * np.eye(9)[2 + link] for link, _, _, inertia in _PARTS)
MASS = float(_MASSES.sum())
_CENTRE = _MASSES @ _CENTRES / MASS
_COUPLING = (_CENTRES - _CENTRE).conj().T * _MASSES @ (_CENTRES - _CENTRE)

# Weights of points as seen from the centre of mass, for `locate`.
HIP = -_CENTRE
ORIGIN = _point(TORSO, 0) - _CENTRE
SHOULDER = _point(TORSO, _SHOULDER) - _CENTRE
KNEES = np.array([_point(THIGH + side, _KNEE) for side in (0, 1)]) - _CENTRE
ANKLES = np.array([_point(SHANK + side, _ANKLE) for side in (0, 1)]) - _CENTRE
SOLES = np.array([_point(FOOT + side, end) for side in (0, 1) for end in (_HEEL, _TOE)]) - _CENTRE

# Pitch and joint angles are JOINTS_FROM_LINKS @ link angles. Pitch is positive when leaning forward.
JOINTS_FROM_LINKS = np.eye(7)
JOINTS_FROM_LINKS[0, 0] = -1
JOINTS_FROM_LINKS[np.arange(1, 7), [TORSO, TORSO, THIGH, THIGH + 1, SHANK, SHANK + 1]] = -1
LINKS_FROM_JOINTS = np.linalg.inv(JOINTS_FROM_LINKS).round()


def constant(table: np.ndarray) -> np.ndarray:
    """A copy in JAX's current precision. JAX 0.10 keeps an array in the precision of its first use."""
    return table.astype(jax.dtypes.canonicalize_dtype(table.dtype))


def multiply(matrix: jax.Array | np.ndarray, vector: jax.Array) -> jax.Array:
    """matrix @ vector in a form that XLA fuses, and that GPUs do not round to fewer bits."""
    return ((constant(matrix) if isinstance(matrix, np.ndarray) else matrix) * vector).sum(-1)


def directions(position: jax.Array) -> jax.Array:
    """exp(i angle) of each link."""
    return jax.lax.complex(jnp.cos(position[2:]), jnp.sin(position[2:]))


def locate(points: np.ndarray, position: jax.Array) -> jax.Array:
    """Where the points are, as x + iz."""
    return position[0] + 1j * position[1] + multiply(points, directions(position))


def point_velocity(points: np.ndarray, position: jax.Array, velocity: jax.Array) -> jax.Array:
    """How fast the points move, as x + iz."""
    return velocity[0] + 1j * velocity[1] + 1j * multiply(points, directions(position) * velocity[2:])


def equations_of_motion(position: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """M and f of M a = f, for the robot in flight with its motors disconnected."""
    turn = directions(position)
    coupling = turn.conj()[:, None] * constant(_COUPLING) * turn
    mass = jnp.pad(coupling.real, (2, 0)) + np.diag(_INERTIAS + MASS * (np.arange(9) < 2))
    weight = jnp.array([0.0, -MASS * GRAVITY])
    return mass, jnp.concatenate([weight, multiply(coupling.imag, velocity[2:] ** 2)])
