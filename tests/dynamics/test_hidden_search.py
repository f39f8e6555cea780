"""The search for hidden states: its linear start, its changes of basis, and whole fits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter, lsim

import srjax
from srjax.dynamics.hidden.bending import bent
from srjax.dynamics.hidden.forms import sparse_forms, transformed
from srjax.dynamics.hidden.shorter_basis import in_shorter_basis
from srjax.dynamics.hidden.standard_basis import in_standard_basis
from srjax.dynamics.hidden.subspace import LinearModels
from srjax.dynamics.recordings.recording import Recording
from srjax.experiments.benchmarks.dynamics import partly_measured, survey
from srjax.expressions.tree import call, evaluate_numpy
from srjax.fitting.final.writing import as_equation
from srjax.model.simplify import simplify
from srjax.model.terms import parse_term
from srjax.search.runtime import scheduler

NAMES = ["y", "a", "b", "u"]
X = np.random.default_rng(0).uniform(0.5, 1.5, (20, 4))


def equations(*texts):
    return [as_equation(simplify(parse_term(text, NAMES))) for text in texts]


def printed(model):
    return str(srjax.Model(model, NAMES, NAMES[:3])).split("\n")


def assert_same_system(old, new, basis, discrete=False):
    def values(model, X):
        return np.array([evaluate_numpy(each.expression(), X) for each in model]).T

    moved = np.c_[X[:, :3] @ basis[:, :3].T + basis[:, 3], X[:, 3]]
    np.testing.assert_allclose(
        values(new, moved), values(old, X) @ basis[:, :3].T + discrete * basis[:, 3], atol=1e-7
    )


def test_the_linear_start_has_the_poles_of_the_plant():
    random, poles = np.random.default_rng(0), [0.6, 0.9 - 0.3j, 0.9 + 0.3j]
    u = random.normal(size=(500, 1))
    y = lfilter([0, 0.1, 0.2], np.poly(poles), u, axis=0)
    y += 50 + 0.03 * y.std() * random.normal(size=y.shape)
    block = scheduler.run(LinearModels([Recording(y, u, np.arange(500.0))], ()).fitted(2)).block
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(block[:, :3])), poles, atol=0.02)
    assert np.linalg.solve(np.eye(3) - block[:, :3], block[:, -1])[0] == pytest.approx(50, abs=0.05)


def held_upright(seed, samples=400):
    """An unstable plant under feedback, with a disturbance."""
    random, x, rows = np.random.default_rng(seed), np.zeros(2), []
    for aim in random.uniform(-1, 1, samples // 20).repeat(20):
        rows.append((x[0], u := 2 * (aim - x[0]) - 12 * x[1]))
        x = x + np.array([x[1], 0.001 * x[0] + 0.02 * u + 0.002 * random.normal()])
    return np.hsplit(np.array(rows), 2)


def test_the_linear_start_does_not_live_on_an_unstable_mode():
    y, u = held_upright(0)
    block = scheduler.run(LinearModels([Recording(y, u, np.arange(400.0))], ()).fitted(1)).block
    assert np.abs(np.linalg.eigvals(block[:, :2])).max() ** 400 < 11


@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(1, 4))
def test_a_sparse_form_keeps_the_outputs_and_the_poles(seed, outputs, hidden):
    random, states = np.random.default_rng(seed), outputs + hidden
    block = random.normal(size=(states, states + 2)) - 2 * np.eye(states, states + 2)
    for basis in sparse_forms(block, outputs, random.normal(size=(50, states))):
        new = transformed(block, basis)[:, :states]
        np.testing.assert_array_equal(basis[:outputs], np.eye(outputs, states + 1))
        np.testing.assert_allclose(np.poly(new), np.poly(block[:, :states]), rtol=1e-5, atol=1e-6)
        assert outputs > 1 or np.sum(np.abs(new) > 1e-6) <= 3 * states - 2


factors = st.sampled_from([-3.0, -0.4, 0.2, 1.0, 7.0])
terms = st.sampled_from(
    [
        "y",
        "a",
        "b",
        "u",
        "1",
        "y*a",
        "sqrt(a)",
        "a^3",
        "b/a",
        "tanh(2*b)",
        "max(b, 1.1)",
        "a*abs(a)",
        "(b - 3)^2",
    ]
)
sums = st.lists(st.builds("{}*{}".format, factors, terms), min_size=1, max_size=4).map(" + ".join)


@given(st.tuples(sums, sums, sums), st.sampled_from([None, 0.1]))
def test_the_standard_basis_is_the_same_system(texts, step):
    new, basis, _ = in_standard_basis(equations(*texts), 1, 4, step)
    assert_same_system(equations(*texts), new, basis, discrete=step is not None)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (("6 - 3*b - 0.5*y", "7", "2*sin(y) - u"), ["y = a", "a = 3*u - 0.5*a - 6*sin(y)"]),
        (("2*sqrt(a) - sqrt(y)", "u - sqrt(a)", "b"), ["y = sqrt(a) - sqrt(y)", "a = 4*u - 2*sqrt(a)"]),
    ],
)
def test_the_standard_basis_reads_well(texts, expected):
    new, _, acting = in_standard_basis(equations(*texts), 1, 4, None)
    for ours, theirs in zip(new, equations(*(each[4:] for each in expected)), strict=False):
        assert dict(zip(ours.features, ours.coefficients, strict=True)) == pytest.approx(
            dict(zip(theirs.features, theirs.coefficients, strict=True))
        )
    assert acting == 2 and new[0].intercept == 0


def test_another_basis_is_offered_only_if_it_is_shorter():
    shifted = equations("2*y + y*(a + 0.7*b)", "u - a - 2 + 0.7*y^3", "-y^3 - b")
    new, basis = in_shorter_basis(shifted, 1)
    assert_same_system(shifted, new, basis)
    assert printed(new)[0] == "y = y*a" and "y^3" not in printed(new)[1]
    roots = equations("sqrt(a + 0.6) - y", "u - 0.1*sqrt(2*a + 1.2) + a", "-b")
    new, basis = in_shorter_basis(roots, 1)
    assert_same_system(roots, new, basis)
    assert printed(new)[0] == "y = sqrt(a) - y"
    assert in_shorter_basis(equations("a", "b - y^3", "u - b"), 1) is None


def test_a_bent_start_touches_the_linear_model_at_the_mean():
    linear, near = equations("a - 2*y + 1", "b - a", "3*u - b"), X.mean(0) + 1e-4 * (X - 1)
    for model in bent(linear, X, hidden=2):
        for ours, theirs in zip(model, linear, strict=True):
            difference = call("-", ours.expression(), theirs.expression())
            assert (
                np.abs(evaluate_numpy(difference, near)).max()
                < 1e-7
                < np.abs(evaluate_numpy(difference, X)).max()
            )


def fitted(kind, swinging, seed=0, **settings):
    y, u, _ = swinging(0, 0.02, 1000)
    hidden = settings.pop("hidden", ["v"])
    search = srjax.SymbolicRegressor(random_state=seed, verbose=False, **settings)
    return kind(search, hidden=hidden).fit(y, u, t=0.1, state_names=["y"], input_names=["u"])


@pytest.mark.slow
def test_a_hidden_velocity_is_the_derivative_for_every_seed(swinging):
    for run in fitted(srjax.ODE, swinging, n_runs=2).runs_:
        assert str(run).startswith("d(y)/dt = v\n") and "sin(y)" in str(run)
        np.testing.assert_allclose(np.hstack(run.linearize([0, 0], 0))[1], [-4, -0.8, 4], rtol=0.02)


@pytest.mark.slow
def test_auto_takes_as_many_as_there_are(swinging):
    (y, u, x), model = swinging(1, 0.02), fitted(srjax.StateSpace, swinging, hidden="auto")
    assert model.hidden_names_ == ("h0",) and len(model.front_) > 1
    assert np.std(model.forecast(y[:20], u) - x[:, 0]) < 0.03 * y.std()

    y = lfilter([0, 0.5], [1, -0.8], u**2) + 0.01 * np.random.default_rng(0).normal(size=len(u))
    assert model.fit(y, u).hidden_names_ == ()


@pytest.mark.slow
def test_every_run_keeps_the_hold_that_its_equations_were_fitted_with():
    t = 0.25 * np.arange(600)
    u = np.sin(np.outer(t, [0.3, 0.7, 1.1, 1.7])).sum(1)  # smooth, so a linear hold is tried first
    y = lsim(([3], [1, 3, 3]), u, t, interp=False)[1]
    y += 1e-3 * np.random.default_rng(0).normal(size=len(t))
    search = srjax.SymbolicRegressor(random_state=0, verbose=False, n_runs=2)
    for run in srjax.ODE(search, hidden=1).fit(y, u, t=t).runs_:
        assert run.input_hold_ == "zero" and np.std(run.forecast(y[:20], u, t=t).ravel() - y) < 0.01


@pytest.mark.slow
def test_a_limit_on_a_hidden_state_stays_though_its_guesses_do_not_reach_it():
    model, error = survey._hidden(partly_measured.TUNING["limited drive"], 0)
    assert error < 0.02 and ("min(" in str(model) or "max(" in str(model))


@pytest.mark.slow
def test_a_model_from_a_closed_loop_can_be_simulated():
    search = srjax.SymbolicRegressor(random_state=0, verbose=False)
    model, (y, u) = srjax.StateSpace(search, hidden=1).fit(*held_upright(0)), held_upright(1)
    assert np.std(model.forecast(y[:30], u) - y) < 20 * y.std()


@pytest.mark.slow
def test_a_template_of_holes_alone_only_names_the_hidden_states(swinging):
    model = fitted(srjax.ODE, swinging, hidden=1, template={"y": "?", "speed": "?"})
    assert str(model).startswith("d(y)/dt = speed\n") and "sin(y)" in str(model)


@pytest.mark.slow
def test_prior_knowledge_binds_hidden_states_and_a_checkpoint_resumes(swinging, tmp_path):
    known = {"allowed_variables": {"y": ["v"]}, "checkpoint": tmp_path / "fit.npz"}
    first, again = (fitted(srjax.ODE, swinging, **known) for _ in range(2))
    assert str(first) == str(again) and (tmp_path / "fit.npz").exists()
    assert np.hstack(first.linearize([0.3, 0.2], 0.1))[0, [0, 2]].tolist() == [0, 0]
