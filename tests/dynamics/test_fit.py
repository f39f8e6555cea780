"""Whole fits with the symbolic search. They share one operator set, to share its compilation."""

import pickle
import re
import shutil
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from sklearn.base import clone
from threadpoolctl import ThreadpoolController

import srjax
from srjax import NARX, ODE, StateSpace, SymbolicRegressor
from srjax.dynamics.identification import choice
from srjax.experiments import grid, sweep
from srjax.experiments.benchmarks.dynamics import plants
from srjax.search.runtime import lanes

RANDOM = np.random.default_rng(0)
U, U_TEST = RANDOM.uniform(-2, 2, (2, 250))
NOISE = RANDOM.normal(size=(251, 2))
LONG_U, LONG_NOISE = np.r_[U, U[::-1]], np.random.default_rng(1).normal(size=(500, 2))
NAMES = {"state_names": ["angle", "rate"], "input_names": ["torque"]}


def regressor(**settings):
    return SymbolicRegressor(operators=("+", "-", "*", "sin"), random_state=0, verbose=False, **settings)


def fit_like_the_tutorial(x, u):
    """With no settings, two states and 500 samples, it shares the manual's compiled code."""
    return StateSpace(SymbolicRegressor(random_state=0, verbose=False)).fit(x, u)


def terms(model, output=0):
    parts = sympy.expand(model.model_.to_sympy()[output]).as_coefficients_dict()
    return {str(term): float(coefficient) for term, coefficient in parts.items()}


def lagging(u):
    y = [0.0, 0.0]
    for k in range(2, len(u)):
        y.append(1.6 * y[-1] - 0.7 * y[-2] + 0.1 * u[k - 1] + 0.05 * u[k - 1] ** 2)
    return np.array(y)


@pytest.fixture(scope="module")
def noisy_narx():
    return NARX(2, 1, regressor()).fit(lagging(U) + 0.05 * NOISE[1:, 0], U)


class Epochs(list):
    """The first generation of each epoch on trajectories."""

    interrupted_at = None


@pytest.fixture
def epochs(monkeypatch, ctrl_c):
    advance, seen = lanes.TileRunner.__call__, Epochs()

    def counted(runner, states, problems, seeds, first, last):
        if problems[0].trajectory is not None:
            seen.append(first)
            if len(seen) == seen.interrupted_at:
                ctrl_c()
                time.sleep(0.5)  # so that the epoch comes too late
        return advance(runner, states, problems, seeds, first, last)

    monkeypatch.setattr(lanes.TileRunner, "__call__", counted)
    return seen


def test_exact_recordings_give_the_true_equations(swing, tmp_path):
    states = pd.DataFrame(swing(U), columns=["angle", "rate"])
    model = StateSpace(regressor()).fit(states, pd.Series(U, name="torque"))
    assert terms(model, 0) == pytest.approx({"angle": 1, "rate": 0.05})
    assert terms(model, 1) == pytest.approx({"rate": 0.9, "sin(angle)": -0.5, "torque": 0.4})
    model.save(tmp_path / "model.json")
    for copy in (srjax.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.simulate([0.3, 0], U_TEST), swing(U_TEST), atol=1e-8)
        assert str(copy) == str(model)


def test_transitions_give_the_true_equations(swing):
    x = swing(U)
    model = StateSpace(regressor()).fit_transitions(x[:-1], U, x[1:], **NAMES)
    assert terms(model, 1) == pytest.approx({"rate": 0.9, "sin(angle)": -0.5, "torque": 0.4})
    figure = model.plot_front()
    assert [axis.get_title() for axis in figure.axes] == ["angle", "rate"]
    plt.close(figure)


def test_simulation_error_removes_the_bias_that_noise_gives_a_one_step_fit(noisy_narx):
    truth = {"y[k-1]": 1.6, "y[k-2]": -0.7, "u[k-1]": 0.1, "u[k-1]**2": 0.05}
    assert terms(noisy_narx) == pytest.approx(truth, rel=0.06)
    plain = clone(noisy_narx).set_params(objective="one-step").fit(lagging(U) + 0.05 * NOISE[1:, 0], U)
    ours, theirs = (each.validate(lagging(U_TEST), U_TEST).free_run.rmse for each in (noisy_narx, plain))
    assert ours < theirs / 3


