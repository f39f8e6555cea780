import _thread
import itertools
import json
import shutil
import signal
import subprocess
import sys
import tracemalloc
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import srjax
from srjax.search import spec
from srjax.search.runtime import checkpoint, clock, driver, lanes

X = np.random.default_rng(0).uniform(-2, 2, (100, 3))
Y = np.exp(np.sin(X[:, 0] * X[:, 1])) + np.log(3 + X[:, 2])
SETTINGS = {"random_state": 0, "verbose": False, "generations": 150, "n_runs": 2}


def regressor(**settings):
    return srjax.SymbolicRegressor(**{**SETTINGS, **settings})


@pytest.fixture
def chunks(monkeypatch):
    """Records the first generation of every chunk, and calls `chunks.after` when one is done."""
    record, original = SimpleNamespace(firsts=[], after=lambda: None), lanes.TileRunner.__call__

    def recorded(runner, states, problems, seeds, first, last):
        advanced = original(runner, states, problems, seeds, first, last)
        record.firsts.append(first)
        record.after()
        return advanced

    monkeypatch.setattr(lanes.TileRunner, "__call__", recorded)
    return record


@pytest.fixture
def ticking_clock(monkeypatch, chunks):
    """A second passes with each chunk, and no other time."""
    ticks = SimpleNamespace(monotonic=lambda: len(chunks.firsts))
    for module in (clock, checkpoint, spec):
        monkeypatch.setattr(module, "time", ticks)


def test_other_seeds_budgets_limits_and_data_compile_nothing():
    regressor(generations=5).fit(X, Y)
    events = []

    def listener(event, duration, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        regressor(random_state=1, generations=63, n_runs=3, max_features=4, max_depth=3).fit(X[::-1] + 1, Y)
        regressor(generations=None, n_runs=1).fit(X[:90, :2], X[:90])
        during_fits = list(events)
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.clear_event_listeners()
    assert not [event for event in during_fits if "compile" in event]
    assert [event for event in events if "compile" in event]


def test_an_exact_fit_stops_early(chunks):
    regressor(generations=100_000).fit(X, X[:, 0] * X[:, 1])
    assert max(chunks.firsts) < 200


def test_max_time_ends_a_search(chunks, ticking_clock):
    fitted = regressor(generations=10**9, max_time=8).fit(X, Y)
    assert 4 <= len(chunks.firsts) <= 8
    assert fitted.score(X, Y) > 0.9


@pytest.mark.slow
def test_a_million_rows_need_a_few_copies_of_the_data_at_most(ticking_clock):
    many = np.random.default_rng(0).uniform(-2, 2, (1_000_000, 3))
    y = many[:, 0] * np.sin(1.3 * many[:, 1]) + 0.1 * np.random.default_rng(1).normal(size=len(many))
    regressor(generations=1, n_runs=1).fit(many[:3000], y[:3000])
    tracemalloc.start()
    try:
        model = regressor(generations=10**9, max_time=20, n_runs=1).fit(many, y).model_
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * many.nbytes
    assert model.rmse[0] == pytest.approx(0.1, rel=0.01)


def test_ctrl_c_keeps_the_best_model_so_far(chunks, ctrl_c):
    chunks.after = lambda: len(chunks.firsts) == 3 and _thread.interrupt_main()
    with pytest.warns(UserWarning, match="interrupted"):
        fitted = regressor(generations=10**9, n_runs=1).fit(X, Y)
    assert fitted.interrupted_
    assert fitted.score(X, Y) > 0.9


def test_ctrl_c_during_compilation_gives_the_linear_model(monkeypatch, ctrl_c):
    monkeypatch.setattr(driver, "wait", lambda *arguments: ctrl_c() or SimpleNamespace(done=()))
    with pytest.warns(UserWarning, match="interrupted"):
        fitted = regressor().fit(X, X @ [1, 2, 3])
    np.testing.assert_allclose(fitted.predict(X), X @ [1, 2, 3], atol=1e-12)


def test_a_second_ctrl_c_is_raised(batches, ctrl_c):
    batches.before = lambda: ctrl_c() or ctrl_c()
    with pytest.raises(KeyboardInterrupt):
        regressor().fit(X, Y)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


KILLED_FIT = f"""
import os, numpy as np, srjax
from srjax.search.runtime import checkpoint
checkpoint._SAVE_SECONDS, checkpoint._SHARE_OF_SAVING = 0, np.inf
save = checkpoint.Checkpoint.save

def save_and_die(file):
    save(file)
    if any(lane.generation for lane in file._lanes.values()):
        os._exit(9)

checkpoint.Checkpoint.save = save_and_die
srjax.SymbolicRegressor(**{SETTINGS}, checkpoint="fit.npz").fit(np.load("X.npy"), np.load("Y.npy"))
"""


def test_a_killed_fit_resumes_to_the_same_models(tmp_path, chunks):
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "Y.npy", Y)
    assert subprocess.run([sys.executable, "-c", KILLED_FIT], cwd=tmp_path).returncode == 9
    resumed = regressor(checkpoint=tmp_path / "fit.npz").fit(X, Y)
    resumed_chunks = len(chunks.firsts)
    unbroken = regressor().fit(X, Y)
    assert (resumed.runs_, resumed.front_) == (unbroken.runs_, unbroken.front_)
    assert 0 < resumed_chunks < len(chunks.firsts) - resumed_chunks


