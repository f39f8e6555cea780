"""Pictures of the results beside the paper's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srjax.experiments import paper
from srjax.experiments.comparison import (
    EXACT,
    WALKER_GROUPS,
    as_good,
    headline_cells,
    method_name,
    reference_rows,
    walker_means,
    with_paper_rows,
)
from srjax.experiments.tables import number

_COLOURS = {
    "exchange": "#0072B2",
    "sngp": "#D55E00",
    "mggp": "#009E73",
    "dnn-a": "#CC79A7",
    "dnn-b": "#E69F00",
    "llr": "#56B4E9",
    "lm-net": "#000000",
    "linear": "#777777",
}
_MARKERS = {"A": "o", "C1": "s", "C2": "^", "C3": "D"}


def all_figures(results: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """Those for which there are results, with their file names."""
    if not (cells := headline_cells(results)).empty:
        yield "cells", _cells(cells)
    for name in ("a", "c1", "c2"):
        if ((results.experiment == name) & results.n_features.notna()).any():
            yield name, _learning_curves(results, name)
    means = reference_rows(walker_means(results))
    ours = means[means.source == "srjax"]
    if not (curves := ours[~ours.method.isin(paper.JOINT)]).empty:
        yield "walker-means", _walker_curves(curves)
    if (ours.group.str.startswith("B1") & (ours.n_samples == 1000)).any():
        yield "walker-comparison", _walker_bars(means[means.n_samples == 1000])


def _cells(cells: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 5.6), layout="constrained")
    axes = figure.subplots()
    finite = cells.rmse[np.isfinite(cells.rmse)]
    limits = EXACT / 3, 3 * max([EXACT, *finite, *cells.paper_rmse])
    good = as_good(cells)
    for name, marker in _MARKERS.items():
        chosen = cells.experiment.str.upper().str.startswith(name)
        if chosen.any():
            x, y = (errors[chosen].clip(EXACT, limits[1]) for errors in (cells.paper_rmse, cells.rmse))
            colours = np.where(good[chosen], _COLOURS["exchange"], _COLOURS["sngp"]).tolist()
            axes.scatter(x, y, marker=marker, facecolors="none", edgecolors=colours, clip_on=False)
            axes.scatter([], [], marker=marker, facecolors="none", edgecolors="black", label=name)
    axes.plot(limits, limits, color="#777777", linewidth=0.8, label="equal")
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set_xlabel("test RMSE of the paper's better method (exact is drawn at 1e-8)")
    axes.set_ylabel("test RMSE of srjax")
    axes.set_title(f"At least as good as the paper in {good.sum()} of {len(cells)} cells (blue)")
    axes.legend(loc="upper left")
    return figure


def _learning_curves(results: pd.DataFrame, name: str) -> Figure:
    setup, rows = paper.EXPERIMENTS[name], with_paper_rows(results)
    rows = rows[(rows.experiment == name) & rows.n_features.notna()]
    axis, word = ("noise", "noise") if len(setup.noise) > 1 else ("n_features", "features")
    shape = len(setup.n_features), rows.groupby("variable")[axis].nunique().max()
    figure = Figure(figsize=(3 * shape[1], 2.3 * shape[0] + 0.8), layout="constrained")
    for variable, panels in zip(setup.n_features, figure.subplots(*shape, sharey="row"), strict=True):
        for (value, cells), axes in zip(rows[rows.variable == variable].groupby(axis), panels, strict=True):
            _curves(axes, cells, f"{variable}, {word}: {value:g}")
        panels[0].set_ylabel("test RMSE")
    figure.suptitle(f"Experiment {name.upper()}: medians, with quartiles shaded. Exact is drawn at 1e-8.")
    return _with_legend(figure)


def _walker_curves(means: pd.DataFrame) -> Figure:
    groups = list(means.groupby("group", sort=False))
    figure = Figure(figsize=(max(3.4 * len(groups), 6), 3.6), layout="constrained")
    for (group, cells), axes in zip(groups, figure.subplots(1, len(groups), squeeze=False)[0], strict=True):
        _curves(axes, cells[cells.n_samples <= 2000], group)
        _curves(axes, cells[cells.n_samples > 2000], group)  # another walker, so not joined to the others
        axes.set_xticks(*[sorted(cells.n_samples.unique())] * 2)
        axes.set_yscale("linear")
        axes.set_ylim(bottom=0)
    figure.axes[0].set_ylabel("mean test RMSE")
    return _with_legend(figure)


def _curves(axes: Axes, cells: pd.DataFrame, title: str) -> None:
    for (source, method), line in cells.groupby(["source", "method"], sort=False):
        line, colour = line.sort_values("n_samples"), _COLOURS[method]
        style, label = "o-" if source == "srjax" else "x:", f"{source} {method_name(method)}"
        axes.plot(line.n_samples, line.rmse.clip(EXACT), style, color=colour, label=label, markersize=4)
        if source == "srjax" and "rmse_q1" in line:
            band = line.rmse_q1.clip(EXACT), line.rmse_q3.clip(EXACT)
            axes.fill_between(line.n_samples, *band, color=colour, alpha=0.2, linewidth=0)
    axes.set(xscale="log", yscale="log", title=title, xlabel="training rows")
    axes.set_xticks(*[sorted(cells.n_samples.unique())] * 2)
    axes.set_xticks([], minor=True)
    axes.grid(True, alpha=0.3)


def _with_legend(figure: Figure) -> Figure:
    entries = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _walker_bars(means: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for group, unit, axes in zip(WALKER_GROUPS, ("rad", "rad/s"), figure.subplots(1, 2), strict=False):
        bars = means[means.group == group]
        for place, row in enumerate(bars.itertuples()):
            shade = 1.0 if row.source == "srjax" else 0.4
            height = row.rmse if np.isfinite(row.rmse) else 0
            bar = axes.barh(place, height, color=_COLOURS[row.method], alpha=shade)
            axes.bar_label(bar, [number(row.rmse)], padding=3)
        axes.set_yticks(
            range(len(bars)), [f"{row.source} {method_name(row.method)}" for row in bars.itertuples()]
        )
        axes.set(title=group, xlabel=f"mean test RMSE ({unit})")
        axes.margins(x=0.25)
        axes.invert_yaxis()
    figure.suptitle("Walker, 1,000 training rows. The paper's figures (pale) are on another test set.")
    return figure
