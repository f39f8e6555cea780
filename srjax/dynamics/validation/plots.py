"""Pictures of a validation and of a front."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srjax.dynamics.validation.comparison import Comparison
from srjax.model.model import Model
from srjax.model.text import printable

if TYPE_CHECKING:
    from srjax.dynamics.fitted import Candidates


def plot_simulation(report: Comparison) -> Figure:
    figure, axes = _grid(len(report.output_names), 1, width=9, sharex=True)
    for index, (name, (axis,)) in enumerate(zip(report.output_names, axes, strict=True)):
        measured, fit = report.measured[:, index], report.free_run.fit[index]
        _draw_series(axis, report, measured, color="0.3", label="measured")
        low, high = axis.get_ylim()
        label = f"free run, fit {fit:.4g}%" if np.isfinite(fit) else "free run, blew up"
        # A run that leaves the data far behind must not flatten the measurements.
        simulated = np.clip(report.free_run.predicted[:, index], 3 * low - 2 * high, 3 * high - 2 * low)
        _draw_series(axis, report, simulated, color="C1", linestyle="--", label=label)
        bottom, top = axis.get_ylim()
        axis.set(ylabel=_label(name), ylim=(max(bottom, 2 * low - high), min(top, 2 * high - low)))
        axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    axes[-1, 0].set_xlabel(report._time_label)
    return figure


def plot_residuals(report: Comparison) -> Figure:
    figure, axes = _grid(len(report.output_names), 2 + len(report.input_names), width=4)
    own, cross = report.autocorrelation, report.cross_correlation
    for index, (name, row) in enumerate(zip(report.output_names, axes, strict=True)):
        _draw_series(row[0], report, report.residuals[:, index], color="C0")
        row[0].set(xlabel=report._time_label, ylabel=_label(name), title="One-step residual")
        _draw_correlation(row[1], own.lags, own.values[:, index], own.band[index], "Autocorrelation")
        for column, source in enumerate(report.input_names):
            values, band = cross.values[:, index, column], cross.band[index, column]
            _draw_correlation(row[2 + column], cross.lags, values, band, f"Correlation with {_label(source)}")
    axes[0, 1].legend()
    return figure


def plot_free_run_front(candidates: "Candidates", horizon: int | None) -> Figure:
    figure, ((axis,),) = _grid(1, 1, width=6, height=4)
    sizes, errors = zip(*((each.model.size, each.error) for each in candidates.front), strict=True)
    axis.step(sizes, errors, "o-", where="post", label="front")
    for candidate, marker, label in ((candidates.linear, "s", "linear"), (candidates.chosen, "*", "chosen")):
        if candidate and np.isfinite(candidate.error):
            axis.plot(candidate.model.size, candidate.error, marker, markersize=12, label=label)
    _label_front(axis, "RMSE / standard deviation", f"Free runs of up to {horizon} steps")
    axis.legend()
    return figure


def plot_one_step_fronts(fronts: Sequence[Sequence[Model]], names: Sequence[str]) -> Figure:
    figure, axes = _grid(len(fronts), 1, width=6)
    for front, name, (axis,) in zip(fronts, names, axes, strict=True):
        points = sorted((model.size, model.rmse[0]) for model in front if model.rmse)
        axis.step(*zip(*points, strict=True), "o-", where="post")
        _label_front(axis, "one-step training RMSE", _label(name))
    return figure


def _grid(rows: int, columns: int, width: float, height: float = 2.6, **options: Any) -> tuple[Figure, Any]:
    size = (width * columns, height * rows + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    return figure, axes


def _label(name: str) -> str:
    return printable(name).replace("$", r"\$")  # A name is never typeset as mathematics.


def _label_front(axis: Axes, error: str, title: str) -> None:
    positive = any(np.any(np.asarray(line.get_ydata()) > 0) for line in axis.lines)
    axis.set(xlabel="size (nodes)", ylabel=error, title=title, yscale="log" if positive else "linear")


def _draw_series(
    axis: Axes, report: Comparison, values: np.ndarray, label: str | None = None, **style: Any
) -> None:
    """Draw the recordings side by side, with a line where the next begins."""
    end = -np.inf
    for index, part in enumerate(np.split(values, np.cumsum([len(each) for each in report._times])[:-1])):
        times = report._times[index] + max(0.0, end - report._times[index][0])
        axis.plot(times, part, linewidth=1.2, label=None if index else label, **style)
        if index:
            axis.axvline(times[0], color="0.8", linewidth=0.8)
        end = times[-1]


def _draw_correlation(axis: Axes, lags: np.ndarray, values: np.ndarray, band: float, title: str) -> None:
    axis.axhspan(-band, band, color="C0", alpha=0.15, label="99% band")
    axis.vlines(lags, 0, values)
    axis.plot(lags, values, ".")
    axis.set(xlabel="lag", title=title)
