"""The exchange search on a whole system of equations, judged by the error of its simulation.

Short runs are easy to tune, and long ones tell what matters. So the horizon grows from epoch to epoch, for as
long as the system stays predictable. Scores do not carry over, so after each change the members first
*audition* the archive's models anew. The first archive holds the linear model and those of a one-step search.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import select
from srjax.expressions.prefix import Prefix, pick, positions, shape_of
from srjax.fitting.criterion import NODE_COST
from srjax.fitting.problem import Problem
from srjax.fitting.residuals import WHITE
from srjax.fitting.trajectory.data import Flow, Path
from srjax.fitting.trajectory.error import (
    TrajectoryError,
    accuracy,
)
from srjax.search.algorithm import Request, Status, stacked
from srjax.search.exchange.annealing import Annealing, top_price
from srjax.search.exchange.archive import BINS, Archive
from srjax.search.exchange.effort import Effort, Progress
from srjax.search.exchange.parents import Subtrees
from srjax.search.exchange.population import Member, Starts
from srjax.search.exchange.search import Exchange, MemberResult, climber_for
from srjax.search.exchange.work import Assignment, Climb


@dataclass(frozen=True)
class Lengthening:
    first: int = 4  # samples
    factor: int = 6
    predictable: float = 0.7  # the relative error that a run must stay below
    # Of the horizon, by which a disturbance may grow. A double integrator's has 1.5, and chaos outgrows any.
    steepest_power: float = 1.75
    # The first horizon fails if a state's error passes this limit, and so many times the one-step error.
    first_limit: float = 0.3
    first_growth: float = 5.0
    # Of the squared error. In discrete time, a small gain on few samples mostly fits their disturbance.
    least_progress: float = 0.01
    more_with_drift: float = 0.035
    plain_generations: int = 4  # at the start
    top_price: float = 0.25  # as a share of that on rows: a lag that is cut away takes long to find again
    caution: float = 6.0  # with lags or hidden states, whose extremes a steep function can always fit


LENGTHENING = Lengthening()
EFFORT = Effort(members=2, epoch=20, generations=260, patience_with_noise=20, patience=60, candidates=128)
# On few samples more effort only fits their disturbance. Ample ones keep on showing true terms.
EFFORT_IF_AMPLE = replace(EFFORT, generations=520, patience=120, stall=3)
# An ODE's one-step models rest on estimated derivatives, so more of its law is left to find.
EFFORT_FOR_ODES = replace(EFFORT, patience_with_noise=40, patience=100)
# Without a one-step search before it, this one has everything to find.
EFFORT_FROM_LINEAR = replace(EFFORT, generations=400, patience_with_noise=60, patience=140)


class Stage(NamedTuple):
    """A horizon, and what was found at it."""

    horizon: Int[Array, ""]
    independent: Float[Array, ""]  # errors
    amplification: Float[Array, ""]
    archive: Archive


class SystemState(NamedTuple):
    status: Status
    progress: Progress
    members: Member
    starts: Starts  # the simplest model, and as factors the first models, whose subtrees stay on offer
    stage: Stage
    below: Stage  # to go back to
    is_stale: Bool[Array, ""]  # the archive's scores are those of another horizon
    longest: Int[Array, ""]  # horizon
    insists: Bool[Array, ""]  # the user gave that
    # The best model's, from which others start. Noise in a guess can throw a long run far off.
    path: Path

    @property
    def archive(self) -> Archive:
        return self.stage.archive


class _Best(NamedTuple):
    """The best model that a member has held at this horizon."""

    score: Float[Array, "*members"]
    worst: Float[Array, "*members"]  # of the states' relative mean squares
    path: Float[Array, "... steps states"]


class _Residual(NamedTuple):
    """Of the model that a member ends with."""

    score: Float[Array, "*members"]
    independence: Float[Array, "*members"]
    amplification: Float[Array, "*members"]
    best: _Best


@dataclass(frozen=True)
class SystemExchange(Exchange):
    flow: Flow

    def first_state(
        self,
        problem: Problem,
        simplest: Prefix,
        linear: list[Prefix],
        others: list[Prefix],
        longest: int,
        *,
        first: int,
        one_step_error: float,
        insists: bool,
    ) -> SystemState:
        """The most promising model of each kind comes first."""
        models = [*others, *linear[1:]][: BINS - 1] or [simplest]
        firsts = stacked([*(models * BINS)[: BINS - 1], *(linear or [simplest])[:1]])
        scores = np.where((np.arange(BINS) + 1) % BINS <= len(models), np.arange(BINS), np.inf)
        kept = Archive._make(
            [firsts, scores, NODE_COST * np.count_nonzero(firsts.code, 1), np.full(BINS, one_step_error)]
        )
        count = np.minimum(problem.row_count, problem.trajectory.independent[0])
        zero, one, no, yes = np.int32(0), np.float64(1), np.False_, np.True_
        price, plain = (
            top_price(np.asarray(count * LENGTHENING.top_price)),
            np.int32(LENGTHENING.plain_generations),
        )
        annealing = Annealing._make([price, zero, zero, no, plain, np.int32(self.nodes)])
        members = [Member._make([each, annealing, None, no, yes, zero]) for each in (models * self.members)]
        stage, below = (Stage._make([np.int32(h), count, one, kept]) for h in (min(first, longest), 1))
        starts = Starts._make([stacked([simplest]), firsts, np.zeros(1, bool)])
        common = Status(one, no), Progress._make([zero, no, yes]), stacked(members[: self.members]), starts
        guess = problem.trajectory.signals[:, : len(problem.trajectory.adds)]
        return SystemState._make([*common, stage, below, yes, np.int32(longest), np.bool_(insists), guess])

    @property
    def chunk(self) -> int:
        return self.epoch

    def _climbed(
        self,
        state: PyTree,
        problem: Problem,
        key: PRNGKeyArray,
        member: Member,
        donor: Prefix,
        place: Int[Array, ""],
        first_draw: Int[Array, ""],
        generations: Int[Array, ""],
    ) -> MemberResult:
        climber, (horizon, count, _, kept) = self.climber, state.stage
        problem = problem._replace(row_count=count)
        objective = TrajectoryError.of(
            problem.trajectory, horizon, count, self.flow, climber.interpreter.batched
        )
        objective = replace(objective, guess=state.path)
        turn, firsts = first_draw // self.epoch, state.starts.factors
        donor = select((turn + turn // self.members) % 2 == 0, firsts.take(turn * 5 % BINS), donor)
        subtrees = Subtrees.of(donor, shape_of(donor.code, climber.grammar.operators), climber.grammar)
        task = Assignment(problem, objective, jnp.ones(()), subtrees, key)
        blank = jnp.zeros((self.nodes, problem.columns.shape[1]))
        climb = climber.begin(
            member.model, member.annealing, self._memory(state, ~state.is_stale), blank, task
        )

        # Each member takes its share of the models that no smaller one beats, and of the linear one.
        # Short runs may have spoilt that, so its first form comes too.
        errors = jnp.where(jnp.isfinite(kept.scores), kept.errors, jnp.inf)
        worthy = jnp.isfinite(errors) & ((errors <= lax.cummin(errors)) | (jnp.arange(BINS) == BINS - 1))
        worthy = jnp.append(worthy, horizon > LENGTHENING.first)
        models = jax.tree.map(lambda old, first: jnp.append(old, first[-1:], 0), kept.models, firsts)
        queue = (positions(jnp.roll(worthy, 2), BINS + 1) - 2) % (BINS + 1)  # the linear ones first
        auditions = state.is_stale * (worthy.sum(dtype=jnp.int32) - place + self.members - 1) // self.members

        def generation(
            number: Int[Array, ""], loop: tuple[Climb, Int[Array, ""], _Best]
        ) -> tuple[Climb, Int[Array, ""], _Best]:
            climb, opened, best = loop
            opens = (opened <= auditions) & (climb.resumptions == 0)
            waiting = models.take(pick(queue, jnp.minimum(place + opened * self.members, BINS)))
            own = select(
                auditions > 0,
                climb.archive.models.take(climb.archive.fittest(member.annealing.price)),
                member.model,
            )
            first = select(opened < auditions, waiting, own)
            climb = climb._replace(unfinished=select(opens, objective.start(first), climb.unfinished))
            climb = climber.generation(climb, task, first_draw + number, opens=opens)
            fit, score = climb.current.fit, climb.current.score
            held = _Best(score, fit.run.worst, objective.path_after(fit, jnp.zeros_like(fit.energy)))
            return climb, opened + opens, select(score < best.score, held, best)

        best = _Best(climb.archive.scores.min(), jnp.zeros(()), state.path)
        climb, _, best = lax.fori_loop(jnp.int32(0), generations, generation, (climb, jnp.int32(0), best))
        fit = climb.current.fit
        # Long lags may amplify disturbances at frequencies that the data lack, and that is no sign of chaos.
        amplification = objective.amplification(fit) if self.flow.depth == 1 else jnp.zeros(())
        residual = _Residual(climb.current.score, objective.independence(fit), amplification, best)
        return MemberResult(
            member._replace(model=fit.prefix, annealing=climb.annealing), climb.archive, residual
        )

    def end_epoch(
        self,
        state: PyTree,
        problem: Problem,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        last: Int[Array, ""],
        outcomes: MemberResult,
    ) -> Any:
        now, below, values = state.stage, state.below, problem.row_count
        before = self._memory(state, ~state.is_stale)
        state = state._replace(stage=now._replace(archive=before))
        members, found = self._succession(
            state,
            problem._replace(row_count=now.independent * LENGTHENING.top_price),
            key,
            first,
            outcomes,
            False,
        )
        residual, best = _least(outcomes.structure), _least(outcomes.structure.best)
        error = jnp.where(jnp.isfinite(found.scores.min()), pick(found.errors, found.scores.argmin()), 1)

        drift = 0 if self.flow.continuous or self.flow.hidden else problem.trajectory.most_drift
        least = LENGTHENING.least_progress + LENGTHENING.more_with_drift * drift
        advanced = found.scores.min() < before.scores.min() - jnp.maximum(least * now.independent, 1)
        idle = jnp.where(advanced, 0, state.progress.idle + last - first)
        is_exact = error < 10 * accuracy(self.flow, error.dtype) ** 2
        is_noise = (residual.independence > WHITE) | is_exact
        finished = idle >= jnp.where(is_noise, self.effort.patience_with_noise, self.effort.patience)

        count = jnp.clip(values * residual.independence, *jnp.minimum(values, problem.trajectory.independent))
        found = found._replace(scores=(found.scores - found.costs) * count / now.independent + found.costs)
        reached = Stage(now.horizon, count, residual.amplification, found)
        allowed = (
            jnp.maximum(below.amplification, 1) * (now.horizon / below.horizon) ** LENGTHENING.steepest_power
        )
        is_predictable = (error < LENGTHENING.predictable**2) & (residual.amplification < allowed)
        # A chaotic map is lost within a few steps, and tuning then tames it, or gives up one state.
        before_that = jnp.maximum(
            below.archive.errors.min() * LENGTHENING.first_growth**2, LENGTHENING.first_limit**2
        )
        is_predictable &= (below.horizon > 1) | (best.worst < before_that)
        falls = state.is_stale & (now.horizon > below.horizon) & ~is_predictable & ~state.insists
        rises = ~falls & (now.horizon < state.longest)
        longer = jnp.where(
            2 * now.horizon * LENGTHENING.factor > state.longest,
            state.longest,
            now.horizon * LENGTHENING.factor,
        )
        return state._replace(
            status=Status(error, finished & ~rises & ~falls),
            progress=state.progress._replace(idle=idle),
            members=members,
            stage=select(falls, below, reached._replace(horizon=jnp.where(rises, longer, now.horizon))),
            below=select(rises, reached, below),
            is_stale=rises | falls,
            longest=jnp.where(falls, below.horizon, state.longest),
            path=select(falls, state.path, best.path),
        )


def _least(members: PyTree) -> Any:
    return jax.tree.map(lambda each: each[members.score.argmin()], members)


def plan_for_system(
    request: Request, flow: Flow, states: int, linear_terms: int, *, has_ample_data: bool = False
) -> SystemExchange:
    """`request.rows` counts steps. A generation's time grows with the room for parameters, used or not."""
    grammar = replace(
        Grammar.of(request.operators), caution=LENGTHENING.caution * (flow.depth > 1 or flow.hidden > 0)
    )
    features = max(request.max_features, 10)
    candidates = max(EFFORT.candidates, 2 * len(grammar.operators) + 16)
    linear = min(request.columns, 32)
    sums, named = flow.equations(states) - flow.parameters, flow.parameters
    nodes, most = (
        sums * (linear + 3 * features) + 4 * features + named,
        sums * (linear + features) + 4 + named,
    )
    # Laws are short, so room for further hidden states or holes brings none for numbers.
    usual = features * (2 + sums - max(flow.holes - 1 if flow.template else flow.hidden - 1, 0)) + named
    parameters = min(8 * -(-most // 8), 16 * -(-max(usual, linear_terms + 4 + 2 * sums) // 16))
    effort = EFFORT_FOR_ODES if flow.continuous else EFFORT_IF_AMPLE if has_ample_data else EFFORT
    effort = EFFORT_FROM_LINEAR if flow.hidden or flow.template else effort
    climber = climber_for(request, grammar, candidates, parameters, features * (1 + sums) // 2, effort.stall)
    # A little above the scratch memory that the GPU benchmark reports.
    vectors = 5 * nodes + (2 + 2 * states) * (candidates + 2 * parameters) + 6 * request.columns
    return SystemExchange(
        climber,
        nodes,
        effort.sized_for(request, is_dynamic=True),
        generations=effort.generations,
        may_give_up=True,
        member_bytes=8 * request.rows * vectors,
        flow=flow,
    )
