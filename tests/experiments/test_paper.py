import pandas as pd
import pytest

from srjax.experiments import Cell, paper


def published_cells(methods):
    rows = paper.published().astype(object).query("method in @methods")
    return {Cell(*(None if pd.isna(value) else value for value in row[:6])) for row in rows.values}


def test_the_declared_cells_are_those_that_the_paper_reports():
    assert set(paper.select(["all"], ["sngp"])) == published_cells(["sngp"])
    assert set(paper.select(["a", "c1", "c2"], ["mggp"])) == published_cells(["mggp"])
    baselines = ["dnn-a", "dnn-b", "llr", "lm-net"]
    assert set(paper.select(["all"], baselines)) == published_cells(baselines)
    assert len(paper.published()) == 642


@pytest.mark.parametrize(
    ("experiment", "operators", "depth"),
    [("a", "* + - sin cos", 7), ("b2", "* + - sin cos square cube", 5), ("c3", "* + - sin cos sign", 7)],
)
def test_a_search_has_the_papers_settings(experiment, operators, depth):
    for cell in paper.select([experiment], ["mggp"]):
        estimator = paper.estimator(cell)
        assert set(estimator.operators) == set(operators.split())
        assert (estimator.algorithm, estimator.max_depth) == ("mggp", depth)
        assert (estimator.max_features, estimator.generations) == (cell.n_features, None)


def test_picks_narrow_the_cells():
    cells = paper.select(["C1", "c2"], variable=["alpha"], n_features=[10], n_samples=[20], noise=[0.05])
    assert cells == [Cell("c2", "alpha", "exchange", 10, 20, 0.05)]


def test_a_baseline_runs_beyond_the_papers_comparison_only_when_named():
    assert {cell.method for cell in paper.select(["c1"], ["baselines"])} == {"linear"}
    assert len(paper.select(["c1"], ["llr"])) == 2 * 6


def test_a_deep_network_always_learns_the_whole_state():
    assert len(paper.select(["b1"], ["dnn-b"], variable=["torso_angle"])) == 14


def test_only_the_walkers_sngp_has_transformed_variables():
    for cell in paper.select(["all"], ["sngp", "mggp"]):
        settings = paper.estimator(cell).settings
        if cell.method == "sngp" and cell.experiment.startswith("b"):
            assert (settings.transformed_variables, settings.tuning_steps) == (20, 50)
        else:
            assert settings is None
