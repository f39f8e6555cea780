"""Sine and cosine for the search, as polynomials: XLA's own are not vectorised on a CPU.

The absolute error is at most ``16 eps (1 + |x|)``, which is the order of the error that rounding ``x``
already causes. Beyond ``|x| = 1 / sqrt(eps)`` (7e7 in float64, 2900 in float32) the result is NaN, which
makes the search drop the candidate. Fitted models always use the true functions.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@cache
def _coefficients(terms: int) -> tuple[float, ...]:
    """Powers of t², lowest first, of the Chebyshev interpolant of sin(pi t) / t on |t| <= 1/2."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: np.pi * np.sinc(np.sqrt(square)), terms - 1, domain=[0, 0.25]
    )
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


def _sine(x: jax.Array, half_turns_ahead: float) -> jax.Array:
    half_turns = x * (1 / np.pi) + half_turns_ahead
    nearest = jnp.floor(half_turns + 0.5)
    rest = half_turns - nearest
    # Estrin's scheme: its short chains of dependent steps run faster than Horner's one long chain.
    power = rest * rest
    terms: list[Any] = list(_coefficients(8 if x.dtype == jnp.float64 else 5))
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        power, terms = power * power, pairs + terms[2 * len(pairs) :]
    parity = nearest - 2 * jnp.floor(0.5 * nearest)
    in_range = jnp.abs(x) <= float(jnp.finfo(x.dtype).eps) ** -0.5
    return jnp.where(in_range, terms[0] * rest * (1 - 2 * parity), jnp.nan)


@jax.custom_jvp
def fast_sin(x: jax.Array) -> jax.Array:
    return _sine(x, 0.0)


@jax.custom_jvp
def fast_cos(x: jax.Array) -> jax.Array:
    return _sine(x, 0.5)


fast_sin.defjvps(lambda tangent, _, x: tangent * fast_cos(x))
fast_cos.defjvps(lambda tangent, _, x: -tangent * fast_sin(x))
