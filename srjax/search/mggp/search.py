"""The state of an MGGP run, and its generation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from srjax.expressions.population import (
    blank_cache,
    evaluate_on,
    evaluate_population,
    listed,
    most,
    own_rows,
    put,
    repeat,
    scattered,
)
from srjax.expressions.prefix import PADDING, decode, pick
from srjax.expressions.tree import Constant, Expression
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Finding, Request, Status, stacked
from srjax.search.draws import uniform_draws
from srjax.search.genetic.arrays import StateArray
from srjax.search.genetic.choices import below, choose
from srjax.search.genetic.fitting import LinearFit, centred, findings_of, refit, status_of, write_rows
from srjax.search.genetic.settings import own_settings
from srjax.search.mggp.breeding import GeneBreeder, Genes, ranks
from srjax.search.mggp.settings import MGGPSettings

POPULATION_SIZE = 100
GENERATIONS = 620  # 62,000 individuals, as many models as SNGP tries

_INDIVIDUALS_A_CHUNK = 6200
# Steps in which the batched schedule usually evaluates a generation's new genes: for each level, and in all.
_STEPS_A_LEVEL, _USUAL_STEPS = 2, 12


class MGGPState(NamedTuple):
    status: Status
    pool: Genes  # place 0 is the empty gene
    members: Int[StateArray, "population slots"]  # places in the pool
    fits: LinearFit  # of each individual


class _Offspring(NamedTuple):
    state: MGGPState  # with the parents' fits
    fresh: Bool[Array, " pool"]  # the genes of the pool that have no cached values
    changed: Bool[Array, "population slots"]  # the slots that differ from the parent's


class _Buffers(NamedTuple):
    vectors: Float[Array, "pool+1 rows"]  # the centred values of the pool's genes, then the target
    # The batched evaluator's, which is too large to make anew each time.
    cache: Float[Array, "cached rows"] | None


class _Generation(NamedTuple):
    number: Int[Array, ""]
    state: MGGPState
    buffers: _Buffers


@dataclass(frozen=True)
class MGGP:
    breeder: GeneBreeder
    population: int
    elites: int
    max_features: int
    batched: bool
    generations: int = field(compare=False)
    member_bytes: int = field(compare=False)
    chunk: int = field(compare=False)

    @property
    def _children(self) -> int:
        return self.population - self.elites

    @property
    def _capacity(self) -> int:
        return 1 + self.population * self.max_features + self._children

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> MGGPState:
        """An empty population. Generation 0 grows the first one."""
        shape, dtype = (self._capacity, self.breeder.nodes), problem.target.dtype
        return MGGPState(
            Status(np.ones((), dtype), np.False_),
            Genes(np.zeros(shape, np.int32), np.ones(shape, np.float32)),
            np.zeros((self.population, self.max_features), np.int32),
            stacked([LinearFit.of_the_mean(self.max_features, dtype)] * self.population),
        )

    def migrated(
        self, problem: Problem, saved: Mapping[str, Shaped[np.ndarray, "..."]], names: Sequence[str]
    ) -> MGGPState:
        """In version 1 the default elite was larger, and so the pool had less room for children."""

        def restored(path: Any, fresh: Any) -> Any:
            old = saved["state" + jax.tree_util.keystr(path)]
            new = np.concatenate([old, fresh[len(old) :]]) if path[0].name == "pool" else old
            return new.reshape(fresh.shape)

        return jax.tree.map_with_path(restored, self.start(problem, 0, None))

    def findings(self, state: MGGPState) -> list[Finding]:
        sizes = np.count_nonzero(state.pool.code, axis=1)[state.members].sum(1)
        best = np.lexsort((sizes, state.fits.error))[0]
        genes = [Genes(*(each[place] for each in state.pool)) for place in state.members[best]]
        trees = [
            decode(gene.as_prefix(np.float64), self.breeder.operators) or [Constant(0.0)] for gene in genes
        ]
        return findings_of([tree for (tree,) in trees], LinearFit(*(each[best] for each in state.fits)))

    def advance(
        self,
        state: MGGPState,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        last: Int[Array, ""],
    ) -> MGGPState:
        def running(loop: _Generation) -> Bool[Array, ""]:
            return (loop.number < last) & most(~loop.state.status.finished)

        def resume(loop: _Generation) -> _Offspring:
            return self._resumed(loop.state, problem, jax.random.fold_in(key, loop.number), first == 0)

        def breed(loop: _Generation) -> _Offspring:
            return self._bred(loop.state, problem, jax.random.fold_in(key, loop.number))

        def assess(loop: _Generation, offspring: _Offspring, *, one_tile: bool) -> _Generation:
            state, fresh, changed = offspring
            buffers = self._evaluated(state.pool, fresh, loop.buffers, problem, one_tile)
            fits = self._fitted(state, changed, buffers.vectors, problem)
            state = state._replace(status=status_of(fits.error.min()), fits=fits)
            state = choose(loop.state.status.finished, loop.state, state)
            return _Generation(loop.number + 1, state, buffers)

        @jax.named_scope("generation")
        def generation(loop: _Generation) -> _Generation:
            if self.batched:
                return assess(loop, breed(loop), one_tile=True)
            offspring = lax.cond(loop.number > resumed, lambda: breed(loop), lambda: resume(loop))
            return assess(loop, offspring, one_tile=False)

        # The first pass breeds nothing: it fills the cache, and in generation 0 fits every individual. A CPU
        # takes it as a branch of the loop, to compile less. On an accelerator a branch makes the host wait.
        resumed, rows = jnp.maximum(first - 1, 0), len(problem.target)
        vectors = jnp.pad((problem.target * problem.root_weights)[None], ((self._capacity, 0), (0, 0)))
        loop = _Generation(resumed, state, _Buffers(vectors, None))
        if self.batched:
            cache = blank_cache(self._children, self.breeder.nodes, problem.columns[:, :rows], batched=True)
            loop = assess(loop._replace(buffers=_Buffers(vectors, cache)), resume(loop), one_tile=False)
        return lax.while_loop(running, generation, loop).state

    def _resumed(
        self, state: MGGPState, problem: Problem, key: PRNGKeyArray, at_start: Bool[Array, ""]
    ) -> _Offspring:
        def initial() -> MGGPState:
            places = 1 + jnp.arange(state.members.size, dtype=jnp.int32).reshape(state.members.shape)
            genes = 1 + below(uniform_draws(key, jnp.int32(7), (self.population, 1)), self.max_features)
            members = jnp.where(jnp.arange(self.max_features) < genes, places, 0)
            depth = jnp.full(self._capacity, self.breeder.max_depth, jnp.int32)
            room = self._in_use(members) * jnp.int32(self.breeder.nodes)
            pool = self.breeder.grow(key, depth, room, problem.allowed)
            gram = state.fits.gram.at[:, -1, -1].set(problem.row_count)
            return MGGPState(state.status, pool, members, LinearFit(gram, state.fits.error))

        state = lax.cond(at_start, initial, lambda: state)
        return _Offspring(state, self._in_use(state.members), at_start & (state.members > 0))

    def _bred(self, state: MGGPState, problem: Problem, key: PRNGKeyArray) -> _Offspring:
        sizes = pick((state.pool.code != PADDING).sum(1, dtype=jnp.int32), state.members).sum(1)
        rank = ranks(state.fits.error, sizes)
        children = self.breeder.breed(key, state.pool, state.members, rank, self._children, problem.allowed)
        places = self._listed(~self._in_use(state.members))[0][1 : 1 + self._children]
        pool = jax.tree.map(
            lambda old, new: scattered(old, places, places > 0, new), state.pool, children.genes
        )
        takes_new = jnp.arange(self.max_features) == children.slot[:, None]
        elites = (rank == jnp.arange(self.elites)[:, None]).argmax(1).astype(jnp.int32)
        parents = jnp.append(elites, children.parent)
        members = jnp.concatenate(
            [pick(state.members, elites), jnp.where(takes_new, places[:, None], children.members)]
        )
        fresh = _with_rows(jnp.zeros(self._capacity, bool), places, children.slot >= 0)
        fits = jax.tree.map(lambda each: pick(each, parents), state.fits)
        changed = members != pick(state.members, parents)
        return _Offspring(MGGPState(state.status, pool, members, fits), fresh, changed)

    def _in_use(self, members: Int[Array, "population slots"]) -> Bool[Array, " pool"]:
        return _with_rows(jnp.zeros(self._capacity, bool), members.ravel(), members.ravel() > 0)

    def _listed(self, mask: Bool[Array, " pool"]) -> tuple[Int[Array, " pool"], Int[Array, ""]]:
        if self.batched:
            return jnp.argsort(~mask).astype(jnp.int32), mask.sum(dtype=jnp.int32)
        return listed(mask)

    def _evaluated(
        self, pool: Genes, fresh: Bool[Array, " pool"], buffers: _Buffers, problem: Problem, one_tile: bool
    ) -> _Buffers:
        """The buffers with the fresh genes written in, in tiles of a generation's worth."""
        order, count = self._listed(fresh)
        columns, size = problem.columns[:, : len(problem.target)], self._children

        def evaluate(tile: Int[Array, ""], buffers: _Buffers) -> _Buffers:
            vectors, cache = buffers
            index = tile * size + jnp.arange(size, dtype=jnp.int32)
            places = jnp.where(index < count, pick(order, jnp.minimum(index, len(order) - 1)), 0)
            trees, operators = pool.take(places).as_prefix(columns.dtype), self.breeder.operators
            if cache is None:
                values = evaluate_population(trees, columns, operators, batched=False)
            else:
                usual = min(_STEPS_A_LEVEL * (self.breeder.max_depth - 1), _USUAL_STEPS) if one_tile else 0
                values, cache = evaluate_on(cache, trees, operators, True, usual)

            def vector(k: Int[Array, "*chosen"]) -> Float[Array, "*chosen rows"]:
                return centred(pick(values, k)[..., : columns.shape[1]], problem.root_weights)

            return _Buffers(write_rows(vectors, places, places > 0, vector, self.batched), cache)

        if one_tile:
            return evaluate(jnp.int32(0), buffers)
        return repeat(most((count + size - 1) // size), evaluate, buffers)

    def _fitted(
        self,
        state: MGGPState,
        changed: Bool[Array, "population slots"],
        vectors: Float[Array, "vectors rows"],
        problem: Problem,
    ) -> LinearFit:
        rows = jnp.pad(state.members, ((0, 0), (0, 1)), constant_values=self._capacity)

        def fit(
            rows: Int[Array, " slots_and_target"],
            gram: Float[Array, "slots_and_target slots_and_target"],
            changed: Bool[Array, " slots"],
        ) -> LinearFit:
            return refit(pick(vectors, rows), gram, changed, problem, self.batched)

        if self.batched:
            new, needed = jax.vmap(fit)(rows, state.fits.gram, changed), changed.any(1)
            return jax.vmap(choose)(needed, new, state.fits)
        order, count = listed(changed.any(1))

        def fit_one(step: Int[Array, ""], fits: LinearFit) -> LinearFit:
            k = pick(order, step)
            new = fit(pick(rows, k), pick(state.fits.gram, k), pick(changed, k))
            return LinearFit(put(fits.gram, k, new.gram), put(fits.error, k, new.error))

        return repeat(count, fit_one, state.fits)


def _with_rows(
    array: Shaped[Array, "pool ..."], places: Int[Array, " places"], rows: Shaped[Array, "places ..."]
) -> Shaped[Array, "pool ..."]:
    return array.at[places].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def plan(request: Request) -> MGGP:
    settings = own_settings("mggp", MGGPSettings, request)
    population = request.population_size or POPULATION_SIZE
    elites = max(1, math.ceil(settings.elite_fraction * population - 1e-9))
    if elites >= population:
        raise ValueError(
            f"population_size={population} with elite_fraction={settings.elite_fraction} leaves MGGP no "
            "room for children. Use a larger population or a smaller elite."
        )
    widest = max(operator.arity for operator in request.operators)
    nodes = min(
        settings.max_gene_nodes,
        sum(widest**level for level in range(min(request.max_depth, 2**15 if widest == 1 else 16))),
    )
    when_batched = own_rows(1, nodes, batched=True) + 2 * request.max_features
    vectors = population * (request.max_features + 3 + request.batched * when_batched)
    return MGGP(
        GeneBreeder(request.operators, request.max_depth, nodes, settings, request.batched),
        population,
        elites,
        request.max_features,
        request.batched,
        generations=request.generations or GENERATIONS,
        member_bytes=8 * request.rows * vectors + 32 * population * request.max_features * nodes,
        chunk=max(1, _INDIVIDUALS_A_CHUNK // population),
    )
