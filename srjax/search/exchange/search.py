"""The exchange search's settings, state and generation loop."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Operators, Prefix, Shape, decode, encode, pick, shape_of
from srjax.expressions.tree import Expression, Variable
from srjax.fitting import criterion
from srjax.fitting.least_squares import product
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Fit, Layout, Workspace, jacobian, layout_of, tune, unfitted
from srjax.search.algorithm import Finding, Request, Status
from srjax.search.draws import Dice, uniform_draws
from srjax.search.exchange import archive, breeding, course, edits
from srjax.search.exchange.candidates import extent_of, fill_effects, pool_trees, sum_code
from srjax.search.exchange.forecast import Current, Forecaster, Moves
from srjax.search.exchange.outline import MOST_TERMS, outline
from srjax.search.exchange.parents import (
    OUTLINE,
    POOL_INTAKE,
    POOL_NODES,
    POOL_SIZE,
    Entries,
    Pool,
    empty_pool,
    parents_of,
    restock,
    store,
)

_POPULATION, _GENERATIONS, _PATIENCE = 160, 300, 100
_MOST_LINEAR_TERMS = 48
_TUNING_STEPS = 6
_SLACK = 3.0  # by which the loss may come out better than the training error suggests
_DICE = 20


class State(NamedTuple):
    status: Status
    model: Prefix
    archive: archive.Archive
    course: course.Course
    idle: Any  # generations since the best score last fell
    patience: Any  # idle generations that end the search


class _Loop(NamedTuple):
    """A chunk's working data, which its first generation rebuilds from the state."""

    generation: jax.Array
    state: State
    current: Current
    workspace: Workspace
    side: jax.Array  # the half of the workspace that holds the current model; trials use the other
    pool: Pool
    failures: jax.Array  # labels of moves that the current model has rejected
    effects: jax.Array  # a buffer


class _Proposal(NamedTuple):
    model: Prefix
    possible: jax.Array
    label: jax.Array
    loose_at: jax.Array  # a node of the term that was edited, or -1


