"""The course of a search: which move it tries, and what it does when moves stop paying.

Size has a *price*, a multiple of its cost in the criterion. It starts high, so that small models are searched
thoroughly before patches can hide a true law, and it falls with time and at every stall. A stall also cuts
the weakest terms away. Once the price can fall no more, or after 40 generations, the search *restarts*: the
price rises again, and it either returns to a smaller model, or purges its best one of all nonlinear terms in
one variable.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.prefix import Prefix, pick, running_sum
from srjax.fitting.criterion import NODE_COST
from srjax.fitting.problem import Problem
from srjax.fitting.tuning import Layout
from srjax.search.draws import Dice
from srjax.search.exchange.archive import BINS, Archive
from srjax.search.exchange.candidates import Use
from srjax.search.exchange.forecast import Moves

_TOP_PRICE = 0.1 / NODE_COST  # for each row: at first, a node must lower the squared error by a tenth
_COOLING = 0.98  # of the price, in a generation
_STALL = 5  # rejected moves in a row
_RESTART_AGE = 40  # generations
MEMORY = 16  # rejected moves that are remembered
_PRUNE = len(Use)  # beside the uses, the kind of move that does without a parameter


class Course(NamedTuple):
    price: Any
    stalled: Any  # moves rejected in a row
    cuts: Any  # terms that this generation must remove
    plain: Any  # plain generations still to come
    age: Any  # generations since the last restart
    purge: Any  # this generation must remove every nonlinear term in some variable


def first_course(problem: Problem) -> Course:
    price = np.asarray(max(1, _TOP_PRICE * problem.row_count), problem.target.dtype)
    return Course(price, np.int32(0), np.int32(0), np.int32(10), np.int32(0), np.False_)


def choose(
    moves: Moves, uses: jax.Array, failures: jax.Array, luck: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The move to try, and its label for `failures`. Chance keeps a false forecast from always winning."""
    kind = jnp.pad(uses, (0, len(moves.loss) - len(uses)), constant_values=_PRUNE)
    labels = moves.site * (_PRUNE + 1) + kind
    failed = (labels[:, None] == failures).sum(1, dtype=luck.dtype)
    loss = moves.loss * (1 + 0.4 * (2 * luck - 1)) * jnp.where(moves.loss < 0, 1 / (1 + failed), 1 + failed)
    grows = (moves.cost > 0) | (kind == Use.TERM)
    loss = jnp.where((failed > 0) & ~grows, jnp.inf, loss)
    change = loss + moves.cost
    # Where nothing promises to pay, tuning may still make a new part do so.
    daring = jnp.where(grows, loss + 0.3 * moves.cost, jnp.inf)
    move = jnp.where(change.min() < -0.5, change, daring).argmin()
    return move.astype(jnp.int32), pick(labels, move)


def unwanted(
    spare: Moves,
    model: Prefix,
    layout: Layout,
    chosen: jax.Array,
    course: Course,
    luck: jax.Array,
    dice: Dice,
) -> jax.Array:
    """The parameters to prune: those of a cut or a purge, else the chosen one and some other useless ones."""
    harm = jnp.where(layout.is_linear, (spare.loss + 1) * jnp.exp(3 * luck) / -spare.cost, jnp.inf)
    weakest = jnp.isfinite(harm) & ((harm[:, None] > harm).sum(1) < course.cuts)
    useless = (spare.loss + spare.cost < 0) & (luck < 1.5 * dice.uniform()) & (course.stalled == 0)
    leaves = (model.code < 0) & (layout.shape.level > 0)
    victim = pick(model.code, (running_sum(leaves) <= dice.below(leaves.sum())).sum())
    related = (leaves & (model.code == victim) & (layout.shape.root == layout.node[:, None])).any(
        1
    ) & jnp.isfinite(harm)
    return jnp.where(
        course.cuts > 0,
        jnp.where(course.purge, related, weakest),
        useless | (jnp.arange(len(harm)) == chosen),
    )


class Turn(NamedTuple):
    course: Course  # for the next generation, unless this one makes progress
    returns: jax.Array  # this generation goes back to a model of the archive
    place: jax.Array  # that model's


def turn(
    course: Course, archive: Archive, exact: jax.Array, luck: jax.Array, dice: Dice, problem: Problem
) -> Turn:
    stalls = course.stalled >= _STALL
    restarts = (stalls & ((course.price <= 1) | exact)) | (course.age >= _RESTART_AGE)
    stuck, purge = stalls | restarts, restarts & dice.chance(0.7)
    highest = jnp.maximum(1, _TOP_PRICE * problem.row_count)
    price = jnp.where(
        restarts, highest ** (1 - 0.6 * dice.uniform()), jnp.where(stuck, 0.5, _COOLING) * course.price
    )
    price = jnp.maximum(price, 1)
    fittest = (archive.scores + (price - 1) * archive.costs).argmin()
    smaller = jnp.where(jnp.isfinite(archive.scores) & (jnp.arange(BINS) <= fittest), luck, -1).argmax()
    following = Course(
        price,
        stalled=jnp.where(stuck, 0, course.stalled + 1),
        cuts=jnp.where(purge | (stuck & dice.chance(0.8)), 1 + dice.below(3), 0),
        plain=jnp.where(restarts, dice.below(8), jnp.maximum(course.plain - 1, 0)),
        age=jnp.where(restarts, 0, course.age + 1),
        purge=purge,
    )
    return Turn(
        following,
        restarts | (stuck & dice.chance(0.4)),
        jnp.where(restarts & ~purge, smaller, fittest),
    )
