"""The members of a run, and who takes whose place between epochs.

A *scout* climbs for one epoch in a view of the target, and is then written back and judged like the others. A
member keeps its place while it adds to the run's archive. Otherwise the place goes to a new scout, or to an
*heir*, which starts from a model of the archive with the price high again.

On clean data every patch lowers the error severalfold, so no price keeps a model short. Most members are
therefore *frugal*: they have room for only a few more nodes, and must exchange parts to get on. A few
*steady* places pursue long sums without a break.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.grammar import Grammar
from srjax.expressions.kernels import computed_once, select
from srjax.expressions.prefix import Prefix, pick, shape_of
from srjax.search.draws import Draws
from srjax.search.exchange import views
from srjax.search.exchange.annealing import COOLING, Annealing, top_price
from srjax.search.exchange.archive import BINS, Archive
from srjax.search.exchange.views import View

_SINGLE_DRAWS = 24
DRAWS = _SINGLE_DRAWS + BINS  # for each member


@dataclass(frozen=True)
class Succession:
    steady: int = 2  # the first places, which are never frugal and never a scout's
    lifetime: int = 2  # epochs of an heir that is not frugal; others may have one more
    reprieve: float = 0.15  # the chance of a second epoch for a member that added nothing in its first
    least_news: float = 1.0  # the gain on a model of the archive that counts as adding to it
    least_cost: float = 15.0  # a smaller model is found again and again, and counts for nothing
    scout: float = 0.7  # the chance that a free place goes to a scout
    # The chances that an heir loses all nonlinear terms in one variable, and does not start from a smaller
    # model.
    purge: float = 0.6
    purge_beside_scouts: float = 0.25
    collapse: float = 0.25  # the chance that its terms become one tree, so that moves can act on their sum
    lowest_price: float = 0.4  # at the start, as a power of the top price
    highest_price: float = 2.5  # beside scouts, as a multiple of it
    plain_generations: int = 8  # at most, at the start
    frugal: float = 0.75  # the chance that an heir or a written-back scout is
    growth: int = 8  # the most room that it then has
    any_size: float = 0.3  # the chance that a scout writes back a smaller model than its best
    # A new scout:
    links: tuple[float, ...] = (0.27, 0.25, 0.1, 0.08, 0.3)  # the chances of `views.LINKS`
    factor: float = 0.6
    relative: float = 0.4
    scout_growth: tuple[float, float] = (3, 20)
    scout_plain_generations: int = 3


SUCCESSION = Succession()


class Member(NamedTuple):
    model: Prefix
    annealing: Annealing
    view: View  # it counts for a scout only
    is_scout: Bool[Array, "*members"]
    remembers: Bool[Array, "*members"]  # it may return to any model of the run's archive
    age: Int[Array, "*members"]  # epochs in the user's units


class Starts(NamedTuple):
    """What scouts begin with."""

    models: Prefix  # the simplest model, and the sum of the variables' logarithms
    factors: Prefix  # none, then fitted monomials
    links: Bool[Array, " links"]  # those that are open; none if there are no scouts


def has_news(offers: Archive, before: Archive, after: Archive) -> Bool[Array, " members"]:
    """Whether each member gave the archive a model that no smaller one beats."""
    matters = (after.scores <= lax.cummin(after.scores)) & (after.costs > SUCCESSION.least_cost)
    wins = (offers.scores <= after.scores) & (offers.scores < before.scores - SUCCESSION.least_news)
    return (wins & matters).any(1)


def successor(
    member: Member,
    own: Archive,
    added: Bool[Array, ""],
    place: Int[Array, ""],
    numbers: Float[Array, " draws"],
    *,
    shared: Archive,
    starts: Starts,
    row_count: Float[Array, ""],
    grammar: Grammar,
    has_views: bool,
) -> Member:
    """Who has a member's place next. `own` is what it found, and `added` whether that was news."""
    draws, lottery, judged = Draws(numbers[:_SINGLE_DRAWS]), numbers[_SINGLE_DRAWS:], ~member.is_scout
    explores, age = (place >= SUCCESSION.steady) & starts.links.any(), member.age + judged
    reprieved = (age == 1) & (~explores | draws.chance(SUCCESSION.reprieve))
    stays = judged & (age < SUCCESSION.lifetime + ~member.remembers) & (added | reprieved)

    top = top_price(row_count)
    lowest, highest = top**SUCCESSION.lowest_price, top * jnp.where(explores, SUCCESSION.highest_price, 1)
    price = computed_once(lowest * (highest / lowest) ** draws.uniform())
    purges = judged & draws.chance(jnp.where(explores, SUCCESSION.purge_beside_scouts, SUCCESSION.purge))
    model = _drawn_from(shared, price, ~purges, lottery)
    cuts = jnp.where(purges | (judged & draws.chance(COOLING.cuts)), 1 + draws.below(COOLING.most_cuts), 0)
    plain, nodes = draws.below(SUCCESSION.plain_generations) * judged, jnp.int32(len(model.code))
    annealing = Annealing(price, jnp.int32(0), cuts, purges, plain, room=nodes)
    following = Member(model, annealing, member.view, jnp.array(False), remembers=judged, age=jnp.int32(0))
    if has_views:
        found = _drawn_from(own, price, draws.chance(SUCCESSION.any_size), lottery)
        collapses = judged & explores & draws.chance(SUCCESSION.collapse)
        itself = View(jnp.ones_like(price), starts.factors.take(jnp.int32(0)), jnp.array(False))
        model, view = computed_once(select(judged, (model, itself), (found, member.view)))
        whole, fits = views.written_back(
            model, computed_once(shape_of(model.code, grammar.operators)), view, grammar
        )
        model = computed_once(select(computed_once(fits & (collapses | (view.levels > 0))), whole, model))
        frugal = explores & draws.chance(SUCCESSION.frugal)
        room = jnp.where(frugal, _size(model) + draws.below(SUCCESSION.growth), nodes)
        following = following._replace(
            model=model,
            annealing=annealing._replace(cuts=cuts * ~collapses, plain=plain * ~collapses, room=room),
            remembers=judged & ~collapses & ~frugal,
        )
        scouts = judged & explores & draws.chance(SUCCESSION.scout)
        following = select(computed_once(scouts), _scout(starts, top, draws), following)
    return select(computed_once(stays), member._replace(age=age), following)


