"""The start of a run from noisy samples, where no state is hidden: an extended Kalman filter on them."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srjax.dynamics.noise import Noise
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.simulation import Predictor, run_continuous, run_discrete


@partial(jax.jit, static_argnums=(0, 1, 2))
def filtered(
    predictor: Predictor,
    lags: Lags,
    substeps: int | None,
    noise: Noise,
    y: Float[Array, "runs samples outputs"],
    *per_step: Array,
) -> Float[Array, "runs depth outputs"]:
    """The last samples of y, which is NaN where a value is missing.

    In discrete time `substeps` is None, and `per_step` is u. For an ODE they are those of `run_continuous`.
    """
    depth, lead, outputs = lags.depth, lags.lead, y.shape[-1]
    rows = np.arange(y.shape[1] - depth)[:, None] + np.arange(depth + 1 if substeps is None else 1)
    unit, disturbance, smoother = (jnp.asarray(each, y.dtype) for each in noise[:3])
    disturbance, sensor = jnp.square(disturbance / unit), jnp.eye(outputs, dtype=y.dtype)
    smoother = jnp.einsum("oij,op->iojp", smoother, sensor).reshape(lead * outputs, -1)

    def advanced(x: Array, given: Sequence[Array]) -> tuple[Array, Array]:
        past = jnp.pad(x.reshape(lead, outputs) * unit, ((depth - lead, 0), (0, 0)))[None]
        batch = (each[None] for each in given)
        if substeps is None:
            following = run_discrete(predictor, lags, past, *batch)
        else:
            following = run_continuous(predictor, substeps, past[:, 0], *batch)
        x = jnp.append(x[outputs:], following.ravel() / unit)
        return x, x

    def step(state: tuple[Array, Array], sample: Sequence[Array]) -> tuple[tuple[Array, Array], None]:
        (x, covariance), (measured, *given) = state, sample
        jacobian, x = jax.jacfwd(advanced, has_aux=True)(x, given)
        jacobian = jnp.nan_to_num(jacobian, posinf=0, neginf=0)
        covariance = _product(jacobian, covariance, jacobian.T)
        covariance = covariance.at[-outputs:, -outputs:].add(jnp.diag(disturbance))
        is_there = jnp.isfinite(measured)
        shown = covariance[-outputs:] * is_there[:, None]
        gain = jnp.linalg.solve(shown[:, -outputs:] * is_there + sensor, shown).T
        innovation = jnp.where(is_there, measured / unit - x[-outputs:], 0)
        return (x + _product(gain, innovation), covariance - _product(gain, shown)), None

    def of_run(y: Array, *per_step: Array) -> Array:
        first = y[depth - lead : depth] / unit
        x = _product(smoother, (first - first[-1]).ravel()) + jnp.tile(first[-1], lead)
        (x, _), _ = jax.lax.scan(step, (x, smoother), (y[depth:], *(each[rows] for each in per_step)))
        return jnp.concatenate([y[-depth:-lead], x.reshape(lead, outputs) * unit])

    return jax.vmap(of_run)(y, *per_step)


def _product(*factors: Array) -> Array:
    return jnp.linalg.multi_dot(factors, precision=jax.lax.Precision.HIGHEST)
