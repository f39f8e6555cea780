"""The formats of particular instruments and programs, each in a module of its own and chosen by content.

A module is found by its `READS`, and has `recognises` and `read`. With "cells" they take a `Sheet`, and
with "variables" those of a MATLAB file.
"""

import pkgutil
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import pandas as pd

from srjax.data.options import Options
from srjax.data.table import Sheet


def read_table(sheets: Iterable[Sheet]) -> pd.DataFrame | None:
    """`sheets` are one file, split in the ways that it may be. None if it is in none of the formats."""
    for sheet in sheets:
        for module in _readers("cells") if sheet.head and sheet.options.header is not False else ():
            if module.recognises(sheet):
                return module.read(sheet)
    return None


def read_variables(variables: dict[str, Any], options: Options, notes: list[str]) -> pd.DataFrame | None:
    module = next((each for each in _readers("variables") if each.recognises(variables)), None)
    return None if module is None else module.read(variables, options, notes)


@cache
def _readers(content: str) -> list[ModuleType]:
    modules = (import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__))
    return [each for each in modules if getattr(each, "READS", None) == content]
