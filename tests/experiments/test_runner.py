import json
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import srjax
from srjax.experiments import Cell, grid, sweep
from srjax.experiments.records import Folder, _quantile, summarise

X = np.random.default_rng(0).normal(size=(90, 2))
TARGETS = {"p": X[:, 0] ** 2 + X[:, 1], "q": np.sin(X[:, 0])}
CELLS = grid("mine", ["p", "q"], "guess", n_samples=[50, 20])
fits = []


class Guess(BaseEstimator):
    """Predicts its own seed."""

    def __init__(self, scale=1.0, random_state=None):
        self.scale, self.random_state = scale, random_state

    def fit(self, X, y):
        self.shape_ = y.shape[1:]
        fits.append((len(X), self.shape_))
        return self

    def predict(self, X):
        return np.full((len(X), *self.shape_), self.scale * self.random_state / 2**32)


def load(cell):
    y = TARGETS[cell.variable]
    return X[: cell.n_samples], y[: cell.n_samples], X[50:], y[50:]


def run(out, cells=CELLS, load=load, estimator=lambda cell: Guess(), **options):
    fits.clear()
    return sweep(cells, load, estimator, out, **{"runs": 4, "verbose": False, **options})


def saved(folder):
    return {path.name: path.read_bytes() for path in (folder / "cells").iterdir()}


def test_the_error_is_that_of_numpys_least_squares_and_needs_one_run(tmp_path):
    results = run(tmp_path, estimator=lambda cell: LinearRegression())
    assert len(results) == 4
    for row in results.itertuples():
        design, y = np.column_stack([X, np.ones(90)]), TARGETS[row.variable]
        errors = design @ np.linalg.lstsq(design[: row.n_samples], y[: row.n_samples])[0] - y
        assert row.rmse == pytest.approx(np.sqrt(np.mean(errors[50:] ** 2)))
        assert row.train_rmse == pytest.approx(np.sqrt(np.mean(errors[: row.n_samples] ** 2)))
        assert row.runs == 1
    np.testing.assert_allclose(pd.read_csv(tmp_path / "results.csv").rmse, results.rmse)


def test_quartiles_are_over_distinct_seeds(tmp_path):
    row = run(tmp_path, CELLS[:1], runs=6).iloc[0]
    errors = Folder(tmp_path).records()[0]["cells"][0]["rmse"]
    assert len(set(errors)) == row.runs == 6
    np.testing.assert_allclose([row.rmse_q1, row.rmse, row.rmse_q3], np.percentile(errors, [25, 50, 75]))


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=31), st.sampled_from([0.25, 0.5, 0.75]))
def test_quantiles_equal_numpys(errors, level):
    assert _quantile(errors, level) == pytest.approx(np.quantile(errors, level))


def test_a_run_that_predicts_nan_counts_as_the_worst(tmp_path):
    assert _quantile([None, 1.0, 2.0], 0.5) == 2.0
    assert _quantile([None, 1.0], 0.5) == np.inf
    assert run(tmp_path, estimator=lambda cell: Guess(np.nan)).rmse.tolist() == [np.inf] * 4


def test_cells_of_one_shape_follow_one_another(tmp_path):
    run(tmp_path, runs=1)
    assert [rows for rows, _ in fits] == [20, 20, 50, 50]


def test_a_joint_method_fits_all_variables_at_once(tmp_path):
    together = run(tmp_path / "joint", joint=["guess"], runs=1)
    assert fits == [(20, (2,)), (50, (2,))]
    np.testing.assert_allclose(together.rmse, run(tmp_path / "apart", runs=1).rmse)


def test_after_a_kill_nothing_is_lost_or_redone(tmp_path):
    killed = subprocess.run([sys.executable, __file__, tmp_path / "killed"], capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    before = saved(tmp_path / "killed")
    resumed = run(tmp_path / "killed")
    assert len(before) == 2 and len(fits) == 2 * 4
    assert before.items() <= saved(tmp_path / "killed").items()
    assert resumed.rmse.tolist() == run(tmp_path / "unbroken").rmse.tolist()


def test_a_search_cut_short_by_ctrl_c_is_not_saved(tmp_path):
    class Interrupted(Guess):
        def fit(self, X, y):
            if len(X) == 50:
                self.interrupted_ = True
                warnings.warn("The search was interrupted.", stacklevel=1)
            return super().fit(X, y)

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, estimator=lambda cell: Interrupted())
    assert pd.read_csv(tmp_path / "results.csv").n_samples.tolist() == [20, 20]


def test_more_runs_replace_fewer_and_fewer_keep_more(tmp_path, capsys):
    run(tmp_path, CELLS[:1], runs=2)
    run(tmp_path, CELLS[1:2], runs=5)
    run(tmp_path, CELLS[2:3], runs=3)
    assert run(tmp_path, runs=3, verbose=True).runs.tolist() == [5, 3, 3, 3]
    assert len(fits) == 2 * 3
    progress = capsys.readouterr().err
    assert "1 to run; 1 already saved; 1 saved with more runs, and kept; 1 saved with fewer runs" in progress
    assert "100%" in progress and "left" in progress


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, r"seed=0 \(not 1\)"),
        ({"seed": 1, "cells": grid("other", "p", n_samples=9)}, "seed"),
        ({"conditions": {"rig": "new"}}, "rig"),
        ({"estimator": lambda cell: Guess(2.0)}, r"scale=1.0 \(not 2.0\)"),
        ({"estimator": lambda cell: Ridge()}, "estimator='Guess'"),
        ({"load": lambda cell: (*load(cell)[:3], np.zeros(40))}, "data digest"),
    ],
)
def test_other_settings_are_refused_before_any_fit(tmp_path, change, named):
    run(tmp_path, CELLS[:1])
    before = saved(tmp_path)
    with pytest.raises(ValueError, match=f"other settings.*{named}"):
        run(tmp_path, **change)
    assert not fits and saved(tmp_path) == before


