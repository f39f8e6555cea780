"""The exchange search's state and epochs, and its plan for a request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import ByLevel, Sequential
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.operators import OPERATORS
from srjax.expressions.prefix import Prefix, decode, encode, pick
from srjax.expressions.tree import Expression
from srjax.fitting.objective import RowError
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Finding, Request, Status, stacked
from srjax.search.draws import uniform_draws
from srjax.search.exchange import archive, effort, population, views
from srjax.search.exchange.archive import Archive
from srjax.search.exchange.climbing import Climber
from srjax.search.exchange.effort import Effort, Progress
from srjax.search.exchange.founding import founders
from srjax.search.exchange.population import Member, Starts
from srjax.search.exchange.work import Assignment, Climb

_MOST_LINEAR_TERMS = 48
_LEVELS = (7, 12)  # shallower searches get the room of the first, and deeper ones that of the second
_WIDTHS = (1.0, 1.4, 1.4, 1.2, 1.0, 0.8)  # operator nodes on each level, for each feature
_CHUNK = 6  # epochs of one member


class State(NamedTuple):
    status: Status
    progress: Progress
    members: Member
    archive: Archive
    starts: Starts


class MemberResult(NamedTuple):
    member: Member
    archive: Archive
    structure: Any  # in its last model's residuals


@dataclass(frozen=True)
class Exchange:
    climber: Climber
    nodes: int
    effort: Effort
    generations: int = field(compare=False)
    may_give_up: bool = field(compare=False)
    member_bytes: int = field(compare=False)

    @property
    def members(self) -> int:
        return self.effort.members

    @property
    def epoch(self) -> int:
        return self.effort.epoch

    @property
    def chunk(self) -> int:
        return self.epoch * max(1, _CHUNK // self.members)

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> State:
        climber = self.climber
        members, starts = founders(
            problem, climber.grammar, self.members, self.nodes, climber.parameters, features
        )
        progress: list[Any] = [np.int32(0), np.False_, np.bool_(self.may_give_up)]
        simplest = jax.tree.map(lambda each: each[0], starts.models)
        status = Status(np.ones((), problem.target.dtype), np.False_)
        return State(status, Progress(*progress), members, archive.empty(simplest), starts)

    def migrated(
        self, problem: Problem, saved: Mapping[str, Shaped[np.ndarray, "..."]], names: Sequence[str]
    ) -> State:
        """A state with the models of a version 1 checkpoint, whose operators had these names."""
        operators, dtype = self.climber.grammar.operators, problem.target.dtype
        known = {**OPERATORS, **{operator.name: operator for operator in operators}}
        old_operators = tuple(known[name] for name in dict.fromkeys(names))

        def features(at: str, *index: int) -> tuple[Expression, ...]:
            model: list[Any] = [saved[f"state.{at}.{name}"][index] for name in ("code", "scale", "shift")]
            return tuple(decode(Prefix(*model), old_operators, root_constants=False))

        models = [encode(features("archive.models", k), operators, None, dtype) for k in range(archive.BINS)]
        # A quotient now takes one node more, which the fullest of models may not have room for.
        fits = np.array([len(model.code) <= self.nodes for model in models])
        models = [
            encode(features("archive.models", k) * bool(fits[k]), operators, self.nodes, dtype)
            for k in range(archive.BINS)
        ]
        status = Status(saved["state.status.error"], saved["state.status.finished"])
        scores, costs = (
            np.where(fits, saved["state.archive.scores"], np.inf).astype(dtype),
            saved["state.archive.costs"],
        )
        kept = Archive._make([stacked(models), scores, costs, 0 * costs + status.error])
        return self.start(problem, 0, features("model"))._replace(status=status, archive=kept)

    def findings(self, state: State) -> list[Finding]:
        operators, first = (
            self.climber.grammar.operators,
            jax.tree.map(lambda each: each[0], state.members.model),
        )
        latest = tuple(decode(first, operators, root_constants=False))
        return archive.findings(state.archive, operators) or [Finding(latest, np.inf, 0)]

    def _map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Side by side on an accelerator, and in turn on a CPU, where branches skip real work."""
        if self.climber.interpreter.batched:
            return jax.vmap(function)(*arguments)
        return lax.map(lambda each: function(*each), arguments)

    def end_epoch(
        self,
        state: State,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        last: Int[Array, ""],
        outcomes: MemberResult,
    ) -> State:
        members, shared = self._succession(
            state, problem, key, first, outcomes, self.climber.grammar.has_powers
        )
        structure = jnp.where(state.members.is_scout, jnp.inf, outcomes.structure)
        progress, status = self.effort.after_epoch(
            state.progress, state.archive, shared, structure.min(), problem.row_count, first, last
        )
        return State(status, progress, members, shared, state.starts)

    def _succession(
        self,
        state: PyTree,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        outcomes: MemberResult,
        has_views: bool,
    ) -> tuple[Member, Archive]:
        # What scouts found is not judged until it is written back.
        offers = outcomes.archive._replace(
            scores=jnp.where(state.members.is_scout[:, None], jnp.inf, outcomes.archive.scores)
        )
        shared, places = archive.merged(state.archive, offers), jnp.arange(self.members, dtype=jnp.int32)
        successor = partial(
            population.successor,
            shared=shared,
            starts=state.starts,
            row_count=problem.row_count,
            grammar=self.climber.grammar,
            has_views=has_views,
        )
        added, draws = population.has_news(offers, state.archive, shared), self._draws(key, first, problem)
        return jax.vmap(successor)(outcomes.member, outcomes.archive, added, places, draws[:, 1:]), shared

    def _draws(
        self, key: PRNGKeyArray, first: Int[Array, ""], problem: Problem
    ) -> Float[Array, "members draws"]:
        """For each member's epoch: one for its donor, and the rest for its successor."""
        numbers = uniform_draws(key, -1 - first, (self.members, 1 + population.DRAWS))
        return computed_once(numbers.astype(problem.target.dtype))

    def advance_member(
        self,
        state: PyTree,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        last: Int[Array, ""],
        place: Int[Array, ""],
    ) -> MemberResult:
        # A lone feature is the whole equation, so it may be a sum: of four terms, which takes two levels.
        whole = (problem.max_features == 1) & (problem.max_depth > 3) & (self.climber.grammar.sum[0] > 0)
        problem = problem._replace(
            max_features=problem.max_features + 3 * whole, max_depth=problem.max_depth - 2 * whole
        )
        step = 1 + (pick(self._draws(key, first, problem)[:, 0], place) * (self.members - 1)).astype(
            jnp.int32
        )
        member = jax.tree.map(lambda each: pick(each, place), state.members)
        donor = state.members.model.take(computed_once((place + step) % self.members))
        return self._climbed(
            state, problem, key, member, donor, place, first * self.members + place * self.epoch, last - first
        )

    def _climbed(
        self,
        state: State,
        problem: Problem,
        key: PRNGKeyArray,
        member: Member,
        donor: Prefix,
        place: Int[Array, ""],
        first_draw: Int[Array, ""],
        generations: Int[Array, ""],
    ) -> MemberResult:
        climber, scout = self.climber, member.is_scout
        objective = RowError(problem.target * problem.root_weights, problem.root_weights, problem.row_count)
        if climber.grammar.has_powers:
            pair = jax.tree.map(lambda *each: jnp.stack(each), member.view.factor, donor)
            subtrees, values = self._map(partial(climber.node_values, columns=problem.columns), pair)
            objective = select(scout, views.objective_of(member.view, values[0, 0], problem), objective)
            subtrees, values = jax.tree.map(lambda each: each[1], (subtrees, values))
            # Written back, a scout's linear terms are no longer plain ones, and its tree is higher.
            problem = problem._replace(
                plain=problem.plain & ~scout, max_depth=problem.max_depth - scout * member.view.levels
            )
        else:
            subtrees, values = climber.node_values(donor, problem.columns)
        task = Assignment(problem, objective, (~scout).astype(problem.target.dtype), subtrees, key)
        climb = climber.begin(
            member.model, member.annealing, self._memory(state, member.remembers), values, task
        )

        def generation(number: Int[Array, ""], climb: Climb) -> Climb:
            return climber.generation(climb, task, first_draw + number, opens=number == 0)

        climb = lax.fori_loop(jnp.int32(0), generations, generation, climb)
        member = member._replace(model=climb.current.fit.prefix, annealing=climb.annealing)
        return MemberResult(member, climb.archive, effort.structure_in(climb.current.fit.residual, problem))

    def _memory(self, state: PyTree, remembers: Bool[Array, ""]) -> Archive:
        blank = state.archive._replace(
            models=state.starts.models.take(jnp.zeros(archive.BINS, jnp.int32)),
            scores=jnp.full_like(state.archive.scores, jnp.inf),
        )
        return select(remembers, state.archive, blank)


