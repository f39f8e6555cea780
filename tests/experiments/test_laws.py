"""The laws of the benchmark, and its yardstick."""

from collections import Counter

import numpy as np
import pytest
import sympy

from srjax.experiments.benchmarks.laws import formulas, judge, load

LAWS = [*load("tuning"), *load("checking")]
CASES = {law.name: law for law in load("cases")}


def test_the_halves_share_every_family_evenly_and_no_law():
    for half in ("tuning", "checking"):
        assert list(Counter(law.family for law in load(half)).values()) == [10] * 7
    assert len({law.name for law in LAWS}) == len({law.formula for law in LAWS}) == 140
    with pytest.raises(ValueError, match="tuning, checking, cases"):
        load("test")


def test_every_law_has_the_values_that_sympy_gives_it():
    with_idle_columns = 0
    for law in [*LAWS, *CASES.values()]:
        symbols = {name: sympy.Symbol(name) for name in law.names}
        expression = sympy.sympify(law.formula, symbols, evaluate=False)
        X, y = law.sample(500, 0)
        assert np.isfinite(y).all() and y.std() > 0
        expected = sympy.lambdify(list(symbols.values()), expression, "numpy", docstring_limit=0)(*X.T)
        np.testing.assert_allclose(y, expected, rtol=0, atol=1e-11 * y.std())
        idle = len(law.names) - len(expression.free_symbols)
        assert 1 <= len(expression.free_symbols) <= 6 and idle <= 3
        with_idle_columns += idle > 0
    assert with_idle_columns / len(LAWS) == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "nodes"),
    [
        ("x^2", 2),
        ("x^3 - y", 4),
        ("x^4", 3),
        ("x^-0.5", 3),
        ("-x", 3),
        ("-2*x", 3),
        ("1/x", 3),
        ("a/b", 3),
        ("2*a*3/(4*b)", 5),
        ("exp(-x^2/2)", 5),
        ("max(x, sqrt(2) + 1)", 3),
        ("2*a + 3*b/(1 + c^2)", 12),
    ],
)
def test_nodes_are_counted_with_the_constants_folded(formula, nodes):
    assert formulas.count_nodes(formulas.parse(formula)) == nodes


def test_a_formula_with_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match=r"'tan\(x\)' is not known"):
        formulas.evaluate(formulas.parse("1 + tan(x)"), {"x": np.ones(3)})


def test_samples_follow_the_seed_the_ranges_and_the_noise():
    law = CASES["Product of real powers"]
    (X, clean), (same, noisy) = law.sample(5000, 3), law.sample(5000, 3, 0.01)
    np.testing.assert_array_equal(X, same)
    np.testing.assert_allclose(np.quantile(np.log10(X), [0, 0.5, 1], 0), [[4, 0], [5, 1], [6, 2]], atol=0.05)
    assert np.std(noisy - clean) == pytest.approx(0.01 * clean.std(), rel=0.05)
    assert not np.isin(X, law.sample(5000, 4)[0]).any()
    assert not np.isin(X, law.new_rows(5000, 3)[0]).any()


@pytest.mark.parametrize(
    ("offset", "spare_nodes", "noise", "found"),
    [
        (0.8e-7, 4, 0, True),
        (1.2e-7, 4, 0, False),
        (0, 5, 0, False),
        (1.3e-3, 4, 0.01, True),
        (1.7e-3, 4, 0.01, False),
        (np.nan, 0, 0.01, False),
    ],
)
def test_a_law_is_found_by_a_model_that_is_true_and_short(offset, spare_nodes, noise, found):
    law = LAWS[0]
    shift = offset * law.sample(10_000, 0)[1].std()
    assert judge(law, lambda X: law.truth(X) + shift, 2 * law.nodes + spare_nodes, noise, 0).found is found


@pytest.mark.parametrize("law", CASES.values(), ids=list(CASES))
def test_a_case_must_hold_outside_its_range(law):
    low, high = np.array([(column.low, column.high) for column in law.columns]).T
    assert judge(law, law.truth, law.nodes, law.noise, 0).found
    assert not judge(law, lambda X: law.truth(X.clip(low, high)), law.nodes, law.noise, 0).found