def test_the_front_is_by_validation_error_and_the_choice_beats_the_linear_model(noisy_narx):
    sizes, errors = np.array([(each.size, each.rmse[0]) for each in noisy_narx.front_]).T
    assert (np.diff(sizes) > 0).all() and (np.diff(errors) < 0).all()
    figure = noisy_narx.plot_front()
    points = {line.get_label(): line.get_ydata()[0] for line in figure.axes[0].lines}
    assert points["chosen"] < points["linear"] / 2
    plt.close(figure)


def test_chosen_orders_shrink_to_the_lags_in_the_equations():
    model = NARX(regressor=regressor()).fit(lagging(U), U)
    assert (model.output_lags_, model.input_lags_, model.window_) == (((1, 2),), ((1,),), 2)
    np.testing.assert_allclose(model.simulate([0, 0], U_TEST), lagging(U_TEST), atol=1e-8)


@pytest.mark.slow
def test_a_chaotic_map_keeps_its_equation():
    y = [0.3]
    for _ in range(249):
        y.append(3.9 * y[-1] * (1 - y[-1]))
    model = NARX(1, regressor=regressor()).fit(y + 1e-4 * NOISE[1:, 0])
    assert model.horizon_ <= 4
    assert terms(model) == pytest.approx({"y[k-1]": 3.9, "y[k-1]**2": -3.9}, rel=0.01)


@pytest.mark.slow
def test_a_noisy_chaotic_map_gives_up_no_state():
    x = [np.array([0.1, 0.1])]
    for _ in range(499):
        x.append(np.array([1 - 1.4 * x[-1][0] ** 2 + x[-1][1], 0.3 * x[-1][0]]))
    x = np.array(x)
    noisy = x + 0.02 * x.std(0) * np.random.default_rng(0).normal(size=x.shape)
    np.testing.assert_allclose(StateSpace(regressor()).fit(noisy).model_.predict(x[:-1]), x[1:], atol=0.03)


def test_a_chaotic_map_of_two_lags_is_not_judged_by_its_free_run():
    y = [0.1, 0.2]
    for _ in range(248):
        y.append(1 - 1.4 * y[-1] ** 2 + 0.3 * y[-2])
    model = NARX(2, regressor=regressor()).fit(y + 1e-3 * NOISE[1:, 0])
    assert terms(model) == pytest.approx({"1": 1, "y[k-1]**2": -1.4, "y[k-2]": 0.3}, rel=0.01)


def test_oversampled_data_at_an_awkward_scale():
    def slow(u):
        return 1e-6 * np.c_[lfilter([0, 0.01], [1, -0.99], u + 0.5 * u**2), lfilter([0, 0.02], [1, -0.98], u)]

    steps, other = np.repeat(U[:20], 25), np.repeat(U_TEST[:10], 25)
    model = fit_like_the_tutorial(slow(steps) + 5e-9 * LONG_NOISE, steps)
    assert model.score(slow(other), other) > 0.97


@pytest.mark.slow
def test_prior_knowledge_binds_the_whole_fit(swing):
    allowed = {"angle": ["rate", "torque"], "rate": ["rate", "torque"]}
    model = StateSpace(regressor(allowed_variables=allowed)).fit(swing(U) + 0.01 * NOISE, U, **NAMES)
    assert {str(each) for e in model.model_.to_sympy() for each in e.free_symbols} <= {"rate", "torque"}


@pytest.mark.slow
def test_a_required_term_may_read_a_lag():
    y = lagging(U) + 0.05 * NOISE[1:, 0]
    model = NARX(2, 1, regressor(required_terms={"y": ["sin(y[k-2])"]})).fit(y, U)
    assert "sin(y[k-2])" in terms(model)


def test_ctrl_c_keeps_the_best_model_so_far(monkeypatch, ctrl_c):
    finished = choice.Contender.finished
    monkeypatch.setattr(choice.Contender, "finished", lambda *given: ctrl_c() or finished(*given))
    monkeypatch.setattr("srjax.search.runtime.clock._GRACE", 0)
    with pytest.warns(UserWarning, match="interrupted"):
        model = NARX(2, 1, regressor()).fit(lagging(U) + 0.05 * NOISE[1:, 0], U)
    assert model.score(lagging(U_TEST), U_TEST) > 0.8