def test_results_copied_in_from_another_sweep_are_noticed(tmp_path):
    run(tmp_path / "one", CELLS[:1])
    run(tmp_path / "two", CELLS[1:2], seed=1)
    for name, content in saved(tmp_path / "two").items():
        (tmp_path / "one" / "cells" / name).write_bytes(content)
    with pytest.raises(ValueError, match="does not belong.*seed"):
        run(tmp_path / "one")


def test_functions_inside_an_estimator_do_not_prevent_resuming(tmp_path):
    def estimator(cell):
        return make_pipeline(FunctionTransformer(lambda X: X), Guess())

    run(tmp_path, estimator=estimator)
    assert len(fits) == 4 * 4
    run(tmp_path, estimator=estimator)
    assert not fits


def test_a_sweep_tells_one_loss_function_from_another(tmp_path):
    def estimator(power):
        form = {"template": "a*x0^2 + b*x1", "parameters": {"a": 2, "b": 2}}
        return lambda cell: srjax.SymbolicRegressor(loss=lambda residual: residual**power, **form)

    assert run(tmp_path, CELLS[:1], estimator=estimator(2), runs=1).rmse[0] < 1e-6
    before = saved(tmp_path)
    run(tmp_path, CELLS[:1], estimator=estimator(2), runs=1)
    with pytest.raises(ValueError, match="other settings: loss="):
        run(tmp_path, CELLS[:1], estimator=estimator(4), runs=1)
    assert saved(tmp_path) == before


def test_sweeps_share_a_folder_at_the_same_time(tmp_path):
    rivals = CELLS[2:3]

    class Overtaken(Guess):
        def fit(self, X, y):
            if rivals:
                sweep([rivals.pop()], load, lambda cell: Overtaken(), tmp_path, runs=1, verbose=False)
            return super().fit(X, y)

    run(tmp_path, grid("mine", "p", "line", n_samples=20), estimator=lambda cell: LinearRegression())
    assert len(run(tmp_path, runs=1, estimator=lambda cell: Overtaken())) == 5
    assert len(fits) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"format": "srj', "damaged"),
        (b"[]", "damaged"),
        (b'{"format": "srjax-sweep", "version": 2}', "Upgrade"),
    ],
)
def test_a_damaged_result_is_named(tmp_path, content, message):
    run(tmp_path, CELLS[:1])
    [name] = saved(tmp_path)
    (tmp_path / "cells" / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        run(tmp_path)


def test_a_folder_of_format_1_stays_readable():
    records = Folder(Path(__file__).parent / "sweep-v1").records()
    [row] = summarise(records).itertuples()
    assert Cell(*row[1:7]) == Cell("c2", "alpha", "exchange", 10, 20, 0.0)
    assert (row.runs, row.rmse) == (3, sorted(records[0]["cells"][0]["rmse"])[1])
    assert json.dumps(records).count("next_alpha =") == 3


def test_names_that_differ_only_in_case_or_punctuation_keep_their_own_files(tmp_path):
    cells = [cell for name in ("a/b", "a b", "A b", "../a") for cell in grid(name, "p", n_samples=20)]
    assert len(run(tmp_path, cells)) == len(saved(tmp_path)) == 4


def test_a_cell_is_the_same_however_its_numbers_are_written(tmp_path):
    run(tmp_path, [Cell("mine", "p", "guess", None, np.int64(20), 0)])
    assert len(run(tmp_path, grid("mine", "p", "guess", n_samples=20, noise=0.0))) == 1
    assert not fits


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"cells": [Cell("mine", "p", "guess", None, 2.5)]}, "n_samples must be"),
        ({"load": lambda cell: (X, X[:, 0])}, "has the shapes"),
        ({"load": lambda cell: (X, X[:5, 0], X, X[:, 0])}, "has the shapes"),
        ({"load": lambda cell: (X, X[:, 0], X, np.full(90, np.nan))}, "NaN"),
        ({"load": lambda cell: (X + ord(cell.variable), X[:, 0], X, X[:, 0]), "joint": ["guess"]}, "apart"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


if __name__ == "__main__":

    def load_or_die(cell):
        if len(fits) == 2 * 4:
            signal.raise_signal(signal.SIGKILL)
        return load(cell)

    run(sys.argv[1], load=load_or_die)


def test_a_disk_that_fills_up_costs_no_result(tmp_path, fill_disk):
    class Filling(Guess):
        def fit(self, X, y):
            fill_disk()
            return super().fit(X, y)

    expected = run(tmp_path / "roomy")
    with pytest.warns(UserWarning, match="no space left on device. The sweep goes on"):
        results = run(tmp_path / "full", estimator=lambda cell: Filling())
    assert results["rmse"].tolist() == expected["rmse"].tolist()
    with pytest.raises(ValueError, match="no space left on device. Name another folder"):
        run(tmp_path / "other")
    assert not fits


def test_names_in_the_results_do_not_run_as_formulas(tmp_path):
    run(tmp_path, cells=grid("=cmd", ["p"], "@guess", n_samples=[20]))
    assert (tmp_path / "results.csv").read_text().splitlines()[1].startswith("'=cmd,")
    assert {"=cmd", "@guess"} <= set(srjax.read(tmp_path / "results.csv").iloc[0])
