import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from srjax.experiments import page, paper
from srjax.experiments.comparison import walker_means
from srjax.experiments.figures import all_figures
from srjax.experiments.report import results_of
from srjax.experiments.summary import sections
from srjax.experiments.tables import all_tables, number

DOCS = Path(__file__).parents[2] / "docs"


def record(cell, error, runs=3):
    measures = {"rmse": [error] * runs, "train_rmse": [0.0] * runs, "size": []}
    cells = [{**cell._asdict(), **measures}]
    return {"conditions": {"data": "authors"}, "runs": runs, "seconds": 1, "cpu_seconds": 1, "cells": cells}


@pytest.fixture(scope="module")
def results():
    # The paper has, for x_pos, SNGP and MGGP: 0.177 and 0.903, 0.137 and 0.766; 6.44e-8 and 2.21e-9, ...
    robot = paper.select(["a"], variable=["x_pos"], n_features=[1, 2], n_samples=[20, 50])
    records = [record(cell, error) for cell, error in zip(robot, [0.177, 0.2, 3e-8, 9e-9], strict=True)]
    records += [record(robot[0]._replace(method="mggp"), 0.5, runs=2)]
    records += [record(paper.select(["c3"])[0], None)]
    for k, cell in enumerate(paper.select(["b1"], n_features=[10], n_samples=[1000])):
        records += [
            record(cell, k + 1.0),
            record(cell._replace(method="linear", n_features=None), 10.0, runs=1),
        ]
    records += [record(paper.select(["b2"], n_features=[10], n_samples=[5000])[0], 1.0)]
    return results_of(records)


def test_a_cell_is_won_by_a_tie_or_an_exact_answer_and_every_other_is_listed(results):
    text = sections(results)["Against the paper"]
    assert "**2 of 5 cells**" in text and "The other 113 of the paper's 118 have not been run" in text
    assert [line for line in text.splitlines() if line.startswith(("| A", "| C"))] == [
        "| A | x_pos | 1 | 50 | 0 | 0.200 | 0.200 to 0.200 | 0.137 (SNGP) | 1.46 |",
        "| A | x_pos | 2 | 20 | 0 | 3.00e-8 | 3.00e-8 to 3.00e-8 | 2.21e-9 (MGGP) | 13.6 |",
        "| C3-initial | alpha | 10 | 46 | 0 | inf | inf to inf | 0.0170 (SNGP) | inf |",
    ]


def test_a_method_of_the_paper_stands_beside_its_own_figure(results):
    assert results.query("method == 'mggp'").paper_rmse.tolist() == [0.903]
    assert results.query("method == 'linear'").paper_rmse.isna().all()
    assert "| A | x_pos | 1 | 20 | 0 |  |  | **0.500 (2)** | 0.903 |" in sections(results)["SNGP and MGGP"]


def test_walker_means_need_all_seven_variables(results):
    means = walker_means(results).query("source == 'srjax' and method == 'exchange'")
    assert dict(zip(means.group, means.rmse, strict=True)) == {"B1 angles": 4.0, "B1 rates": 11.0}
    text = sections(results)["The walker"]
    assert "**1 of 2**" in text and "B1 rates at 1,000 rows (+10.0%)" in text and "test set differs" in text


def test_simulated_data_is_marked(results):
    assert results.query("data == 'simulated'").n_samples.tolist() == [5000]
    assert "simulated data" not in all_tables(results)["a"].caption
    assert "simulated data" in all_tables(results.assign(data="simulated"))["a"].caption
    assert "simulated data" in sections(results.assign(data="simulated"))["Against the paper"]


def test_a_table_has_our_figures_above_the_papers(results):
    table = all_tables(results)["a"]
    assert "figure: 3, or as in brackets" in table.caption
    assert table.markdown().splitlines()[4:7] == [
        "| x_pos | 1 | srjax exchange | **0.177** | 0.200 |  |  |  |  |",
        "| x_pos | 1 | srjax MGGP | **0.500 (2)** |  |  |  |  |  |",
        "| x_pos | 1 | paper SNGP | 0.177 | 0.137 | 0.0998 | 0.788 | 0.0325 | 0.0287 |",
    ]
    assert r"x\_pos & 1 & srjax exchange & \textbf{0.177} & 0.200 &" in table.latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_tables_compile(results, tmp_path):
    body = "".join(table.latex() for table in all_tables(results).values())
    source = r"\documentclass{article}\usepackage{longtable}\begin{document}" + body + r"\end{document}"
    (tmp_path / "all.tex").write_text(source)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "all.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.parametrize("value", [0.0, 1.234e-9, 0.009996, 0.0123, 9.996, 99.96, 1234.5])
def test_numbers_keep_three_digits(value):
    assert float(number(value)) == float(f"{value:.3g}")
    assert re.fullmatch(r"\d+\.\d+(e-?\d+)?", number(value))


def test_figures_show_the_results(results):
    figures = dict(all_figures(results))
    assert set(figures) == {"cells", "a", "walker-means", "walker-comparison"}
    points = figures["cells"].axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, [(0.177, 0.177), (0.137, 0.2), (1e-8, 3e-8), (1e-8, 1e-8)])
    assert [bar.get_width() for bar in figures["walker-comparison"].axes[1].patches][:2] == [11.0, 10.0]


def test_the_page_is_filled_from_a_folder_of_results(results, tmp_path):
    results.to_csv(tmp_path / "results.csv", index=False)
    (tmp_path / page.PAGE).write_text("Before\n<!-- generated: The walker -->\nstale\n<!-- end -->\nAfter\n")
    page.main([str(tmp_path), str(tmp_path)])
    expected = (
        f"Before\n<!-- generated: The walker -->\n{sections(results)['The walker']}\n<!-- end -->\nAfter\n"
    )
    assert (tmp_path / page.PAGE).read_text() == expected


def test_the_manual_agrees_with_its_results():
    text = (DOCS / page.PAGE).read_text(encoding="utf-8")
    assert "<!-- generated: Against the paper -->" in text
    assert page.filled(text, DOCS / page.RESULTS) == text
