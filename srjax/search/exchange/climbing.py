"""One member's generations: propose a move, try it, and keep it if the criterion falls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import Interpreter, Workspace, fits_levels
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.population import Carry, repeat
from srjax.expressions.prefix import ONE, Prefix, Shape, pick, shape_of
from srjax.fitting import criterion
from srjax.fitting.assessment import Assessment, assess
from srjax.fitting.least_squares import whitener
from srjax.fitting.levenberg_marquardt import Descent, LevenbergMarquardt
from srjax.fitting.objective import Point
from srjax.fitting.parameters import Free, Structure, structure_of
from srjax.fitting.problem import Problem
from srjax.fitting.trajectory.error import TrajectoryError, normalised
from srjax.search.draws import Draws, uniform_draws
from srjax.search.exchange import annealing, archive, breeding, normal_form
from srjax.search.exchange.annealing import COOLING, Annealing
from srjax.search.exchange.parents import (
    POOL_SIZE,
    Subtrees,
    empty_pool,
)
from srjax.search.exchange.proposing import Proposal, propose
from srjax.search.exchange.scoring import Current
from srjax.search.exchange.work import Assignment, Climb

_SINGLE_DRAWS = 20
_ROUNDING = 1e-3  # a fall of the criterion that is too small to be a better model
_SLACK = 3.0  # by which the loss may come out better than the training error suggests
# A generation is short, as an accelerator needs, and tuning that is going well takes further ones.
TUNING, _RESUMPTIONS = LevenbergMarquardt(evaluations=4, tolerance=0.005, retries=2), 2
TUNING_OF_SYSTEMS = LevenbergMarquardt(
    evaluations=4, tolerance=0.002, retries=3, leap=(0.0, 0.0), stiffening=3.0
)
# The chances that an edited term's scales are tuned, and then also its shifts, and its exponents.
_LOOSENS, _LOOSENS_SHIFTS, _LOOSENS_EXPONENTS = 0.7, 0.35, 0.7


class _GenerationDraws(NamedTuple):
    breeding: Draws  # one number for each candidate at a time
    jitter: Float[Array, " moves"]
    single: Draws


class _Trial(NamedTuple):
    point: Point
    shape: Shape
    jumps: Bool[Array, ""]  # it was not bred from the current model
    forced: Bool[Array, ""]  # it is accepted even if it is worse
    possible: Bool[Array, ""]


@dataclass(frozen=True)
class Climber:
    grammar: Grammar
    interpreter: Interpreter
    candidates: int
    parameters: int
    widths: tuple[int, ...]
    stall: int  # moves rejected in a row

    def node_values(
        self, model: Prefix, columns: Float[Array, "columns points"]
    ) -> tuple[Subtrees, Float[Array, "nodes points"]]:
        shape = shape_of(model.code, self.grammar.operators)
        schedule = self.interpreter.schedule(model.code, shape, len(columns))
        workspace = self.interpreter.forward(
            model, schedule, self.interpreter.workspace(columns, len(model.code))
        )
        return Subtrees.of(model, shape, self.grammar), pick(workspace.values, schedule.value_row)

    def begin(
        self,
        model: Prefix,
        now: Annealing,
        kept: archive.Archive,
        donor_values: Float[Array, "nodes points"],
        task: Assignment,
    ) -> Climb:
        """The model is not fitted yet, so the first generation does just that."""
        problem, fit = task.problem, task.objective.unfitted(model, self.parameters)
        columns, rows, nodes = problem.columns, len(fit.residual), len(model.code)
        structure = jax.eval_shape(
            lambda: self._structure(model, shape_of(model.code, self.grammar.operators), problem)
        )
        current = Current(
            fit,
            jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), structure),
            Assessment(fit.squared_error, jnp.zeros((self.parameters, rows), columns.dtype)),
            cost=jnp.zeros((), columns.dtype),
        )
        return Climb(
            current,
            now,
            kept,
            task.objective.start(model),
            jnp.int32(0),
            empty_pool(columns.dtype),
            failures=jnp.full(annealing.MEMORY, -1, jnp.int32),
            values=jnp.concatenate([columns, jnp.pad(donor_values, ((nodes, POOL_SIZE), (0, 0)))]),
            adjoints=jnp.ones((1 + nodes, columns.shape[1]), columns.dtype),
            results=jnp.zeros((self.candidates, columns.shape[1]), columns.dtype),
            workspace=self.interpreter.workspace(columns, nodes),
        )

    @jax.named_scope("generation")  # by which the GPU benchmark finds it
    def generation(
        self, climb: Climb, task: Assignment, number: Int[Array, ""], opens: Bool[Array, ""]
    ) -> Climb:
        """If it `opens`, it fits `climb.unfinished` and keeps that, however good."""
        draws = self._draws(task.key, number, climb.annealing.price.dtype)
        resumes = opens | (climb.resumptions > 0)
        climb, proposal = self._proposed(climb, task, draws, resumes)
        trial = self._trial(climb, proposal, task, draws.single, opens=opens, resumes=resumes)
        tried, descent, workspace = self._try(trial, climb, task)
        accepted, progress = _verdict(tried, climb, trial.forced)
        climb = self._archived(climb, tried, task)
        climb = self._moved(climb, tried, workspace, task, accepted)
        label = jnp.where(trial.jumps, -1, proposal.label)
        return climb._replace(
            annealing=self._cooled(climb.annealing, progress, draws.single, opens=opens, resumes=resumes),
            unfinished=descent.trial,
            resumptions=(climb.resumptions + 1) * (descent.unfinished & (climb.resumptions < _RESUMPTIONS)),
            failures=jnp.where(progress, -1, jnp.append(climb.failures[1:], label)),
        )

    def _draws(self, key: PRNGKeyArray, number: Int[Array, ""], dtype: np.dtype) -> _GenerationDraws:
        ends = np.cumsum([breeding.DRAWS * self.candidates, self.candidates + self.parameters, _SINGLE_DRAWS])
        numbers = computed_once(uniform_draws(key, number, (int(ends[-1]),)).astype(dtype))
        for_breeding, jitter, scalars = jnp.split(numbers, ends[:-1])
        return _GenerationDraws(Draws(for_breeding.reshape(-1, self.candidates)), jitter, Draws(scalars))

    def _proposed(
        self, climb: Climb, task: Assignment, draws: _GenerationDraws, resumes: Bool[Array, ""]
    ) -> tuple[Climb, Proposal]:
        # A simulation's tuning is often resumed, and then nothing need be bred. On rows that is rare.
        breeds, model = climb.current.fit.run is None or ~resumes, climb.current.fit.prefix
        nothing = Proposal._make([model, model.code != 0, np.False_, np.int32(-1), np.int32(-1)])
        arguments = task, self.grammar, self.interpreter.batched, *draws, breeds
        return self._if_needed(breeds, lambda old: propose(old[0], *arguments), (climb, nothing))

    def _trial(
        self,
        climb: Climb,
        proposal: Proposal,
        task: Assignment,
        draws: Draws,
        *,
        opens: Bool[Array, ""],
        resumes: Bool[Array, ""],
    ) -> _Trial:
        """The unfinished model, or after a stall one from the archive, or else the proposal."""
        now = climb.annealing
        lost, cuts = ~opens & ~jnp.isfinite(climb.current.assessment.loss), now.cuts > 0
        returns = ~resumes & (lost | ((now.stalled >= self.stall) & draws.chance(COOLING.returns)))
        earlier = climb.archive.models.take(climb.archive.fittest(now.price * COOLING.each_stall))
        jumps = resumes | returns
        jump = select(resumes, climb.unfinished, task.objective.start(earlier))
        model = select(jumps, jump.prefix, proposal.model)
        model, shape = self._prepared(model, proposal, jumps, cuts, task.problem, draws)
        forced = opens | returns | (cuts & ~resumes)
        return _Trial(jump._replace(prefix=model), shape, jumps, forced, jumps | proposal.possible)

    def _archived(self, climb: Climb, tried: Current, task: Assignment) -> Climb:
        """A model may be the best of its size though the member rejects it."""
        size = _node_count(tried) + 2 * (tried.structure.parameter_count - 1)
        if tried.fit.run is None:
            error, is_linear = (
                tried.fit.squared_error / task.objective.count,
                tried.cost <= criterion.LINEAR_COST,
            )
        else:
            error, is_linear = tried.fit.run.error, self._is_linear(tried, task.problem)
            size //= task.problem.searched
        return climb._replace(
            archive=archive.offer(
                climb.archive, tried.fit.prefix, size, tried.score, tried.cost, error, is_linear
            )
        )

    def _moved(
        self, climb: Climb, tried: Current, workspace: Workspace, task: Assignment, accepted: Bool[Array, ""]
    ) -> Climb:
        """To the tried model, if it is accepted, with the values and adjoints of its nodes."""
        current, values = select(accepted, tried, climb.current), climb.values
        if current.fit.run is not None:
            follow = partial(self._on_trajectory, current.fit.run.linear.columns, task.donor)
            values = self._if_needed(accepted, follow, values)
        schedule, copied = tried.structure.schedule, _node_count(tried) * accepted
        return climb._replace(
            current=current,
            values=self.interpreter.copy_rows(
                values, len(task.problem.columns), workspace.values, schedule.value_row, copied
            ),
            adjoints=self.interpreter.copy_rows(
                climb.adjoints, 1, workspace.adjoints, schedule.adjoint_row, copied
            ),
            workspace=climb.workspace if self.interpreter.batched else workspace,
        )

    def _cooled(
        self,
        now: Annealing,
        progress: Bool[Array, ""],
        draws: Draws,
        *,
        opens: Bool[Array, ""],
        resumes: Bool[Array, ""],
    ) -> Annealing:
        """A generation that only goes on tuning does not count towards the schedule."""
        return select(
            resumes,
            now._replace(stalled=now.stalled * (opens | ~progress)),
            annealing.cooled(now, progress, now.stalled >= self.stall, draws),
        )

    def _if_needed(self, needed: Bool[Array, ""] | bool, step: Callable[[Carry], Carry], old: Carry) -> Carry:
        """A CPU skips a step whose result is not needed. A loop does that in place, where a branch copies."""
        if self.interpreter.batched or needed is True:
            return step(old)
        return repeat(jnp.int32(needed), lambda _, old: step(old), old)

    def _is_linear(self, tried: Current, problem: Problem) -> Bool[Array, ""]:
        """Apart from the terms that are required."""
        code, structure = tried.fit.prefix.code, tried.structure
        columns = problem.plain | problem.required
        return (
            criterion.is_column_term(code, structure.shape.level, columns, structure.equation) | (code == 0)
        ).all()

    def _on_trajectory(
        self, columns: Float[Array, "columns points"], donor: Subtrees, values: Float[Array, "parents points"]
    ) -> Float[Array, "parents points"]:
        """The columns move with the model. The pool's values lag behind, which only blurs its predictions."""
        at = len(columns) + len(donor.nodes.code)
        return (
            values.at[: len(columns)]
            .set(columns)
            .at[at : at + len(donor.nodes.code)]
            .set(self.node_values(donor.nodes, columns)[1])
        )

    def _prepared(
        self,
        trial: Prefix,
        proposal: Proposal,
        jumps: Bool[Array, ""],
        cuts: Bool[Array, ""],
        problem: Problem,
        draws: Draws,
    ) -> tuple[Prefix, Shape]:
        """In normal form, but with some more constants for tuning to move where the model was changed."""
        grammar = self.grammar
        trial = computed_once(normal_form.compacted(computed_once(trial), proposal.stays | jumps, grammar))
        shape = computed_once(shape_of(trial.code, grammar.operators))
        edited = (proposal.site >= 0) & (shape.root == pick(shape.root, jnp.maximum(proposal.site, 0)))
        loose = ~jumps & (cuts | edited) & draws.chance(_LOOSENS)
        wanted = Free(loose, loose & draws.chance(_LOOSENS_SHIFTS), loose & draws.chance(_LOOSENS_EXPONENTS))
        positive = problem.columns.min(1) >= 0
        trial = normal_form.lifted(trial, shape, grammar, self.interpreter.batched)
        trial = normal_form.loosened(trial, shape, wanted, self.parameters, positive, grammar)
        return computed_once(trial), shape

    def _structure(self, model: Prefix, shape: Shape, problem: Problem) -> Structure:
        return structure_of(
            model.code,
            shape,
            Free.of(model, shape),
            self.interpreter,
            len(problem.columns),
            self.parameters,
            is_system=problem.trajectory is not None,
        )

    def _try(self, trial: _Trial, climb: Climb, task: Assignment) -> tuple[Current, Descent, Workspace]:
        """Tune and assess a model. Its loss is infinite if it is illegal or, unless `forced`, hopeless."""
        (model, path), shape, jumps, forced, possible = trial
        current, problem, count = climb.current, task.problem, task.objective.count
        structure = computed_once(self._structure(model, shape, problem))
        legal = (
            (structure.parameter_count < self.parameters)
            & _keeps_limits(model, structure, problem)
            & (jnp.where(shape.is_root, shape.height, 0).max() <= problem.max_depth)
            & fits_levels(model.code, shape, self.widths)
        )
        cost, parameters = (
            criterion.cost(model, shape, problem.plain, self.grammar, structure.equation),
            current.structure.parameter_count,
        )
        handicap = climb.annealing.price * (cost - current.cost) - _SLACK
        handicap += (structure.parameter_count - parameters) * criterion.parameter_loss(parameters, count)
        error_to_beat = jnp.where(
            forced, jnp.inf, criterion.error_to_beat(current.fit.squared_error, handicap, count)
        )
        objective, workspace, tuning, wanted = task.objective, climb.workspace, TUNING, legal & possible
        if isinstance(objective, TrajectoryError):
            model, tuning = normalised(model, structure), TUNING_OF_SYSTEMS
        descent = tuning.begin(Point(model, path), structure, objective, wanted)
        if isinstance(objective, TrajectoryError):

            def borrowed(old: tuple[Descent, Workspace]) -> tuple[Descent, Workspace]:
                damping = jnp.asarray(tuning.first_damping)
                guess, coordinates, workspace = objective.transferred(
                    model, structure, old[1], self.interpreter, current.fit, damping
                )
                start = tuning.begin_from(
                    guess, coordinates, structure, objective, error_to_beat=error_to_beat, wanted=wanted
                )
                return select(jumps, old[0], start), workspace

            descent, workspace = self._if_needed(wanted & ~jumps, borrowed, (descent, workspace))
        descent, workspace = tuning.tune(
            descent, structure, workspace, objective, self.interpreter, error_to_beat=error_to_beat
        )
        fit = descent.best
        if fit.run is not None:  # the damping that tuning ended with would blur the predictions
            fit = fit._replace(inverse_factor=whitener(fit.run.gram, tuning.first_damping))
        assessment = lax.cond(
            fit.squared_error < error_to_beat,
            lambda: assess(fit, structure, workspace, task.objective, task.probe_weight, cost, self.grammar),
            lambda: current.assessment._replace(loss=jnp.full_like(cost, jnp.inf)),
        )
        return Current(fit, structure, assessment, cost), descent, workspace


