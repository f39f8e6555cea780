"""The exchange search: improve one model by the best of many cheaply priced moves.

A generation breeds candidates from cached subtrees, predicts the criterion after every move that they offer,
makes the most promising one, tunes the constants, and keeps the result if it really is better. When progress
stalls, the search cuts the weakest parts away and grows from what is left.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.prefix import Operators, Prefix, decode, encode
from srjax.expressions.tree import Expression, Variable
from srjax.fitting import criterion
from srjax.fitting.least_squares import product
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Fit, Workspace, jacobian, layout_of, tune
from srjax.knobs import K
from srjax.search import archive
from srjax.search import exchange_breeding as breeding
from srjax.search import exchange_moves as moves
from srjax.search.algorithm import Finding, Request, Status
from srjax.search.draws import uniform_draws

_POOL_NODES, _POOL_INTAKE = 12, 4


class State(NamedTuple):
    status: Status
    model: Prefix
    archive: archive.Archive
    idle: Any  # generations since the best score last fell
    patience: Any  # idle generations that end the search
    stalled: Any  # moves rejected in a row
    cuts: Any  # forced removals still to make
    stats: Any


class _Loop(NamedTuple):
    """A chunk's working data, which its first generation rebuilds from the state."""

    generation: jax.Array
    state: State
    current: moves.Current
    workspace: Workspace
    side: jax.Array  # the half of the workspace that holds the current model; trials use the other
    pool: breeding.Pool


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
    chunk: int = K.chunk

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> State:
        dtype = problem.target.dtype
        columns = np.flatnonzero(problem.required).tolist()
        linear = np.flatnonzero(problem.allowed & problem.plain & ~problem.required).tolist()
        if len(columns) < problem.max_features and len(columns + linear) < min(
            self.parameters - 16, problem.row_count / 3
        ):
            columns += linear
        model = encode([Variable(column - 1) for column in columns], self.operators, self.nodes)
        if features is not None:
            required = [Variable(column - 1) for column in np.flatnonzero(problem.required).tolist()]
            with suppress(ValueError):  # other operators, or too large: the search starts afresh
                model = encode(list(dict.fromkeys([*required, *features])), self.operators, self.nodes)
        zero = np.int32(0)
        return State(
            Status(np.ones((), dtype), np.False_),
            Prefix(model.code, model.scale.astype(dtype), model.shift.astype(dtype)),
            archive.empty_archive(self.nodes, dtype),
            idle=zero,
            patience=np.int32(self.patience),
            stalled=zero,
            cuts=zero,
            stats=np.zeros((3, 10), np.int32),
        )

    def findings(self, state: State) -> list[Finding]:
        latest = tuple(decode(state.model, self.operators, root_constants=False))
        return archive.findings(state.archive, self.operators) or [Finding(latest, np.inf, 0)]

    def advance(
        self, state: State, problem: Problem, key: jax.Array, first: jax.Array, last: jax.Array
    ) -> State:
        # A lone feature is the whole equation, so it may be a sum: of four terms, which takes two levels.
        whole = (
            (problem.max_features == 1) & (problem.max_depth > 3) & (breeding.sum_code(self.operators)[0] > 0)
        )
        problem = problem._replace(
            max_features=problem.max_features + 3 * whole, max_depth=problem.max_depth - 2 * whole
        )

        def generation(loop: _Loop) -> _Loop:
            draws = uniform_draws(key, loop.generation, (breeding.DRAWS + 2, self.population))
            return self._generation(loop, problem, draws, loop.generation == first)

        def running(loop: _Loop) -> jax.Array:
            return (loop.generation < last) & ~loop.state.status.finished

        return lax.while_loop(running, generation, self._blank_loop(state, problem, first)).state

    def _layout(self, model: Prefix, side: jax.Array, problem: Problem) -> Any:
        offset = side * self.nodes
        return layout_of(
            model, self.operators, self.parameters, self.width, len(problem.columns) + offset, 1 + offset
        )

    def _blank_loop(self, state: State, problem: Problem, first: jax.Array) -> _Loop:
        dtype, rows = problem.target.dtype, len(problem.target)
        side, square = jnp.int32(0), jnp.zeros((self.parameters,) * 2, dtype)
        shapes = jax.eval_shape(self._layout, state.model, side, problem)
        layout = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        infinite = jnp.array(jnp.inf, dtype)
        fit = Fit(state.model, infinite, jnp.zeros(rows, dtype), square)
        workspace = Workspace(
            jnp.pad(problem.columns, ((0, 2 * self.nodes + K.pool), (0, 0))),
            jnp.ones((1 + 2 * self.nodes, problem.columns.shape[1]), dtype),
        )
        counts = jnp.zeros(K.pool, jnp.int32)
        trees = jax.tree.map(lambda like: jnp.zeros((K.pool, _POOL_NODES), like.dtype), state.model)
        current = moves.Current(fit, layout, jnp.zeros((self.parameters, rows), dtype), infinite)
        return _Loop(
            first, state, current, workspace, side, breeding.Pool(trees, counts, counts, counts, jnp.int32(0))
        )

    def _generation(self, loop: _Loop, problem: Problem, draws: jax.Array, resuming: jax.Array) -> _Loop:
        state, current, workspace, operators = loop.state, loop.current, loop.workspace, self.operators
        model, layout, dice = current.fit.prefix, current.layout, draws[-1]
        parents = breeding.parents_of(model, layout, loop.pool, len(problem.columns), len(workspace.bank))
        candidates = breeding.breed(draws, parents, layout, loop.pool, workspace.bank, problem, operators)
        effects = breeding.effects(candidates, parents, model, layout, workspace, problem, operators)
        extent = moves.extent_of(candidates, parents)
        outlook = moves.forecast(current, candidates, extent, effects, parents, problem, operators)
        pool, bank = self._restock(
            loop.pool, workspace.bank, outlook.promise, candidates, extent, effects, parents, problem
        )

        move = self._choose(outlook, candidates, state.cuts > 0, draws[-2], dice)
        trial = moves.make_move(move, outlook, current, candidates, parents, operators)
        possible = jnp.isfinite(outlook.loss[move])

        # After a stall, start again from a model in the archive or from this one, and cut it back.
        stuck = state.stalled >= K.stall
        scores = state.archive.scores
        best = scores.argmin()
        smaller = jnp.where(
            jnp.isfinite(scores) & (jnp.arange(archive.BINS) <= best), draws[-1, 8 : 8 + archive.BINS], -1
        ).argmax()
        returns = stuck & (dice[2] < K.back)
        archived = state.archive.models.take(jnp.where(dice[3] < K.anybin, smaller, best))
        trial = jax.tree.map(
            lambda *each: jnp.where(resuming, each[0], jnp.where(returns, each[1], each[2])),
            model,
            archived,
            trial,
        )
        forced = resuming | returns | (state.cuts > 0)

        side = 1 - loop.side
        trial_layout = self._layout(trial, side, problem)
        legal = self._is_legal(trial, trial_layout, problem) & (possible | resuming | returns)
        allowance = criterion.log_error(current.fit.squared_error, problem) - outlook.cost[move] + K.slack
        error_to_beat = jnp.where(
            forced,
            jnp.inf,
            jnp.maximum(
                criterion.error_at(allowance, problem), criterion.exact_error(bank.dtype) * problem.row_count
            ),
        ).astype(bank.dtype)
        fit, workspace = tune(
            trial,
            trial_layout,
            Workspace(bank, workspace.slopes),
            problem,
            error_to_beat=error_to_beat,
            iterations=jnp.where(legal, K.iters, 0),
            operators=operators,
            width=self.width,
        )

        def assess() -> tuple[jax.Array, jax.Array]:
            directions = product(fit.white, jacobian(trial_layout, workspace, slice(None)))
            loss = criterion.loss(fit.residual, jnp.sum(directions**2, 0), problem)
            score = loss + criterion.node_costs(fit.prefix, trial_layout.shape, problem).sum()
            basis = directions[:, : len(fit.residual)] * problem.root_weights
            basis = jnp.where(
                (jnp.arange(self.parameters) == self.parameters - 1)[:, None], fit.residual, basis
            )
            return jnp.where(jnp.isnan(score), jnp.inf, score).astype(bank.dtype), basis

        score, basis = lax.cond(
            fit.squared_error < error_to_beat, assess, lambda: (jnp.array(jnp.inf, bank.dtype), current.basis)
        )
        accepted = jnp.isfinite(score) & (forced | (score < current.score - 1e-3))
        progress = accepted & (forced | (score < current.score - 0.5))
        current = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            moves.Current(fit, trial_layout, basis, score),
            current,
        )

        shape = trial_layout.shape
        size = (shape.size > 0).sum() + 2 * (trial_layout.parameter_count - 1)
        error = jnp.where(score < scores.min(), fit.squared_error / problem.row_count, state.status.error)
        idle = jnp.where(score < scores.min() - 1, 0, state.idle + 1)
        exact = error < criterion.exact_error(error.dtype)
        cuts = jnp.where(
            stuck, 1 + (dice[4] * K.shrink).astype(jnp.int32), jnp.maximum(state.cuts - ~resuming, 0)
        )
        kind = jnp.where(
            forced,
            8,
            jnp.where(
                move < self.population,
                jnp.where(
                    (candidates.use[move] == 0) & (layout.shape.size[outlook.site[move]] > 0),
                    4,
                    candidates.use[move],
                ),
                5 + layout.is_inner[move - self.population],
            ),
        )
        state = State(
            Status(error, idle >= jnp.where(exact, 25, state.patience)),
            current.fit.prefix,
            archive.offer(state.archive, fit.prefix, size, score),
            idle,
            state.patience,
            stalled=jnp.where(
                resuming & ~stuck, state.stalled, jnp.where(progress | stuck, 0, state.stalled + 1)
            ),
            cuts=cuts,
            stats=state.stats
            + (jnp.arange(10) == kind) * jnp.stack([True, accepted, jnp.isfinite(score)])[:, None],
        )
        return _Loop(
            loop.generation + 1, state, current, workspace, jnp.where(accepted, side, loop.side), pool
        )

    def _choose(
        self,
        outlook: moves.Forecast,
        candidates: breeding.Candidates,
        cutting: jax.Array,
        draws: jax.Array,
        dice: jax.Array,
    ) -> jax.Array:
        """The move to try. Chance keeps a forecast that never comes true from winning every generation."""
        luck = jnp.exp(K.noise * (2 * jnp.resize(draws, len(outlook.loss)) - 1))
        change = outlook.loss * luck + outlook.cost
        use = jnp.pad(candidates.use, (0, self.parameters), constant_values=len(breeding.Use))
        favoured = (dice[0] < K.lottery) & (use == (dice[1] * 5).astype(jnp.int32)) & (change < 0)
        harm = jnp.where(outlook.cost < -1e-3, (outlook.loss + 1) * luck**3 / -outlook.cost, jnp.inf)
        return jnp.where(cutting, harm, jnp.where(favoured.any() & ~favoured, jnp.inf, change)).argmin()

    def _is_legal(self, model: Prefix, layout: Any, problem: Problem) -> jax.Array:
        shape = layout.shape
        is_term = (shape.level == 0) & (shape.size > 0)
        linear = criterion.is_linear_term(model.code, shape, problem)
        return (
            (layout.parameter_count < self.parameters)
            & (moves.feature_count(linear.sum(), (is_term & ~linear).sum()) <= problem.max_features)
            & (jnp.where(is_term, shape.height, 0).max() <= problem.max_depth)
        )

    def _restock(
        self,
        pool: breeding.Pool,
        bank: jax.Array,
        promise: jax.Array,
        candidates: breeding.Candidates,
        extent: moves.Extent,
        effects: jax.Array,
        parents: breeding.Parents,
        problem: Problem,
    ) -> tuple[breeding.Pool, jax.Array]:
        """Replace the oldest entries of the pool by the winners of a few tournaments."""
        usable = (extent.size <= _POOL_NODES) & (extent.height < problem.max_depth)
        groups = jnp.where(usable, promise, jnp.inf)[
            : self.population // _POOL_INTAKE * _POOL_INTAKE
        ].reshape(-1, _POOL_INTAKE)
        winners = groups.argmin(0) * _POOL_INTAKE + jnp.arange(_POOL_INTAKE)
        complete = jnp.isfinite(groups.min(0)).all()
        trees = jax.vmap(lambda one: moves.tree_of(one, parents, self.operators, _POOL_NODES))(
            jax.tree.map(lambda field: field[winners], candidates)
        )
        values = jnp.where(problem.root_weights > 0, effects[winners] / problem.root_weights, 0)
        at = pool.added % K.pool

        def put(old: jax.Array, new: jax.Array, at: jax.Array) -> jax.Array:
            corner = (at, *[jnp.int32(0)] * (old.ndim - 1))
            kept = lax.dynamic_slice(old, corner, new.shape)
            return lax.dynamic_update_slice(old, jnp.where(complete, new.astype(old.dtype), kept), corner)

        entries = jax.tree.map(
            lambda old, new: put(old, new, at), pool[:4], (trees, *(field[winners] for field in extent))
        )
        return breeding.Pool(*entries, pool.added + complete * jnp.int32(_POOL_INTAKE)), put(
            bank, values, len(bank) - K.pool + at
        )


def plan(request: Request) -> Exchange:
    if request.settings is not None:
        raise ValueError(
            f"algorithm='exchange' has no settings of its own, but got {request.settings!r}. "
            "Choose the algorithm that they belong to, or leave them out."
        )
    population = request.population_size or K.N
    if population < (smallest := 4 * len(request.operators) + 8):
        raise ValueError(
            f"population_size={population} is too small to try every operator. Use at least {smallest}, or None."
        )
    features = max(request.max_features, 10)
    nodes = 8 * features + min(request.columns, 48)
    parameters = 8 * -(-(K.C * features // 10 + min(request.columns, 48) - 8) // 8)
    return Exchange(
        request.operators,
        population,
        nodes,
        parameters,
        width=16 if request.batched else 1,
        generations=request.generations or int(K.gens),
        patience=request.generations or int(K.patience),
        lane_bytes=8 * request.rows * (8 * nodes + 4 * population + 6 * parameters),
    )
