"""Free runs of equations whose form is fixed, and their slopes: multiple shooting without continuity.

The recordings lie end to end, cut into *runs*, each with an initial state of its own to fit. One compiled
program serves every way of cutting. The form is compiled in, where a search would interpret it, because it
is simulated hundreds of times and its parameters may stand anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.tree import Expression, evaluate_jax
from srjax.fitting.calibration.descent import Normal
from srjax.fitting.least_squares import product
from srjax.fitting.runge_kutta import runge_kutta_step

_LEAST_SHARE = 1e-8  # of the outputs' mean error, so that an exact one does not silence the others
_EXACT = 1e-28  # a relative mean square
_MOST_UNROLLED = 12  # entries of the state, beyond which a step of the recurrence is a matrix product


@runtime_checkable
class RightSide(Protocol):
    """The next state, or the state's derivative. Equal ones share compiled code."""

    def __hash__(self) -> int: ...

    def __call__(
        self, values: Float[Array, " parameters"], x: Float[Array, " entries"], u: Float[Array, " inputs"]
    ) -> Float[Array, " entries"]: ...


@dataclass(frozen=True)
class Formulas:
    """Their variables count the state's entries, then the inputs, then the parameters."""

    expressions: tuple[Expression, ...]

    def __call__(
        self, values: Float[Array, " parameters"], x: Float[Array, " entries"], u: Float[Array, " inputs"]
    ) -> Float[Array, " entries"]:
        leaves = [*x, *u, *values]
        return jnp.stack([jnp.asarray(evaluate_jax(each, leaves), x.dtype) for each in self.expressions])


@dataclass(frozen=True)
class Matrices:
    """The parameters are ``[A B c]``, row by row."""

    def __call__(
        self, values: Float[Array, " parameters"], x: Float[Array, " entries"], u: Float[Array, " inputs"]
    ) -> Float[Array, " entries"]:
        return (values.reshape(len(x), -1) * jnp.concatenate([x, u, jnp.ones(1)])).sum(1)


class Steps(NamedTuple):
    """A step leads from one sample to the next. The measured outputs are the state's first entries."""

    inputs: Float[Array, "steps inputs"]
    changes: Float[Array, "steps inputs"]  # of an ODE's inputs during the step
    periods: Float[Array, " steps"]
    targets: Float[Array, "steps outputs"]
    emphasis: Float[Array, "steps outputs"]  # the root of a target's weight; 0 where it was not measured
    scored: Bool[Array, " steps"]  # false for padding
    begins: Bool[Array, " steps"]  # a run
    run: Int[Array, " steps"]
    first: Float[Array, "runs entries"]  # each run's initial state, as far as it was measured
    seen_by: Bool[Array, "runs entries outputs"]  # the sensor that did so
    spread: Float[Array, " outputs"]
    substeps: Int[Array, ""]
    gain: Float[Array, "entries outputs"]  # of an observer, which only `path` follows


class Simulated(NamedTuple):
    states: Float[Array, "steps entries"]  # before each step
    errors: Float[Array, "steps outputs"]
    slopes: Float[Array, "steps outputs unknowns"]  # by the parameters, and then by the run's initial state


