"""Closed loops, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

_COLUMNS = 3


class Loop(NamedTuple):
    title: str
    signals: dict[str, np.ndarray]
    inputs: np.ndarray


def save_loops(loops: Sequence[Loop], path: str) -> None:
    columns = min(len(loops), _COLUMNS)
    rows = -(-len(loops) // columns)
    figure = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    for part, loop in zip(figure.subfigures(rows, columns, squeeze=False).flat, loops, strict=False):
        top, bottom = part.subplots(2, sharex=True, height_ratios=(2, 1))
        for label, signal in loop.signals.items():
            top.plot(signal, label=label)
        for applied in loop.inputs.T:
            bottom.stairs(applied, baseline=None, linewidth=0.8)
        top.set_title(loop.title)
        top.legend(fontsize="small")
        bottom.set(xlabel="step", ylabel="input")
    figure.savefig(path, dpi=90)