def _verdict(
    tried: Current, climb: Climb, forced: Bool[Array, ""]
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the tried model is accepted, and whether that counts as progress."""
    current, price = climb.current, climb.annealing.price
    change = tried.assessment.loss - current.assessment.loss + price * (tried.cost - current.cost)
    accepted = jnp.isfinite(tried.assessment.loss) & (forced | (change < -_ROUNDING))
    return computed_once((accepted, accepted & (forced | (change < -COOLING.least_gain))))


def _node_count(tried: Current) -> Int[Array, ""]:
    return (tried.structure.shape.size > 0).sum(dtype=jnp.int32)


def _keeps_limits(trial: Prefix, structure: Structure, problem: Problem) -> Bool[Array, ""]:
    """Those of the user on features and, where subtrees pass between equations, on variables."""
    shape, equation = structure.shape, structure.equation
    linear = criterion.is_column_term(trial.code, shape.level, problem.plain)
    if equation is None:
        return criterion.feature_count(linear.sum(), (shape.is_root & ~linear).sum()) <= problem.max_features
    own, intercepts = (
        equation == jnp.arange(len(problem.allowed))[:, None],
        shape.is_root & (trial.code == ONE),
    )
    features = criterion.feature_count(
        (own & linear).sum(1), (own & shape.is_root & ~linear & ~intercepts).sum(1)
    )
    searched = jnp.minimum(equation, len(problem.allowed) - 1)
    allowed = criterion.is_column_term(trial.code, 0 * shape.level, problem.allowed, searched)
    return (
        (features <= problem.max_features).all()
        & (allowed | (trial.code >= ONE)).all()
        & (intercepts.sum() == problem.required[:, 0].sum())
    )
