"""Free runs of equations whose form is fixed, and their derivatives: multiple shooting without continuity.

The recordings lie end to end, cut into *runs*, each with an initial state of its own to fit. One compiled
program serves every way of cutting. A CPU simulates the steps in turn. An accelerator corrects a known path
by sweeps of Newton's method, on all steps at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.machine import Code
from srjax.expressions.population import repeat
from srjax.expressions.prefix import pick
from srjax.fitting.calibration.descent import Normal
from srjax.fitting.calibration.right_sides import RightSide
from srjax.fitting.least_squares import product
from srjax.fitting.residuals import ROUNDING
from srjax.fitting.runge_kutta import runge_kutta_step
from srjax.fitting.trajectory.recurrence import propagate

_LEAST_SHARE = 1e-8  # of the outputs' mean error, so that an exact one does not silence the others
_SWEEPS = 6
_CONVERGED = 1e-3, 1e-12  # the last correction: relative to the error, and to the spread

Values = Float[Array, " parameters"]
Initial = Float[Array, "runs entries"]
States = Float[Array, "steps entries"]  # before each step
Errors = Float[Array, "steps outputs"]  # weighted, after each step


class Runs(NamedTuple):
    """A step leads from one sample to the next. The measured outputs are the state's first entries."""

    inputs: Float[Array, "steps inputs"]
    changes: Float[Array, "steps inputs"]  # of an ODE's inputs during the step
    periods: Float[Array, " steps"]
    targets: Float[Array, "steps outputs"]
    root_weights: Float[Array, "steps outputs"]  # the root of a target's weight; 0 where it was not measured
    scored: Bool[Array, " steps"]  # false for padding
    begins: Bool[Array, " steps"]  # a run
    run: Int[Array, " steps"]
    first: Initial  # as far as it was measured
    seen_by: Bool[Array, "runs entries outputs"]  # the sensor that did so
    spread: Float[Array, " outputs"]
    substeps: Int[Array, ""]
    code: Code | None  # of the right side, if that is a machine


class Simulated(NamedTuple):
    states: Float[Array, "*starts steps entries"]
    errors: Float[Array, "*starts steps outputs"]
    loss: Float[Array, " *starts"]


class Linearised(NamedTuple):
    normal: Normal
    jacobian: Float[Array, "steps outputs unknowns"]  # by the parameters, and then by the run's initial state
    feedback: Float[Array, "steps entries entries"]  # the derivatives of each step by the state before it