@dataclass(frozen=True)
class Shooting:
    right_side: RightSide
    continuous: bool

    def path(
        self, values: Float[Array, " parameters"], initial: Float[Array, "runs entries"], data: Steps
    ) -> tuple[Float[Array, "steps entries"], Float[Array, "steps outputs"]]:
        """The state before each step, and the weighted error after it."""

        def step(x: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            begins, start, emphasis, target, u, change, period = given
            x = jnp.where(begins, start, x)
            following = self._step(values, x, u, change, period, data.substeps)
            error = jnp.where(emphasis > 0, target - following[: len(target)], 0)
            return following + (data.gain * error).sum(1), jnp.concatenate([x, error * emphasis])

        given = data.begins, initial[data.run], data.emphasis, data.targets, *data[:3]
        states, errors = jnp.split(lax.scan(step, initial[0], given)[1], [initial.shape[1]], 1)
        return states, errors

    def feedback(
        self, values: Float[Array, " parameters"], states: Float[Array, "steps entries"], data: Steps
    ) -> Float[Array, "steps entries entries"]:
        """The slopes of each step by the state before it."""
        return self._slopes(values, states, data)[1]

    def simulated(
        self, values: Float[Array, " parameters"], initial: Float[Array, "runs entries"], data: Steps
    ) -> Simulated:
        states, errors = self.path(values, initial, data)
        entries, count = initial.shape[1], len(values)
        direct, feedback = self._slopes(values, states, data)

        def step(slopes: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            begins, feedback, direct = given
            slopes = jnp.where(begins, jnp.eye(entries, count + entries, count), slopes)
            if entries > _MOST_UNROLLED:
                slopes = product(feedback, slopes)
            else:
                slopes = sum(feedback[:, k, None] * slopes[k] for k in range(entries))  # type: ignore[assignment]
            slopes += jnp.pad(direct, ((0, 0), (0, entries)))
            return slopes, slopes[: errors.shape[1]]

        blank = jnp.zeros((entries, count + entries))
        slopes = lax.scan(step, blank, (data.begins, feedback, direct))[1]
        return Simulated(states, errors, slopes * data.emphasis[..., None])

    def normal(
        self, values: Float[Array, " parameters"], initial: Float[Array, "runs entries"], data: Steps
    ) -> Normal:
        """Each output's noise is unknown, so its errors count relative to their own mean square."""
        _, errors, slopes = self.simulated(values, initial, data)
        misses = jnp.where(data.seen_by, (data.first - initial)[..., None], 0)
        counts, count = (data.emphasis > 0).sum(0) + data.seen_by.sum((0, 1)), len(values)
        squares = ((errors**2).sum(0) + (misses**2).sum((0, 1))) / counts / data.spread**2
        variances = squares + _LEAST_SHARE * squares.mean() + _EXACT
        weights = (1 / variances + _LEAST_SHARE * (1 / variances).mean()) / data.spread**2
        columns = jnp.concatenate([slopes, errors[..., None]], -1) * jnp.sqrt(weights)[:, None]
        flat = columns.reshape(-1, columns.shape[-1])
        whole = product(flat[:, :count].T, flat)
        own = (columns[:, :, count:-1, None] * columns[:, :, None]).sum(1)
        own = jax.ops.segment_sum(own, data.run, len(initial), indices_are_sorted=True)
        fields = (
            (counts * jnp.log(variances)).sum(),
            whole[:, :count],
            whole[:, -1],
            own[..., count:-1] + (data.seen_by * weights).sum(-1)[..., None] * jnp.eye(initial.shape[1]),
            own[..., :count],
            own[..., -1] + (misses * weights).sum(-1),
        )
        return Normal._make(fields)

    def _slopes(self, values: Array, states: Float[Array, "steps entries"], data: Steps) -> list[Array]:
        """A cusp, as of a square root at zero, must not spoil all later ones."""
        of_step = jax.vmap(jax.jacfwd(self._step, (0, 1)), (None, 0, 0, 0, 0, None))
        slopes = of_step(values, states, *data[:3], data.substeps)
        return [jnp.where(jnp.isfinite(each) & data.scored[:, None, None], each, 0) for each in slopes]

    def _step(
        self, values: Array, x: Array, u: Array, change: Array, period: Array, substeps: Int[Array, ""]
    ) -> Float[Array, " entries"]:
        if not self.continuous:
            return self.right_side(values, x, u)

        def substep(index: Int[Array, ""], x: Array) -> Array:
            def rate(_: None, x: Array, share: Array) -> tuple[None, Array]:
                return None, self.right_side(values, x, u + change * ((index + share) / substeps))

            return runge_kutta_step(rate, None, x, period / substeps, unroll=False)[1]

        return lax.fori_loop(jnp.int32(0), substeps, substep, x)
