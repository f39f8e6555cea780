import os
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

from srjax import SymbolicRegressor
from srjax.experiments import command, datasets, paper, report, swing_up
from srjax.experiments.command import main


@pytest.fixture(autouse=True)
def no_cache_and_no_cluster(monkeypatch):
    joined = []
    monkeypatch.setattr(command, "use_compile_cache", lambda: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **named: joined.append((given, named)))
    return joined


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "all_figures", lambda results: [])


def run(text, out):
    return main([*text.split(), "--out", str(out)])


def test_a_cell_on_simulated_data_from_start_to_report(tmp_path, capsys):
    cell = "c2 --variables alpha --samples 20 --noise 0 --runs 3 --generations 10"
    assert run(f"{cell} --methods exchange linear", tmp_path) == 0
    results = pd.read_csv(tmp_path / "results.csv")
    assert list(results)[:7] == list(paper.published())

    X, y, X_test, y_test, _ = datasets.load("c2", "alpha", 20)
    operators = ("+", "-", "*", "sin", "cos", "sign")
    runs = SymbolicRegressor(operators=operators, generations=10, n_runs=3, random_state=0).fit(X, y).runs_
    ours = results.iloc[0]
    assert ours.rmse == pytest.approx(
        np.median([np.sqrt(np.mean((m.predict(X_test) - y_test) ** 2)) for m in runs])
    )
    assert ours["size"] == np.median([model.size for model in runs])
    assert (ours.runs, ours.paper_rmse, ours.paper_method, ours.data) == (3, 0.0813, "mggp", "simulated")
    for name in ("summary.md", "tables/c2.md", "tables/c2.tex", "figures/c2.png", "figures/cells.png"):
        assert (tmp_path / name).stat().st_size > 100

    assert run(cell.replace("10", "11"), tmp_path) == 1
    assert "generations=10 (not 11)" in capsys.readouterr().err


def test_the_authors_data_is_never_mixed_with_simulated_data(tmp_path, shared_data, capsys, no_figures):
    assert run(f"c3 --methods linear --data {os.path.relpath(shared_data)}", tmp_path) == 0
    assert set(pd.read_csv(tmp_path / "results.csv").data) == {"authors"}
    assert run("c1 --methods linear", tmp_path) == 1
    assert "data='authors' (not 'simulated')" in capsys.readouterr().err


def test_a_missing_file_is_named_before_anything_runs(tmp_path, shared_data, capsys):
    pendulum = "analytic-models/Inverted pendulum"
    shutil.copytree(
        shared_data / "derner" / pendulum, tmp_path / pendulum, ignore=shutil.ignore_patterns("*L500*_5.txt")
    )
    assert main(["c1", "--data", str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert "1dof_N1L500_fri00_5V_5.txt is missing" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c4", "Unknown experiment 'c4'. Choose from a, b1"),
        ("a --methods gp", "Unknown method 'gp'. Choose from exchange, sngp"),
        ("a --samples 30", "n_samples 30. Choose from 20, 50"),
        ("c1 --variables alpha --features 4", "n_features 4. Choose from 1, 2, 10"),
        ("a --data nowhere", "analytic-models is missing"),
    ],
)
def test_a_mistake_is_named(tmp_path, capsys, text, message):
    assert run(text, tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_file_is_refused_as_the_output_folder(tmp_path, capsys):
    (tmp_path / "file").write_text("mine")
    assert run("c1 --methods linear", tmp_path / "file") == 1
    assert "Name another folder" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("--runs 0", "--runs must be at least 1"),
        ("--processes 2", "need all of"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "from 0 to 1"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
    ],
)
def test_impossible_options_are_refused(tmp_path, capsys, text, message):
    with pytest.raises(SystemExit, match="2"):
        run(f"a {text}", tmp_path)
    assert message in capsys.readouterr().err


def test_a_cluster_is_joined_without_detection(tmp_path, no_cache_and_no_cluster, no_figures):
    cluster = "--coordinator 127.0.0.1:29500 --processes 2 --process-id 1"
    assert run(f"c1 --methods linear --samples 20 {cluster}", tmp_path) == 0
    options = {"coordinator_bind_address": "127.0.0.1:29500", "cluster_detection_method": "deactivate"}
    assert no_cache_and_no_cluster == [(("127.0.0.1:29500", 2, 1), options)]


def test_listing_runs_nothing(tmp_path, capsys):
    assert run("all --list", tmp_path / "out") == 0
    assert len(capsys.readouterr().out.splitlines()) == 118 + 21 * 3 * 6
    assert not (tmp_path / "out").exists()


def test_all_of_c3_includes_the_swing_up_once(tmp_path, monkeypatch):
    seeds = []
    monkeypatch.setattr("srjax.experiments.runner.run_sweep", lambda *arguments: None)
    monkeypatch.setattr(swing_up, "run_experiment", lambda seed, report: seeds.append(seed))
    monkeypatch.setattr(swing_up, "save", lambda outcome, folder: (folder / "summary.json").touch())
    for text in ("c3 --no-swing-up", "c3 --variables alpha", "c2", "c3 --seed 7", "c3 --seed 7"):
        assert run(text, tmp_path) == 0
    assert seeds == [7]
    assert [path.name for path in tmp_path.rglob("*")] == ["swing-up", "summary.json"]
