"""Forecasting what every possible move would do to the criterion.

One product of the candidates' effects with the model's orthonormal basis serves them all. With A the model's
features, H the inverse of their Gram matrix, b their coefficients, r the residual, and for a candidate f
z = H A f, d = f.f - (A f).z and c = f.r, the squared error with f in the place of feature j is

    r.r + b_j² / H_jj - (c + b_j z_j / H_jj)² / (d + z_j² / H_jj).

Other moves use the whole Jacobian in the place of A, so they count on the constants being tuned again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Operators, pick
from srjax.fitting import criterion
from srjax.fitting.least_squares import product
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Fit, Layout, distance_to_plain
from srjax.search.exchange.candidates import Candidates, Use, code_of, is_sum, sum_code
from srjax.search.exchange.parents import Extent, Parents


class Current(NamedTuple):
    """The model that the search stands on."""

    fit: Fit
    layout: Layout
    basis: jax.Array  # orthonormal vectors that span the weighted Jacobian, but the last is the residual
    loss: jax.Array
    cost: jax.Array


class Moves(NamedTuple):
    loss: jax.Array  # its change; infinite for an illegal move
    cost: jax.Array  # its change at the present price, with what more parameters would add to the loss
    site: jax.Array


class Forecast(NamedTuple):
    moves: Moves  # one for each candidate, then one for doing without each parameter
    coefficient: jax.Array  # of each candidate's effect, inside a term
    coordinates: jax.Array  # (population, parameters): in the basis, the change that makes up for that
    promise: jax.Array  # the change of the criterion with each candidate as a term, room or not


class Forecaster:
    """Holds what the forecasts for the current model share."""

    def __init__(
        self, current: Current, parents: Parents, price: jax.Array, problem: Problem, operators: Operators
    ) -> None:
        self.fit, self.layout, self.basis = current.fit, current.layout, current.basis
        self.parents, self.price, self.problem, self.operators = parents, price, problem, operators
        model, layout, shape = self.fit.prefix, self.layout, self.layout.shape
        self.per_parameter = criterion.parameter_loss(layout.parameter_count, problem)
        self.used_nodes = (shape.size > 0).sum(dtype=jnp.int32)
        self.free_nodes = len(model.code) - self.used_nodes
        self.free_parameters = len(layout.node) - 1 - layout.parameter_count
        self.linear_node = criterion.is_column_term(model.code, shape.level, problem.plain)
        self.fixed_node = criterion.is_column_term(model.code, shape.level, problem.required)
        self.pending = product(self.basis, self.fit.residual).at[-1].set(0)  # what more tuning would gain
        self.tuned_error = self.fit.squared_error - product(self.pending, self.pending)

        # By parameter:
        self.is_term = layout.is_linear & ~layout.is_shift
        self.is_linear = self.is_term & pick(self.linear_node, layout.node)
        self.droppable = self.is_term & ~pick(self.fixed_node, layout.node)
        self.size = pick(shape.size, layout.node) * self.is_term
        self.constants = pick(parents.extent.constants, len(problem.allowed) + layout.node) * self.is_term
        self.old_cost = self._term_cost(self.size, self.constants, self.is_linear) * self.is_term
        self.white = self.fit.white * layout.is_linear[:, None]
        self.inverse = jnp.sum(self.white**2, 0) + ~self.is_term
        self.beta = pick(model.scale, pick(shape.root, layout.node))
        self.dropped_error = self.fit.squared_error + self.beta**2 / self.inverse

    def forecast(
        self, candidates: Candidates, extent: Extent, effects: jax.Array, *, swap: jax.Array, blind: jax.Array
    ) -> Forecast:
        """With `swap`, terms may only be exchanged. With `blind`, cuts that show no slope are open too."""
        products = product(effects, self.basis.T)
        coordinates, overlap = products.at[:, -1].set(0), products[:, -1]
        norm = jnp.sum(effects * effects, 1)
        # How much of each effect lies outside the features, and outside the Jacobian, kept above rounding.
        floor = norm * (1e-9 if norm.dtype == jnp.float64 else 1e-5)
        linear_novelty, novelty = (
            jnp.maximum(norm - product(coordinates**2, mask.astype(norm.dtype)), 0) + floor
            for mask in (self.layout.is_linear, self.layout.is_linear | self.layout.is_inner)
        )
        tuned_overlap = overlap - product(coordinates, self.pending)
        z = product(coordinates, self.white)
        gain = (overlap[:, None] + self.beta * z / self.inverse) ** 2 / (
            linear_novelty[:, None] + z**2 / self.inverse
        )
        added = self.tuned_error - tuned_overlap**2 / novelty
        # The intercept's column stands for adding a term.
        slot_error = jnp.where(self.is_term, self.dropped_error - gain, added[:, None])
        as_term, promise = self._as_term(candidates, extent, computed_once(slot_error), swap)

        root = pick(self.layout.shape.root, candidates.site)
        coefficient = jnp.where(
            candidates.use == Use.REPLACE, pick(self.fit.prefix.scale, root), tuned_overlap / novelty
        )
        error = self.tuned_error - 2 * coefficient * tuned_overlap + coefficient**2 * novelty
        # The linearisation misses about the square of the change, taken relative to the term.
        energy = jnp.where(
            self.is_term & (self.layout.node == root[:, None]), self.fit.energy * self.beta**2, 0
        ).sum(1)
        inside = self._inside(candidates, extent, error + 0.1 * (coefficient**2 * norm) ** 2 / energy)
        seen = (norm > 0) | (blind & (inside.cost < 0))
        inside = inside._replace(loss=jnp.where(seen, inside.loss, jnp.inf))

        is_term = candidates.use == Use.TERM
        moves = Moves(
            *(
                jnp.append(jnp.where(is_term, a, b), c)
                for a, b, c in zip(as_term, inside, self._without(), strict=True)
            )
        )
        return Forecast(
            moves._replace(loss=jnp.where(jnp.isfinite(moves.loss), moves.loss, jnp.inf)),
            coefficient,
            self.pending - coordinates * coefficient[:, None],
            jnp.where(is_term & (candidates.code > 0), promise, jnp.inf),
        )

    def _as_term(
        self, candidates: Candidates, extent: Extent, error: jax.Array, swap: jax.Array
    ) -> tuple[Moves, jax.Array]:
        """Each candidate in its best slot, given the (population, parameters) errors."""
        problem, slots = self.problem, jnp.arange(len(self.is_term), dtype=jnp.int32)
        root_code = pick(self.parents.nodes.code, pick(self.parents.start, candidates.first.parent))
        is_linear = criterion.is_column_term(root_code, candidates.code, problem.plain)
        cost = self._term_cost(extent.size, extent.constants, is_linear)
        # Exchanging a term for itself is no move.
        moves = jnp.abs(error - self.fit.squared_error) > 1e-5 * self.fit.squared_error
        moves |= cost[:, None] < self.old_cost - 1e-3
        # Slots are compared as errors, with the cost that they free as a factor, to spare a logarithm each.
        exact = criterion.exact_error(error.dtype) * problem.row_count
        merit = (jnp.maximum(error, 0) + exact) * jnp.exp(-self.old_cost / problem.row_count)
        merit = jnp.where((self.droppable | (slots == 0)) & moves & jnp.isfinite(error), merit, jnp.inf)
        other_term = self.is_term & ~self.is_linear
        room = (
            self._has_features(
                is_linear[:, None].astype(jnp.int32) - self.is_linear,
                (~is_linear[:, None]).astype(jnp.int32) - other_term,
            )
            & (extent.size[:, None] - self.size <= self.free_nodes)
            & (extent.constants[:, None] - self.constants + ~self.is_term <= self.free_parameters)
            & (self.is_term | ~swap)
        )
        merit, open_merit = computed_once((merit, jnp.where(room, merit, jnp.inf)))
        best = open_merit.min(1)
        slot = jnp.where(open_merit == best[:, None], slots, slots[-1]).min(1)
        legal = (extent.height <= problem.max_depth) & ~(
            (candidates.code == 0) & is_sum(root_code, self.operators)
        )
        freed = pick(self.old_cost, slot)
        loss = jnp.where(legal, self._loss_change(best - exact) + freed, jnp.inf)
        site = jnp.where(slot == 0, self.used_nodes, pick(self.layout.node, slot))
        return Moves(loss, cost - freed, site), self._loss_change(merit.min(1) - exact) + cost

    def _inside(self, candidates: Candidates, extent: Extent, error: jax.Array) -> Moves:
        site, use, shape = candidates.site, candidates.use, self.layout.shape
        replaces, level = use == Use.REPLACE, pick(shape.level, site)
        old = Extent(*(pick(field, len(self.problem.allowed) + site) for field in self.parents.extent))
        joins = ~replaces & ((candidates.code > 0) | (candidates.first.parent > 0))
        more_nodes = jnp.where(replaces, extent.size - old.size, (extent.size + 1) * joins)
        needs_scale = joins & (use == Use.MODULATE) & (level > 0) & ~pick(self.fit.prefix.has_scale, site)
        more_constants = extent.constants + jnp.where(
            replaces, -old.constants, 1 + needs_scale.astype(jnp.int32)
        )
        height = jnp.where(replaces, extent.height, jnp.maximum(extent.height, old.height) + joins)
        was_linear = pick(self.linear_node, site).astype(jnp.int32)
        can_join = jnp.where(
            use == Use.ADD, sum_code(self.operators)[0] > 0, code_of("*", self.operators) > 0
        )
        legal = (
            jnp.where(joins, can_join, level > 0)
            & ~pick(self.fixed_node, site)
            & (level + height <= self.problem.max_depth)
            & (more_nodes <= self.free_nodes)
            & (more_constants <= self.free_parameters)
            & self._has_features(-was_linear, was_linear)
        )
        cost = (
            self._cost(more_nodes + was_linear, more_constants)
            + was_linear * self.price * criterion.TERM_COST
        )
        return Moves(jnp.where(legal, self._loss_change(error), jnp.inf), cost, site)

    def _without(self) -> Moves:
        """Dropping each term, and setting each constant back to plain structure."""
        distance = distance_to_plain(self.fit.prefix, self.layout) * self.beta
        # The floor stands in where a constant has no slope, as under `sign`.
        variance = jnp.maximum(jnp.sum(self.fit.white**2, 0), 1 / self.problem.row_count)
        loss = self._loss_change(
            jnp.where(self.is_term, self.dropped_error, self.tuned_error + distance**2 / variance)
        )
        cost = jnp.where(self.is_term, self.old_cost, self._cost(0, 1))
        return Moves(jnp.where(self.droppable | self.layout.is_inner, loss, jnp.inf), -cost, self.layout.node)

    def _has_features(self, more_linear: jax.Array, more_others: jax.Array) -> jax.Array:
        linear, terms = self.is_linear.sum(dtype=jnp.int32), self.is_term.sum(dtype=jnp.int32)
        return (
            criterion.feature_count(linear + more_linear, terms - linear + more_others)
            <= self.problem.max_features
        )

    def _cost(self, size: Any, constants: Any) -> jax.Array:
        return (
            self.price * (criterion.NODE_COST * size + criterion.CONSTANT_COST * constants)
            + self.per_parameter * constants
        )

    def _term_cost(self, size: jax.Array, constants: jax.Array, is_linear: jax.Array) -> jax.Array:
        return self.per_parameter + jnp.where(
            is_linear, 0, self._cost(size, constants) + self.price * criterion.TERM_COST
        )

    def _loss_change(self, squared_error: jax.Array) -> jax.Array:
        return criterion.log_error(squared_error, self.problem) - criterion.log_error(
            self.fit.squared_error, self.problem
        )
