"""The paper's experiments, the runner that sweeps them or any other grid, and benchmarks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from srjax.experiments.cells import Cell, grid
    from srjax.experiments.runner import sweep

__all__ = ["Cell", "grid", "sweep"]

# Resolved on first use, so that a command can configure JAX before it is imported.
_HOMES = {"Cell": "cells", "grid": "cells", "sweep": "runner"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"srjax.experiments.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'srjax.experiments' has no attribute {name!r}")