def test_a_constant_state_and_a_constant_input_do_no_harm():
    def plant(u):
        return np.c_[lfilter([0, 0.5], [1, -0.8], u), 7 + 0 * u], np.c_[u, 0 * u]

    (x, u), (expected, u_test) = plant(LONG_U), plant(U_TEST)
    model = fit_like_the_tutorial(x + LONG_NOISE * [0.01, 0], u)
    np.testing.assert_allclose(model.simulate([0, 7], u_test[:-1]), expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [5, 12])
def test_a_handful_of_samples_gives_a_finite_model(swing, samples):
    x, u = (swing(U) + 0.01 * NOISE)[:samples], U[:samples]
    assert np.isfinite(StateSpace(regressor()).fit(x, u).predict(x, u)).all()
    assert np.isfinite(NARX(regressor=regressor()).fit(x[:, 1], u).predict(x[:, 1], u)).all()
    assert np.isfinite(ODE(regressor()).fit(x, u, t=0.05).predict(x, u)).all()


def test_the_same_seed_gives_the_same_equations_and_max_time_cuts_the_fit(noisy_narx, epochs):
    y = lagging(U) + 0.05 * NOISE[1:, 0]
    assert clone(noisy_narx).fit(y, U).model_ == noisy_narx.model_
    unhurried = len(epochs)
    hurried = clone(noisy_narx).set_params(regressor__max_time=1e-6).fit(y, U)
    assert unhurried > 2 and epochs[unhurried:] == [] and np.isfinite(hurried.predict(y, U)).all()


def rates(x, u):
    return [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + u]


PENDULUM = [{"x1": 1}, {"sin(x0)": -4, "x1": -0.3, "u0": 1}]


def test_an_ode_from_noisy_uneven_samples():
    t = np.cumsum(np.random.default_rng(1).uniform(0.03, 0.08, 250))
    x = solve_ivp(lambda t, x: rates(x, 2 * np.sin(1.3 * t)), t[[0, -1]], [2.8, 0], t_eval=t, rtol=1e-10).y.T
    model = ODE(regressor()).fit(x + 0.02 * NOISE[1:], 2 * np.sin(1.3 * t), t=t)
    assert [terms(model, 0), terms(model, 1)] == [pytest.approx(each, rel=0.03) for each in PENDULUM]
    assert model.input_hold_ == "linear"


def test_an_ode_under_a_held_input_and_from_given_derivatives():
    x = [np.array([2.8, 0.0])]
    for u in U[:-1]:
        x.append(solve_ivp(lambda _, x, u=u: rates(x, u), (0, 0.05), x[-1], rtol=1e-10, atol=1e-12).y[:, -1])
    x = np.array(x)
    for x_dot, tolerance in ((None, 1e-4), (np.column_stack(rates(x.T, U)), 1e-9)):
        model = ODE(regressor()).fit(x, U, t=0.05, x_dot=x_dot)
        assert [terms(model, 0), terms(model, 1)] == [pytest.approx(each, rel=tolerance) for each in PENDULUM]
        assert model.score(x, U, t=0.05) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["required_terms", "suggested_terms"])
@pytest.mark.parametrize("kind", [StateSpace, ODE])
def test_the_constants_of_a_given_term_stay(kind, setting):
    x = np.full((251, 2), 0.3)
    for k, torque in enumerate(U):
        x[k + 1] = x[k, 0] + 0.05 * x[k, 1], 0.9 * x[k, 1] - 0.5 * np.sin(1.3 * x[k, 0]) + 0.4 * torque
    search = SymbolicRegressor(
        operators=("+", "-", "*"), random_state=0, verbose=False, **{setting: {"w": ["sin(1.5*a)"]}}
    )
    model = kind(search).fit(x, U, t=0.05, state_names=["a", "w"])
    for each in (model.model_, *model.front_):
        assert set(re.findall(r"sin\([^)]*\)", str(each))) <= {"sin(1.5*a)"}
    assert "sin(1.5*a)" in str(model.model_)


