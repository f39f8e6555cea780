"""The paper's tables with our figures beside theirs, in Markdown and LaTeX."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from srjax.experiments import paper
from srjax.experiments.comparison import (
    as_good,
    method_name,
    reference_rows,
    walker_means,
    with_paper_rows,
)
from srjax.experiments.datasets import VARIABLES

WALKER_NOTE = (
    "The walker's test set differs from the paper's, which is unpublished, and the 5,000-row column always "
    "comes from srjax's own simulator."
)
SIMULATED_NOTE = "The srjax figures come from simulated data, not from the data that the paper used."


class Bold(str):
    """An entry to emphasise."""


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        rows = [[f"**{entry}**" if isinstance(entry, Bold) else entry for entry in row] for row in self.rows]
        head, *body = (f"| {' | '.join(row)} |" for row in (self.header, *rows))
        return "\n".join([self.caption, "", head, "|---" * len(self.header) + "|", *body, ""])

    def latex(self) -> str:
        """Needs the package longtable."""
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        return "\n".join(
            [
                r"{\scriptsize\setlength{\tabcolsep}{4pt}",
                rf"\begin{{longtable}}{{{'l' * len(self.header)}}}",
                rf"\caption{{{_latex(self.caption)}}} \\",
                *(r"\hline", head, r"\hline", r"\endfirsthead"),
                *(r"\hline", head, r"\hline", r"\endhead"),
                *body,
                r"\hline",
                r"\end{longtable}}",
                "",
            ]
        )


def _latex(entry: str) -> str:
    text = entry.replace("_", r"\_")
    return rf"\textbf{{{text}}}" if isinstance(entry, Bold) else text


def number(value: float) -> str:
    """Three significant digits, as in the paper."""
    if not np.isfinite(value) or 0.01 <= value < 99.95:
        return f"{value:#.3g}"
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"


def all_tables(results: pd.DataFrame) -> dict[str, Table]:
    """Those for which there are results, by file name."""
    tables = {name: experiment_table(results, name) for name in paper.EXPERIMENTS}
    tables["walker-means"] = walker_means_table(results)
    tables["walker-comparison"] = comparison_table(results, "b1")
    tables["pendulum-comparison"] = comparison_table(results, "c2")
    return {name: table for name, table in tables.items() if table}


def experiment_table(results: pd.DataFrame, name: str) -> Table | None:
    rows = with_paper_rows(results.assign(bold=as_good(results)))
    rows = rows[(rows.experiment == name) & rows.n_features.notna()]
    setup = paper.EXPERIMENTS[name]
    axis, heading = ("noise", "Noise") if len(setup.noise) > 1 else ("n_features", "Features")
    rows = _by_variable(rows.sort_values(axis, kind="stable"), name)
    rows = rows.assign(
        Variable=rows.variable, Method=_labels(rows), **{heading: rows[axis].map("{:g}".format)}
    )
    caption = (
        f"Experiment {name.capitalize()}. {setup.title}: median test RMSE by training rows. Bold is "
        "exact (under 1e-8), or no worse than the paper's same method or, if it has none, its better one."
    )
    notes = _notes(results, name)
    return _pivot(rows, ["Variable", heading, "Method"], "n_samples", setup.n_samples, caption, notes)


def walker_means_table(results: pd.DataFrame) -> Table | None:
    means = walker_means(results)
    is_ours = means.source == "srjax"
    means = means[~means.method.isin(paper.JOINT) & (is_ours | (means.n_features == 10))]
    means = means[means.group.isin(means.group[is_ours])]
    features = means.n_features.astype("string").fillna("")
    rows = means.assign(Mean=means.group, Method=_labels(means), Features=features)
    caption = "Walker: the mean over seven variables of their median test RMSE, by number of training rows."
    samples = paper.EXPERIMENTS["b1"].n_samples
    return _pivot(rows, ["Mean", "Method", "Features"], "n_samples", samples, caption, _notes(results, "b1"))


def comparison_table(results: pd.DataFrame, name: str) -> Table | None:
    """The searches against the baselines, on 1,000 rows without noise."""
    rows = reference_rows(with_paper_rows(results))
    rows = rows[(rows.experiment == name) & (rows.n_samples == 1000) & (rows.noise == 0)]
    caption = (
        f"Experiment {name.upper()}, 1,000 training rows, 10 features, no added noise: median test RMSE."
    )
    if name == "c2":
        rows = rows.assign(Method=_labels(rows))
        return _pivot(rows, ["Method"], "variable", VARIABLES[name], caption, _notes(results, name))
    rows = rows.assign(Variable=rows.variable, label=_labels(rows))
    labels = rows.label.unique()
    return _pivot(_by_variable(rows, name), ["Variable"], "label", labels, caption, _notes(results, name))


def _labels(rows: pd.DataFrame) -> list[str]:
    return [
        f"{source} {method_name(method)}" for source, method in zip(rows.source, rows.method, strict=True)
    ]


def _by_variable(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    return rows.sort_values("variable", key=lambda names: names.map(VARIABLES[name].index), kind="stable")


def _notes(results: pd.DataFrame, name: str) -> list[str]:
    simulated = [SIMULATED_NOTE] if (results.data == "simulated").all() else []
    return simulated + ([WALKER_NOTE] if name in paper.WALKER else [])


def _pivot(
    rows: pd.DataFrame, down: list[str], across: str, columns: Sequence[Any], caption: str, notes: list[str]
) -> Table | None:
    if rows.runs.isna().all():
        return None
    usual = int(rows.runs.mode().max())

    def entry(row: Any) -> str:
        text = number(row.rmse) + ("" if pd.isna(row.runs) or row.runs == usual else f" ({row.runs:.0f})")
        return Bold(text) if getattr(row, "bold", None) is True else text

    body = []
    for key, line in rows.groupby(down, sort=False):
        entries = {getattr(row, across): entry(row) for row in line.itertuples()}
        body.append([*key, *(entries.get(column, "") for column in columns)])
    others = ", or as in brackets" if rows.runs.nunique() > 1 else ""
    runs = f"Runs behind each srjax figure: {usual}{others}."
    return Table(" ".join([caption, runs, *notes]), [*down, *map(str, columns)], body)
