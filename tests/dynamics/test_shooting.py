"""The machinery of the fit by simulation error, on equations written by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

from srjax.dynamics import machine
from srjax.dynamics.edits import flattened
from srjax.dynamics.flows import ContinuousFlow, DiscreteFlow
from srjax.dynamics.lags import Lags
from srjax.dynamics.recordings import Recording
from srjax.dynamics.refinement import refine
from srjax.dynamics.revision import revise
from srjax.dynamics.rules import Rules
from srjax.dynamics.shooting import Linearisation, Segments
from srjax.dynamics.smoothing import rates_table
from srjax.dynamics.vocabulary import vocabulary
from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.tree import Call, Constant, Variable, evaluate_numpy
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.parameters import get_parameters, set_parameters

U = np.random.default_rng(0).uniform(-1, 1, (400, 1))
LAGS = Lags(((1, 2),), ((1,),))
COLUMNS = ["y[k-1]", "y[k-2]", "u[k-1]"]

trees = st.recursive(
    st.builds(Variable, st.integers(0, 2)) | st.builds(Constant, st.sampled_from([-1.5, 0.25, 2.0])),
    lambda parts: st.sampled_from(list(OPERATORS.values())).flatmap(
        lambda operator: st.builds(Call, st.just(operator), st.tuples(*[parts] * operator.arity))
    ),
    max_leaves=6,
)


def segments(flow, y, u, horizon, t=None, free_starts=False):
    recording = Recording(y, u, np.arange(len(y), dtype=float) if t is None else t)
    return Segments(flow, [recording], horizon, y.std(axis=0), free_starts, 10**6)


def terms(model):
    return Model(list(map(flattened, model.equations)), model.input_names, model.output_names)


@given(trees)
def test_the_machine_and_flattening_agree_with_numpy(tree):
    y = np.random.default_rng(1).uniform(0.5, 1.5, (20, 1))
    equation = Equation(0.5, (2.0,), (tree,))
    X = np.hstack([y[1:-1], y[:-2], U[1:19]])
    expected = evaluate_numpy(equation.expression(), X)
    usable = np.abs(expected) < 1e3
    run = segments(DiscreteFlow(LAGS), y, U[:20], 1).run(Model([equation], COLUMNS, ["y"]))
    np.testing.assert_allclose(run.table[2::3, 0][usable], expected[usable], atol=1e-6)
    np.testing.assert_allclose(
        evaluate_numpy(flattened(equation).expression(), X)[usable], expected[usable], atol=1e-6
    )


def test_other_equations_need_no_compilation(written):
    data = segments(DiscreteFlow(LAGS), U, U, 50)
    data.run(written(["y[k-1]"], COLUMNS, ["y"]))
    compiled = machine._execute._cache_size()
    data.run(written(["sin(y[k-2])*u[k-1] + 3"], COLUMNS, ["y"]))
    assert machine._execute._cache_size() == compiled


def test_the_machine_integrates_as_scipy_does(written):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 30))
    u = np.sin(t)[:, None]

    def rates(time, x):
        return [x[1], -np.sin(x[0]) + np.interp(time, t, u[:, 0])]

    x = solve_ivp(rates, t[[0, -1]], [1, 0], t_eval=t, rtol=1e-11, atol=1e-12).y.T
    flow = ContinuousFlow(Lags.of_state_space(2, 1), "linear", substeps=4)
    run = segments(flow, x, u, 100, t).run(written(["v", "u - sin(x)"], ["x", "v", "u"], ["x", "v"]))
    assert np.abs(run.residuals).max() < 1e-7


@pytest.mark.parametrize("continuous", [False, True])
def test_sensitivities_match_finite_differences(written, swing, continuous):
    x, lags = swing(U[:59]), Lags.of_state_space(2, 1)
    model = terms(
        written(["0.9*a + 0.1*b + 0.01", "0.8*b - 0.5*sin(1.2*a)*u + 0.02"], ["a", "b", "u"], ["a", "b"])
    )
    data = segments(
        ContinuousFlow(lags) if continuous else DiscreteFlow(lags), x, U[:60], 20, 0.02 * np.arange(60)
    )
    linear = Linearisation(data.run(model))
    weights = np.tile(1 / (data.scale * np.sqrt(linear.run.variances * 2 * 59)), len(data.table))
    parameters = get_parameters(model)
    moved = [
        data.run(set_parameters(model, parameters + h)).residuals for h in 1e-7 * np.eye(len(parameters))
    ]
    expected = np.stack([(linear.run.residuals - each).ravel() * weights / 1e-7 for each in moved], axis=1)
    response = linear.response([each.by_parameter for each in linear.derivatives])
    np.testing.assert_allclose(
        response, expected, atol=(1e-3 if continuous else 1e-5) * np.abs(expected).max()
    )


def test_refinement_reaches_the_least_simulation_error(written):
    y = lfilter([0, 0.5], [1, -1.5, 0.7], U[:, 0]) + np.random.default_rng(1).normal(0, 0.2, 400)

    def errors(p):
        run = list(y[:2])
        for k in range(2, 400):
            run.append(p[0] * run[-1] + p[1] * run[-2] + p[2] * U[k - 1, 0])
        return run - y

    start = terms(written(["0.9*y[k-1] - 0.1*y[k-2] + 0.3*u[k-1]"], COLUMNS, ["y"]))
    (equation,) = refine(
        segments(DiscreteFlow(LAGS), y[:, None], U, 400).run(start), 50, 1e-10
    ).model.equations
    np.testing.assert_allclose(equation.coefficients, least_squares(errors, [1.5, -0.7, 0.5]).x, atol=1e-4)
    assert equation.intercept == 0


def test_revision_finds_a_missing_term_and_drops_a_false_one(written):
    y = [0.0, 0.0]
    for k in range(2, 400):
        y.append(1.2 * y[-1] - 0.6 * y[-2] - 0.3 * y[-1] ** 3 + 0.5 * U[k - 1, 0])
    y = np.array(y)[:, None] + np.random.default_rng(1).normal(0, 0.01, (400, 1))
    data = segments(DiscreteFlow(LAGS), y, U, 400)
    start = terms(written(["y[k-1] - 0.5*y[k-2] + 0.5*u[k-1] + 0.01*u[k-1]*y[k-2]"], COLUMNS, ["y"]))
    rules = Rules({name: OPERATORS[name] for name in "+-*"}, 10, 7, [[0, 1, 2]], [[]], [[]])
    words = vocabulary(rules, 0, LAGS, np.hstack([y[1:-1], y[:-2], U[1:-1]]), [])
    *_, last = revise(refine(data.run(start), 10), rules, [words], 600)
    found = {str(term): float(c) for term, c in last.model.to_sympy()[0].as_coefficients_dict().items()}
    assert found == pytest.approx({"y[k-1]": 1.2, "y[k-2]": -0.6, "y[k-1]**3": -0.3, "u[k-1]": 0.5}, rel=0.03)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-4), (0.02, 0.1)])
def test_derivatives_are_estimated_from_uneven_noisy_samples(noise, tolerance):
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.01, 0.05, 300))
    x = np.column_stack([np.sin(2 * t), np.cos(2 * t)]) + random.normal(0, noise, (300, 2))
    X, rates = rates_table([Recording(x, t[:, None], t)])
    expected = 2 * np.column_stack([np.cos(2 * X[:, 2]), -np.sin(2 * X[:, 2])])
    assert np.sqrt(np.mean(np.square(rates - expected))) < tolerance


def test_refining_tunes_real_exponents_and_leaves_whole_ones(written):
    y = np.zeros((len(U), 1))
    for k in range(2, len(U)):
        y[k] = 0.5 * y[k - 1] - 0.2 * y[k - 2] ** 4 + 0.3 * U[k - 1] * (U[k - 1] + 2) ** 0.37
    model = written(["0.4*y[k-1] - 0.1*pow(y[k-2], 4) + 0.3*u[k-1]*(u[k-1] + 2)^0.45"], COLUMNS, ["y"])
    tuned = get_parameters(refine(segments(DiscreteFlow(LAGS), y, U, 10).run(terms(model)), 40, 1e-9).model)
    assert tuned[-4] == 4
    np.testing.assert_allclose(tuned[-2:], [2, 0.37], rtol=1e-5)


def test_the_machine_tells_a_users_pow_from_the_built_in_one():
    own = Operator("pow", 1, lambda x: 2 * x)
    features = Call(own, (Variable(0),)), Call(OPERATORS["pow"], (Variable(0), Constant(4.0)))
    y = U[:20]
    model = Model([Equation(0.0, (1.0, 1.0), features)], COLUMNS, ["y"])
    run = segments(DiscreteFlow(LAGS), y, U[:20], 1).run(model)
    np.testing.assert_allclose(run.table[2::3, 0], 2 * y[1:-1, 0] + y[1:-1, 0] ** 4)