@pytest.mark.parametrize("objective", ["simulation", "one-step"])
def test_the_regressor_names_what_it_fitted(swing, objective):
    steps = StateSpace(regressor(), increments=True, objective=objective).fit(swing(U), U, **NAMES).regressor_
    assert str(steps.model_).startswith("angle[k+1] - angle[k] = 0.05*rate")
    assert "angle[k+1] - angle[k]" in str(steps.front_) and "angle =" not in str(steps.front_)
    rates = ODE(regressor(), objective=objective).fit(swing(U), U, t=0.05, **NAMES)
    assert all(str(each).startswith("d(angle)/dt = ") for each in (rates.regressor_.model_, rates.model_))


def test_our_own_solves_use_one_blas_thread_and_leave_the_setting_alone(swing, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in pools.info()}

    pools, seen = ThreadpoolController().select(user_api="blas"), set()
    for name in ("lstsq", "solve", "qr", "svd"):
        solve = getattr(np.linalg, name)
        monkeypatch.setattr(
            np.linalg, name, lambda *a, solve=solve, **k: seen.update(threads()) or solve(*a, **k)
        )
    with pools.limit(limits=2):
        fit_like_the_tutorial(swing(LONG_U)[1:] + 0.01 * LONG_NOISE, np.roll(LONG_U, -1))
        NARX(regressor=regressor()).fit(lagging(U), U)
        ODE(regressor()).fit(swing(U), U, t=0.05)
        assert seen == {1} and threads() == {2}


def noisy_lagging(seeds, **settings):
    return NARX(2, 1, regressor(n_runs=seeds, **settings)).fit(lagging(U) + 0.05 * NOISE[1:, 0], U)


def test_each_run_is_a_whole_model_that_does_not_depend_on_the_others(noisy_narx, tmp_path):
    fitted = noisy_lagging(3)
    runs = pickle.loads(pickle.dumps(fitted)).runs_
    assert [type(each) for each in runs] == [NARX] * 3 and fitted.model_ in [each.model_ for each in runs]
    assert runs[0].model_ == noisy_narx.model_ and runs[0].front_ == noisy_narx.front_
    runs[2].save(tmp_path / "run.json")
    assert (
        min(each.score(lagging(U_TEST), U_TEST) for each in (*runs, srjax.load(tmp_path / "run.json"))) > 0.9
    )


@pytest.mark.parametrize("objective", ["simulation", "one-step"])
def test_exact_and_one_step_fits_have_runs_too(swing, objective):
    model = StateSpace(regressor(n_runs=2), objective=objective).fit(swing(U), U)
    assert len(model.runs_) == 2
    for each in model.runs_:
        np.testing.assert_allclose(each.simulate([0.3, 0], U_TEST), swing(U_TEST), atol=1e-8)


