"""The laws of the benchmark, and its yardstick."""

import json
import sys
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest
import sympy

from srjax.experiments.benchmarks.laws import __main__ as command
from srjax.experiments.benchmarks.laws import formulas, judge, load, tools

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


@pytest.fixture
def run(monkeypatch, capsys):
    """The command, with tools of known quality in place of the searches."""
    by_columns = {tuple(law.names): law for law in [*LAWS[::-1], CASES["Real power"]]}
    quality = {"srjax": (0, 5, 1.0), "operon": (1e-6, 5, 4.0), "release": (1e-6, 99, 2.0)}

    def open_tool(name, python):
        offset, size, seconds = quality[name]

        def fit(rows, names, seed):
            law = by_columns[tuple(names)]
            return tools.Fit(lambda X: law.truth(X) + offset * rows[1].std(), size, "y = ?", seconds)

        return nullcontext(fit)

    def run(*arguments):
        command.main(arguments)
        return capsys.readouterr().out

    monkeypatch.setattr(command, "open_tool", open_tool)
    return run


def test_the_command_counts_each_tools_finds_and_compares_the_times(run):
    chosen = "--set", "cases", "--only", "cases real power", "--seeds", "3"
    lines = run(*chosen, "--tools", *tools.TOOLS, "--release-python", sys.executable).splitlines()
    assert "| Real power | 3 of 3 | 0 of 3 | 0 of 3 |" in lines
    assert "| Real power with noise | 3 of 3 | 3 of 3 | 0 of 3 |" in lines
    assert "| operon | 0 | 3 | 0 (0%) | 3 | 3 | 4.00 | 0.25 |" in lines
    assert "| release | 0 | 3 | 0 (0%) | 0 | 3 | 2.00 | 0.5 |" in lines


@pytest.mark.parametrize("options", [(), ("--json",)])
def test_only_show_names_a_law_of_the_checking_half(run, options):
    name = load("checking")[0].name
    assert name not in run("--set", "checking", "--only", name, *options)
    assert name in run("--set", "checking", "--only", name, "--show", *options)


def test_the_json_holds_every_trial(run):
    results = json.loads(run("--only", LAWS[0].name, "--seeds", "2", "--json", "--show"))
    assert [(row["noise"], row["found"]) for row in results["summary"]] == [(0, 2), (0.01, 2)]
    assert [trial["seed"] for trial in results["trials"]] == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--tools release", "Give --release-python"),
        ("--seeds 0", "at least 1 seed"),
        ("--noise nan", "0 or more"),
        ("--set cases --noise 0.1", "its own noise"),
        ("--only phlogiston", "No law"),
    ],
)
def test_a_bad_option_is_refused_before_any_fit(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert message in capsys.readouterr().err


def test_the_formula_that_is_counted_is_operons_model():
    pytest.importorskip("pyoperon")
    law = CASES["Arrhenius product"]
    X, y = law.sample(50, 0)
    fit = tools.operon((X, 1e-9 * y), law.names, 0, evaluations=3000)
    formula = formulas.parse(fit.equation.removeprefix("y = "))
    values = formulas.evaluate(formula, dict(zip(law.names, X.T, strict=True)))
    np.testing.assert_allclose(values, fit.predict(X), rtol=0, atol=1e-12 * y.std())
