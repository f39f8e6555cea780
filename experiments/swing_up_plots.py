"""The paper's four figures of experiment C3."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srjax.control import Run
from srjax.experiments.swing_up_task import PERIOD, Trial

_COLOURS = {"initial": "#D55E00", "refined": "#0072B2", "true": "#777777"}
_LABELS = ("angle α (rad)", "rate dα/dt (rad/s)", "input u (V)")


def save_plots(random_run: Run, trials: Mapping[str, Sequence[Trial]], p_value: float, folder: Path) -> None:
    """`trials` has the evaluation runs of the initial, refined and true models."""
    typical = {name: _typical(trials[name]) for name in ("initial", "refined")}
    figures = {
        "random-data": _random_data(random_run),
        "swing-ups": _side_by_side(typical),
        "comparison": _overlaid(typical),
        "returns": _histogram(trials, p_value),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=120)


def _typical(trials: Sequence[Trial]) -> Run:
    """The run with the median return, mirrored if need be so that it ends at a positive angle."""
    x, u = sorted(trials, key=lambda trial: trial.discounted_return)[len(trials) // 2].measured
    return Run(x, u) if x[-1, 0] >= 0 else Run(-x, -u)


def _draw(axes: Sequence[Axes], run: Run, colour: str, label: str | None = None) -> None:
    time = PERIOD * np.arange(len(run.x))
    for state in range(2):
        axes[state].plot(time, run.x[:, state], color=colour, label=label)
    axes[2].stairs(run.u[:, 0], time, baseline=None, color=colour, linewidth=1.5)
    for panel, text in zip(axes, _LABELS, strict=True):
        panel.set(ylabel=text, xlim=(0, time[-1]))
        panel.grid(True, alpha=0.3)
    axes[2].set_xlabel("time (s)")


def _random_data(run: Run) -> Figure:
    figure = Figure(figsize=(7, 6), layout="constrained")
    _draw(figure.subplots(3, sharex=True), run, "black")
    figure.suptitle("The simulated rig under random input")
    return figure


def _side_by_side(runs: Mapping[str, Run]) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    columns = figure.subplots(3, len(runs), sharex=True, sharey="row").T
    for axes, (name, run) in zip(columns, runs.items(), strict=True):
        _draw(axes, run, _COLOURS[name])
        axes[0].axhline(np.pi, color="black", linestyle=":")
        axes[0].set_title(f"{name} model")
    figure.suptitle("The swing-up with the median return, on the simulated rig")
    return figure


def _overlaid(runs: Mapping[str, Run]) -> Figure:
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots(3, sharex=True)
    for name, run in runs.items():
        _draw(axes, run, _COLOURS[name], f"{name} model")
    axes[0].axhline(np.pi, color="black", linestyle=":", label="upright")
    axes[0].legend(loc="lower right")
    figure.suptitle("Swing-up before and after refining the model, on the simulated rig")
    return figure


def _histogram(trials: Mapping[str, Sequence[Trial]], p_value: float) -> Figure:
    returns = {name: [trial.discounted_return for trial in each] for name, each in trials.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(returns.values())), 30).tolist()
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, values in returns.items():
        style = {"histtype": "step", "linewidth": 1.5} if name == "true" else {"alpha": 0.6}
        axes.hist(values, edges, color=_COLOURS[name], label=f"{name} model", **style)  # type: ignore[arg-type]
    axes.set(xlabel="discounted return", ylabel="runs")
    axes.set_title(f"Returns on the simulated rig (initial against refined: Welch's p = {p_value:.1g})")
    axes.legend()
    return figure
