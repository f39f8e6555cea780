import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srjax.expressions.operators import OPERATORS, POW, Operator
from srjax.expressions.tree import Call, Variable, call, evaluate_numpy, fixed_exponent, walk
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.rewriting import shortest_form
from srjax.model.terms import parse_term

RANGES = dict.fromkeys("abcde", (1, 3)) | dict.fromkeys("uvy", (-2, 2))
RANGES |= {"s": (0.1, 10), "n": (-3, -1), "T": (300, 400), "L": (520, 545), "t": (1e6, 1e6 + 1)}
NAMES = list(RANGES)
X = np.random.default_rng(0).uniform(*np.transpose(list(RANGES.values())), (100, len(NAMES)))


def model_of(tree):
    return Model([Equation(0.0, (1.0,), (tree,))], NAMES, ["f"])


def rewritten(text, operators=OPERATORS, keep=()):
    tree, *kept = (parse_term(each, NAMES) for each in (text, *keep))
    form = shortest_form(tree, X, [OPERATORS[name] for name in operators], kept)
    expected = evaluate_numpy(tree, X)
    np.testing.assert_allclose(model_of(form).predict(X), expected, rtol=1e-12, atol=1e-8 * np.ptp(expected))
    return form


def printed(tree):
    return str(model_of(tree)).removeprefix("f = ")


def names_in(tree):
    """Without whole powers, which are products."""
    calls = (node for node in walk(tree) if isinstance(node, Call))
    return {node.operator.name for node in calls if fixed_exponent(node) not in range(2, 10**4)} - {
        "square",
        "cube",
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("b*(a - 2.242) + 2.2420000000001*b", "a*b"),
        ("3*a*b*c*pow(e, -1) - 3.0000000001*a*b*d*pow(e, -1)", "3*a*b*(c - d)/e"),
        ("3*a*b*d/e - 3*a*b*c/e", "3*a*b*(d - c)/e"),
        ("a*b*c^4 - a*b*d^4", "a*b*(c^4 - d^4)"),
        ("a*b*c - a*b*d + a*e*c - a*e*d", "a*(c - d)*(b + e)"),
        ("0.5*(2*y + 3)*(4*u - 1) + y - 6*u", "4*u*y - 1.5"),
        ("1/(0.4 + 1.2/s)", "2.5*s/(s + 3)"),
        ("2.5 - 7.5/(s + 3)", "2.5*s/(s + 3)"),
        ("(1/a + 1/b)^-1", "a*b/(a + b)"),
        ("(a^-2 - 0.01*b^2*a^-2*c^-2)^-0.5", "a/sqrt(1 - 0.01*(b/c)^2)"),
        ("a^2*(3 + 2*a^-2)", "3*a^2 + 2"),
        ("a*b^-0.8", "a/b^0.8"),
        ("c*exp(-6000/T + 17.2)", "29503000*c*exp(-6000/T)"),
        ("exp(0.37*log(a))", "a^0.37"),
        ("exp(b*log(a))", "a^b"),
        ("exp(a)*exp(-2*b)", "exp(a - 2*b)"),
        ("exp(3.2*y)^0.5", "exp(1.6*y)"),
        ("(1e-5*a)^0.8*b^0.4*230", "0.023*a^0.8*b^0.4"),
        ("a*a^-0.63", "a^0.37"),
        ("sqrt(a)*sqrt(b)/sqrt(c)", "sqrt(a*b/c)"),
        ("(a^2)^0.5 + (y^2)^0.5 + 3*(n^2)^0.5", "a + abs(y) - 3*n"),
        ("log(a) - log(b)", "log(a/b)"),
        ("2*log(3*a) + 1", "2*log(a) + 3.197"),
        ("y*(log(a) + log(3))", "y*log(3*a)"),
        ("1e-20*exp(24*s)*exp(-3*s^2)", "7.0167*exp(-3*(s - 4)^2)"),
        ("exp(66.5*L - 0.0625*L^2 - 17688)", "2.718*exp(-0.0625*(L - 532)^2)"),
        ("2/(L^2 - 1064*L + 283040)", "2/((L - 532)^2 + 16)"),
        ("sqrt(a^2 - 2*a*b + b^2 + c^2 - 2*c*d + d^2)", "sqrt((a - b)^2 + (c - d)^2)"),
        ("y^2*sign(y)", "y*abs(y)"),
        ("abs(y)*sign(y) + abs(u)^2", "y + u^2"),
        ("0.5*y + 0.5*abs(y)", "max(y, 0)"),
        ("2*max(y, 0) - y", "abs(y)"),
        ("3*max(2*y + 1, 0) + 4", "6*max(y, -0.5) + 7"),
        ("sin(y + 1.5707963268)", "cos(y)"),
        ("sin(2*y + 20)", "sin(2*y + 1.15)"),
        ("3*sin(a*y)*exp(-0.3*y) + 4*cos(a*y)*exp(-0.3*y)", "5*sin(a*y + 0.9273)*exp(-0.3*y)"),
        ("sin(y)^2 + cos(y)^2 + 3*sin(u)*cos(u)", "1.5*sin(2*u) + 1"),
    ],
)
def test_known_forms(text, expected):
    assert printed(rewritten(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "0.9*y + 0.2*u - 0.05*u*y",
        "2*y + 3*y^2 + 4*y^3 + 5*y^4 + 1",
        "1/a + 1/b",
        "sqrt(2*a + 1)",
        "s^2.3/(s^2.3 + 4)",  # The shorter form divides by a power of s, which comes close to 0.
        "abs(a - 0.9)^0.3",  # Without abs it would be undefined just outside the data.
        "exp(1060 - 2*L)",  # No float holds the coefficient.
        "v*sqrt((u*y)^2 + 1)",
    ],
)
def test_forms_that_stay(text):
    assert printed(rewritten(text)) == text


