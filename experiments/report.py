"""The files that sum up a folder of the paper's experiments."""

import io

import numpy as np
import pandas as pd

from srjax.data.formulas import csv_text
from srjax.experiments import paper
from srjax.experiments.comparison import beside_paper
from srjax.experiments.figures import all_figures
from srjax.experiments.records import Record, summarise
from srjax.experiments.summary import sections
from srjax.experiments.tables import all_tables

_AUTHORS_WALKER_ROWS = 2000  # the rest of their recording is the test set


def results_of(records: list[Record]) -> pd.DataFrame:
    results = beside_paper(summarise(records))
    own_walker = results.experiment.isin(paper.WALKER) & (results.n_samples > _AUTHORS_WALKER_ROWS)
    return results.assign(data=np.where(own_walker, "simulated", records[0]["conditions"]["data"]))


def render(records: list[Record]) -> dict[str, bytes]:
    """The content of each file, by its path in the folder."""
    if not records:
        return {}
    results = results_of(records)
    parts = [f"## {heading}\n\n{text}" for heading, text in sections(results).items() if text]
    texts = {"results.csv": csv_text(results), "summary.md": "\n".join(["# Results\n", *parts])}
    for name, table in all_tables(results).items():
        texts[f"tables/{name}.md"], texts[f"tables/{name}.tex"] = table.markdown(), table.latex()
    files = {name: text.encode() for name, text in texts.items()}
    for name, figure in all_figures(results):
        figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
        files[f"figures/{name}.png"] = picture.getvalue()
    return files
