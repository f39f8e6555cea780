"""SNGP's one variation operator: re-point an operand in each of a few nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from srjax.expressions.prefix import pick
from srjax.search.draws import uniform_draws
from srjax.search.genetic.choices import below, one_of
from srjax.search.sngp.population import Layout, Population, Uses
from srjax.search.sngp.settings import SNGPSettings

_ATTEMPTS = 32  # at an operand that keeps the depth limit; then a leaf is taken


class Dice(NamedTuple):
    """What chance decides in one step, before any look at the graph. Most fields have an entry a mutation."""

    changes: jax.Array
    node: jax.Array
    targets: jax.Array  # (2, mutations) entries of the flattened operands that change; beyond them for none
    leaf: jax.Array  # the new operand or link, unless an attempt fits
    attempts: jax.Array  # (_ATTEMPTS, mutations) earlier tail nodes; negative for none
    weight: jax.Array  # of a transformed variable
    factor: jax.Array  # for that weight's multiplier; 1 re-links it instead


class _Rewired(NamedTuple):
    """The graph after a step's first few mutations."""

    changes: jax.Array
    operands: jax.Array
    heights: jax.Array
    too_deep: jax.Array


def roll(
    key: jax.Array,
    tuning: jax.Array,
    merits: jax.Array,
    allowed: jax.Array,
    layout: Layout,
    settings: SNGPSettings,
) -> Dice:
    """The dice of many steps at once. `tuning` tells for each whether it is local tuning or a generation."""
    shape = (len(tuning), max(settings.max_mutations, 2))
    draws = uniform_draws(key, jnp.int32(0), (7 + settings.tournament_size, *shape))
    part, side, kind, leaf, place, weight, size = draws[:7]
    has_transformed, tuning = layout.tail > layout.transformed, tuning[:, None]

    in_head = part < settings.head_probability
    in_transformed = has_transformed & (part >= 1 - settings.transformed_probability)
    start = jnp.where(in_head, layout.head, jnp.where(in_transformed, layout.transformed, layout.tail))
    stop = jnp.where(in_head, layout.variables, jnp.where(in_transformed, layout.tail, layout.nodes))
    node, *rivals = (start + below(draws[7:], stop - start)).astype(jnp.int32)
    for rival in rivals:
        node = jnp.where(pick(merits, rival) > pick(merits, node), rival, node)
    # Local tuning re-points one identity node, or changes two weights of a transformed variable.
    on_weights = has_transformed & (part[:, :1] < 0.5)
    identity = layout.identities + below(draws[7], layout.nodes - layout.identities)
    transformed = layout.transformed + below(draws[7, :, :1], layout.tail - layout.transformed)
    node = jnp.where(tuning, jnp.where(on_weights, transformed, identity), node)
    count = jnp.where(tuning, 1 + on_weights, 1 + below(size[:, :1], settings.max_mutations))

    repeated = jnp.tril(node[:, :, None] == node[:, None, :], -1).any(2)
    has_operands = ((node < layout.variables) | (node >= layout.tail)) & ~repeated
    sides = jnp.arange(2, dtype=jnp.int32)[:, None, None]
    changes = has_operands & ((sides == below(side, 2)) | pick(jnp.asarray(layout.is_unary), node))

    inputs = allowed[1 : 1 + layout.transformed - layout.variables]
    variables = jnp.pad(inputs, (0, layout.tail - layout.transformed), constant_values=True)
    in_tail = jnp.where(
        leaf < 0.5, below(2 * leaf, layout.variables), layout.variables + one_of(variables, 2 * leaf - 1)
    )
    constant = jnp.where(
        leaf < 0.5, below(2 * leaf, layout.head), below(2 * leaf - 1, jnp.minimum(node, layout.variables))
    )
    places = place[:, None] + uniform_draws(key, jnp.int32(1), (_ATTEMPTS, 1))
    earlier = jnp.minimum(node, layout.identities)[:, None] - layout.tail
    takes_node = (kind >= settings.leaf_probability)[:, None] & (earlier > 0)
    return Dice(
        count[:, 0].astype(jnp.int32),
        node,
        jnp.where(changes, sides * layout.nodes + node, 2 * layout.nodes).transpose(1, 0, 2),
        jnp.where(node < layout.tail, constant, in_tail),
        jnp.where(takes_node, layout.tail + below(places - jnp.floor(places), earlier), -1),
        one_of(jnp.append(True, inputs), weight),
        jnp.where(tuning & (side < 0.5), 2 ** (2 * size - 1), 1),
    )


def mutate(
    population: Population, heights: jax.Array, uses: Uses, dice: Dice, layout: Layout
) -> tuple[Population, jax.Array]:
    """The changed population and its heights. The old one is untouched, which makes the change reversible."""
    room = layout.max_depth - 1 - pick(uses.level, dice.node)
    # The last attempt that fits wins. Its rank shares a number with its node, so that one maximum finds both.
    ranked = jnp.arange(_ATTEMPTS, dtype=jnp.int32)[:, None] << 24 | dice.attempts
    found = jnp.where(pick(heights, jnp.maximum(dice.attempts, 0)) <= room, ranked, -1).max(0)
    operand = jnp.where(found < 0, dice.leaf, found & 2**24 - 1)

    def with_first(count: jax.Array) -> _Rewired:
        targets = jnp.where(jnp.arange(len(operand)) < count, dice.targets, 2 * layout.nodes)
        operands = (
            population.operands.ravel()
            .at[targets.ravel()]
            .set(jnp.tile(operand, 2), mode="drop", wrap_negative_indices=False)
        )
        heights = layout.heights(operands := operands.reshape(2, -1))
        return _Rewired(count, operands, heights, heights.max() > layout.height_limit)

    # Each change keeps the depth limit alone, but two on one path may not. Then the last ones are dropped.
    if layout.batched:
        each = jax.vmap(with_first)(jnp.arange(len(operand) + 1, dtype=jnp.int32))
        largest = jnp.where(each.too_deep | (each.changes > dice.changes), 0, each.changes).max()
        count, operands, heights, _ = (pick(field, largest) for field in each)
    else:
        count, operands, heights, _ = lax.while_loop(
            lambda rewired: rewired.too_deep,
            lambda rewired: with_first(rewired.changes - 1),
            _Rewired(dice.changes + 1, population.operands, heights, jnp.array(True)),
        )
    links, multipliers = population.links, population.multipliers
    variable, weight = jnp.indices(links.shape, jnp.int32)
    for k in range(len(operand) if links.size else 0):
        hit = (layout.transformed + variable == dice.node[k]) & (weight == dice.weight[k]) & (k < count)
        links = jnp.where(hit & (dice.factor[k] == 1), dice.leaf[k], links)
        multipliers = jnp.where(hit, multipliers * dice.factor[k], multipliers)
    population = Population(operands, population.constants, links, multipliers)
    return population._replace(constants=layout.constants(population)), heights
