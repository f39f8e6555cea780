"""The state of an MGGP run, and its generation."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.population import evaluate_population, listed, most, put, repeat
from srjax.expressions.prefix import PADDING, decode, pick
from srjax.expressions.tree import Constant, Expression
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Finding, Request, Status
from srjax.search.draws import uniform_draws
from srjax.search.genetic.choices import below, choose
from srjax.search.genetic.fitting import Fit, centred, findings_of, refit, write_rows
from srjax.search.genetic.settings import own_settings
from srjax.search.mggp.breeding import Breeder, Genes, ranks
from srjax.search.mggp.settings import MGGPSettings

POPULATION_SIZE = 100
GENERATIONS = 620  # 62,000 individuals, as many models as SNGP tries


class State(NamedTuple):
    status: Status
    pool: Genes  # place 0 is the empty gene
    members: Any  # (population, max_features) places in the pool
    fits: Fit  # of each individual


class _Loop(NamedTuple):
    generation: jax.Array
    state: State
    vectors: jax.Array  # the centred values of the pool's genes, then the target


@dataclass(frozen=True)
class MGGP:
    breeder: Breeder
    population: int
    elites: int
    max_features: int
    batched: bool
    generations: int = field(compare=False)
    lane_bytes: int = field(compare=False)
    chunk: int = field(compare=False)

    @property
    def members(self) -> int:
        return self.population

    @property
    def _children(self) -> int:
        return self.population - self.elites

    @property
    def _capacity(self) -> int:
        return 1 + self.population * self.max_features + self._children

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> State:
        """An empty population. Generation 0 grows the first one."""
        shape, dtype = (self._capacity, self.breeder.nodes), problem.target.dtype
        return State(
            Status(np.ones((), dtype), np.False_),
            Genes(np.zeros(shape, np.int32), np.ones(shape, np.float32)),
            np.zeros((self.population, self.max_features), np.int32),
            jax.tree.map(
                lambda one: np.stack([one] * self.population), Fit.of_the_mean(self.max_features, dtype)
            ),
        )

    def findings(self, state: State) -> list[Finding]:
        sizes = np.count_nonzero(state.pool.code, axis=1)[state.members].sum(1)
        best = np.lexsort((sizes, state.fits.error))[0]
        genes = [Genes(*(each[place] for each in state.pool)) for place in state.members[best]]
        trees = [
            decode(gene.as_prefix(np.float64), self.breeder.operators) or [Constant(0)] for gene in genes
        ]
        return findings_of([tree for (tree,) in trees], Fit(*(each[best] for each in state.fits)))

    def advance(
        self, state: State, problem: Problem, key: jax.Array, first: jax.Array, last: jax.Array
    ) -> State:
        def running(loop: _Loop) -> jax.Array:
            return (loop.generation < last) & most(~loop.state.status.finished)

        @jax.named_scope("generation")
        def generation(loop: _Loop) -> _Loop:
            own_key = jax.random.fold_in(key, loop.generation)
            # The first pass breeds nothing: it fills the cache, and in generation 0 fits every individual.
            bred, fresh, changed = lax.cond(
                loop.generation > resumed,
                lambda: self._bred(loop.state, problem, own_key),
                lambda: self._resumed(loop.state, problem, own_key, first == 0),
            )
            vectors = self._evaluated(bred.pool, fresh, loop.vectors, problem)
            fits = self._fitted(bred, changed, vectors, problem)
            bred = bred._replace(status=Fit(None, fits.error.min()).status(), fits=fits)
            return _Loop(loop.generation + 1, choose(loop.state.status.finished, loop.state, bred), vectors)

        resumed = jnp.maximum(first - 1, 0)
        vectors = jnp.pad((problem.target * problem.root_weights)[None], ((self._capacity, 0), (0, 0)))
        return lax.while_loop(running, generation, _Loop(resumed, state, vectors)).state

    def _resumed(
        self, state: State, problem: Problem, key: jax.Array, at_start: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        def initial() -> State:
            places = 1 + jnp.arange(state.members.size, dtype=jnp.int32).reshape(state.members.shape)
            genes = 1 + below(uniform_draws(key, jnp.int32(7), (self.population, 1)), self.max_features)
            members = jnp.where(jnp.arange(self.max_features) < genes, places, 0)
            depth = jnp.full(self._capacity, self.breeder.max_depth, jnp.int32)
            room = self._in_use(members) * jnp.int32(self.breeder.nodes)
            pool = self.breeder.grow(key, depth, room, problem.allowed)
            gram = state.fits.gram.at[:, -1, -1].set(problem.row_count)
            return State(state.status, pool, members, Fit(gram, state.fits.error))

        state = lax.cond(at_start, initial, lambda: state)
        return state, self._in_use(state.members), at_start & (state.members > 0)

    def _bred(self, state: State, problem: Problem, key: jax.Array) -> tuple[State, jax.Array, jax.Array]:
        """The next population with its parents' fits, which of the pool is new, and which slots changed."""
        sizes = pick((state.pool.code != PADDING).sum(1, dtype=jnp.int32), state.members).sum(1)
        rank = ranks(state.fits.error, sizes)
        children = self.breeder.breed(key, state.pool, state.members, rank, self._children, problem.allowed)
        places = self._listed(~self._in_use(state.members))[0][1 : 1 + self._children]
        pool = jax.tree.map(lambda old, new: _with_rows(old, places, new), state.pool, children.genes)
        takes_new = jnp.arange(self.max_features) == children.slot[:, None]
        elites = (rank == jnp.arange(self.elites)[:, None]).argmax(1).astype(jnp.int32)
        parents = jnp.append(elites, children.parent)
        members = jnp.concatenate(
            [pick(state.members, elites), jnp.where(takes_new, places[:, None], children.members)]
        )
        fresh = _with_rows(jnp.zeros(self._capacity, bool), places, children.slot >= 0)
        fits = jax.tree.map(lambda each: pick(each, parents), state.fits)
        return State(state.status, pool, members, fits), fresh, members != pick(state.members, parents)

    def _in_use(self, members: jax.Array) -> jax.Array:
        return _with_rows(jnp.zeros(self._capacity, bool), members.ravel(), members.ravel() > 0)

    def _listed(self, mask: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (
            (jnp.argsort(~mask).astype(jnp.int32), mask.sum(dtype=jnp.int32))
            if self.batched
            else listed(mask)
        )

    def _evaluated(self, pool: Genes, fresh: jax.Array, vectors: jax.Array, problem: Problem) -> jax.Array:
        """The cache with the fresh genes written in, a generation's worth at a time."""
        order, count = self._listed(fresh)
        columns, size = problem.columns[:, : len(problem.target)], self._children

        def evaluate(tile: jax.Array, vectors: jax.Array) -> jax.Array:
            index = tile * size + jnp.arange(size, dtype=jnp.int32)
            places = jnp.where(index < count, pick(order, jnp.minimum(index, len(order) - 1)), 0)
            trees = pool.take(places).as_prefix(columns.dtype)
            values = evaluate_population(trees, columns, self.breeder.operators, batched=self.batched)
            return write_rows(
                vectors,
                places,
                places > 0,
                lambda k: centred(pick(values, k), problem.root_weights),
                self.batched,
            )

        return repeat(most((count + size - 1) // size), evaluate, vectors)

    def _fitted(self, state: State, changed: jax.Array, vectors: jax.Array, problem: Problem) -> Fit:
        rows = jnp.pad(state.members, ((0, 0), (0, 1)), constant_values=self._capacity)

        def fit(rows: jax.Array, gram: jax.Array, changed: jax.Array) -> Fit:
            return refit(pick(vectors, rows), gram, changed, problem, self.batched)

        if self.batched:
            new, needed = jax.vmap(fit)(rows, state.fits.gram, changed), changed.any(1)
            return jax.vmap(choose)(needed, new, state.fits)
        order, count = listed(changed.any(1))

        def fit_one(step: jax.Array, fits: Fit) -> Fit:
            k = pick(order, step)
            new = fit(pick(rows, k), pick(state.fits.gram, k), pick(changed, k))
            return Fit(put(fits.gram, k, new.gram), put(fits.error, k, new.error))

        return repeat(count, fit_one, state.fits)


def _with_rows(array: jax.Array, places: jax.Array, rows: jax.Array) -> jax.Array:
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
    vectors = population * (request.max_features + 3 + request.batched * (nodes + 2 * request.max_features))
    return MGGP(
        Breeder(request.operators, request.max_depth, nodes, settings),
        population,
        elites,
        request.max_features,
        request.batched,
        generations=request.generations or GENERATIONS,
        lane_bytes=8 * request.rows * vectors,
        chunk=max(1, 6200 // population),
    )
