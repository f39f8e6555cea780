"""Any combination of small settings gives equations that obey them, or an error that says what to change."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srjax
from srjax.expressions.tree import Variable, walk
from srjax.model.terms import parse_term

X = np.random.default_rng(0).uniform(-2, 2, (60, 3))
TARGETS = {
    "sin(x0) + x1*x2": np.sin(X[:, 0]) + X[:, 1] * X[:, 2],
    "x0*x1 + x2^2": X[:, 0] * X[:, 1] + X[:, 2] ** 2,
    "linear": X @ [1.0, 2.0, 3.0],
    "constant": np.ones(60),
    "noise": np.random.default_rng(1).normal(size=60),
}
SMALL = st.fixed_dictionaries(
    {
        "max_features": st.integers(1, 3),
        "max_depth": st.sampled_from([1, 2, 3, 4, 7]),
        "generations": st.sampled_from([1, 3, 30]),
        "required_terms": st.sampled_from([None, ["sin(1.5*x0)"], ["x1"], ["x0*x1", "x1"]]),
        "suggested_terms": st.sampled_from([None, ["sin(1.2*x1)"], ["2"]]),
        "allowed_variables": st.sampled_from([None, ["x0", "x1"]]),
        "random_state": st.integers(0, 99),
    }
)


def regressor(**chosen):
    return srjax.SymbolicRegressor(operators=("+", "-", "*", "sin"), verbose=False, **chosen)


def fitted(fit, chosen):
    """None where the required terms alone are too many, which must be refused."""
    if len(chosen["required_terms"] or ()) <= chosen["max_features"]:
        return fit()
    with pytest.raises(ValueError, match="max_features=1. Raise it"):
        fit()
    return None


def check(model, chosen, rows, most_features):
    assert np.isfinite(model.predict(rows)).all()
    for equation in model.equations:
        nodes = set(walk(equation.expression()))
        assert {parse_term(term, model.input_names) for term in chosen["required_terms"] or ()} <= nodes
        assert not chosen["allowed_variables"] or Variable(2) not in nodes
        linear = sum(isinstance(each, Variable) for each in equation.features)
        assert len(equation.features) - max(linear - 1, 0) <= most_features


@pytest.mark.parametrize("target", ["sin(x0) + x1*x2", "x0*x1 + x2^2"])
def test_one_feature_may_be_a_sum_with_no_linear_term(target):
    model = regressor(max_features=1, random_state=0).fit(X, TARGETS[target]).model_
    assert len(model.equations[0].features) == 1
    np.testing.assert_allclose(model.predict(X), TARGETS[target], atol=1e-6)


@settings(max_examples=100)
@given(SMALL, st.sampled_from(list(TARGETS)), st.sampled_from([8, 60]))
def test_a_fit_to_rows(chosen, target, rows):
    if search := fitted(lambda: regressor(**chosen).fit(X[:rows], TARGETS[target][:rows]), chosen):
        for model in (search.model_, *search.front_, *search.runs_):
            check(model, chosen, X[:rows], chosen["max_features"])


@pytest.mark.slow
@pytest.mark.parametrize("with_terms", [False, True])
@given(SMALL, st.sampled_from([srjax.StateSpace, srjax.ODE]), st.sampled_from([None, 1, 4]))
def test_a_fit_to_a_recording(with_terms, chosen, kind, horizon):
    if not with_terms:  # each set of them has a program of its own
        chosen |= {"required_terms": chosen["required_terms"] and ["x1"], "suggested_terms": None}
    x, u = np.full((60, 2), 0.3), X[:, 0]
    for k in range(59):
        x[k + 1] = x[k, 0] + 0.1 * x[k, 1], 0.9 * x[k, 1] - 0.5 * np.sin(1.3 * x[k, 0]) + 0.4 * u[k]
    if model := fitted(lambda: kind(regressor(**chosen), horizon=horizon).fit(x, u, t=0.1), chosen):
        # One feature may be a sum of four terms, and an increment is added to its state.
        check(
            model.model_,
            chosen,
            np.c_[x, u],
            1 + (4 if chosen["max_features"] == 1 else chosen["max_features"]),
        )