def test_an_interrupted_search_on_trajectories_resumes_to_the_same_model(noisy_narx, tmp_path, epochs):
    epochs.interrupted_at = 3
    with pytest.warns(UserWarning, match="interrupted"):
        cut = noisy_lagging(1, checkpoint=tmp_path / "fit.npz")
    assert cut.interrupted_ and cut.score(lagging(U_TEST), U_TEST) > 0.8
    resumed = noisy_lagging(1, checkpoint=tmp_path / "fit.npz")
    assert epochs[3] == epochs[2] > 0 and not resumed.interrupted_ and resumed.model_ == noisy_narx.model_


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_stored_checkpoint_resumes_on_trajectories(tmp_path, epochs, version):
    """The file holds this fit, interrupted after two epochs on trajectories."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / f"checkpoint-{version}-narx.npz", tmp_path)
    resumed = noisy_lagging(1, checkpoint=path)
    assert epochs[0] == 40 and resumed.score(lagging(U_TEST), U_TEST) > 0.95


@pytest.mark.slow
def test_a_checkpoint_of_data_that_were_not_mended_still_resumes(tmp_path):
    y, path = np.where(np.arange(250) == 100, -999, lagging(U)), tmp_path / "search.npz"
    model = NARX(2, 1, regressor(checkpoint=path, generations=20), objective="one-step")
    with pytest.warns(srjax.FitWarning, match="explains little"):
        clone(model).set_params(regressor__loss="squared").fit(y, U)
    header = np.load(path)["header"]
    with pytest.warns(srjax.FitWarning, match="row 100"):
        model.fit(y, U)
    assert np.load(path)["header"] == header


def test_a_lesser_spike_is_found_by_the_model_and_left_out():
    y = lagging(U) + 0.002 * NOISE[1:, 0]
    y[120] += 0.15
    with pytest.warns(srjax.FitWarning, match="row 120"):
        model = NARX(2, 1, regressor()).fit(y, U)
    assert model.validate(lagging(U_TEST), U_TEST).free_run.rmse[0] < 0.002


@pytest.mark.slow
def test_an_output_that_its_input_does_not_explain_is_named():
    with pytest.warns(srjax.FitWarning, match="explains little of 'y'"):
        NARX(2, 1, regressor()).fit(NOISE[1:, 0], U)


@pytest.mark.slow
def test_a_model_that_loses_to_least_squares_is_named():
    y = lfilter([0, 0.1], [1, -1.6, 0.7], U) + 0.002 * NOISE[1:, 0]
    with pytest.warns(srjax.FitWarning, match="A linear model simulates the fitted data better"):
        NARX(2, 1, regressor(allowed_variables=["y[k-1]", "u"]), objective="one-step").fit(y, U)


@pytest.mark.slow
def test_a_model_that_runs_away_on_its_own_data_is_named():
    y, u = np.zeros(250), np.zeros(250)
    for k in range(249):
        u[k] = U[k] - 0.7 * y[k]
        y[k + 1] = 1.2 * y[k] + u[k] + 0.01 * NOISE[k, 0]
    with pytest.warns(srjax.FitWarning) as caught:
        model = StateSpace(regressor(), objective="one-step").fit(y, u)
    assert terms(model)["x0"] == pytest.approx(1.2, abs=0.01)
    assert any("the model is unstable" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_dead_time_beyond_ten_samples_is_reached():
    def late(u):
        return lfilter([*[0] * 14, 0.3], [1, -0.7], u)

    model = NARX(regressor=regressor()).fit(late(U) + 0.02 * NOISE[1:, 0], U)
    assert terms(model) == pytest.approx({"y[k-1]": 0.7, "u[k-14]": 0.3}, rel=0.03)
    run = model.simulate(late(U_TEST)[:14], U_TEST)
    np.testing.assert_allclose(run[30:], late(U_TEST)[30:], atol=0.03)


def test_a_sweep_takes_a_dynamic_model(noisy_narx, tmp_path):
    def load(_):
        return lagging(U) + 0.05 * NOISE[1:, 0], U, lagging(U_TEST), U_TEST

    cells = grid("lag", n_samples=250)
    (row,) = sweep(cells, load, lambda _: clone(noisy_narx), tmp_path, runs=1, verbose=False).itertuples()
    window = noisy_narx.window_
    errors = (noisy_narx.simulate(lagging(U_TEST)[:window], U_TEST) - lagging(U_TEST))[window:]
    assert row.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


@pytest.mark.slow
def test_one_step_of_the_input_gives_a_linear_model(monkeypatch):
    """The two vessels follow square roots, but a bend that is fitted to one step holds for no other."""
    vessels, *disturbances = plants.PLANTS["vessels"]

    def stepped(random):
        plant, _, samples = vessels(random)
        return plant, lambda count: np.where(np.arange(count) < 350, -0.7, 0.7)[:, None], samples

    monkeypatch.setitem(plants.PLANTS, "svessels", (stepped, *disturbances))
    ((y, step),) = plants.generated("svessels", 1).training
    with pytest.warns(srjax.FitWarning, match="one step"):
        model = NARX(regressor=SymbolicRegressor(random_state=0, verbose=False)).fit(y, step)
    assert all(re.fullmatch(r"1|[yu]\[k(-\d+)?\]", term) for term in terms(model))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::srjax.FitWarning")
def test_lags_of_a_smooth_input_take_no_huge_weights_that_cancel(shared_data):
    u, y = np.loadtxt(shared_data / "rigs" / "flutter.dat")[:614].T
    model = NARX(regressor=SymbolicRegressor(random_state=0, verbose=False)).fit(y, u)
    ripple = 0.01 * u.std() * np.random.default_rng(1).normal(size=len(u))
    calm, shaken = (model.simulate(y[:30], each) for each in (u, u + ripple))
    assert np.std(shaken - calm) < 0.1 * y.std()
