"""What a folder of results says, in Markdown: the cells won and lost, and the comparisons."""

import numpy as np
import pandas as pd

from srjax.experiments import paper
from srjax.experiments.comparison import (
    WALKER_GROUPS,
    as_good,
    headline_cells,
    method_name,
    reference_rows,
    walker_means,
)
from srjax.experiments.tables import (
    SIMULATED_NOTE,
    Bold,
    Table,
    comparison_table,
    number,
    walker_means_table,
)

_PLACE = ("Experiment", "Variable", "Features", "Rows", "Noise")


def sections(results: pd.DataFrame) -> dict[str, str]:
    """By heading. One for which there are no results is empty."""
    parts: dict[str, list[str | Table | None]] = {
        "Against the paper": [*_headline(results)],
        "The walker": [_walker_verdict(results), walker_means_table(results), _networks(results)],
        "The pendulum against the baselines": [comparison_table(results, "c2")],
        "SNGP and MGGP": [_reruns(results)],
        "What was run": [_coverage(results)],
    }
    return {
        heading: "\n".join(
            part.markdown() if isinstance(part, Table) else part + "\n" for part in some if part
        )
        for heading, some in parts.items()
    }


def _headline(results: pd.DataFrame) -> list[str | Table]:
    cells = headline_cells(results)
    if cells.empty:
        return []
    total, lost = len(paper.select(["a", "c1", "c2", "c3"])), cells[~as_good(cells)]
    text = (
        f"The default search is at least as good as the better of the paper's SNGP and MGGP in "
        f"**{len(cells) - len(lost)} of {len(cells)} cells** of experiments A, C1, C2 and C3. "
        f"A cell holds the median test RMSE (runs: {_span(cells.runs)}), and under 1e-8 counts as exact."
    )
    if len(cells) < total:
        text += f" The other {total - len(cells)} of the paper's {total} have not been run."
    if (cells.data == "simulated").any():
        text += f" {SIMULATED_NOTE}"
    rows = [
        [
            *_place(row),
            number(row.rmse),
            f"{number(row.rmse_q1)} to {number(row.rmse_q3)}",
            f"{number(row.paper_rmse)} ({method_name(row.paper_method)})",
            _ratio(row.rmse / row.paper_rmse),
        ]
        for row in lost.itertuples()
    ]
    header = [*_PLACE, "srjax", "Quartiles", "Paper", "Ratio"]
    return [text, Table("The cells where it is not:", header, rows)] if rows else [text]


def _walker_verdict(results: pd.DataFrame) -> str | None:
    means = reference_rows(walker_means(results)).query("source == 'srjax'")
    pairs = means.query("method == 'exchange'").merge(
        means.query("method == 'linear'"), on=["group", "n_samples"], suffixes=("", "_linear")
    )
    if pairs.empty:
        return None
    lost = pairs[pairs.rmse > pairs.rmse_linear]
    text = (
        "With 10 features, the default search is no worse than linear regression in "
        f"**{len(pairs) - len(lost)} of {len(pairs)}** of the means below."
    )
    places = [
        f"{row.group} at {row.n_samples:,} rows ({row.rmse / row.rmse_linear - 1:+.1%})"
        for row in lost.itertuples()
    ]
    return f"{text} It is worse on {', '.join(places)}." if places else text


def _networks(results: pd.DataFrame) -> Table | None:
    means = reference_rows(walker_means(results)).query("n_samples == 1000")
    groups = [group for group, (experiment, _) in WALKER_GROUPS.items() if experiment == "b1"]
    rows = []
    for (source, method), line in means[means.group.isin(groups)].groupby(["source", "method"], sort=False):
        errors = dict(zip(line.group, map(number, line.rmse), strict=True))
        runs = _span(line.runs) if source == "srjax" else ""
        rows.append([f"{source} {method_name(method)}", runs, *(errors.get(group, "") for group in groups)])
    if not any(runs for _, runs, *_ in rows):
        return None
    return Table("The same means against the networks, at 1,000 rows:", ["Method", "Runs", *groups], rows)


def _reruns(results: pd.DataFrame) -> Table | None:
    cells = results[results.method.isin(["sngp", "mggp"]) & (results.method == results.paper_method)]
    if cells.empty:
        return None
    cells, rows = cells.assign(good=as_good(cells)), []
    for _, line in cells.groupby(["experiment", "variable", "n_features", "n_samples", "noise"]):
        entries = {}
        for row in line.itertuples():
            ours = f"{number(row.rmse)} ({row.runs})"
            entries[row.method] = [Bold(ours) if row.good else ours, number(row.paper_rmse)]
        rows.append([*_place(row), *entries.get("sngp", ["", ""]), *entries.get("mggp", ["", ""])])
    caption = (
        "Median test RMSE of the paper's own methods as srjax implements them, with the runs in brackets. "
        "Bold is exact, or at least as good as the paper's figure for the same method."
    )
    return Table(caption, [*_PLACE, "SNGP", "Paper", "MGGP", "Paper"], rows)


def _coverage(results: pd.DataFrame) -> Table | None:
    rows = [
        [
            method_name(method),
            experiment.capitalize(),
            _listed(cells.n_features.dropna()),
            _listed(cells.n_samples),
            str(len(cells)),
            str(runs),
            f"{cells.cpu_seconds.sum():.0f}",
        ]
        for (method, experiment, runs), cells in results.groupby(["method", "experiment", "runs"])
    ]
    header = ["Method", "Experiment", "Features", "Rows", "Cells", "Runs", "CPU seconds"]
    return Table("CPU time is that of the fits, with any compilation.", header, rows) if rows else None


def _place(row: pd.Series) -> list[str]:
    return [
        row.experiment.capitalize(),
        row.variable,
        str(row.n_features),
        str(row.n_samples),
        f"{row.noise:g}",
    ]


def _ratio(value: float) -> str:
    return f"{value:.3f}" if value < 1.01 else number(value)


def _span(counts: pd.Series) -> str:
    return " to ".join(f"{count:.0f}" for count in np.unique([counts.min(), counts.max()]))


def _listed(values: pd.Series) -> str:
    return ", ".join(map(str, sorted(values.unique())))
