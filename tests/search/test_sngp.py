from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srjax.expressions.operators import resolve_operators
from srjax.expressions.tree import depth
from srjax.search import sngp
from srjax.search.algorithm import Request
from srjax.search.sngp.mutation import draw_mutations, mutate
from srjax.search.sngp.population import CONSTANTS
from srjax.search.sngp.settings import SNGPSettings

OPERATORS = resolve_operators(["+", "*", "sin"])
SETTINGS = SNGPSettings(transformed_variables=3)
ALLOWED = np.array([False, True, False, True, False, False, False, False])
STEPS, TUNING_FROM = 100, 80
HEAD = [
    np.multiply,
    np.add,
    np.subtract,
    lambda a, _: -a,
    np.divide,
    lambda a, _: a * a,
    lambda a, _: abs(a) ** 0.5,
]
seeds = st.integers(0, 2**31 - 1)


def planned(nodes, max_depth, settings=SETTINGS, features=4):
    return sngp.plan(
        Request(OPERATORS, features, max_depth, nodes, None, settings, False, False, 3, 8, 64, False)
    )


LAYOUT = planned(90, 4).layout


@cache
def walker(layout):
    """Accepts every mutation, and gives each population with its heights, uses and draws."""

    def walk(population, seed):
        tuning, merits = np.arange(STEPS) >= TUNING_FROM, jax.numpy.zeros(layout.nodes)
        draws = draw_mutations(jax.random.key(seed), tuning, merits, ALLOWED, layout, SETTINGS)

        def step(carry, draws):
            population, heights = mutate(*carry, draws, layout)
            carry = population, heights, layout.uses(population.operands)
            return carry, carry

        start = population, layout.heights(population.operands), layout.uses(population.operands)
        return *jax.lax.scan(step, start, draws)[1], draws

    return jax.jit(walk)


def walked(seed, layout=LAYOUT):
    population = layout.random_population(ALLOWED, 0.25, seed, np.float64)
    with jax.enable_x64(True):
        return population, *jax.device_get(walker(layout)(population, seed))


def assert_legal(population, layout):
    """Returns the heights."""
    operands, heights = population.operands, np.ones(layout.nodes, int)
    assert (operands[:, layout.head :] < np.arange(layout.head, layout.nodes)).all()
    assert (operands < layout.identities).all() and (operands != layout.variables + 1).all()
    assert (operands[0] == operands[1])[layout.is_unary].all()
    for node in range(layout.tail, layout.identities):
        heights[node] = 1 + heights[operands[:, node]].max()
    assert heights.max() <= max(layout.max_depth, 2)
    assert heights[operands[0, layout.identities :]].max() <= layout.max_depth
    assert (population.links < layout.variables).all() and not population.multipliers[:, 2].any()
    return heights


def test_the_default_population_has_the_papers_parts():
    algorithm = planned(None, 7, None, features=10)
    layout = algorithm.layout
    parts = [
        0,
        layout.head,
        layout.variables,
        layout.transformed,
        layout.tail,
        layout.identities,
        layout.nodes,
    ]
    assert np.diff(parts).tolist() == [6, 122, 3, 0, 359, 10]
    assert layout.operator[layout.tail :][:7].tolist() == [0, 1, 2, 0, 1, 2, 0]
    assert algorithm.generations == 31 * 2 * 1000


@given(st.integers(1, 12), st.integers(0, 5))
def test_the_smallest_population_holds_every_operator(features, transformed):
    settings = SNGPSettings(transformed_variables=transformed)
    with pytest.raises(ValueError, match="Use at least") as refusal:
        planned(1, 3, settings, features)
    smallest = int(str(refusal.value).split("at least ")[1].rstrip("."))
    layout = planned(smallest, 3, settings, features).layout
    assert layout.identities - layout.tail == len(OPERATORS) and layout.variables > layout.head


@given(seeds, st.integers(1, 7))
def test_a_random_population_is_legal(seed, max_depth):
    layout = planned(90, max_depth, SNGPSettings()).layout
    population = layout.random_population(ALLOWED, 0.25, seed, np.float64)
    assert_legal(population, layout)
    assert max(map(depth, layout.features(population))) < max_depth


@pytest.mark.parametrize("max_depth", [1, 4])
@given(seeds)
def test_mutations_keep_operands_to_the_left_and_the_depth_limit(max_depth, seed):
    layout = replace(LAYOUT, max_depth=max_depth)
    _, populations, heights, *_ = walked(seed, layout)
    for step in range(0, STEPS, 9):
        population = jax.tree.map(lambda each, step=step: each[step], populations)
        np.testing.assert_array_equal(heights[step], assert_legal(population, layout))


