"""Free runs of a fitted model: compiled, batched and differentiable."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import BaseEstimator

from srjax.dynamics.recordings.lags import Lags
from srjax.expressions.host import float64_on_host
from srjax.fitting.runge_kutta import runge_kutta_step
from srjax.model.inputs import Numeric, is_traced


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted map from regressors (..., columns) to (..., outputs): a Model or a scikit-learn regressor.

    `bases` has, for each output, the column that the estimate is an increment of, or None.
    """

    estimator: BaseEstimator
    bases: tuple[int | None, ...]

    @property
    def function(self) -> Callable[..., Any] | None:
        """The estimator as a JAX function, if it has one."""
        function = getattr(self.estimator, "model_", self.estimator)
        return function if callable(function) else None

    def predict(self, X: np.ndarray) -> np.ndarray:
        rows = X.reshape(-1, X.shape[-1])
        return self._with_bases(np.asarray(self.estimator.predict(rows) if len(rows) else [], np.float64), X)

    def __call__(self, X: Numeric) -> Any:
        """In NumPy for a NumPy array, and otherwise in JAX."""
        if isinstance(X, np.ndarray):
            return self.predict(X) if self.function else self.predict_where_finite(X)
        if self.function is not None:
            return self._with_bases(self.function(X.reshape(-1, X.shape[-1])), X).astype(X.dtype)

        dtype = X.dtype

        # As bytes, since the callback's thread may not know that float64 is enabled.
        def predict(bits: Numeric) -> np.ndarray:
            rows = np.ascontiguousarray(bits).view(dtype)[..., 0]
            return self.predict_where_finite(rows)[..., None].view("u1")

        shape = jax.ShapeDtypeStruct((*X.shape[:-1], len(self.bases), dtype.itemsize), "u1")
        bits = jax.pure_callback(
            predict, shape, jax.lax.bitcast_convert_type(X, "u1"), vmap_method="expand_dims"
        )
        return jax.lax.bitcast_convert_type(bits, dtype)

    def predict_where_finite(self, X: Numeric) -> np.ndarray:
        """NaN for the rows that have blown up, which scikit-learn's regressors would refuse."""
        X = np.asarray(X)
        usable = (np.abs(X) < np.finfo(np.float32).max).all(axis=-1)
        result = np.full((*X.shape[:-1], len(self.bases)), np.nan, X.dtype)
        if usable.any():
            result[usable] = self.predict(X[usable].astype(np.float64))
        return result

    def _with_bases(self, estimate: Numeric, X: Numeric) -> Any:
        estimate = estimate.reshape(*X.shape[:-1], len(self.bases))
        if all(base is None for base in self.bases):
            return estimate
        columns = np.array([base or 0 for base in self.bases])
        return estimate + X[..., columns] * np.array([base is not None for base in self.bases])


def run_discrete(predictor: Predictor, lags: Lags, past: Numeric, u: Numeric) -> Any:
    """The outputs (runs, steps, n) that follow `past` (runs, depth, n), given u (runs, depth + steps, m)."""
    if is_traced(past, u):
        return _scan_discrete(predictor, lags, past, u)
    if predictor.function is not None:
        with float64_on_host():
            return np.asarray(_scan_discrete(predictor, lags, past, u))
    outputs = past.shape[-1]
    signals = np.concatenate([np.empty((*u.shape[:2], outputs)), u], axis=-1)
    signals[:, : lags.depth, :outputs] = past
    signal, lag = np.array(lags.columns).T
    for row in range(lags.depth, u.shape[1]):
        signals[:, row, :outputs] = predictor.predict_where_finite(signals[:, row - lag, signal])
    return signals[:, lags.depth :, :outputs]


@partial(jax.jit, static_argnums=(0, 1))
def _scan_discrete(predictor: Predictor, lags: Lags, past: jax.Array, u: jax.Array) -> jax.Array:
    signal, lag = np.array(lags.columns).T
    fed_back = signal < len(lags.outputs)
    dtype = jnp.result_type(past, u)
    rows = jnp.arange(lags.depth, u.shape[1])[:, None]
    lagged_inputs = u[:, rows - lag[~fed_back], signal[~fed_back] - len(lags.outputs)].astype(dtype)

    def step(history: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = predictor(jnp.concatenate([history[:, lags.depth - lag[fed_back], signal[fed_back]], inputs], -1))
        return jnp.concatenate([history[:, 1:], y[:, None]], axis=1), y

    return jax.lax.scan(step, past.astype(dtype), lagged_inputs.swapaxes(0, 1))[1].swapaxes(0, 1)


def run_continuous(
    predictor: Predictor, substeps: int, x0: Numeric, u: Numeric, change: Numeric, periods: Numeric
) -> Any:
    """The states (runs, steps, n) after each of `periods` (runs, steps), by fourth-order Runge-Kutta.

    Over each period the input moves linearly from u to u + change, both (runs, steps, m).
    """
    # Float64 for plain arrays. Traced values keep the precision of the computation they are part of.
    with nullcontext() if is_traced(x0, u, periods) else float64_on_host():
        states = _scan_continuous(predictor, substeps, x0, u, change, periods)
    return states if is_traced(states) else np.asarray(states)


@partial(jax.jit, static_argnums=(0, 1))
def _scan_continuous(predictor: Predictor, substeps: int, x0: jax.Array, *per_step: jax.Array) -> jax.Array:
    dtype = jnp.result_type(x0, *per_step)

    def interval(x: jax.Array, given: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, change, period = given
        h = period[:, None] / substeps

        def substep(x: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
            def rate(_: None, x: jax.Array, share: jax.Array) -> tuple[None, jax.Array]:
                return None, predictor(
                    jnp.concatenate([x, u + change * ((index + share) / substeps)], axis=-1)
                )

            return runge_kutta_step(rate, None, x, h, unroll=True)[1], None

        x, _ = jax.lax.scan(substep, x, jnp.arange(substeps, dtype=dtype))
        return x, x

    steps = [each.astype(dtype).swapaxes(0, 1) for each in per_step]
    return jax.lax.scan(interval, x0.astype(dtype), steps)[1].swapaxes(0, 1)


def broadcast_runs(*series: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The batch shape that arrays (..., samples, signals) share, and each as (runs, samples, signals)."""
    xp = jnp if is_traced(*series) else np
    try:
        batch = np.broadcast_shapes(*(each.shape[:-2] for each in series))
    except ValueError:
        sizes = " and ".join(str(each.shape[:-2]) for each in series[:2])
        raise ValueError(f"The initial values and u come in batches of {sizes}. Make them agree.") from None
    runs = int(np.prod(batch))
    return batch, [
        xp.broadcast_to(each, batch + each.shape[-2:]).reshape(runs, *each.shape[-2:]) for each in series
    ]


def finish_runs(start: Numeric, rest: Numeric, batch: tuple[int, ...]) -> Any:
    """Join initial and simulated samples. From the step at which a run blows up it is NaN, with a warning."""
    xp = jnp if is_traced(start, rest) else np
    runs = xp.concatenate([start, rest], axis=1)
    blown = xp.cumsum(~xp.isfinite(runs).all(axis=-1), axis=1) > 0
    if xp is np and blown.any():
        which = (
            f"{blown[:, -1].sum()} of {len(runs)} free runs blew up, the first"
            if batch
            else "The free run blew up"
        )
        step = blown.any(axis=0).argmax()
        warnings.warn(
            f"{which} at step {step}. The result is NaN from there on.", RuntimeWarning, stacklevel=3
        )
    return xp.where(blown[..., None], xp.nan, runs).reshape(*batch, *runs.shape[1:])
