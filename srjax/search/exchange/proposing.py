"""The first half of a generation: breed candidates, predict every move, and make the most promising."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.prefix import Prefix, pick
from srjax.search.draws import Draws
from srjax.search.exchange import annealing, edits
from srjax.search.exchange.breeding import Breeder, window
from srjax.search.exchange.candidates import evaluate, extent_of, tree_of
from srjax.search.exchange.effects import effects_of, place
from srjax.search.exchange.outline import MOST_TERMS, outline
from srjax.search.exchange.parents import (
    OUTLINE,
    POOL_INTAKE,
    POOL_NODES,
    Entries,
    Extent,
    Focus,
    Subtrees,
    parents_of,
    restock,
    store,
)
from srjax.search.exchange.scoring import MOST_ELIMINATED, Moves, Scorer
from srjax.search.exchange.work import Assignment, Climb


@dataclass(frozen=True)
class Moods:
    """The chances that a generation is of each kind."""

    plain: float = 0.2  # it breeds terms without constants
    worst_window: float = 0.4  # it draws constants from rows that include the worst
    swap: float = 0.3  # after two failures, terms may only be exchanged
    blind: float = 0.1  # cuts that show no slope are open
    any_equation: float = 0.4  # its equation is drawn without regard to size
    thrifty: float = 0.7  # a frugal member chooses by gain over cost


MOODS = Moods()


class Proposal(NamedTuple):
    model: Prefix
    stays: Bool[Array, " nodes"]
    possible: Bool[Array, ""]
    label: Int[Array, ""]
    site: Int[Array, ""]  # a node of the term that was edited, or -1


def propose(
    climb: Climb,
    task: Assignment,
    grammar: Grammar,
    batched: bool,
    breeding_draws: Draws,
    jitter: Float[Array, " moves"],
    draws: Draws,
    restocks: Bool[Array, ""] | bool,
) -> tuple[Climb, Proposal]:
    """The climb comes back with its pool restocked, if that is wanted."""
    current, now, problem, count = climb.current, climb.annealing, task.problem, len(climb.results)
    model, shape, equation = current.fit.prefix, current.structure.shape, current.structure.equation
    parents = computed_once(
        parents_of(len(problem.columns), Subtrees.of(model, shape, grammar, equation), task.donor, climb.pool)
    )
    focus, allowed = Focus(None, 0, parents.model_count), problem.allowed
    if equation is not None:
        focus = computed_once(_focus(equation, parents.model_count, problem.searched, draws))
        allowed = pick(allowed, focus.equation)
    residual, root_weights = task.objective.by_point(current.fit, focus.equation)
    any_row, worst_row = (
        draws.below(problem.row_count.astype(jnp.int32)),
        jnp.abs(residual).argmax().astype(jnp.int32),
    )
    start = jnp.where(draws.chance(MOODS.worst_window), worst_row, any_row)
    start, plain = computed_once((start, (now.plain > 0) | draws.chance(MOODS.plain)))
    sample = partial(window, row=start, rows=len(residual), in_time_order=equation is not None)
    samples = computed_once(sample(climb.values))
    breeder = Breeder(breeding_draws, count, plain, parents, focus, grammar)
    candidates = computed_once(breeder.breed(shape, allowed, samples, sample(residual)))

    results = evaluate(climb.results, candidates, climb.values, grammar, batched)
    importance = sample(climb.adjoints) * sample(root_weights)
    placement = computed_once(
        place(
            candidates,
            sample(results),
            parents,
            shape,
            samples,
            importance,
            breeding_draws.uniform(),
            grammar,
        )
    )
    effects = effects_of(candidates, results, placement, parents, climb.values, climb.adjoints)
    used = None if batched else 1 + current.structure.parameter_count
    overlaps = task.objective.overlaps(current.fit, current.assessment.basis, effects, focus.equation, used)
    extent = computed_once(extent_of(candidates, parents, grammar))
    scorer = Scorer(current, parents, focus, now.price, now.room, problem, grammar)
    swap, blind = (now.stalled > 1) & draws.chance(MOODS.swap), draws.chance(MOODS.blind)
    prediction = scorer.predict(candidates, extent, placement, *overlaps, swap=swap, blind=blind)
    prediction = prediction._replace(moves=computed_once(prediction.moves))
    thrifty = (now.room < len(model.code)) & draws.chance(MOODS.thrifty)
    move, label = computed_once(
        annealing.choose(prediction.moves, candidates.use, climb.failures, jitter, now.price, thrifty)
    )

    winners, all_sound = _tournaments(prediction.promise, extent, problem.max_depth)
    chosen = jnp.minimum(move, count - 1)
    kept = candidates.take(computed_once(jnp.append(winners, chosen)))
    trees = jax.vmap(lambda one: tree_of(one, parents, grammar, len(model.code)))(kept)
    intake = Entries(
        jax.tree.map(lambda field: field[:-1, :POOL_NODES], trees),
        jax.tree.map(lambda field: pick(field, winners), extent),
        pick(results, winners),
    )
    summary = computed_once(outline(scorer, climb.values, 2 + draws.below(MOST_TERMS - 1)))
    pool, values = restock(climb.pool, climb.values, intake, wanted=all_sound & restocks)
    pool, values = store(pool, values, summary, np.int32(OUTLINE), wanted=restocks)

    grafts, tree = (move < count) & (now.cuts == 0), jax.tree.map(lambda field: field[-1], trees)
    grafted = edits.graft(chosen, tree, candidates, placement, prediction, current, focus, grammar)
    spare = Moves(*(field[count:] for field in prediction.moves))
    unwanted = annealing.unwanted(
        spare, model, current.structure, move - count, now, jitter[: len(spare.loss)], draws
    )
    if equation is not None:
        most = jnp.where((now.stalled == 0) & (now.cuts == 0), 2 + draws.below(MOST_ELIMINATED), 0)
        handicap = jnp.exp(
            jnp.where(now.cuts > 0, annealing.COOLING.cut_jitter, 0.5) * jitter[: len(spare.loss)]
        )
        terms = scorer.eliminated(jnp.where(now.cuts > 0, -1, move - count), now.cuts, most, handicap)
        unwanted = jnp.where(scorer.is_term & ~(now.purge & (now.cuts > 0)), terms, unwanted)
    pruned, stays = edits.prune(computed_once(unwanted), current)
    proposal = Proposal(
        select(grafts, grafted, pruned),
        stays | grafts,
        possible=jnp.isfinite(pick(prediction.moves.loss, move)) | (now.cuts > 0),
        label=label.astype(jnp.int32),
        site=jnp.where(grafts, pick(prediction.moves.site, move), -1).astype(jnp.int32),
    )
    return climb._replace(values=values, pool=pool, results=climb.results if batched else results), proposal


def _focus(
    equation: Int[Array, " nodes"], used: Int[Array, ""], equations: Int[Array, ""], draws: Draws
) -> Focus:
    """Any equation, or more often than not that of any node, so that the long ones get more of the work.

    Those beyond the first `equations` are a template's parameters, and stay plain numbers.
    """
    used = jnp.minimum((equation < equations).sum(dtype=jnp.int32), used)
    chosen = jnp.where(
        draws.chance(MOODS.any_equation), draws.below(equations), pick(equation, draws.below(used))
    )
    start, stop = (jnp.minimum((equation < each).sum(dtype=jnp.int32), used) for each in (chosen, chosen + 1))
    return Focus(chosen, start, stop)


def _tournaments(
    promise: Float[Array, " candidates"], extent: Extent, max_depth: Int[Array, ""]
) -> tuple[Int[Array, " intake"], Bool[Array, ""]]:
    """The candidates that go into the pool, and whether all of them are sound."""
    promise = computed_once(
        jnp.where((extent.size <= POOL_NODES) & (extent.height < max_depth), promise, jnp.inf)
    )
    groups = promise[: len(promise) // POOL_INTAKE * POOL_INTAKE].reshape(-1, POOL_INTAKE)
    winners = groups.argmin(0) * POOL_INTAKE + jnp.arange(POOL_INTAKE)
    return winners.astype(jnp.int32), jnp.isfinite(groups.min(0)).all()
