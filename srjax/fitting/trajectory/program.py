"""The compiled parts of a system's final fit: simulating a model, and tuning it.

Finalists must also be judged where Newton's method does not converge, as in a free run that diverges. So
their paths are simulated exactly, on a CPU.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import Sequential, Workspace
from srjax.expressions.kernels import select
from srjax.expressions.prefix import Prefix, pick, shape_of
from srjax.fitting import criterion
from srjax.fitting.assessment import assess
from srjax.fitting.least_squares import for_each_matrix, product, whitener
from srjax.fitting.levenberg_marquardt import LevenbergMarquardt
from srjax.fitting.objective import Fit, Point
from srjax.fitting.parameters import Free, Kind, Structure, structure_of
from srjax.fitting.residuals import ACCURACY
from srjax.fitting.trajectory.data import Flow, Path, Trajectory
from srjax.fitting.trajectory.error import TrajectoryError, normalised
from srjax.fitting.trajectory.initial_states import correction
from srjax.fitting.trajectory.linearisation import Linearisation, Predictor
from srjax.fitting.trajectory.simulation import simulate

_FOLDS, _BLOCKS, _RIDGE = (
    8,
    128,
    1e-11,
)  # A fold is made of blocks, since the data fill only a part of the steps.
_HOPELESS = 150.0  # a rise of the loss that no simpler form makes up for
TUNING = LevenbergMarquardt(
    16, tolerance=1e-4, retries=6, first_damping=1e-12, leap=(0.0, 0.0), stiffening=3.0
)


class EncodedSystem(NamedTuple):
    code: Int[Array, " nodes"]
    constants: Float[Array, "3 nodes"]  # scales, shifts and exponents
    pinned: Bool[Array, "3 nodes"]  # the inner ones that tuning must leave as they are
    has_intercept: Bool[Array, " equations"]


class TunedSystem(NamedTuple):
    constants: Float[Array, "3 nodes"]
    places: Int[Array, "3 parameters"]  # each parameter's kind, node, and the root of its tree
    triangle: Float[Array, "vectors vectors"]  # R of the weighted Jacobian, beside a target that it fits
    score: Float[Array, ""]
    optimism: Float[
        Array, " states"
    ]  # the squared error of each stretch that tuning leaves out, over that now


class Simulated(NamedTuple):
    squares: Float[
        Array, "2 states"
    ]  # relative mean squares, with the drift and without; infinite if it diverges
    cost: Float[Array, ""]
    path: Path
    feedback: Float[Array, "steps states entries"] | None  # where initial states are solved for


class ExactError(TrajectoryError):
    """Its guess is the simulation itself, which leaves nothing to correct."""

    def _defect(
        self, predictor: Predictor, point: Point, workspace: Workspace
    ) -> tuple[Path, Path, Linearisation, Workspace]:
        path = simulate(predictor)
        return path, jnp.zeros_like(path), *predictor.linearised(path, workspace)


@dataclass(frozen=True)
class SystemTuner:
    """Equal ones share compiled code."""

    grammar: Grammar
    interpreter: Sequential
    parameters: int
    flow: Flow
    caution: float = 0.0  # that of the search's grammar

    def simulated(
        self, model: EncodedSystem, data: Trajectory, horizon: Int[Array, ""], plain: Bool[Array, " columns"]
    ) -> Simulated:
        objective = ExactError.of(data, horizon, jnp.ones(()), self.flow, False)
        prefix, structure = self._parsed(model, data)
        predictor = objective.predictor(prefix, structure, self.interpreter)
        path, feedback = simulate(predictor), None

        def solved() -> tuple[Path, Float[Array, "steps states entries"]]:
            feedback = predictor.linearised(path, self._workspace(prefix, objective))[0].feedback
            scored = objective.scored * data.root_weights
            return path + correction(
                objective.errors(path, None)[0], feedback, scored, data, self.flow
            ), feedback

        if (
            self.flow.pieces
        ):  # A free run keeps its guessed start, since a solved one would cancel an unstable mode.
            is_solved = (horizon > 0) & jnp.isfinite(
                objective.mean_squares(objective.errors(path, None)[0])
            ).all()
            blank = jnp.zeros((*path.shape, self.flow.depth * path.shape[1]))
            path, feedback = lax.cond(is_solved, solved, lambda: (path, blank))
        grammar = replace(self.grammar, caution=self.caution)
        cost = criterion.cost(prefix, structure.shape, plain, grammar, structure.equation)
        return Simulated(objective.mean_squares(objective.errors(path, None)[0]), cost, path, feedback)

    def tuned(
        self,
        model: EncodedSystem,
        anchor: EncodedSystem,
        data: Trajectory,
        horizon: Int[Array, ""],
        count: Float[Array, ""],
        plain: Bool[Array, " columns"],
    ) -> TunedSystem:
        """The model starts from the coefficients that suit the trajectory of `anchor`."""
        objective, interpreter = ExactError.of(data, horizon, count, self.flow, False), self.interpreter
        first, structure = self._parsed(anchor, data)
        workspace, damping = self._workspace(first, objective), jnp.asarray(TUNING.first_damping)
        known = objective.evaluate(objective.start(first), structure, workspace, interpreter, damping)[0]

        objective = replace(objective, has_intercept=model.has_intercept)
        prefix, structure = self._parsed(model, data)
        guess, coordinates, workspace = objective.transferred(
            prefix, structure, workspace, interpreter, known, damping
        )
        is_anchor = (model.code == anchor.code).all() & (model.constants == anchor.constants).all()
        hopeless = criterion.error_to_beat(known.squared_error, jnp.asarray(-_HOPELESS), count)
        limit, wanted = jnp.where(is_anchor, jnp.inf, hopeless), jnp.asarray(True)
        descent = select(
            is_anchor,
            TUNING.begin(objective.start(prefix), structure, objective, wanted),
            TUNING.begin_from(guess, coordinates, structure, objective, error_to_beat=limit, wanted=wanted),
        )
        descent, workspace = TUNING.tune(
            descent, structure, workspace, objective, interpreter, error_to_beat=limit
        )
        fit = descent.best._replace(inverse_factor=whitener(descent.best.run.gram, damping))
        summary = partial(self._summary, model, fit, structure, workspace, objective, plain)
        return lax.cond(fit.squared_error < limit, summary, lambda: self._failed(model, len(data.adds)))

    def _workspace(self, prefix: Prefix, objective: TrajectoryError) -> Workspace:
        columns = objective.unfitted(prefix, self.parameters).run.linear.columns
        return self.interpreter.workspace(columns, len(prefix.code))

    def _summary(
        self,
        model: EncodedSystem,
        fit: Fit,
        structure: Structure,
        workspace: Workspace,
        objective: TrajectoryError,
        plain: Bool[Array, " columns"],
    ) -> TunedSystem:
        shape, prefix = structure.shape, fit.prefix
        # No validation is left, so every number pays as a linear term does. A simple value costs nothing.
        tunable = jnp.stack(Free.of(prefix, shape))
        cost = criterion.cost(prefix, shape, plain, self.grammar, structure.equation)
        cost += criterion.LINEAR_COST * ((tunable & ~model.pinned).sum() + model.has_intercept.sum())
        cost += criterion.CONSTANT_COST * (model.has_intercept.sum() - (tunable & model.pinned).sum())
        # Doubt at the probes comes of noise, and at the limit of accuracy there is none.
        noise = 1 - objective.count * ACCURACY[self.flow.continuous] ** 2 / fit.squared_error
        loss = assess(fit, structure, workspace, objective, noise.clip(0), cost, self.grammar).loss
        # The target is such that least squares gives the tuned numbers, and the whole error.
        triangle = jnp.linalg.qr(fit.run.motion.T, mode="r")
        target = product(triangle, structure.coefficients(prefix) * (structure.kind == Kind.COEFFICIENT))
        triangle = jnp.pad(jnp.column_stack([triangle, target]), ((0, 1), (0, 0)))
        return TunedSystem(
            jnp.stack(prefix[1:]),
            jnp.stack([structure.kind, structure.node, pick(shape.root, structure.node)]),
            triangle.at[-1, -1].set(jnp.sqrt(fit.squared_error)),
            loss + cost,
            _optimism(fit, objective),
        )

    def _failed(self, model: EncodedSystem, states: int) -> TunedSystem:
        places, room = jnp.full((3, self.parameters), Kind.ABSENT, jnp.int32), self.parameters + 1
        return TunedSystem(
            model.constants, places, jnp.zeros((room, room)), jnp.asarray(jnp.inf, float), jnp.ones(states)
        )

    def _parsed(self, model: EncodedSystem, data: Trajectory) -> tuple[Prefix, Structure]:
        prefix, shape = Prefix(model.code, *model.constants), shape_of(model.code, self.grammar.operators)
        free = Free(*(jnp.stack(Free.of(prefix, shape)) & ~model.pinned))
        structure = structure_of(
            model.code, shape, free, self.interpreter, len(data.entry), self.parameters, is_system=True
        )
        return normalised(prefix, structure), structure


def _optimism(fit: Fit, objective: TrajectoryError) -> Float[Array, " states"]:
    """Cross-validation in blocks of time. Each fold's numbers are one step of Gauss and Newton away."""
    (steps, states), motion = objective.gains.shape, fit.run.motion
    pieces = motion.at[0].set(fit.residual).reshape(len(motion), _BLOCKS, -1).swapaxes(0, 1)
    fold = jnp.minimum(jnp.arange(_BLOCKS) * (steps // _BLOCKS) * _FOLDS // objective.data.length, _FOLDS - 1)
    is_own = (fold == jnp.arange(_FOLDS)[:, None]).astype(motion.dtype)
    grams = jnp.tensordot(is_own, pieces @ pieces.mT, 1)

    def step(gram: Float[Array, "parameters parameters"]) -> Float[Array, " parameters"]:
        factor = whitener(gram.at[0].set(0).at[:, 0].set(0), jnp.asarray(_RIDGE))
        return (-product(product(factor, gram[0]), factor)).at[0].set(1)

    folds = for_each_matrix(step, grams.sum(0) - grams, batched=False)
    residual = (pieces * folds[fold, :, None]).sum(1).reshape(steps, states)
    return jnp.square(residual).sum(0) / jnp.square(fit.residual.reshape(steps, states)).sum(0)
