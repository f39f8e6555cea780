"""Results beside the paper's figures."""

import numpy as np
import pandas as pd

from srjax.experiments import paper
from srjax.experiments.cells import Cell
from srjax.experiments.datasets import VARIABLES

EXACT = 1e-8  # the authors' files have ten significant digits
WALKER_GROUPS = {
    "B1 angles": ("b1", VARIABLES["b1"][:7]),
    "B1 rates": ("b1", VARIABLES["b1"][7:]),
    "B2 angles": ("b2", VARIABLES["b2"]),
}
_PLACE = [field for field in Cell._fields if field != "method"]
_NAMES = {"exchange": "exchange", "lm-net": "LM network", "linear": "linear regression"}


def method_name(method: str) -> str:
    return _NAMES.get(method, method.upper())


def paper_best() -> pd.DataFrame:
    """For each cell, the better of the paper's SNGP and MGGP: `paper_method` and `paper_rmse`."""
    searches = paper.published().query("method in ('sngp', 'mggp')")
    best = searches.sort_values("paper_rmse", kind="stable").drop_duplicates(_PLACE).sort_index()
    return best.rename(columns={"method": "paper_method"})


def beside_paper(results: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's figure for the same method, or for a search that it lacks, its better one."""
    published = paper.published()
    own = results.merge(published.assign(paper_method=published.method), how="left", on=list(Cell._fields))
    joined = own.fillna(results.merge(paper_best(), how="left", on=_PLACE)[["paper_rmse", "paper_method"]])
    return joined[list(dict.fromkeys([*published, *joined]))]


def as_good(results: pd.DataFrame) -> pd.Series:
    return (results.rmse <= results.paper_rmse) | (results.rmse < EXACT)


def headline_cells(results: pd.DataFrame, method: str = "exchange") -> pd.DataFrame:
    """A method's cells of A, C1, C2 and C3, whose test sets are the paper's."""
    return results[(results.method == method) & ~results.experiment.isin(paper.WALKER)]


def with_paper_rows(results: pd.DataFrame) -> pd.DataFrame:
    """Our rows and then the paper's, told apart by `source`. The paper's have no `runs`."""
    theirs = paper.published().rename(columns={"paper_rmse": "rmse"})
    order = {method: place for place, method in enumerate([*paper.ALGORITHMS, *paper.BASELINES])}
    ours, theirs = (
        rows.sort_values("method", key=lambda methods: methods.map(order), kind="stable")
        for rows in (results, theirs)
    )
    return pd.concat([ours.assign(source="srjax"), theirs.assign(source="paper")], ignore_index=True)


def walker_means(results: pd.DataFrame) -> pd.DataFrame:
    """The mean RMSE of each group in WALKER_GROUPS, wherever all its variables have been run."""
    rows, keys = with_paper_rows(results), ["source", "method", "n_features", "n_samples"]
    means = []
    for group, (experiment, variables) in WALKER_GROUPS.items():
        members = rows[(rows.experiment == experiment) & rows.variable.isin(variables)]
        for key, cells in members.groupby(keys, dropna=False, sort=False):
            if len(cells) == len(variables):
                means.append((group, *key, np.mean(cells.rmse.to_numpy()), cells.runs.min()))
    return pd.DataFrame(means, columns=["group", *keys, "rmse", "runs"]).astype({"n_features": "Int64"})


def reference_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The baselines, and the searches with the 10 features that the paper compares with them."""
    return rows[rows.n_features.fillna(10) == 10]