@given(seeds)
def test_a_generation_changes_up_to_ten_nodes_and_tuning_only_identities_and_weights(seed):
    _, populations, *_ = walked(seed)
    moved = np.diff(populations.operands, axis=0) != 0
    weights = (np.diff(populations.links, axis=0) != 0) | (np.diff(populations.multipliers, axis=0) != 0)
    counts = moved.any(1).sum(1) + weights.any(2).sum(1)
    assert counts.max() <= 10 and 3 < counts[: TUNING_FROM - 1].mean() < 6.5
    assert not (moved.all(1) & ~LAYOUT.is_unary).any()
    assert not moved[TUNING_FROM - 1 :, :, : LAYOUT.identities].any() and counts[TUNING_FROM - 1 :].max() == 1
    assert weights[TUNING_FROM - 1 :].sum((1, 2)).max() <= 2
    assert (populations.multipliers[:TUNING_FROM] == populations.multipliers[0]).all()


@given(seeds)
def test_the_sweeps_equal_plain_loops(seed):
    _, populations, _, uses, _ = walked(seed)
    operands, values = populations.operands[-1], list(np.array(CONSTANTS))
    with np.errstate(all="ignore"):
        for node in range(LAYOUT.head, LAYOUT.variables):
            value = HEAD[(node - 6) % 7](*(values[operand] for operand in operands[:, node]))
            values.append(value if np.isfinite(value) else np.float64(1))
    np.testing.assert_allclose(populations.constants[-1], values, rtol=1e-9, atol=1e-12)
    level, active = np.zeros(LAYOUT.identities, int), np.zeros(LAYOUT.identities, bool)
    active[operands[0, LAYOUT.identities :]] = True
    for node in reversed(range(LAYOUT.tail, LAYOUT.identities)):
        level[operands[:, node]] = np.maximum(level[operands[:, node]], level[node] + 1)
        active[operands[:, node]] |= active[node]
    np.testing.assert_array_equal(uses.level[-1, : LAYOUT.identities], level)
    np.testing.assert_array_equal(uses.active[-1, : LAYOUT.identities], active)


@pytest.mark.parametrize("max_depth", [4, 20])
def test_batched_sweeps_follow_the_longest_chains_to_their_end(max_depth):
    layout = replace(LAYOUT, max_depth=max_depth, batched=True)
    population = layout.random_population(ALLOWED, 0.25, 0, np.float32)
    operands, chain = np.zeros_like(population.operands), layout.tail + np.arange(max_depth - 1)
    operands[:, chain], operands[:, -1] = chain - 1, chain[-1]
    operands[:, layout.head : layout.variables] = np.arange(layout.head, layout.variables) - 1
    population, changed = population._replace(operands=operands), np.arange(layout.nodes) == layout.tail - 1

    def sweeps(layout, population):
        operands = population.operands
        found = layout.heights(operands), layout.affected(jax.numpy.asarray(changed), operands)
        return *found, *layout.uses(operands), layout.constants(population)

    swept = jax.jit(sweeps, static_argnums=0)
    batched = swept(layout, population)
    assert batched[0].max() == max_depth and batched[1][-1]
    for ours, theirs in zip(batched, swept(replace(layout, batched=False), population), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_node_inherits_the_merit_of_its_dependants():
    operands = LAYOUT.random_population(ALLOWED, 0.25, 0, np.float32).operands
    merits = np.random.default_rng(0).random(LAYOUT.nodes, np.float32)
    found = jax.jit(LAYOUT.merits)(merits, operands)
    for node in reversed(range(LAYOUT.head, LAYOUT.nodes)):
        merits[operands[:, node]] = np.maximum(merits[operands[:, node]], merits[node])
    np.testing.assert_array_equal(found, merits)


def test_nodes_and_operands_are_drawn_with_the_stated_odds():
    merits = jax.numpy.arange(LAYOUT.nodes, dtype=np.float32)
    draw = jax.jit(lambda key: draw_mutations(key, np.zeros(2000, bool), merits, ALLOWED, LAYOUT, SETTINGS))
    draws = jax.device_get(draw(jax.random.key(0)))
    shares = np.histogram(draws.node, [LAYOUT.head, LAYOUT.variables, LAYOUT.tail, LAYOUT.nodes])[0] / 20_000
    np.testing.assert_allclose(shares, [0.1, 0.2, 0.7], atol=0.015)
    assert set(draws.changes.tolist()) == set(range(1, 11))
    in_tail = draws.node > LAYOUT.tail
    # The best of three uniform draws is at three quarters, on average.
    place = (draws.node[in_tail] - LAYOUT.tail + 0.5) / (LAYOUT.nodes - LAYOUT.tail)
    assert place.mean() == pytest.approx(0.75, abs=0.01)
    assert (draws.attempts[:, 0][in_tail] < 0).mean() == pytest.approx(0.25, abs=0.015)
    assert (draws.leaf[in_tail] < LAYOUT.variables).mean() == pytest.approx(0.5, abs=0.015)