def test_a_wrong_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "fit.npz"
    regressor(checkpoint=path, generations=2).fit(X, Y)
    content, arrays = path.read_bytes(), dict(np.load(path))

    def refuses(message, y=Y, **settings):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            regressor(checkpoint=path, **settings).fit(X, y)
        assert path.read_bytes() == before

    refuses("other data", y=Y + 1)
    refuses("max_depth=7, not 3", max_depth=3)
    for damaged in (content[:-100], b"time,angle\n0,1\n", b""):
        path.write_bytes(damaged)
        refuses("cut short, or is not a checkpoint")
    np.savez(path, **{**arrays, "header": json.dumps({**json.loads(str(arrays["header"])), "version": 99})})
    refuses("version 99")
    np.savez(path, **{name: np.zeros(5) for name in arrays} | {"header": arrays["header"]})
    refuses("damaged")


def test_a_checkpoint_that_cannot_be_written_is_refused_before_the_search(tmp_path, chunks, fill_disk):
    fill_disk()
    with pytest.raises(ValueError, match="no space left on device. Name another checkpoint"):
        regressor(checkpoint=tmp_path / "fit.npz").fit(X, Y)
    assert chunks.firsts == [] and not any(tmp_path.iterdir())


def test_a_disk_that_fills_up_costs_only_the_checkpoint(tmp_path, chunks, fill_disk, ticking_clock):
    expected = regressor().fit(X, Y).model_
    chunks.after = fill_disk
    with pytest.warns(UserWarning, match="no space left on device. The search goes on") as caught:
        assert regressor(checkpoint=tmp_path / "fit.npz").fit(X, Y).model_ == expected
    assert len(caught) == 1


def test_a_finished_checkpoint_may_be_read_only(tmp_path):
    expected = regressor(checkpoint=tmp_path / "fit.npz", generations=2).fit(X, Y).model_
    (tmp_path / "fit.npz").chmod(0o444)
    assert regressor(checkpoint=tmp_path / "fit.npz", generations=2).fit(X, Y).model_ == expected


FIXTURES = Path(__file__).parents[2] / "fixtures"
GRID = np.array(list(itertools.product(range(-2, 3), range(-2, 3), range(4))), float)
ON_GRID = (GRID[:, 0] * GRID[:, 1]) % 3 + GRID[:, 2] ** 2


@pytest.mark.parametrize("name", ["1-exchange", "1-sngp", "1-mggp", "2-exchange"])
def test_a_checkpoint_of_every_format_opens_whole(name, tmp_path, chunks):
    """Each file holds a finished fit of these whole numbers. The model beside it is what that fit gave."""
    path = shutil.copy(FIXTURES / f"checkpoint-{name}.npz", tmp_path)
    fitted = regressor(algorithm=name[2:], generations=10, checkpoint=path).fit(GRID, ON_GRID)
    assert chunks.firsts == []
    expected = srjax.load(FIXTURES / f"checkpoint-{name}.json")
    np.testing.assert_allclose(fitted.predict(GRID), expected.predict(GRID), atol=1e-6)


def test_a_checkpoint_of_format_1_resumes_from_its_models(tmp_path, chunks):
    path = shutil.copy(FIXTURES / "checkpoint-1-exchange.npz", tmp_path)
    resumed = regressor(generations=40, checkpoint=path).fit(GRID, ON_GRID).model_
    assert min(chunks.firsts) == 10
    assert resumed.rmse <= srjax.load(FIXTURES / "checkpoint-1-exchange.json").rmse
    assert regressor(generations=40, checkpoint=path).fit(GRID, ON_GRID).model_ == resumed  # now in format 2


@pytest.mark.usefixtures("compiled_quickly")
def test_mggp_resumes_from_format_1_though_its_defaults_have_changed(tmp_path, chunks):
    path = shutil.copy(FIXTURES / "checkpoint-1-mggp.npz", tmp_path)
    resumed = regressor(algorithm="mggp", generations=20, checkpoint=path).fit(GRID, ON_GRID).model_
    assert min(chunks.firsts) == 10
    assert resumed.rmse[0] <= srjax.load(FIXTURES / "checkpoint-1-mggp.json").rmse[0] + 1e-9


def test_settings_that_format_1_took_from_former_defaults_still_match(tmp_path):
    arrays = dict(np.load(FIXTURES / "checkpoint-1-mggp.npz"))
    header = json.loads(str(arrays["header"]))
    header["identity"]["settings"] = asdict(srjax.MGGPSettings(tournament_size=10, elite_fraction=0.15))
    np.savez(path := tmp_path / "fit.npz", **arrays | {"header": json.dumps(header)})
    fit = regressor(algorithm="mggp", generations=10, checkpoint=path)
    with pytest.raises(ValueError, match="belongs to a fit with settings="):
        fit.set_params(settings=srjax.MGGPSettings(constant_step=1)).fit(GRID, ON_GRID)
    model = fit.set_params(settings=srjax.MGGPSettings()).fit(GRID, ON_GRID).model_
    assert model.rmse == pytest.approx(srjax.load(FIXTURES / "checkpoint-1-mggp.json").rmse)