def plan(request: Request) -> Exchange:
    if request.settings is not None:
        raise ValueError(
            f"algorithm='exchange' has no settings of its own, but got {request.settings!r}. "
            "Choose the algorithm that they belong to, or leave them out."
        )
    grammar = Grammar.of(request.operators)
    chosen = effort.WITH_VIEWS if grammar.has_powers else effort.FOR_SUMS
    # A prelude only finds starts, which a larger population would not improve.
    chosen = chosen if request.is_prelude else chosen.sized_for(request, is_dynamic=False)
    candidates = request.population_size or chosen.candidates
    if candidates < (smallest := 2 * len(grammar.operators) + 16):
        raise ValueError(
            f"population_size={candidates} is too small to try every operator. "
            f"Use at least {smallest}, or None."
        )
    # Fewer features than the default get its room too, and so share its compiled code.
    features, columns = max(request.max_features, 10), min(request.columns, _MOST_LINEAR_TERMS)
    nodes, parameters = 8 * features + columns, 8 * -(-(12 * features // 5 + columns) // 8)
    climber = climber_for(request, grammar, candidates, parameters, features, chosen.stall)
    vectors = 8 * nodes + 4 * candidates + 6 * parameters + request.columns
    return Exchange(
        climber,
        nodes,
        chosen,
        generations=request.generations or chosen.generations,
        may_give_up=not request.generations,
        member_bytes=8 * request.rows * vectors,
    )


def climber_for(
    request: Request, grammar: Grammar, candidates: int, parameters: int, features: int, stall: int
) -> Climber:
    levels = int(np.clip(request.max_depth, *_LEVELS)) - 1
    widths = tuple(round(features * _WIDTHS[min(level, len(_WIDTHS) - 1)]) for level in range(levels))
    interpreter = (
        ByLevel(grammar.operators, False, widths) if request.batched else Sequential(grammar.operators, False)
    )
    return Climber(grammar, interpreter, candidates, parameters, widths, stall)
