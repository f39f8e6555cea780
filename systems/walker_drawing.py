"""The LEO biped as a strip of frames."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from srjax.systems import walker_body as body
from srjax.systems.walker_dynamics import PERIOD, infer_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FRAME_WIDTH = 0.25  # m
_LEGS = (("left", "tab:blue"), ("right", "tab:orange"))


def draw_strip(x: np.ndarray, frames: int) -> Figure:
    """Evenly spaced poses of one episode, each centred on its hip and labelled with its time."""
    from matplotlib.figure import Figure

    rows = np.unique(np.linspace(0, len(x) - 1, frames).round().astype(int))
    figure = Figure(figsize=(max(len(rows), 4), 3.0), layout="constrained")
    axes = figure.subplots()
    centres = _FRAME_WIDTH * np.arange(len(rows))
    for row, centre in zip(rows, centres, strict=True):
        _draw_pose(axes, x[row], centre)
    axes.set_xticks(centres, [f"{row * PERIOD:.2f}" for row in rows])
    axes.set(xlabel="time (s)", ylabel="height (m)", aspect="equal", ylim=(-0.02, 0.52))
    axes.set_xlim(-0.7 * _FRAME_WIDTH, centres[-1] + 0.7 * _FRAME_WIDTH)
    axes.axhspan(-0.02, 0, color="0.85", zorder=0)
    axes.spines[["top", "right"]].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles[:3], labels[:3], loc="outside upper center", ncols=3, frameon=False)
    return figure


@jax.jit
def _skeleton(x: jax.Array, centre: float) -> tuple[list[jax.Array], jax.Array]:
    position, _, contacts = infer_state(x)
    shift = centre - body.locate(body.HIP, position).real
    groups = (body.HIP, body.SHOULDER, body.KNEES, body.ANKLES, body.SOLES)
    return [body.locate(points, position) + shift for points in groups], contacts


def _draw_pose(axes: Axes, x: np.ndarray, centre: float) -> None:
    (hip, shoulder, knees, ankles, soles), contacts = jax.device_get(_skeleton(x, centre))
    torso = np.array([hip, shoulder])
    axes.plot(torso.real, torso.imag, color="0.35", linewidth=7, solid_capstyle="round", zorder=3)
    for side, (name, colour) in enumerate(_LEGS):
        leg = np.array([hip, knees[side], ankles[side]])
        foot = np.array([ankles[side], *soles[2 * side : 2 * side + 2]])
        axes.plot(leg.real, leg.imag, "o-", color=colour, linewidth=2.5, markersize=4, label=f"{name} leg")
        axes.fill(foot.real, foot.imag, color=colour, alpha=0.8)
    down = soles[contacts]
    axes.plot(down.real, down.imag, "k.", zorder=4, label="contact")