@dataclass(frozen=True)
class Exchange:
    operators: Operators
    population: int
    nodes: int
    parameters: int
    width: int
    generations: int = field(compare=False)
    patience: int = field(compare=False)
    lane_bytes: int = field(compare=False)
    chunk: int = 50

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> State:
        """The warm start's model if it fits, else the linear model if the rows support it."""
        dtype = problem.target.dtype
        required, linear = (
            [Variable(column - 1) for column in np.flatnonzero(mask).tolist()]
            for mask in (problem.required, problem.allowed & problem.plain & ~problem.required)
        )
        affordable = len(required + linear) < min(self.parameters - 16, problem.row_count / 3)

        def encoded(terms: Sequence[Expression]) -> Prefix:
            code, scale, shift = encode(list(dict.fromkeys([*required, *terms])), self.operators, self.nodes)
            return Prefix(code, scale.astype(dtype), shift.astype(dtype))

        model = encoded(linear if affordable and len(required) < problem.max_features else [])
        first = course.first_course(problem)
        if features is not None:
            with suppress(ValueError):  # it has other operators, or is too large
                model, first = encoded(features), first._replace(price=np.ones((), dtype))
        status = Status(np.ones((), dtype), np.False_)
        return State(status, model, archive.empty(encoded([])), first, np.int32(0), np.int32(self.patience))

    def findings(self, state: State) -> list[Finding]:
        latest = tuple(decode(state.model, self.operators, root_constants=False))
        return archive.findings(state.archive, self.operators) or [Finding(latest, np.inf, 0)]

    def advance(
        self, state: State, problem: Problem, key: jax.Array, first: jax.Array, last: jax.Array
    ) -> State:
        # A lone feature is the whole equation, so it may be a sum: of four terms, which takes two levels.
        whole = (problem.max_features == 1) & (problem.max_depth > 3) & (sum_code(self.operators)[0] > 0)
        problem = problem._replace(
            max_features=problem.max_features + 3 * whole, max_depth=problem.max_depth - 2 * whole
        )
        return lax.while_loop(
            lambda loop: (loop.generation < last) & ~loop.state.status.finished,
            lambda loop: self._generation(loop, problem, key, loop.generation == first),
            self._blank_loop(state, problem, first),
        ).state

    def _blank_loop(self, state: State, problem: Problem, first: jax.Array) -> _Loop:
        dtype, rows, side = problem.target.dtype, len(problem.target), jnp.int32(0)
        layout = jax.eval_shape(
            lambda: self._layout(state.model, shape_of(state.model.code, self.operators), side, problem)
        )
        fit = unfitted(state.model, rows, self.parameters)
        current = Current(
            fit,
            jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), layout),
            basis=jnp.zeros((self.parameters, rows), dtype),
            loss=fit.squared_error,
            cost=fit.squared_error,
        )
        workspace = Workspace(
            bank=jnp.pad(problem.columns, ((0, 2 * self.nodes + POOL_SIZE), (0, 0))),
            slopes=jnp.ones((1 + 2 * self.nodes, problem.columns.shape[1]), dtype),
        )
        failures, effects = jnp.full(course.MEMORY, -1, jnp.int32), jnp.zeros((self.population, rows), dtype)
        return _Loop(first, state, current, workspace, side, empty_pool(dtype), failures, effects)

    def _layout(self, model: Prefix, shape: Shape, side: jax.Array, problem: Problem) -> Layout:
        at = side * self.nodes
        return layout_of(
            model, shape, self.operators, self.parameters, self.width, len(problem.columns) + at, 1 + at
        )

    def _generation(self, loop: _Loop, problem: Problem, key: jax.Array, resuming: jax.Array) -> _Loop:
        state, current, dtype = loop.state, loop.current, problem.target.dtype
        ends = np.cumsum([breeding.DRAWS * self.population, self.population + self.parameters, _DICE])
        draws = computed_once(uniform_draws(key, loop.generation, (int(ends[-1]),)).astype(dtype))
        breeding_draws, luck, dice_draws = jnp.split(draws, ends[:-1])
        dice = Dice(dice_draws)
        loop, proposal = self._propose(
            loop, problem, Dice(breeding_draws.reshape(-1, self.population)), luck, dice
        )

        was_exact = state.status.error < criterion.exact_error(dtype)
        turn = course.turn(state.course, state.archive, was_exact, luck[: archive.BINS], dice, problem)
        jumps, cutting = resuming | turn.returns, state.course.cuts > 0
        elsewhere = _select(resuming, state.model, state.archive.models.take(turn.place))
        trial = computed_once(_select(jumps, elsewhere, proposal.model))
        shape = computed_once(shape_of(trial.code, self.operators))
        edited = (proposal.loose_at >= 0) & (
            shape.root == pick(shape.root, jnp.maximum(proposal.loose_at, 0))
        )
        loose = ~jumps & (cutting | edited) & dice.chance(0.7)
        trial = computed_once(
            edits.loosen(trial, shape, loose, loose & dice.chance(0.3), self.parameters, self.operators)
        )
        tried, workspace = self._try(
            trial, shape, loop, problem, forced=jumps | cutting, possible=jumps | proposal.possible
        )

        change = tried.loss - current.loss + state.course.price * (tried.cost - current.cost)
        accepted = jnp.isfinite(tried.loss) & (jumps | cutting | (change < -1e-3))
        progress = accepted & (jumps | cutting | (change < -0.5))
        accepted, progress = computed_once((accepted, progress))
        current = _select(accepted, tried, current)
        following = turn.course._replace(stalled=turn.course.stalled * ~progress)
        # Rebuilding the caches is no step of the course.
        state = state._replace(model=current.fit.prefix, course=_select(resuming, state.course, following))
        return loop._replace(
            generation=loop.generation + 1,
            state=self._recorded(state, tried, problem),
            current=current,
            workspace=workspace,
            side=loop.side ^ accepted,
            failures=jnp.where(progress, -1, jnp.append(loop.failures[1:], proposal.label)),
        )

    def _propose(
        self, loop: _Loop, problem: Problem, breeding_dice: Dice, luck: jax.Array, dice: Dice
    ) -> tuple[_Loop, _Proposal]:
        current, workspace, now, operators = loop.current, loop.workspace, loop.state.course, self.operators
        model, layout = current.fit.prefix, current.layout
        parents = computed_once(
            parents_of(model, layout, loop.pool, len(problem.columns), len(workspace.bank))
        )
        plain = computed_once((now.plain > 0) | dice.chance(0.2))
        candidates = computed_once(
            breeding.breed(
                breeding_dice, plain, parents, layout, loop.pool, workspace.bank, problem, operators
            )
        )
        effects = fill_effects(
            loop.effects, candidates, parents, model, layout, workspace, problem, operators
        )
        extent = computed_once(extent_of(candidates, parents))
        forecaster = Forecaster(current, parents, now.price, problem, operators)
        forecast = forecaster.forecast(
            candidates, extent, effects, swap=(now.stalled > 1) & dice.chance(0.3), blind=dice.chance(0.1)
        )
        forecast = forecast._replace(moves=computed_once(forecast.moves))

        # The winners of a few tournaments go into the pool.
        promise = jnp.where(
            (extent.size <= POOL_NODES) & (extent.height < problem.max_depth), forecast.promise, jnp.inf
        )
        groups = computed_once(promise)[: self.population // POOL_INTAKE * POOL_INTAKE].reshape(
            -1, POOL_INTAKE
        )
        winners = (groups.argmin(0) * POOL_INTAKE + jnp.arange(POOL_INTAKE)).astype(jnp.int32)
        intake = Entries(
            pool_trees(candidates.take(winners), parents, operators),
            jax.tree.map(lambda field: pick(field, winners), extent),
            values=jnp.where(problem.root_weights > 0, pick(effects, winners) / problem.root_weights, 0),
        )
        pool, bank = restock(loop.pool, workspace.bank, intake, wanted=jnp.isfinite(groups.min(0)).all())
        summary = computed_once(outline(forecaster, bank, 2 + dice.below(MOST_TERMS - 1)))
        pool, bank = store(pool, bank, summary, np.int32(OUTLINE), wanted=True)

        move, label = computed_once(course.choose(forecast.moves, candidates.use, loop.failures, luck))
        grafts = (move < self.population) & (now.cuts == 0)
        spare = Moves(*(field[self.population :] for field in forecast.moves))
        unwanted = course.unwanted(
            spare, model, layout, move - self.population, now, luck[: self.parameters], dice
        )
        grafted = edits.graft(
            jnp.minimum(move, self.population - 1), forecast, current, candidates, parents, operators
        )
        proposal = _Proposal(
            _select(grafts, grafted, edits.prune(computed_once(unwanted), current)),
            possible=jnp.isfinite(pick(forecast.moves.loss, move)) | (now.cuts > 0),
            label=label,
            loose_at=jnp.where(grafts, pick(forecast.moves.site, move), -1),
        )
        return loop._replace(workspace=workspace._replace(bank=bank), pool=pool, effects=effects), proposal

    def _try(
        self,
        trial: Prefix,
        shape: Shape,
        loop: _Loop,
        problem: Problem,
        *,
        forced: jax.Array,
        possible: jax.Array,
    ) -> tuple[Current, Workspace]:
        """Tune and assess a model. Its loss is infinite if it is illegal or, unless `forced`, hopeless."""
        current, layout = loop.current, computed_once(self._layout(trial, shape, 1 - loop.side, problem))
        linear = criterion.is_column_term(trial.code, shape.level, problem.plain)
        legal = (
            (layout.parameter_count < self.parameters)
            & (criterion.feature_count(linear.sum(), (shape.is_root & ~linear).sum()) <= problem.max_features)
            & (jnp.where(shape.is_root, shape.height, 0).max() <= problem.max_depth)
        )
        cost, count = criterion.cost(trial, shape, problem), current.layout.parameter_count
        handicap = loop.state.course.price * (cost - current.cost) - _SLACK
        handicap += (layout.parameter_count - count) * criterion.parameter_loss(count, problem)
        error_to_beat = jnp.where(
            forced, jnp.inf, criterion.error_to_beat(current.fit.squared_error, handicap, problem)
        )
        fit, workspace = tune(
            trial,
            layout,
            loop.workspace,
            problem,
            error_to_beat=error_to_beat,
            iterations=jnp.where(legal & possible, _TUNING_STEPS, 0),
            operators=self.operators,
            width=self.width,
        )
        loss, basis = lax.cond(
            fit.squared_error < error_to_beat,
            lambda: _assess(fit, layout, workspace, problem),
            lambda: (jnp.full_like(cost, jnp.inf), current.basis),
        )
        return Current(fit, layout, basis, loss, cost), workspace

    def _recorded(self, state: State, tried: Current, problem: Problem) -> State:
        score, best = tried.loss + tried.cost, state.archive.scores.min()
        size = (tried.layout.shape.size > 0).sum() + 2 * (tried.layout.parameter_count - 1)
        kept = archive.offer(state.archive, tried.fit.prefix, size, score, tried.cost)
        error = jnp.where(score < best, tried.fit.squared_error / problem.row_count, state.status.error)
        idle = jnp.where(score < best - 1, 0, state.idle + 1)
        # A long exact model may hide a short one, so it is given more time.
        grace = 10 + pick(kept.costs, kept.scores.argmin())
        finished = idle >= jnp.where(error < criterion.exact_error(error.dtype), grace, state.patience)
        return state._replace(status=Status(error, finished), archive=kept, idle=idle)


