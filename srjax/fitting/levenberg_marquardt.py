"""Levenberg-Marquardt tuning of the constants inside features, with their coefficients projected out.

One forward and one reverse sweep give the Jacobian. Its linear parameters come first, so one Cholesky factor
both solves for the coefficients and gives Kaufman's variable-projection step.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.interpreter import Interpreter, Workspace
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.prefix import Prefix
from srjax.fitting.least_squares import product, solve, whitener
from srjax.fitting.objective import Objective
from srjax.fitting.parameters import Kind, Structure, jacobian, move_constants


class Fit(NamedTuple):
    """A model and its linearisation."""

    prefix: Prefix
    squared_error: Float[Array, ""]
    residual: Float[Array, " rows"]  # weighted
    energy: Float[Array, " parameters"]  # each Jacobian vector's sum of squares about its mean
    inverse_factor: Float[Array, "parameters parameters"]  # of the Jacobian's lightly damped Gram matrix


def unfitted(prefix: Prefix, rows: int, parameters: int) -> Fit:
    zeros = partial(jnp.zeros, dtype=prefix.scale.dtype)
    return Fit(prefix, zeros(()) + jnp.inf, zeros(rows), zeros(parameters), zeros((parameters, parameters)))


class Descent(NamedTuple):
    best: Fit
    best_step: Float[Array, " parameters"]  # from the best point, shortened at each failure
    trial: Prefix  # the next point to evaluate
    damping: Float[Array, ""]
    evaluations: Int[Array, ""]
    running: Bool[Array, ""]
    unfinished: Bool[Array, ""]  # it ran out of evaluations, and `trial` promises more
    astray: Bool[Array, ""]  # the last point evaluated is not the best


@dataclass(frozen=True)
class LevenbergMarquardt:
    evaluations: int | Int[Array, ""]  # at most, which is the trip count of the batched schedule
    tolerance: float  # share of the error that a step must promise
    retries: int  # a step that fails is shortened, if no more evaluations than this came before
    first_damping: float = 1e-10
    optimism: float = 2.0  # how many times its promise a step may deliver, when deciding to give up
    # In a curved valley, the fastest way leads over worse points. One is followed if it promises the first of
    # these times the best error, and is no worse than the second.
    leap: tuple[float, float] = (0.5, 1e4)
    relaxation: float = 0.2  # of the damping, after a step that paid
    stiffening: float = 10.0  # of the damping, after one that did not
    shortening: float = 0.3  # of that step

    def tune(
        self,
        prefix: Prefix,
        structure: Structure,
        workspace: Workspace,
        objective: Objective,
        interpreter: Interpreter,
        *,
        error_to_beat: Float[Array, ""],
        wanted: Bool[Array, ""],
    ) -> tuple[Descent, Workspace]:
        """Fit the coefficients and tune the constants, giving up where `error_to_beat` is out of reach.

        If the best fit beats that error, the workspace holds its vectors. One that is not finite, or not
        `wanted`, has infinite error.
        """
        target, parameters = objective.weighted_target, len(structure.node)
        descent = Descent(
            unfitted(prefix, len(target), parameters),
            best_step=jnp.zeros(parameters, target.dtype),
            trial=prefix,
            damping=jnp.asarray(self.first_damping, target.dtype),
            evaluations=jnp.int32(0),
            running=wanted,
            unfinished=jnp.array(False),
            astray=jnp.array(False),
        )

        def iterate(descent: Descent, workspace: Workspace) -> tuple[Descent, Workspace]:
            point = descent.trial
            if not interpreter.batched:
                point = computed_once(select(descent.running, point, descent.best.prefix))
            workspace = interpreter.sweep(point, structure.schedule, workspace)
            vectors = objective.response(jacobian(structure, workspace))
            fit, coordinates = _linearised(point, structure, vectors, target, descent.damping)
            return self._judged(descent, fit, coordinates, structure, error_to_beat), workspace

        if interpreter.batched:
            descent = lax.fori_loop(0, self.evaluations, lambda _, each: iterate(each, workspace)[0], descent)
            return descent, interpreter.sweep(descent.best.prefix, structure.schedule, workspace)

        # One more trip after the last step brings the workspace back to the best point.
        return lax.while_loop(
            lambda loop: loop[0].running | loop[0].astray, lambda loop: iterate(*loop), (descent, workspace)
        )

    def _judged(
        self,
        descent: Descent,
        fit: Fit,
        coordinates: Float[Array, " parameters"],
        structure: Structure,
        error_to_beat: Float[Array, ""],
    ) -> Descent:
        """The damping rule. A descent that has stopped keeps its best fit."""
        error, dtype = fit.squared_error, coordinates.dtype
        improved = descent.running & (error < descent.best.squared_error)
        best, gain = select(improved, fit, descent.best), product(coordinates, coordinates)
        promising = (gain > self.tolerance * error) & (error - self.optimism * gain < error_to_beat)
        leaps = (error - gain < self.leap[0] * best.squared_error) & (
            error < self.leap[1] * best.squared_error
        )
        onward = descent.running & promising & (improved | leaps)
        # A step that left a function's domain says nothing of convergence.
        deserves_retry = (descent.evaluations <= self.retries) | ~jnp.isfinite(error)
        retry = descent.running & ~improved & deserves_retry & jnp.isfinite(best.squared_error)
        has_more = descent.evaluations + 1 < self.evaluations
        newton_step = product(coordinates, fit.inverse_factor)
        best_step = jnp.where(
            improved, newton_step, descent.best_step * jnp.where(onward, 1, self.shortening).astype(dtype)
        )
        point, step = computed_once(select(onward, (fit.prefix, newton_step), (best.prefix, best_step)))
        return Descent(
            best,
            best_step,
            trial=select(descent.running, move_constants(point, structure, step), descent.trial),
            damping=descent.damping * jnp.where(improved, self.relaxation, self.stiffening).astype(dtype),
            evaluations=descent.evaluations + 1,
            running=(onward | retry) & has_more,
            unfinished=descent.unfinished | (onward & ~has_more),
            astray=descent.running & ~improved & (best.squared_error < error_to_beat),
        )


def _linearised(
    prefix: Prefix,
    structure: Structure,
    vectors: Float[Array, "parameters rows"],
    target: Float[Array, " rows"],
    damping: Float[Array, ""],
) -> tuple[Fit, Float[Array, " parameters"]]:
    """The fit of the coefficients, and its residual's coordinates in the whitened Jacobian."""
    gram = product(vectors, vectors.T)
    inverse_factor = whitener(gram, damping * structure.is_inner)
    solution, residual, coordinates = solve(vectors, inverse_factor, target, structure.is_linear)
    is_root = structure.shape.is_root
    fitted = prefix._replace(
        scale=jnp.where(is_root, structure.by_node(solution, Kind.COEFFICIENT), prefix.scale),
        shift=jnp.where(is_root, solution[0] * (jnp.arange(len(is_root)) == 0), prefix.shift),
    )
    energy = jnp.diagonal(gram) - gram[0] ** 2 / gram[0, 0]
    return Fit(fitted, product(residual, residual), residual, energy, inverse_factor), coordinates
