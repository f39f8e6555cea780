"""The result files of Dymola, OpenModelica and other Modelica tools.

``name`` lists the variables, and ``dataInfo`` gives for each a matrix and a column in it, from 1. A negative
column is an alias with the opposite sign. ``data_1`` holds parameters, and ``data_2`` trajectories, with time
first. If ``Aclass`` says ``binTrans``, every matrix is transposed. Version 1.0 has ``names`` and ``data``.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from srjax.data.instruments.channels import Channel, Raster, tabulate
from srjax.data.options import Options

READS = "variables"


def recognises(variables: dict[str, Any]) -> bool:
    return "Aclass" in variables and "Atrajectory" in _texts(variables["Aclass"], False)


def read(variables: dict[str, Any], options: Options, notes: list[str]) -> pd.DataFrame:
    transposed = "binTrans" in _texts(variables["Aclass"], False)

    def matrix(name: str) -> np.ndarray:
        values = np.asarray(variables[name])
        return np.atleast_2d(values.T if transposed else values)

    if "dataInfo" in variables:
        names, places = _texts(variables["name"], transposed), matrix("dataInfo")[:, :2].astype(int)
    else:
        names = _texts(variables["names"], transposed)
        places = np.array([(2, column + 1) for column in range(len(names))])
    descriptions = _texts(variables.get("description", ""), transposed) + [""] * len(names)
    constants, rasters = {}, dict[int, Raster]()
    for name, description, (block, column) in zip(names[1:], descriptions[1:], places[1:], strict=False):
        block = block or 2  # an alias of time
        data = matrix(f"data_{block}" if "dataInfo" in variables else "data")
        values = data[:, abs(column) - 1] if column > 0 else -data[:, abs(column) - 1]
        if block == 1 and "data_2" in variables:
            constants[name] = float(values[0])
        else:
            raster = rasters.setdefault(block, Raster(Channel(names[0], "s", data[:, 0]), []))
            raster.channels.append(Channel(name, _unit(description), values))
    frame = tabulate(list(rasters.values()), options, notes)
    frame.attrs["constants"] = constants
    return frame


def _texts(characters: Any, transposed: bool) -> list[str]:
    """The rows of a matrix of characters, padded with blanks or with NUL. SciPy gives one for each byte."""
    rows = [str(row) for row in np.atleast_1d(characters)]
    if transposed:
        width = max(map(len, rows), default=0)
        rows = ["".join(column) for column in zip(*(row.ljust(width) for row in rows), strict=True)]
    return [row.rstrip(" \0").encode("latin-1", "replace").decode(errors="replace") for row in rows]


def _unit(description: str) -> str:
    """``K`` for ``Temperature [K|degC]``: values are in the first unit, and the second is for display."""
    unit = re.search(r"\[([^\[\]|:]*)[^\[\]]*\]$", description)
    return unit[1] if unit else ""