@dataclass(frozen=True)
class Shooting:
    right_side: RightSide
    continuous: bool
    most_substeps: int | None = None  # on an accelerator, whose loops have a fixed length

    def simulated(
        self,
        values: Float[Array, "starts parameters"],
        initial: Float[Array, "starts runs entries"],
        gains: Float[Array, "starts entries outputs"],  # of an observer
        data: Runs,
    ) -> Simulated:
        def step(x: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            begins, start, root_weights, target, u, change, period = given
            x = jnp.where(begins, start, x)

            def rate(x: Array, share: Array | float) -> Array:
                inputs = jnp.broadcast_to((u + change * share)[:, None], (len(u), len(values)))
                return self.right_side.values(data.code, jnp.concatenate([x, inputs, values.T]))  # type: ignore[arg-type]

            following = self._step(rate, x, period, data.substeps) if self.continuous else rate(x, 0.0)
            error = jnp.where(root_weights[:, None] > 0, target[:, None] - following[: len(target)], 0)
            correction = (gains.transpose(1, 2, 0) * error).sum(1)
            return following + correction, jnp.concatenate([x, error * root_weights[:, None]])

        starts = initial.transpose(1, 2, 0)
        given = data.begins, starts[data.run], data.root_weights, data.targets, *data[:3]
        both = lax.scan(step, starts[0], given)[1].transpose(2, 0, 1)
        states, errors = jnp.split(both, [initial.shape[2]], 2)
        return Simulated(states, errors, jax.vmap(_noise, (0, 0, None))(initial, errors, data)[0])

    def linearised(
        self, values: Values, initial: Initial, states: States, errors: Errors, data: Runs
    ) -> Linearised:
        """Each output's noise is unknown, so its errors count relative to their own mean square."""
        _, direct, feedback = self._linearised_steps(values, states, data, len(values))
        begins, count = data.begins[:, None, None], len(values)
        forcing = jnp.concatenate([direct, jnp.where(begins, feedback, 0)], -1)
        jacobian = (
            self._propagated(feedback, forcing, data)[:, : errors.shape[1]] * data.root_weights[..., None]
        )
        loss, weights, misses = _noise(initial, errors, data)
        columns = jnp.concatenate([jacobian, errors[..., None]], -1) * jnp.sqrt(weights)[:, None]
        flat = columns.reshape(-1, columns.shape[-1])
        whole = product(flat[:, :count].T, flat)
        own = self._by_run((columns[:, :, count:-1, None] * columns[:, :, None]).sum(1), data)
        fields = (
            loss,
            whole[:, :count],
            whole[:, -1],
            own[..., count:-1] + (data.seen_by * weights).sum(-1)[..., None] * jnp.eye(initial.shape[1]),
            own[..., :count],
            own[..., -1] + (misses * weights).sum(-1),
        )
        return Linearised(Normal._make(fields), jacobian, feedback)

    def swept(
        self,
        values: Float[Array, "starts parameters"],
        initial: Float[Array, "starts runs entries"],
        guesses: Float[Array, "starts steps entries"],
        data: Runs,
    ) -> tuple[Normal, Float[Array, "starts steps entries"]]:
        """The normal equations and the states. Where the sweeps do not converge, the loss is infinite."""
        return jax.vmap(self._swept, (0, 0, 0, None))(values, initial, guesses, data)

    def bytes_of(self, values: Array, initial: Array, guesses: Array, data: Runs) -> int:
        """About what `swept` needs."""
        return 64 * guesses.size * (values.shape[1] + initial.shape[2])

    def _swept(self, values: Values, initial: Initial, guess: States, data: Runs) -> tuple[Normal, States]:
        starts, outputs = pick(initial, data.run), len(data.spread)

        def sweep(_: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            states = loop[0]
            following, _, feedback = self._linearised_steps(values, states, data, 0)
            # How far each state is from what the step before it gives, and then what that does to all.
            defect = jnp.where(data.begins[:, None], 0, jnp.roll(following, 1, 0) - states)
            forcing = (feedback * jnp.where(data.scored[:, None], defect, 0)[:, None]).sum(2, keepdims=True)
            correction = self._propagated(feedback, forcing, data)[..., 0]
            following += correction
            return jnp.where(data.begins[:, None], starts, jnp.roll(following, 1, 0)), following, correction

        first = jnp.where(data.begins[:, None], starts, guess)
        states, following, correction = lax.fori_loop(0, _SWEEPS, sweep, (first, first, first))
        errors = (
            jnp.where(data.root_weights > 0, data.targets - following[:, :outputs], 0) * data.root_weights
        )
        change = jnp.linalg.norm(
            jnp.where(data.root_weights > 0, correction[:, :outputs], 0) * data.root_weights, axis=0
        )
        allowed = (
            _CONVERGED[0] * jnp.linalg.norm(errors, axis=0) + _CONVERGED[1] * data.spread * len(errors) ** 0.5
        )
        normal = self.linearised(values, initial, states, errors, data).normal
        return normal._replace(loss=jnp.where((change <= allowed).all(), normal.loss, jnp.inf)), states  # type: ignore[arg-type]

    def _linearised_steps(
        self, values: Values, states: States, data: Runs, count: int
    ) -> tuple[States, Float[Array, "steps entries {count}"], Float[Array, "steps entries entries"]]:
        """Of all steps at once: the next state, and its derivatives by `count` values and by the state."""
        steps, entries = states.shape
        numbers = jnp.broadcast_to(values[:, None], (len(values), steps))

        def rate(both: Array, share: Array | float) -> Array:
            """Each entry is followed by its derivatives."""
            leaves = jnp.concatenate([both[:, 0], (data.inputs + data.changes * share).T, numbers])
            value, jacobian = self.right_side.linearised(data.code, leaves)  # type: ignore[arg-type]
            direct = jnp.pad(jacobian[:, len(leaves) - count :], ((0, 0), (0, entries), (0, 0)))
            if not self.continuous:
                return jnp.concatenate([value[:, None], direct[:, :count], jacobian[:, :entries]], 1)
            chained = sum(jacobian[:, k, None] * both[k, 1:] for k in range(entries))
            return jnp.concatenate([value[:, None], direct + chained], 1)

        identity = jnp.broadcast_to(
            jnp.eye(entries, count + entries, count)[..., None], (entries, count + entries, steps)
        )
        both = jnp.concatenate([states.T[:, None], identity], 1)
        both = self._step(rate, both, data.periods, data.substeps) if self.continuous else rate(both, 0.0)
        both = both.transpose(2, 0, 1)
        jacobian = jnp.where(jnp.isfinite(both[..., 1:]) & data.scored[:, None, None], both[..., 1:], 0)
        return both[..., 0], jacobian[..., :count], jacobian[..., count:]

    def _step(
        self, rate: Callable[[Array, Array], Array], x: Array, period: Array, substeps: Int[Array, ""]
    ) -> Array:
        def substep(index: Int[Array, ""], x: Array) -> Array:
            def stage(_: None, x: Array, share: Array) -> tuple[None, Array]:
                return None, rate(x, (index + share) / substeps)

            following = runge_kutta_step(stage, None, x, period / substeps, unroll=False)[1]
            return jnp.where(index < substeps, following, x) if self.most_substeps else following

        return (
            lax.fori_loop(0, self.most_substeps, substep, x)
            if self.most_substeps
            else repeat(substeps, substep, x)
        )

    def _propagated(self, feedback: Array, forcing: Array, data: Runs) -> Float[Array, "steps rows vectors"]:
        """Within each run."""
        feedback = jnp.where(data.begins[:, None, None], 0, feedback)
        return propagate(feedback, forcing, data.scored.sum(dtype=jnp.int32), self.most_substeps is not None)

    def _by_run(
        self, values: Float[Array, "steps rows columns"], data: Runs
    ) -> Float[Array, "runs rows columns"]:
        """Their sums. A GPU would add them up in an order that varies, so it takes running sums."""
        runs, (steps, *shape) = jnp.arange(len(data.first)), values.shape
        if self.most_substeps is None:
            return jax.ops.segment_sum(values, data.run, len(runs), indices_are_sorted=True)
        sums = self._propagated(jnp.ones((steps, 1, 1)), values.reshape(steps, 1, -1), data)
        ends = (data.run <= runs[:, None]).sum(1) - 1
        return pick(sums, ends).reshape(len(runs), *shape)


def _noise(
    initial: Initial, errors: Errors, data: Runs
) -> tuple[Float[Array, ""], Float[Array, " outputs"], Float[Array, "runs entries outputs"]]:
    """The loss, each output's weight, and the errors of the initial states."""
    misses = jnp.where(data.seen_by, (data.first - initial)[..., None], 0)
    counts = (data.root_weights > 0).sum(0) + data.seen_by.sum((0, 1))
    squares = ((errors**2).sum(0) + (misses**2).sum((0, 1))) / counts / data.spread**2
    variances = squares + _LEAST_SHARE * squares.mean() + ROUNDING**2
    weights = (1 / variances + _LEAST_SHARE * (1 / variances).mean()) / data.spread**2
    return (counts * jnp.log(variances)).sum(), weights, misses
