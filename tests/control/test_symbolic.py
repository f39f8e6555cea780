import shutil

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import srjax
from srjax.control import Policy, SimulatedPlant, run_closed_loop, symbolic_policy, symbolic_v_iteration
from srjax.control.symbolic.formula import Formula
from srjax.control.symbolic.tuning import Tuner
from srjax.experiments import swing_up_task as task
from srjax.experiments.benchmarks.control.equations import compiled_in_c, swing_up
from srjax.expressions.tree import evaluate_numpy
from srjax.fitting.final.writing import as_equation
from srjax.model.terms import parse_term
from srjax.systems import Pendulum

SWING_UP = Pendulum().step, task.reward, task.GRID, task.ACTIONS, 0.95, (0,)
POLE, DISCOUNT = 1.1, 0.9
COST = solve_discrete_are(POLE * DISCOUNT**0.5, DISCOUNT**0.5, 1, 1).item()
LINE = (
    lambda x, u: POLE * x + u,
    lambda x, u, _: -x @ x - u @ u,
    [np.linspace(-2, 2, 81)],
    np.linspace(-2, 2, 81),
    DISCOUNT,
)


def test_a_linear_quadratic_value_function_is_riccatis_and_saves(tmp_path):
    policy = symbolic_v_iteration(*LINE, state_names=["level"], effort=0.1)
    x = np.linspace(-1.5, 1.5, 7)[:, None]
    assert policy.model_.size <= 8 and policy.model_.input_names == ("level",)
    np.testing.assert_allclose(policy.value(x), -COST * x[:, 0] ** 2, atol=0.05)
    np.testing.assert_allclose(policy(x), -DISCOUNT * POLE * COST / (1 + DISCOUNT * COST) * x, atol=0.05)
    policy.save(tmp_path / "policy.json")
    loaded = Policy.load(tmp_path / "policy.json", *LINE[:2])
    assert loaded.model_ == policy.model_ and (loaded(x) == policy(x)).all()


def test_a_law_turns_the_short_way_in_degrees_within_its_limits_and_in_c(tmp_path):
    def reward(x, u, x_next):
        return jnp.cos(jnp.radians(x_next[0] - 90)) - 1e-4 * u[0] ** 2

    law = symbolic_policy(
        lambda x, u: x + u, reward, [np.linspace(0, 360, 73)], np.linspace(-10, 15, 26), 0.9, (0,), effort=0.2
    )
    x = np.linspace(-1000, 1000, 401)[:, None]
    assert (law.predict(x).min(), law.predict(x).max()) == (-10, 15)
    np.testing.assert_allclose(law.predict(x + 720), law.predict(x), atol=1e-9)
    law.save(tmp_path / "law.json")
    policy = compiled_in_c(srjax.load(tmp_path / "law.json"), tmp_path) if shutil.which("cc") else law
    for start, end in ((180, 90), (-400, -270)):
        run = run_closed_loop(SimulatedPlant(lambda x, u: x + u, [start]), policy, 30)
        assert run.x[-1, 0] == pytest.approx(end, abs=2)


@pytest.mark.slow
def test_the_swing_up_needs_no_table():
    policy, law = symbolic_v_iteration(*SWING_UP), symbolic_policy(*SWING_UP)
    assert policy.model_.size <= 60 and law.size <= 40
    for controller, least in ((policy, -17.0), (law, -17.5)):
        trial = swing_up(controller)
        assert trial.holds and trial.discounted_return >= least


@pytest.mark.slow
def test_an_equation_that_is_too_short_is_warned_of():
    with pytest.warns(srjax.FitWarning, match="Raise max_size"):
        assert symbolic_policy(*SWING_UP, max_size=8, effort=0.1).diagnoses[0].cause == "poor-control"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_size": 0}, "max_size must be"),
        ({"effort": 0}, "effort must be"),
        ({"regressor": "sngp"}, "must be a SymbolicRegressor"),
        ({"state_names": ["a", "b"]}, "list of 1 different"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        symbolic_policy(*LINE, **change)


@hypothesis.given(st.lists(st.floats(0.1, 3), min_size=5, max_size=5), st.floats(0.5, 9))
def test_a_formulas_numbers_mean_the_same_in_jax_in_numpy_and_written_out(numbers, gain):
    formula = Formula([as_equation(parse_term("2*tanh(a - 3*b)*a^2 + 4*min(b, 5) + 6", ["a", "b"]))], 2)
    X, (c, d, e, f, g) = np.random.default_rng(0).normal(size=(9, 2)), numbers
    expected = c * np.tanh(X[:, 0] - d * X[:, 1]) * X[:, 0] ** 2 + e * np.minimum(X[:, 1], f) + g
    tuned = formula.with_numbers(np.array(numbers))
    np.testing.assert_allclose(formula(jnp.array(X), jnp.array(numbers))[:, 0], expected, atol=1e-4)
    np.testing.assert_allclose(formula.values(X, np.array([numbers]))[0, :, 0], expected)
    louder = tuned.amplified(gain, np.ones(1)).equations[0].expression()
    np.testing.assert_allclose(evaluate_numpy(louder, X), 1 + gain * (expected - 1), atol=1e-9)
    assert sorted(len(each.numbers) for each in tuned.neighbours()) == [3, 3, 4, 6, 6]


def test_an_unused_intercept_or_term_is_dropped_though_the_formula_was_amplified():
    formula = Formula([as_equation(parse_term("2*tanh(a)", ["a", "b"]))], 2)
    for longer in list(formula.neighbours())[1:]:
        louder = longer.amplified(4.0, np.zeros(1)).amplified(4.0, np.zeros(1))
        assert louder.without_idle_terms().numbers.tolist() == [32.0]


def test_the_tuner_climbs_a_slanted_ridge_of_steps():
    def returns(trials):
        a, b, c = trials.T
        return -np.ceil(100 * (np.abs(a + b - 5) + 0.2 * np.abs(a - b) + np.abs(c + 1)))

    tuner, random = Tuner(np.array([1.0, 0.5, 1e-30]), np.eye(3)), np.random.default_rng(0)
    for _ in range(80):
        tuner.advance(returns, random)
    np.testing.assert_allclose(tuner.mean, [2.5, 2.5, -1], atol=0.05)