def _size(model: Prefix) -> Int[Array, ""]:
    return (model.code != 0).sum(dtype=jnp.int32)


def _drawn_from(
    archive: Archive, price: Float[Array, ""], any_size: Bool[Array, ""], lottery: Float[Array, " bins"]
) -> Prefix:
    """The fittest model at this price, or any that is no larger."""
    fittest = computed_once(archive.fittest(price))
    smaller = jnp.where(jnp.isfinite(archive.scores) & (jnp.arange(BINS) <= fittest), lottery, -1).argmax()
    return archive.models.take(computed_once(jnp.where(any_size, smaller.astype(jnp.int32), fittest)))


def _scout(starts: Starts, top: Float[Array, ""], draws: Draws) -> Member:
    chances = jnp.array(SUCCESSION.links, top.dtype) * starts.links
    link = pick(jnp.array(views.LINKS, top.dtype), draws.category(list(chances[:-1] / chances.sum())))
    # In the logarithm, a monomial is only a few more terms.
    has_factor = (link != 0) & draws.chance(SUCCESSION.factor)
    link, which = computed_once((link, has_factor * (1 + draws.below(len(starts.factors.code) - 1))))
    factor, model = starts.factors.take(which), starts.models.take((link == 0).astype(jnp.int32))
    annealing = Annealing(
        price=top * draws.log_uniform(1, SUCCESSION.highest_price),
        stalled=jnp.int32(0),
        cuts=jnp.int32(0),
        purge=jnp.array(False),
        plain=draws.below(SUCCESSION.scout_plain_generations),
        room=_size(model) + draws.log_uniform(*SUCCESSION.scout_growth).astype(jnp.int32),
    )
    view = View(link, factor, draws.chance(SUCCESSION.relative))
    return Member(
        model, annealing, view, is_scout=jnp.array(True), remembers=jnp.array(False), age=jnp.int32(0)
    )