@pytest.mark.parametrize(
    ("text", "operators", "expected"),
    [
        ("exp(0.37*log(a))", "+ * exp log", "exp(0.37*log(a))"),
        ("a*sqrt(a)*a/a", "* / sqrt", "sqrt(a)^3"),
        ("0.5*y + 0.5*abs(y)", "+ * abs", "0.5*(y + abs(y))"),
        ("sin(y + 1.5707963268)", "+ sin", "sin(y + 1.571)"),
        ("y^2*sign(y)", "* sign", "y^2*sign(y)"),
        ("pow(a, 0.5)*pow(b, -0.5)*c + -1*pow(a, 0.5)*pow(b, -0.5)*d", "+ * pow", "sqrt(a/b)*(c - d)"),
    ],
)
def test_only_the_given_operators_are_used(text, operators, expected):
    form = rewritten(text, operators.split())
    assert printed(form) == expected
    assert names_in(form) <= set(operators.split())


def test_a_small_difference_that_matters_is_kept_and_the_rest_is_still_rewritten():
    assert rewritten("(t - 1000000.0001)*a/a") == parse_term("t - 1000000.0001", NAMES)


def test_no_sum_is_put_in_brackets_unless_adding_is_allowed():
    assert printed(rewritten("a*b*c + a*b*d", ["*"])) == "a*b*c + a*b*d"


def test_a_kept_term_stays_whole():
    form = rewritten("2*exp(log(a))*b + 2*exp(log(a))*c + exp(log(d))", keep=["exp(log(a))", "sin(e)"])
    assert printed(form) == "2*exp(log(a))*(b + c) + d"
    assert parse_term("a*b", NAMES) in walk(rewritten("0*(a*b) + c", keep=["a*b"]))


def test_a_users_pow_is_not_taken_for_a_power():
    own = Operator("pow", 2, jnp.hypot)
    tree = parse_term("pow(a, 2)*a/a + exp(0.37*log(b))", NAMES, [own])
    form = shortest_form(tree, X, [own, *(each for each in OPERATORS.values() if each is not POW)])
    assert printed(form) == "pow(a, 2) + exp(0.37*log(b))"


def test_a_tree_that_is_very_deep_or_nowhere_defined_comes_back():
    deep = Variable(0)
    for _ in range(150):
        deep = call("sin", deep)
    for tree in (deep, parse_term("log(n)*a/a", NAMES), parse_term("a/0", NAMES)):
        assert shortest_form(tree, X, list(OPERATORS.values())) is tree


@settings(max_examples=150)
@given(data=st.data(), extra=st.sets(st.sampled_from(list(OPERATORS))))
def test_random_trees_keep_their_values_and_operators_and_never_grow(trees, data, extra):
    tree, rows = data.draw(trees()), X[:, [NAMES.index(name) for name in "ayn"]]
    allowed = {node.operator.name for node in walk(tree) if isinstance(node, Call)} | extra | {"+", "*"}
    form = shortest_form(tree, rows, [OPERATORS[name] for name in sorted(allowed)])
    before, after = evaluate_numpy(tree, rows), evaluate_numpy(form, rows)
    finite = np.isfinite(before)
    np.testing.assert_allclose(
        after[finite], before[finite], atol=1e-8 * np.abs(before[finite]).max(initial=0)
    )
    assert model_of(form).size <= model_of(tree).size
    assert names_in(form) <= allowed


@given(st.lists(st.floats(0.2, 5), min_size=3, max_size=3, unique=True))
def test_a_saturation_law_is_found_in_any_disguise(numbers):
    k, top, scale = numbers
    law = model_of(parse_term(f"{top}*a*s/(s + {k})", NAMES))
    for text in (
        f"{top}*a - {top * k * scale}*a/({scale}*s + {scale * k})",
        f"pow({1 / top}/a + {k / top}/(a*s), -1)",
        f"exp(log({scale}*a) + log(s) - log({scale / top}*s + {scale * k / top}))",
    ):
        assert model_of(rewritten(text)).size <= law.size
