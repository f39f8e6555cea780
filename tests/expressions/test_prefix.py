from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srjax.expressions.evaluate import backward, forward, schedule_of
from srjax.expressions.operators import resolve_operators
from srjax.expressions.precision import enable_x64
from srjax.expressions.prefix import Prefix, decode, encode, positions, shape_of, splice
from srjax.expressions.tree import Call, Constant, Variable, call, evaluate_numpy, walk

OPERATORS = resolve_operators(["+", "-", "*", "sin", "cos", "tanh", "square", "max"])
NODES = 96
X = np.random.default_rng(0).uniform(-1, 1, (9, 3))


def trees(leaves):
    def grow(children):
        return st.sampled_from(OPERATORS).flatmap(
            lambda operator: st.tuples(*[children] * operator.arity).map(lambda each: Call(operator, each))
        )

    return st.recursive(leaves, grow, max_leaves=6).filter(lambda tree: len(list(walk(tree))) <= NODES // 4)


variables = st.builds(Variable, st.integers(0, 2))
forests = st.lists(trees(variables | st.builds(Constant, st.floats(-2, 2))), min_size=1, max_size=4)


@given(forests)
def test_decoding_gives_back_the_same_functions(forest):
    for tree, decoded in zip(forest, decode(encode(forest, OPERATORS, NODES), OPERATORS), strict=True):
        np.testing.assert_allclose(evaluate_numpy(decoded, X), evaluate_numpy(tree, X), rtol=1e-9, atol=1e-12)


shape = jax.jit(lambda code: shape_of(code, OPERATORS))


@given(st.lists(trees(variables), min_size=1, max_size=4))
def test_shape_agrees_with_recursion(forest):
    def height(node):
        return 1 + max(map(height, getattr(node, "operands", ())), default=0)

    def rows(node, level, root):
        yield len(list(walk(node))), level, height(node), root
        for operand in getattr(node, "operands", ()):
            yield from rows(operand, level + 1, root)

    expected = []
    for tree in forest:
        expected += rows(tree, 0, len(expected))
    actual = np.transpose(shape(encode(forest, OPERATORS, NODES).code)[:4])
    np.testing.assert_array_equal(actual[: len(expected)], expected)
    assert not actual[len(expected) :, 0].any()


@given(st.lists(st.tuples(st.integers(0, 10), st.integers(0, 10)), min_size=3, max_size=3))
def test_splice_joins_slices_and_pads(slices):
    source = Prefix(jnp.arange(1, 21), jnp.arange(20.0) + 2, jnp.arange(20.0) + 3)
    joined = splice(source, *jnp.array(slices, jnp.int32).T, 24)
    for field, result, padding in zip(source, joined, (0, 1, 0), strict=True):
        expected = [value for start, length in slices for value in field.tolist()[start : start + length]]
        assert result.tolist() == (expected + [padding] * 24)[:24]


@given(st.lists(st.booleans(), min_size=70, max_size=70))
def test_positions_agree_with_numpy(mask):
    assert positions(jnp.array(mask), 40).tolist() == [*np.flatnonzero(mask), *[69] * 40][:40]


@partial(jax.jit, static_argnames="width")
def values_and_slopes(prefix, width):
    structure = shape_of(prefix.code, OPERATORS)
    schedule = schedule_of(prefix.code, structure, OPERATORS, 4, width)
    bank = jnp.pad(jnp.vstack([jnp.ones(len(X)), X.T]), ((0, NODES), (0, 0)))
    bank = forward(prefix, schedule, bank, OPERATORS, width)
    slope_row = jnp.where(structure.level > 0, 1 + jnp.arange(NODES, dtype=jnp.int32), 0)
    slopes = backward(prefix, schedule, bank, jnp.ones((1 + NODES, len(X))), slope_row, OPERATORS, width)
    return bank[schedule.row], slopes[slope_row], structure


@pytest.mark.parametrize("width", [1, 3, 16])
@given(forest=forests)
def test_every_schedule_gives_numpys_values(width, forest):
    prefix = encode(forest, OPERATORS, NODES)
    with enable_x64(True):
        raw, _, structure = jax.device_get(values_and_slopes(prefix, width))
    roots = np.flatnonzero((structure.level == 0) & (structure.size > 0))
    values = raw[roots] * prefix.scale[roots, None] + prefix.shift[roots, None]
    np.testing.assert_allclose(values, [evaluate_numpy(tree, X) for tree in forest], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("width", [1, 3, 16])
def test_slopes_agree_with_finite_differences(width):
    x, y, z = map(Variable, range(3))
    inner = call("-", call("*", Constant(1.3), call("tanh", x)), call("square", call("+", y, Constant(0.2))))
    forest = [call("sin", call("*", inner, call("cos", z))), z, call("max", call("*", x, y), z)]
    prefix = encode(forest, OPERATORS, NODES)
    with enable_x64(True):
        _, slopes, structure = jax.device_get(values_and_slopes(prefix, width))

    def total(node, nudge):
        moved = prefix._replace(shift=prefix.shift + nudge * (np.arange(NODES) == node))
        return sum(evaluate_numpy(tree, X) for tree in decode(moved, OPERATORS))

    for node in np.flatnonzero(structure.size):
        np.testing.assert_allclose(slopes[node], (total(node, 1e-6) - total(node, -1e-6)) / 2e-6, atol=1e-8)


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="need 2 nodes"):
        encode([call("sin", Variable(0))], OPERATORS, 1)
    with pytest.raises(ValueError, match="'exp' is not among"):
        encode([call("exp", Variable(0))], OPERATORS, 8)
