"""The picture of error against time."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from srjax.experiments.benchmarks.reference_tasks import OPERON_EVALUATIONS, Trial

Curve = dict[str, Trial]  # by budget
_UNITS = {"srjax": "generations", "Operon": "evaluations"}


def plot_curves(curves: dict[str, Curve], path: Path) -> None:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Seconds for one fit, without compilation")
    axes.axhline(1, color="0.8", linewidth=1)
    for tool, curve in curves.items():
        points = zip(*sorted(curve.values()), strict=True)
        (line,) = axes.plot(*points, marker="o", label=f"{tool}, by {_UNITS[tool]}")
        for budget, point in curve.items():
            offset = (-14, -15) if budget == "default" else (5, 6)
            axes.annotate(budget, point, offset, textcoords="offset points", color=line.get_color(), size=9)
    axes.set(
        ylabel=f"Test RMSE over Operon's at {OPERON_EVALUATIONS:,}",
        title="Geometric means over 15 tasks, on a CPU",
    )
    axes.margins(0.12)
    axes.xaxis.set(
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
