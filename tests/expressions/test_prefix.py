from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import ByLevel, Sequential, fits_levels
from srjax.expressions.operators import resolve_operators
from srjax.expressions.prefix import Prefix, decode, encode, pick, positions, shape_of, splice
from srjax.expressions.tree import Call, Constant, Variable, call, evaluate_numpy, walk
from srjax.model.terms import parse_term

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


@given(forests, st.booleans())
def test_decoding_gives_back_the_same_functions(forest, merged):
    operators = GRAMMAR.operators if merged else OPERATORS
    for tree, decoded in zip(forest, decode(encode(forest, operators, NODES), operators), strict=True):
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
    source = Prefix(jnp.arange(1, 21), jnp.arange(20.0) + 2, jnp.arange(20.0) + 3, jnp.arange(20.0) + 4)
    joined = splice(source, *jnp.array(slices, jnp.int32).T, 24)
    for field, result, padding in zip(source, joined, (0, 1, 0, 1), strict=True):
        expected = [value for start, length in slices for value in field.tolist()[start : start + length]]
        assert result.tolist() == (expected + [padding] * 24)[:24]


@given(st.lists(st.booleans(), min_size=70, max_size=70))
def test_positions_agree_with_numpy(mask):
    assert positions(jnp.array(mask), 40).tolist() == [*np.flatnonzero(mask), *[69] * 40][:40]


GRAMMAR = Grammar.of(resolve_operators([*OPERATORS, "pow"]))
SCHEDULES = [Sequential(GRAMMAR.operators, exact=False), ByLevel(GRAMMAR.operators, True, (12,) * 7)]


@partial(jax.jit, static_argnames="interpreter")
def values_and_adjoints(prefix, interpreter):
    structure = shape_of(prefix.code, GRAMMAR.operators)
    schedule = interpreter.schedule(prefix.code, structure, 4)
    values, adjoints = interpreter.sweep(
        prefix, schedule, interpreter.workspace(jnp.vstack([jnp.ones(len(X)), X.T]), NODES)
    )
    by_node = values[schedule.value_row], adjoints[schedule.adjoint_row], adjoints[schedule.last_adjoint_row]
    return *by_node, structure, fits_levels(prefix.code, structure, SCHEDULES[1].widths)


@pytest.mark.parametrize("interpreter", SCHEDULES)
@given(forest=forests)
def test_every_schedule_gives_numpys_values(interpreter, forest):
    prefix = encode(forest, GRAMMAR.operators, NODES)
    with jax.enable_x64(True):
        raw, _, _, structure, fits = jax.device_get(values_and_adjoints(prefix, interpreter))
    assume(fits)
    roots = np.flatnonzero((structure.level == 0) & (structure.size > 0))
    values = raw[roots] * prefix.scale[roots, None] + prefix.shift[roots, None]
    np.testing.assert_allclose(values, [evaluate_numpy(tree, X) for tree in forest], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("interpreter", SCHEDULES)
def test_adjoints_agree_with_finite_differences(interpreter):
    texts = [
        "sin((1.3*tanh(x) - (y + 0.2)^2)*cos(z))",
        "z",
        "max(x*y, z)",
        "y/(2*(x + 1.5)^0.7 + 1)",
        "(z + 2)^1.3",
    ]
    prefix = encode([parse_term(text, "xyz") for text in texts], GRAMMAR.operators, NODES)
    with jax.enable_x64(True):
        _, adjoints, last_adjoints, structure, _ = jax.device_get(values_and_adjoints(prefix, interpreter))

    def slope(field, node):
        def total(nudge):
            moved = prefix._replace(**{field: getattr(prefix, field) + nudge * (np.arange(NODES) == node)})
            return sum(evaluate_numpy(tree, X) for tree in decode(moved, GRAMMAR.operators))

        return (total(1e-6) - total(-1e-6)) / 2e-6

    for node in np.flatnonzero(structure.size):
        np.testing.assert_allclose(adjoints[node], slope("shift", node), atol=1e-8)
    assert prefix.has_exponent.sum() == 2
    for node in np.flatnonzero(prefix.has_exponent):
        np.testing.assert_allclose(last_adjoints[node], slope("exponent", node), atol=1e-8)


def test_an_array_too_wide_or_too_deep_for_the_levels_is_noticed():
    code = jnp.asarray(encode([parse_term("sin(x)*cos(y)", "xy")], OPERATORS, 8).code)
    verdicts = [bool(fits_levels(code, shape(code), widths)) for widths in [(1, 2), (1, 1), (4,)]]
    assert verdicts == [True, False, False]


@pytest.mark.parametrize(
    ("names", "step"),
    [("+ * sin square", None), ("* /", 1), ("* / sqrt", 0.5), ("* pow", 0), ("* exp log", 0)],
)
def test_only_exponents_that_the_operators_can_write_are_open(names, step):
    assert Grammar.of(resolve_operators(names.split())).exponent_step == step


def test_picking_in_lanes_is_picking_in_each():
    arrays, indices = np.arange(60.0).reshape(3, 5, 4), np.array([[4, 0], [1, 1], [0, 3]], np.int32)
    np.testing.assert_array_equal(
        jax.vmap(pick)(arrays, indices), [a[i] for a, i in zip(arrays, indices, strict=True)]
    )
    np.testing.assert_array_equal(jax.vmap(pick, (0, None))(arrays, indices[0]), arrays[:, indices[0]])
    np.testing.assert_array_equal(jax.vmap(pick, (None, 0))(arrays[0], indices), arrays[0][indices])


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="has 2 nodes"):
        encode([call("sin", Variable(0))], OPERATORS, 1)
    with pytest.raises(ValueError, match="'exp' is not among"):
        encode([call("exp", Variable(0))], OPERATORS, 8)
