"""What holds for every kind of dynamic fit, since all are jobs of one scheduler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import srjax
from srjax.dynamics.identification.simulator import Simulator
from srjax.expressions.host import host
from srjax.search.runtime import cache, calls
from srjax.search.runtime.checkpoint import Checkpoint
from srjax.search.runtime.devices import Hardware

RANDOM = np.random.default_rng(0)
U = RANDOM.uniform(-1, 1, 25).repeat(10)
NOISE = RANDOM.normal(size=250)
LAG = lfilter([0, 0.5], [1, -0.8], U) + 0.02 * NOISE
TWO_LAGS = lfilter([0, 0, 0.1], np.poly([0.8, 0.6]), U + 0.5 * U**2) + 0.01 * NOISE
HOLE = {"template": {"y": "a*y + h", "h": "b*h + ?"}, "parameters": {"a": 0.5, "b": 0.5}}


def fitted(y, kind=srjax.StateSpace, hidden=0, horizon=None, u=U, **settings):
    search = srjax.SymbolicRegressor(**{"random_state": 0, "verbose": False, **settings})
    return kind(search, hidden=hidden, horizon=horizon).fit(y, u, t=1, state_names=["y"], input_names=["u"])


def error_of(model):
    clean = TWO_LAGS - 0.01 * NOISE
    return np.std(model.forecast(clean[:20], U).ravel() - clean) / clean.std()


@pytest.mark.parametrize("kind", [srjax.StateSpace, srjax.ODE])
def test_an_accelerator_calibrates_all_seeds_in_the_same_calls_to_the_cpus_values(kind, monkeypatch):
    batches, side_by_side = [], calls.Caller.side_by_side
    monkeypatch.setattr(
        calls.Caller, "side_by_side", lambda *given: batches.append(1) or side_by_side(*given)
    )
    known = {"template": "a*y + b*u", "parameters": {"a": 0.1, "b": -3}}
    expected, counts = fitted(LAG, kind, **known).parameters_, []
    for seeds in (1, 5):
        batches.clear()
        model = fitted(LAG, kind, **known, n_runs=seeds, device=Hardware((host(),), batched=True))
        counts.append(len(batches))
        for run in model.runs_:
            np.testing.assert_allclose(run.parameters_, expected, rtol=1e-3)
    assert 0 < counts[1] <= 2 * counts[0]


@pytest.mark.slow
def test_a_run_has_its_own_remedy_and_diagnoses_whatever_the_number_of_runs():
    y = lfilter([0, 0.5], [1, -0.8], U) + 0.005 * NOISE
    y[[64, 155]] += 0.35
    with pytest.warns(srjax.FitWarning, match="64"):
        one, two, three = (fitted(y, n_runs=count).runs_ for count in (1, 2, 3))
    assert [each.model_ for each in (*one, two[1])] == [each.model_ for each in three[:2]]
    assert all("155" in str(each.diagnoses_[0]) for each in three)


def test_every_tuning_has_the_users_horizon(monkeypatch):
    horizons, tuned = [], Simulator.tuned
    monkeypatch.setattr(Simulator, "tuned", lambda *given: horizons.append(given[4]) or tuned(*given))
    search = srjax.SymbolicRegressor(operators=("+", "-", "*", "sin"), random_state=0, verbose=False)
    assert srjax.NARX(2, 1, search, horizon=200).fit(TWO_LAGS + 0.1 * NOISE, U).horizon_ == 200
    assert set(horizons) == {200}


@pytest.mark.slow
@pytest.mark.parametrize("form", [{"hidden": 1}, {"hidden": "auto"}, {"hidden": ["h"], **HOLE}], ids=str)
def test_a_warm_start_a_checkpoint_seeds_and_a_loss_go_together(form, tmp_path):
    first = fitted(TWO_LAGS, **form)
    settings = {"warm_start": first.model_, "checkpoint": tmp_path / "fit", "n_runs": 2, "loss": "robust"}
    model = fitted(TWO_LAGS, **form, **settings)
    assert max(map(error_of, model.runs_)) < 0.02 and os.listdir(tmp_path) == ["fit"]

    written = (tmp_path / "fit").stat().st_mtime_ns  # It is saved whenever a search advances.
    again = fitted(TWO_LAGS, **form, **settings)
    assert [each.model_ for each in again.runs_] == [each.model_ for each in model.runs_]
    assert (tmp_path / "fit").stat().st_mtime_ns == written

    # With no time to search, only the warm start can have brought the square.
    assert error_of(fitted(TWO_LAGS, **form, warm_start=first.model_, max_time=1e-6)) < 0.02


@pytest.mark.slow
def test_a_narx_model_with_chosen_lags_is_a_warm_start():
    def narx(**settings):
        return srjax.NARX(regressor=srjax.SymbolicRegressor(random_state=0, verbose=False, **settings)).fit(
            TWO_LAGS, U
        )

    first = narx()
    assert first.window_ == 2 and "u[k-2]^2" in str(narx(warm_start=first.model_, max_time=1e-6))


@pytest.mark.slow
def test_another_template_or_count_of_hidden_states_compiles_no_search(monkeypatch):
    fitted(TWO_LAGS, hidden=1), fitted(TWO_LAGS, hidden=["h"], **HOLE)
    compiled, make = [], cache.CachedProgram.__init__
    monkeypatch.setattr(
        cache.CachedProgram, "__init__", lambda *given: compiled.append(given[3]) or make(*given)
    )
    with pytest.warns(srjax.FitWarning, match="no effect"):
        fitted(TWO_LAGS, hidden=2)
    other = {"y": "c*tanh(y) + ?", "h": "d*h + e*u + ?"}
    fitted(TWO_LAGS, hidden=["h"], template=other, parameters={"c": 0.5, "d": 0.5, "e": 1})
    assert {type(program).__name__ for program, *_ in compiled} == {"Shooting"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "hidden", "stored"), [("hidden", 1, 1), ("auto", "auto", 4)])
def test_the_releases_checkpoints_of_hidden_states_resume(name, hidden, stored, tmp_path):
    """The second has three more files beside it."""
    for each in (Path(__file__).parents[1] / "fixtures").glob(f"checkpoint-4-{name}.npz*"):
        shutil.copy(each, tmp_path)
    generations, follow = [], Checkpoint.follow
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Checkpoint,
            "follow",
            lambda *given: follow(*given) or generations.append(given[1].lanes[0].generation),
        )
        assert (
            error_of(fitted(TWO_LAGS, hidden=hidden, checkpoint=tmp_path / f"checkpoint-4-{name}.npz")) < 0.02
        )
    assert min(generations[:stored]) >= 160 and "trajectory.seed" in np.load(
        tmp_path / f"checkpoint-4-{name}.npz"
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("taskset") or os.cpu_count() < 2, reason="needs taskset and two cores")
def test_a_seeds_model_does_not_depend_on_the_cores():
    environment = os.environ | {"SRJAX_CACHE": "off"}
    one, two = (
        subprocess.check_output(["taskset", "-c", cores, sys.executable, __file__], env=environment)
        for cores in ("0", "0,1")
    )
    assert b"u[k-1]" in one and one == two


if __name__ == "__main__":
    u = RANDOM.uniform(-1, 1, 1500).repeat(4)
    y = lfilter([0, 0.1, 0.1], np.poly([0.8, 0.6]), np.tanh(2 * u)) + 0.05 * RANDOM.normal(size=len(u))
    model = srjax.NARX(regressor=srjax.SymbolicRegressor(random_state=0, verbose=False)).fit(y, u)
    print(model, model.predict(y, u)[-3:].tolist())
