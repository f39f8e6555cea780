"""What a member works with during an epoch. Only its model and its annealing outlast that."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray

from srjax.expressions.interpreter import Workspace
from srjax.fitting.objective import Objective, Point
from srjax.fitting.problem import Problem
from srjax.search.exchange.annealing import Annealing
from srjax.search.exchange.archive import Archive
from srjax.search.exchange.parents import Pool, Subtrees
from srjax.search.exchange.scoring import Current


class Assignment(NamedTuple):
    """What stays fixed."""

    problem: Problem
    objective: Objective
    probe_weight: Float[Array, ""]  # 0 in a view, which gives the probes no weights
    donor: Subtrees
    key: PRNGKeyArray


class Climb(NamedTuple):
    current: Current
    annealing: Annealing
    archive: Archive
    unfinished: Point  # a trial whose tuning goes on in this generation, if `resumptions` is positive
    resumptions: Int[Array, ""]
    pool: Pool
    failures: Int[Array, " memory"]  # labels of moves that the current model has rejected
    values: Float[Array, "parents points"]
    adjoints: Float[Array, "slots points"]  # ones, then those of the model's nodes
    results: Float[Array, "candidates points"]  # room for the candidates' values
    workspace: Workspace
