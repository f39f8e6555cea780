"""The formats of particular instruments and programs, each in a module of its own and chosen by content.

A module has `recognises` and `read`. They take a `Grid` of cells, or the variables of a MATLAB file.
"""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from srjax.data.grid import Grid
from srjax.data.instruments import (
    campbell,
    dspace,
    keysight,
    labview,
    modelica,
    rigol,
    siglent,
    tektronix,
    vernier,
)
from srjax.data.options import Options

_TABLES = (labview, campbell, vernier, rigol, keysight, siglent, tektronix)
_MATLAB_FILES = (modelica, dspace)


def read_table(grids: Iterable[Grid]) -> pd.DataFrame | None:
    """`grids` are one file, split in the ways that it may be. None if it is in none of the formats."""
    for grid in grids:
        for module in _TABLES if grid.head and grid.options.header is not False else ():
            if module.recognises(grid):
                return module.read(grid)
    return None


def read_variables(variables: dict[str, Any], options: Options, notes: list[str]) -> pd.DataFrame | None:
    module = next((each for each in _MATLAB_FILES if each.recognises(variables)), None)
    return None if module is None else module.read(variables, options, notes)
