"""The compiled part of the final fit: tune a model, and reduce it to a small triangle."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import Sequential
from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Prefix, pick, shape_of
from srjax.fitting import criterion
from srjax.fitting.assessment import assess
from srjax.fitting.levenberg_marquardt import LevenbergMarquardt
from srjax.fitting.objective import Point, RowError
from srjax.fitting.parameters import Free, jacobian, structure_of

# On a clean law every step promises much of the error until rounding is all that is left. Then steps fail.
_TO_CONVERGENCE = partial(LevenbergMarquardt, tolerance=1e-5, retries=3)


class SharedRows(NamedTuple):
    """As in a `Problem`, the points are the rows and then the probes."""

    columns: Float[Array, "columns points"]
    root_weights: Float[Array, " rows"]
    row_count: Float[Array, ""]
    plain: Bool[Array, " columns"]


class Encoded(NamedTuple):
    code: Int[Array, " nodes"]
    constants: Float[Array, "3 nodes"]  # scales, shifts and exponents
    pinned: Bool[Array, "3 nodes"]  # those that tuning must leave as they are
    has_intercept: Bool[Array, ""]
    target: Float[Array, " rows"]  # weighted


class Tuned(NamedTuple):
    constants: Float[Array, "3 nodes"]
    places: Int[Array, "3 parameters"]  # each parameter's kind, node, and the root of its tree
    triangle: Float[Array, "any vectors"]  # R of the weighted Jacobian with the target beside it
    left_out: Float[Array, " rows"]  # each row's weighted error when the fit does not see it
    scores: Float[Array, " 2"]  # the criterion, and what one more parameter adds to its loss


@dataclass(frozen=True)
class RowTuner:
    """Equal ones share compiled code."""

    grammar: Grammar
    interpreter: Sequential
    parameters: int  # room for those of one model
    tunes: bool  # otherwise it only evaluates the features, and all inner constants must be pinned

    def tuned(self, model: Encoded, rows: SharedRows, evaluations: Int[Array, ""]) -> Tuned:
        """With one evaluation, inner constants stay as they are."""
        tuning = _TO_CONVERGENCE(evaluations)
        workspace = self.interpreter.workspace(rows.columns, len(model.code))
        if not self.tunes:  # a coefficient's adjoint is the first, which holds ones
            workspace = workspace._replace(adjoints=workspace.adjoints[:1])
        prefix, shape = Prefix(model.code, *model.constants), shape_of(model.code, self.grammar.operators)
        tunable = jnp.stack(Free.of(prefix, shape))
        free = Free(*computed_once(tunable & ~model.pinned))
        structure = structure_of(
            model.code, shape, free, self.interpreter, len(rows.columns), self.parameters
        )
        score, left_out = jnp.asarray(jnp.inf), model.target
        if self.tunes:
            objective = RowError(model.target, rows.root_weights, rows.row_count, model.has_intercept)
            # A number costs the same wherever it stands, and nothing once it has a simple value.
            numbers = model.has_intercept - (tunable & model.pinned).sum()
            cost = criterion.cost(prefix, shape, rows.plain, self.grammar) + criterion.CONSTANT_COST * numbers
            descent = tuning.begin(Point(prefix), structure, objective, jnp.asarray(True))
            descent, workspace = tuning.tune(
                descent, structure, workspace, objective, self.interpreter, error_to_beat=score
            )
            fit = descent.best
            loss, basis = assess(fit, structure, workspace, objective, jnp.ones(()), cost, self.grammar)
            prefix, score = fit.prefix, loss + cost
            left_out = criterion.left_out_errors(fit.residual, jnp.sum(basis[1:] ** 2, 0), rows.row_count)
        else:
            workspace = self.interpreter.forward(prefix, structure.schedule, workspace)

        vectors = jacobian(structure, workspace)[:, : len(model.target)] * rows.root_weights
        vectors = jnp.where(structure.is_linear[:, None] | jnp.isfinite(vectors), vectors, 0)
        return Tuned(
            jnp.stack(prefix[1:]),
            jnp.stack([structure.kind, structure.node, pick(shape.root, structure.node)]),
            jnp.linalg.qr(jnp.concatenate([vectors, model.target[None]]).T, mode="r"),
            left_out,
            jnp.stack([score, criterion.parameter_loss(structure.parameter_count, rows.row_count)]),
        )