def _assess(fit: Fit, layout: Layout, workspace: Workspace, problem: Problem) -> tuple[jax.Array, jax.Array]:
    """A tuned model's loss and basis."""
    directions = product(fit.white, jacobian(layout, workspace, slice(None)))
    loss = criterion.loss(fit.residual, jnp.sum(directions**2, 0), problem)
    basis = (directions[:, : len(fit.residual)] * problem.root_weights).at[-1].set(fit.residual)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss), basis


def _select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def plan(request: Request) -> Exchange:
    if request.settings is not None:
        raise ValueError(
            f"algorithm='exchange' has no settings of its own, but got {request.settings!r}. "
            "Choose the algorithm that they belong to, or leave them out."
        )
    population = request.population_size or _POPULATION
    if population < (smallest := 4 * len(request.operators) + 16):
        raise ValueError(
            f"population_size={population} is too small to try every operator. "
            f"Use at least {smallest}, or None."
        )
    # Fewer features than the default get its room too, and so share its compiled code.
    features, columns = max(request.max_features, 10), min(request.columns, _MOST_LINEAR_TERMS)
    nodes, parameters = 8 * features + columns, 8 * -(-(12 * features // 5 + columns) // 8)
    return Exchange(
        request.operators,
        population,
        nodes,
        parameters,
        width=16 if request.batched else 1,
        generations=request.generations or _GENERATIONS,
        patience=2**31 - 1 if request.generations else _PATIENCE,
        lane_bytes=8 * request.rows * (8 * nodes + 4 * population + 6 * parameters + request.columns),
    )
