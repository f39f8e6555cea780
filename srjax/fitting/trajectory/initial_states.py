"""Initial states as parameters that are solved for, and so need no place in a model's array.

A run begins at a guess. What a change of that would do to the errors is projected out of them, and out of
every change to the equations: variable projection, which is exact where the equations are linear.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srjax.fitting.least_squares import for_each_matrix, product, whitener
from srjax.fitting.trajectory.data import Flow, Trajectory
from srjax.fitting.trajectory.recurrence import propagate

_RIDGE = 1e-9


def transients(
    feedback: Float[Array, "steps states entries"],
    scored: Float[Array, "steps states"],
    data: Trajectory,
    flow: Flow,
    batched: bool,
) -> Float[Array, "transients errors"]:
    """An orthonormal basis of what the pieces' initial states can do to the measured states' errors."""
    _, by_piece = _responses(feedback, scored, data, flow, batched)
    basis = for_each_matrix(lambda each: product(_whitener(each), each), by_piece, batched=batched)
    return basis.reshape(-1, basis.shape[-1])


def correction(
    errors: Float[Array, "steps states"],
    feedback: Float[Array, "steps states entries"],
    scored: Float[Array, "steps states"],
    data: Trajectory,
    flow: Flow,
) -> Float[Array, "steps states"]:
    """What the best initial states add to a path, whose relative errors these are."""
    motion, by_piece = _responses(feedback, scored, data, flow, False)
    whiteners = for_each_matrix(_whitener, by_piece, batched=False)
    overlaps = product(by_piece, errors[:, : len(data.adds) - flow.hidden].ravel())
    starts = ((whiteners * overlaps[:, None]).sum(2, keepdims=True) * whiteners).sum(1)
    return (motion * jnp.take(starts, _pieces(data)[1], 0, mode="fill", fill_value=0)[:, None]).sum(2)


def _responses(
    feedback: Float[Array, "steps states entries"],
    scored: Float[Array, "steps states"],
    data: Trajectory,
    flow: Flow,
    batched: bool,
) -> tuple[Float[Array, "steps states free"], Float[Array, "pieces free errors"]]:
    """Those of the path to each free value, and those of each piece's errors."""
    measured, (first, piece) = len(data.adds) - flow.hidden, _pieces(data)
    free_steps = [first, *(data.age == step for step in range(1, flow.free_steps))]
    impulses = jnp.concatenate([each[:, None, None] * jnp.diag(data.spread) for each in free_steps], -1)
    motion = propagate(feedback, impulses, data.length, batched)
    seen = jnp.moveaxis(motion[:, :measured] * (scored / data.spread)[:, :measured, None], -1, 0)
    is_own = piece[:, None] == jnp.arange(flow.pieces)[:, None, None, None]
    return motion, jnp.where(is_own, seen, 0).reshape(flow.pieces, len(seen), -1)


def _pieces(data: Trajectory) -> tuple[Bool[Array, " steps"], Int[Array, " steps"]]:
    """Whether each step is the first of its piece, and that piece."""
    first = data.live & jnp.append(True, ~data.live[:-1])
    return first, jnp.cumsum(first) - 1


def _whitener(responses: Float[Array, "free errors"]) -> Float[Array, "free free"]:
    return whitener(product(responses, responses.T), _RIDGE)


def without_transients(
    errors: Float[Array, "steps states vectors"], basis: Float[Array, "transients errors"]
) -> Float[Array, "steps states vectors"]:
    """`errors` are relative to the states' spread."""
    steps, _, vectors = errors.shape
    measured = basis.shape[1] // steps
    own = errors[:, :measured].reshape(-1, vectors)
    own -= product(basis.T, product(basis, own))
    return jnp.concatenate([own.reshape(steps, measured, vectors), errors[:, measured:]], 1)
