"""Exports with a second function, which has intermediate results."""

import numpy as np
import pytest

from srjax.expressions.tree import Parameter, Variable, substitute
from srjax.model.definition import Definition
from srjax.model.equation import Equation
from srjax.model.export import Argument, Signature, export_model
from srjax.model.terms import parse_term

STATE = [Argument("x", ["h", "v"]), Argument("u", ["u"])]
ARGUMENTS = [*STATE, Argument("y", ["seen"]), Argument("dt", ["dt"], scalar=True)]
STAGES = (
    ("slope 1", "u - k*max(2*h, 0)"),
    ("unread", "c*h"),
    ("exp", "h + dt*`slope 1`"),
    ("slope 2", "u - k*max(2*`exp`, 0)"),
)


def definition(inputs, equations):
    leaves = [*map(Variable, range(len(inputs))), Parameter(0.7, "k", 0, 0.02), Parameter(-0.1, "c", 1)]
    trees = [substitute(parse_term(text, [*inputs, "k", "c"]), leaves) for _, text in equations]
    return Definition(
        [Equation(0.0, (1.0,), (tree,)) for tree in trees], inputs, [name for name, _ in equations]
    )


def exported(language, stages=STAGES, count=4, **options):
    model = definition(["h", "v", "u"], [("h", "u - k*max(2*h, 0)"), ("v", "c*v")])
    results = [("h", "h + dt*(`slope 1` + `slope 2`)/2 + 0.3*(seen - v)"), ("v", "exp(`exp`)")]
    observer = definition(
        ["unread", "h", "v", "u", "seen", "dt", "slope 1", "exp", "slope 2"], [*stages, *results]
    )
    companion = observer, Signature("observe", ARGUMENTS, "x_next", intermediates=count)
    return export_model(model, language, Signature("rhs", STATE, "x_dot"), companions=[companion], **options)


@pytest.mark.parametrize("language", ["c", "casadi", "matlab", "python", "sympy"])
def test_both_functions_run(run_export, rows, language):
    source, observe = exported(language, name="tank"), "tank_observe"
    (h, v, u), seen, dt = rows.T, rows[::-1, 0], np.linspace(0.1, 0.2, 12)
    first = u - 0.7 * np.maximum(2 * h, 0)
    second = u - 0.7 * np.maximum(2 * (h + dt * first), 0)
    arguments = [rows[:, :2], rows[:, 2:], seen[:, None], dt]
    np.testing.assert_allclose(run_export(language, source, "tank", arguments[:2], 2).T, [first, -0.1 * v])
    if language == "matlab":  # from another file, as the comment says
        call = "tank_observe = tank('observe');"
        assert call in source
        source = f"function r = caller(x, u, y, dt)\n{call}\nr = tank_observe(x, u, y, dt);\nend\n"
        observe = "caller"
    expected = [h + dt * (first + second) / 2 + 0.3 * (seen - v), np.exp(h + dt * first)]
    np.testing.assert_allclose(run_export(language, source, observe, arguments, 2).T, expected, rtol=1e-10)


def test_a_companion_keeps_its_name_and_shares_the_header():
    source = exported("c")
    assert source.count("#include") == 1 and "void observe(" in source and "unread" not in source


def test_latex_shows_both_sets_of_equations_and_each_parameter_once():
    sides = [row.partition(" &= ")[0] for row in exported("latex").splitlines()[1:-1]]
    stages = [r"\mathrm{slope\ 1}", r"\mathrm{exp}", r"\mathrm{slope\ 2}"]
    assert sides == ["h", "v", r"&\mathrm{observe}{:} \\", *stages, "h", "v", "k", "c"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": STAGES[::-1]}, "'slope 2' reads 'exp' before it is computed"),
        ({"count": 5}, "'h' is supplied twice"),
        ({"count": 6}, "must be a result"),
        ({"count": 3}, "No argument of observe supplies the input 'slope 2'"),
    ],
)
def test_intermediates_that_cannot_be_computed_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        exported("c", **options)
