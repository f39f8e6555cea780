"""How long a run goes on: until its fit is exact, or until it has made no progress for a while.

That while is short if the residuals look like noise, and long if they have structure that a law may explain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from srjax.expressions.prefix import pick
from srjax.fitting import criterion
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Request, Status
from srjax.search.exchange.archive import Archive
from srjax.search.workload import MORE_MEMBERS

_LEAST_PROGRESS = 1.0  # of the criterion
_NOISE_LIMIT = 3.5  # standard errors of the agreement between neighbouring residuals
_MUTUAL_NEIGHBOURS = 1.5  # pairs that count twice raise its variance by about this
_PRELUDE = 16  # generations at least, before a search on trajectories
_NEARLY_LINEAR, _CLEAN = 0.5, 1e-3  # of the linear model's squared error
_COST_OF_GRACE = 50.0  # an exact model is given its cost squared over this in generations


class Progress(NamedTuple):
    idle: Int[Array, ""]  # generations since the best score last fell
    is_noise: Bool[Array, ""]  # since then, some member's residuals have looked like noise
    may_give_up: Bool[Array, ""]  # a number of generations that the user gave is used in full


@dataclass(frozen=True)
class Effort:
    members: int  # on a CPU
    epoch: int  # generations, as are the rest
    generations: int
    patience_with_noise: int
    patience: int
    candidates: int = 160
    stall: int = 5  # moves rejected in a row, after which a member tries something else
    more_patience: float = 0.0  # for each generation that has passed
    least_progress: float = 0.0  # in an epoch, as a share of the squared error

    def sized_for(self, request: Request, *, is_dynamic: bool) -> "Effort":
        usual = self.members * (MORE_MEMBERS[is_dynamic] if request.batched else 1)
        return replace(self, members=request.members or usual)

    def after_epoch(
        self,
        progress: Progress,
        before: Archive,
        after: Archive,
        structure: Float[Array, ""],
        row_count: Float[Array, ""],
        first: Int[Array, ""],
        last: Int[Array, ""],
    ) -> tuple[Progress, Status]:
        """`structure` is the least that any member left in its residuals."""
        best, gain = after.scores.argmin(), before.scores.min() - after.scores.min()
        error = pick(after.errors, best)
        is_exact = error < criterion.exact_error(error.dtype)
        advanced = gain > jnp.maximum(_LEAST_PROGRESS, self.least_progress * row_count * ~is_exact)
        idle = jnp.where(advanced, 0, progress.idle + last - first)
        is_noise = (progress.is_noise & ~advanced) | (structure < _NOISE_LIMIT)
        patience = jnp.where(is_noise, self.patience_with_noise, self.patience) + self.more_patience * first
        # A long exact model may hide a short one, so it is given more time.
        grace = jnp.minimum(pick(after.costs, best) ** 2 / _COST_OF_GRACE, self.generations / 2)
        finished = jnp.where(is_exact, idle >= grace, progress.may_give_up & (idle >= patience))
        return Progress(idle, is_noise, progress.may_give_up), Status(error, finished)


# Without powers there are no views, and a sum of terms gains more from depth than from breadth. Its
# error falls as a power of the time, so what it gains is set against the time so far.
FOR_SUMS = Effort(
    members=2,
    epoch=20,
    generations=700,
    patience_with_noise=20,
    patience=40,
    candidates=224,
    stall=3,
    more_patience=0.4,
    least_progress=0.08,
)
WITH_VIEWS = Effort(members=8, epoch=16, generations=480, patience_with_noise=96, patience=240)


def has_start(state: PyTree, generation: int) -> bool:
    """On noisy rows, more work would only fit the noise. Clean ones show their law best one step ahead."""
    kept = state.archive
    share = kept.errors[kept.scores.argmin()] / kept.errors[-1] if kept.errors[-1] else 0
    needed = _PRELUDE * (1 if share > _NEARLY_LINEAR else 2 if share > _CLEAN else 4)
    is_noisy = state.progress.is_noise or share > _CLEAN
    return bool(state.progress.may_give_up and generation >= needed and is_noisy)


def structure_in(residual: Float[Array, " rows"], problem: Problem) -> Float[Array, ""]:
    """How much neighbouring residuals agree, in standard errors. By signs, lest a few large ones decide."""
    signs = jnp.sign(residual)
    agreement = (signs * pick(signs, problem.neighbours)).sum(1) * lax.rsqrt(
        _MUTUAL_NEIGHBOURS * problem.row_count
    )
    counts = problem.allowed | (jnp.arange(len(agreement)) == 0)
    return jnp.where(signs.any(), jnp.where(counts, agreement, 0).max(), jnp.inf)
