"""The state of an SNGP run, and its steps."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from srjax.expressions.population import Graph, execute_by_height, execute_in_order, listed, most, repeat
from srjax.expressions.prefix import pick
from srjax.expressions.tree import Expression
from srjax.fitting.least_squares import product
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Finding, Request, Status
from srjax.search.genetic.arrays import StateArray
from srjax.search.genetic.choices import choose
from srjax.search.genetic.fitting import LinearFit, centred, findings_of, refit, status_of, write_rows
from srjax.search.genetic.settings import own_settings
from srjax.search.sngp.mutation import draw_mutations, mutate
from srjax.search.sngp.population import CONSTANTS, NodeLayout, NodePopulation, Uses
from srjax.search.sngp.settings import SNGPSettings

POPULATION_SIZE = 500
GENERATIONS = 62_000  # the paper's 30,000: 31 epochs of two trials

_BLOCK = 100  # steps between evaluations of the whole population, which renew the tournament's correlations
_CORRELATION_ROWS = 128
_WIDTH = 32  # nodes in a step of the batched schedule, which is enough for nearly every level
_USUAL_LEVELS = 12  # the most steps that it takes untested


class SNGPState(NamedTuple):
    status: Status
    current: NodePopulation
    origin: NodePopulation  # of this epoch's trials
    best: NodePopulation
    fit: LinearFit  # of the best
    merits: Float[StateArray, " nodes"]  # of each node, for the tournaments


class _Evaluated(NamedTuple):
    """A population and what follows from it."""

    population: NodePopulation
    heights: Int[Array, " nodes"]
    uses: Uses
    side: Int[Array, " nodes"]  # which of its two rows holds each node
    fit: LinearFit


class _Caches(NamedTuple):
    # The columns, then two rows for each transformed variable and tail node.
    nodes: Float[Array, "cached rows"]
    features: Float[Array, "vectors rows"]  # centred: two rows for each identity node, then the target


class _Position(NamedTuple):
    """Where a run stands between two blocks."""

    trial: Int[Array, ""]
    step: Int[Array, ""]
    state: SNGPState
    caches: _Caches


@dataclass(frozen=True)
class SNGP:
    layout: NodeLayout
    settings: SNGPSettings
    generations: int = field(compare=False)
    member_bytes: int = field(compare=False)
    chunk: int = field(default=2000, compare=False)

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> SNGPState:
        layout, dtype = self.layout, problem.target.dtype
        population = layout.random_population(
            np.asarray(problem.allowed), self.settings.leaf_probability, seed, dtype
        )
        fit = LinearFit.of_the_mean(layout.nodes - layout.identities, dtype)
        status = Status(np.ones((), dtype), np.False_)
        return SNGPState(status, population, population, population, fit, np.zeros(layout.nodes, np.float32))

    def findings(self, state: SNGPState) -> list[Finding]:
        return findings_of(self.layout.features(state.best), state.fit)

    def advance(
        self,
        state: SNGPState,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        last: Int[Array, ""],
    ) -> SNGPState:
        """An epoch's independent trials run one after another: the batch axis is for runs and outputs."""
        layout, length, rows = self.layout, self.settings.epoch_length, len(problem.target)
        steps = length + self.settings.tuning_steps
        last_trial, last_step = jnp.divmod(last, length)

        def running(loop: _Position) -> Bool[Array, ""]:
            trial, step, state, _ = loop
            return ((trial < last_trial) | ((trial == last_trial) & (step < last_step))) & most(
                ~state.status.finished
            )

        def block(loop: _Position) -> _Position:
            trial, step, state, caches = loop
            stop = jnp.minimum(step - step % _BLOCK + _BLOCK, jnp.where(trial < last_trial, steps, last_step))
            advanced, caches = self._block(
                state, caches, problem, jax.random.fold_in(key, trial), trial, step, stop
            )
            state = choose(state.status.finished, state, advanced)
            return _Position(trial + stop // steps, stop % steps, state, caches)

        caches = _Caches(
            jnp.pad(problem.columns[:, :rows], ((0, 2 * (layout.identities - layout.transformed)), (0, 0))),
            jnp.pad(
                (problem.target * problem.root_weights)[None],
                ((2 * (layout.nodes - layout.identities), 0), (0, 0)),
            ),
        )
        return lax.while_loop(running, block, _Position(*jnp.divmod(first, length), state, caches)).state

    def _block(
        self,
        state: SNGPState,
        caches: _Caches,
        problem: Problem,
        key: PRNGKeyArray,
        trial: Int[Array, ""],
        first: Int[Array, ""],
        stop: Int[Array, ""],
    ) -> tuple[SNGPState, _Caches]:
        """Steps `first` up to `stop` of a trial, all within one block."""
        layout, settings = self.layout, self.settings
        origin = choose((first == 0) & (trial % settings.trials == 0), state.best, state.origin)
        population = choose(first == 0, origin, state.current)
        population = population._replace(constants=layout.constants(population))
        heights, side = layout.heights(population.operands), jnp.zeros(layout.nodes, jnp.int32)
        everything = jnp.ones(layout.nodes, bool)
        gram = state.fit.gram.at[-1, -1].set(problem.row_count)
        fit, caches = self._evaluate(
            population, heights, side, everything, LinearFit(gram, state.fit.error), caches, problem
        )
        merits = layout.merits(self._correlations(population, caches.nodes, problem), population.operands)
        merits = jnp.where(first % _BLOCK == 0, merits, state.merits)
        evaluated = _Evaluated(population, heights, layout.uses(population.operands), side, fit)
        block_start = first - first % _BLOCK
        tuning = block_start + jnp.arange(_BLOCK) >= settings.epoch_length
        draws = draw_mutations(
            jax.random.fold_in(key, block_start), tuning, merits, problem.allowed, layout, settings
        )

        @jax.named_scope("generation")
        def step(done: Int[Array, ""], carry: tuple[_Evaluated, _Caches]) -> tuple[_Evaluated, _Caches]:
            old, caches = carry
            place = done if layout.batched else first - block_start + done
            own_draws = jax.tree.map(lambda each: pick(each, place), draws)
            new, heights = mutate(old.population, old.heights, old.uses, own_draws, layout)
            uses = layout.uses(new.operands)
            stale = layout.affected(self._changed(old, new), new.operands) & uses.active
            side = old.side ^ stale
            fit, caches = self._evaluate(new, heights, side, stale, old.fit, caches, problem)
            keep = fit.error <= old.fit.error
            if layout.batched:
                keep &= (first <= block_start + place) & (block_start + place < stop)
            return choose(keep, _Evaluated(new, heights, uses, side, fit), old), caches

        # A fixed count spares the host a wait for each step. Steps that are not due are rejected.
        whole_block = min(_BLOCK, settings.epoch_length + settings.tuning_steps)
        evaluated, caches = repeat(whole_block if layout.batched else stop - first, step, (evaluated, caches))
        best, fit = choose(
            evaluated.fit.error <= state.fit.error,
            (evaluated.population, evaluated.fit),
            (state.best, state.fit),
        )
        return SNGPState(status_of(fit.error), evaluated.population, origin, best, fit, merits), caches

    def _changed(self, old: _Evaluated, new: NodePopulation) -> Bool[Array, " nodes"]:
        """The nodes that differ, and those whose rows are out of date since they fed no feature."""
        layout, before = self.layout, old.population
        moved = (new.operands[0] != before.operands[0]) | (new.operands[1] != before.operands[1])
        idle = ~old.uses.active
        return jnp.concatenate(
            [
                new.constants != before.constants,
                jnp.zeros(layout.transformed - layout.variables, bool),
                (new.weights != before.weights).any(1) | idle[layout.transformed : layout.tail],
                (moved | idle)[layout.tail :],
            ]
        )

    def _graph(
        self,
        population: NodePopulation,
        heights: Int[Array, " nodes"],
        side: Int[Array, " nodes"],
        problem: Problem,
    ) -> Graph:
        layout, index = self.layout, jnp.arange(self.layout.nodes, dtype=jnp.int32)
        column = jnp.maximum(index - layout.variables + 1, 0)
        row = jnp.where(
            index < layout.transformed, column, len(problem.columns) + 2 * (index - layout.transformed) + side
        )
        scale = jnp.pad(population.constants, (0, layout.nodes - layout.variables), constant_values=1)
        first, second = population.operands
        return Graph(jnp.asarray(layout.operator), first, second, heights, row, scale, jnp.zeros_like(scale))

    def _evaluate(
        self,
        population: NodePopulation,
        heights: Int[Array, " nodes"],
        side: Int[Array, " nodes"],
        stale: Bool[Array, " nodes"],
        fit: LinearFit,
        caches: _Caches,
        problem: Problem,
    ) -> tuple[LinearFit, _Caches]:
        """Bring the stale nodes up to date, and refit if a feature is among them."""
        layout, (cache, features) = self.layout, caches
        graph, index = self._graph(population, heights, side, problem), jnp.arange(layout.nodes)
        if population.links.size:
            weights = population.weights
            inputs = problem.columns[: weights.shape[1], : len(problem.target)]
            inputs = jnp.where((problem.allowed.at[0].set(True))[: len(inputs), None], inputs, 0)
            part = slice(layout.transformed, layout.tail)
            cache = write_rows(
                cache,
                graph.row[part],
                stale[part],
                lambda k: product(pick(weights, k), inputs),
                layout.batched,
            )
        wanted = stale & (index >= layout.tail) & (index < layout.identities)
        if layout.batched:
            levels = min(layout.height_limit - 1, _USUAL_LEVELS)
            cache = execute_by_height(graph, wanted, cache, layout.operators, _WIDTH, levels)
        else:
            cache = execute_in_order(graph, *listed(wanted), cache, layout.operators)

        changed, roots = stale[layout.identities :], graph.first[layout.identities :]
        rows = 2 * jnp.arange(len(roots), dtype=jnp.int32) + side[layout.identities :]
        features = write_rows(
            features,
            rows,
            changed,
            lambda k: centred(graph.value(pick(roots, k), cache), problem.root_weights),
            layout.batched,
        )

        def renewed() -> LinearFit:
            vectors = pick(features, jnp.append(rows, jnp.int32(len(features) - 1)))
            return refit(vectors, fit.gram, changed, problem, layout.batched)

        return lax.cond(changed.any(), renewed, lambda: fit), _Caches(cache, features)

    def _correlations(
        self, population: NodePopulation, cache: Float[Array, "cached rows"], problem: Problem
    ) -> Float[Array, " nodes"]:
        """On the first rows, which are in random order. All nodes must be on side 0 of the cache."""
        layout, root_weights = self.layout, problem.root_weights[:_CORRELATION_ROWS]
        vectors = centred(cache[len(problem.columns) :: 2, :_CORRELATION_ROWS], root_weights)
        squares = product(vectors**2, jnp.ones_like(root_weights))
        shared = product(vectors, problem.target[:_CORRELATION_ROWS] * root_weights)
        values = jnp.where(squares > 0, shared / squares * shared, 0) / len(root_weights)
        # Equivalent nodes must tie, whatever the rounding.
        values = jnp.pad(lax.reduce_precision(values.astype(jnp.float32), 8, 15), (layout.transformed, 0))
        return jnp.append(values, values[population.operands[0, layout.identities :]])


def plan(request: Request) -> SNGP:
    settings = own_settings("sngp", SNGPSettings, request)
    nodes, fixed = request.population_size or POPULATION_SIZE, len(CONSTANTS) + request.variables
    # The head takes a quarter of what is free. The rest must hold every operator at least once.
    needed = settings.transformed_variables + len(request.operators) + request.max_features
    smallest = fixed + max(4, needed + (needed - 1) // 3)
    if nodes < smallest:
        raise ValueError(
            f"population_size={nodes} does not suit SNGP with {request.variables} variable(s), "
            f"{settings.transformed_variables} transformed variable(s), {len(request.operators)} operator(s) "
            f"and max_features={request.max_features}. Use at least {smallest}."
        )
    variables = len(CONSTANTS) + (nodes - fixed) // 4
    transformed = variables + request.variables
    layout = NodeLayout(
        request.operators,
        variables,
        transformed,
        tail=transformed + settings.transformed_variables,
        identities=nodes - request.max_features,
        nodes=nodes,
        max_depth=request.max_depth,
        batched=request.batched,
    )
    return SNGP(
        layout, settings, request.generations or GENERATIONS, member_bytes=8 * request.rows * 4 * nodes
    )
