"""SNGP's one variation operator: re-point an operand in each of a few nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from srjax.expressions.prefix import pick
from srjax.search.draws import uniform_draws
from srjax.search.genetic.choices import below, one_of
from srjax.search.sngp.population import NodeLayout, NodePopulation, Uses
from srjax.search.sngp.settings import SNGPSettings

_ATTEMPTS = 32  # at an operand that keeps the depth limit; then a leaf is taken
_NODE_BITS = 24  # `plan` refuses a population that needs more
_DRAWS_A_MUTATION = 7  # beside those of its tournament


class MutationDraws(NamedTuple):
    """What chance decides in one step, before any look at the graph. Most fields have an entry a mutation."""

    changes: Int[Array, "*steps"]
    node: Int[Array, "*steps mutations"]
    # The entries of the flattened operands that change; beyond them for none.
    targets: Int[Array, "*steps 2 mutations"]
    leaf: Int[Array, "*steps mutations"]  # the new operand or link, unless an attempt fits
    attempts: Int[Array, "*steps attempts mutations"]  # earlier tail nodes; negative for none
    weight: Int[Array, "*steps mutations"]  # of a transformed variable
    factor: Float[Array, "*steps mutations"]  # for that weight's multiplier; 1 re-links it instead


class _Rewired(NamedTuple):
    """The graph after a step's first few mutations."""

    changes: Int[Array, ""]
    operands: Int[Array, "2 nodes"]
    heights: Int[Array, " nodes"]
    too_deep: Bool[Array, ""]


def draw_mutations(
    key: PRNGKeyArray,
    tuning: Bool[Array, " steps"],
    merits: Float[Array, " nodes"],
    allowed: Bool[Array, " columns"],
    layout: NodeLayout,
    settings: SNGPSettings,
) -> MutationDraws:
    """The draws of many steps at once. `tuning` tells for each whether it is local tuning or a generation."""
    shape = (len(tuning), max(settings.max_mutations, 2))
    uniform = uniform_draws(key, jnp.int32(0), (_DRAWS_A_MUTATION + settings.tournament_size, *shape))
    part, side, kind, leaf, place, weight, size = uniform[:_DRAWS_A_MUTATION]
    contestants = uniform[_DRAWS_A_MUTATION:]
    has_transformed, tuning = layout.tail > layout.transformed, tuning[:, None]

    in_head = part < settings.head_probability
    in_transformed = has_transformed & (part >= 1 - settings.transformed_probability)
    start = jnp.where(in_head, layout.head, jnp.where(in_transformed, layout.transformed, layout.tail))
    stop = jnp.where(in_head, layout.variables, jnp.where(in_transformed, layout.tail, layout.nodes))
    node, *rivals = (start + below(contestants, stop - start)).astype(jnp.int32)
    for rival in rivals:
        node = jnp.where(pick(merits, rival) > pick(merits, node), rival, node)
    # Local tuning re-points one identity node, or changes two weights of a transformed variable.
    on_weights = has_transformed & (part[:, :1] < 0.5)
    identity = layout.identities + below(contestants[0], layout.nodes - layout.identities)
    transformed = layout.transformed + below(contestants[0, :, :1], layout.tail - layout.transformed)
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
    return MutationDraws(
        count[:, 0].astype(jnp.int32),
        node,
        jnp.where(changes, sides * layout.nodes + node, 2 * layout.nodes).transpose(1, 0, 2),
        jnp.where(node < layout.tail, constant, in_tail),
        jnp.where(takes_node, layout.tail + below(places - jnp.floor(places), earlier), -1),
        one_of(jnp.append(True, inputs), weight),
        jnp.where(tuning & (side < 0.5), 2 ** (2 * size - 1), 1),
    )


def mutate(
    population: NodePopulation,
    heights: Int[Array, " nodes"],
    uses: Uses,
    draws: MutationDraws,
    layout: NodeLayout,
) -> tuple[NodePopulation, Int[Array, " nodes"]]:
    """The changed population and its heights. The old one is untouched, which makes the change reversible."""
    room = layout.max_depth - 1 - pick(uses.level, draws.node)
    # The last attempt that fits wins. Its rank shares a number with its node, so that one maximum finds both.
    ranked = jnp.arange(_ATTEMPTS, dtype=jnp.int32)[:, None] << _NODE_BITS | draws.attempts
    found = jnp.where(pick(heights, jnp.maximum(draws.attempts, 0)) <= room, ranked, -1).max(0)
    operand = jnp.where(found < 0, draws.leaf, found & 2**_NODE_BITS - 1)

    def with_first(count: Int[Array, ""]) -> _Rewired:
        targets = jnp.where(jnp.arange(len(operand)) < count, draws.targets, 2 * layout.nodes)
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
        largest = jnp.where(each.too_deep | (each.changes > draws.changes), 0, each.changes).max()
        count, operands, heights, _ = (pick(field, largest) for field in each)
    else:
        count, operands, heights, _ = lax.while_loop(
            lambda rewired: rewired.too_deep,
            lambda rewired: with_first(rewired.changes - 1),
            _Rewired(draws.changes + 1, population.operands, heights, jnp.array(True)),
        )
    links, multipliers = population.links, population.multipliers
    variable, weight = jnp.indices(links.shape, jnp.int32)
    for k in range(len(operand) if links.size else 0):
        hit = (layout.transformed + variable == draws.node[k]) & (weight == draws.weight[k]) & (k < count)
        links = jnp.where(hit & (draws.factor[k] == 1), draws.leaf[k], links)
        multipliers = jnp.where(hit, multipliers * draws.factor[k], multipliers)
    population = NodePopulation(operands, population.constants, links, multipliers)
    return population._replace(constants=layout.constants(population)), heights
