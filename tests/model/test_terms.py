import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Variable, call, evaluate_numpy
from srjax.model import limits
from srjax.model.notation import Notation
from srjax.model.terms import parse_template, parse_term

NAMES = ["x", "y", "z"]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x - y - z", lambda x, y, z: x - y - z),
        ("x/y/z", lambda x, y, z: x / y / z),
        (" x + y*z\n", lambda x, y, z: x + y * z),
        ("-x^2 + -2**2", lambda x, y, z: -(x**2) - 4),
        ("x^-3*(y + 1)**7", lambda x, y, z: x**-3 * (y + 1) ** 7),
        (
            "abs(x)^0.37 + abs(y)**-z + pow(x, 20) + 2^x^2",
            lambda x, y, z: abs(x) ** 0.37 + abs(y) ** -z + x**20 + 2 ** (x**2),
        ),
        ("abs(x)^1.5", lambda x, y, z: abs(x) ** 1.5),
        ("max(x, .5e-1)*sin(2.*pi*y)", lambda x, y, z: np.maximum(x, 0.05) * np.sin(2 * np.pi * y)),
        ("x × y − 2·z", lambda x, y, z: x * y - 2 * z),
    ],
)
def test_terms_mean_what_they_do_in_python(rows, text, truth):
    np.testing.assert_allclose(evaluate_numpy(parse_term(text, NAMES), rows), truth(*rows.T), rtol=1e-13)


def test_awkward_names_are_read_bare_or_quoted(awkward_names):
    for column, name in enumerate(awkward_names):
        expected = call("sin", call("*", Variable(column), Variable(0)))
        assert parse_term("sin(`" + name.replace("`", "``") + "`*N)", awkward_names) == expected
        if name != "2":
            assert parse_term(f"sin({name}*N)", awkward_names) == expected
    with pytest.raises(ValueError, match="both a number and a variable"):
        parse_term("2*N", awkward_names)


def test_the_longest_name_wins_and_lags_may_have_spaces():
    names = ["y[k]", "y[k-1]", "y[k-10]", "flow", "flow rate[k-1]", "s", "e", "pi"]
    for text, column in [("y[k-10]", 2), ("y [ k - 1 ]", 1), ("flow rate[k - 1]", 4), ("flow", 3), ("pi", 7)]:
        assert parse_term(text, names) == Variable(column)
    assert evaluate_numpy(parse_term("sign(s)*1e1", names), np.ones(8)) == 10


def test_a_custom_operator_must_be_supplied():
    hypot = Operator("hypot", 2, jnp.hypot)
    assert evaluate_numpy(parse_term("hypot(x, 4)", NAMES, ["+", hypot]), np.array([3.0, 0, 0])) == 5
    with pytest.raises(ValueError, match="'hypot' is not a function. Choose from sin"):
        parse_term("hypot(x, 4)", NAMES)


def test_a_power_of_a_variable_uses_the_operators_at_hand():
    x = Variable(0)
    assert parse_term("x^2", NAMES, ["*"]) == call("*", x, x)
    assert parse_term("x^2", NAMES, ["*", "square"]) == call("square", x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("sin(angel)", "at character 5: there is no variable 'angel'. Did you mean 'angle'"),
        ("y[k-3]", r"no variable 'y\[k-3\]'. Did you mean 'y\[k-1\]'"),
        ("q", "The variables are 'x', 'angle'"),
        ("2x", "expected an operator"),
        ("(x", r"expected '\)'"),
        ("sin", r"Write sin\(...\)"),
        ("min(x)", "takes 2 argument"),
        ("x^", "found the end"),
        ("1e999", "too large"),
        ("x.real", "'.' is not allowed"),
        ("__import__('os')", "not allowed|not a function"),
        (None, "must be a text"),
        pytest.param("x" * (limits.TERM_CHARACTERS + 1), "limit", id="long"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "limit", id="brackets"),
        pytest.param("sin(" * 1000 + "x" + ")" * 1000, "limit", id="calls"),
        pytest.param("-" * 9000 + "x", "limit", id="signs"),
        pytest.param("x" + "+x" * 900, "limit", id="chain"),
        pytest.param("x" + "^2" * 4000, "limit", id="tower"),
        pytest.param("(" * 40 + "x" + "^13)" * 40, "limit", id="powers"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse_term(text, ["x", "angle", "y[k-1]"])


@settings(max_examples=100)
@given(data=st.data())
def test_a_written_tree_reads_back_with_the_same_values(trees, rows, data):
    tree = data.draw(trees(st.floats(-1e3, 1e3).filter(lambda value: value % 0.5)))  # x^4 reads as products
    as_call = lambda operator: operator.name + ("({0})", "({0}, {1})")[operator.arity - 1]  # noqa: E731
    text = Notation("text", NAMES, fallback=as_call).write(tree)
    parsed = parse_term(text, NAMES, ["square"])
    np.testing.assert_array_equal(evaluate_numpy(parsed, rows), evaluate_numpy(tree, rows))


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([*"xy()+-*/^,`[]. 2", "sin", "max", "1e9"]) | st.characters()).map("".join),
    st.lists(st.text(max_size=3), max_size=3),
)
def test_any_text_gives_a_tree_or_a_value_error(text, names):
    try:
        tree = parse_term(text, ["x", *names])
    except ValueError as error:
        assert str(error).startswith("Cannot read the term")
    else:
        assert evaluate_numpy(tree, np.ones((2, 1 + len(names)))).shape == (2,)


@given(st.text())
def test_any_name_can_be_quoted(name):
    assert parse_term("`" + name.replace("`", "``") + "`", [name]) == Variable(0)


def _composed(parts):
    """Texts, each with the function of the variables and an iterator over the holes that it stands for."""
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply}
    unary = {"sin({})": np.sin, "(-{})": np.negative, "({})^2": np.square, "({})^5": lambda x: x**5}

    def joined(symbol, a, b):
        return f"({a[0]} {symbol} {b[0]})", lambda *at: binary[symbol](a[1](*at), b[1](*at))

    def applied(form, a):
        return form.format(a[0]), lambda *at: unary[form](a[1](*at))

    return st.builds(joined, st.sampled_from(list(binary)), parts, parts) | st.builds(
        applied, st.sampled_from(list(unary)), parts
    )


LEAVES = [("?", lambda _, holes: next(holes)), ("x", lambda x, _: x[0]), ("z", lambda x, _: x[2])]


@given(st.recursive(st.sampled_from(LEAVES), _composed, max_leaves=8))
def test_each_hole_of_a_template_is_one_more_variable_from_the_left(case):
    text, truth = case
    values = np.random.default_rng(0).uniform(-1, 1, (3 + text.count("?"), 5))
    found = evaluate_numpy(parse_template(text, NAMES), values.T)
    np.testing.assert_allclose(found, truth(values, iter(values[3:])), rtol=1e-9, atol=1e-12)


@given(st.lists(st.sampled_from([*"?xy+-*/^(),=`. 2", "sin", "__import__", "'"]), max_size=9))
def test_any_text_is_a_template_or_gets_a_message(pieces):
    try:
        tree = parse_template(text := "".join(pieces), NAMES)
    except ValueError as error:
        assert str(error).startswith("Cannot read the template")
    else:
        assert evaluate_numpy(tree, np.ones((2, 3 + text.count("?")))).shape == (2,)


def test_a_term_has_no_holes():
    with pytest.raises(ValueError, match=r"the term 'x\*\?' at character 3: '\?' is not allowed"):
        parse_term("x*?", NAMES)
