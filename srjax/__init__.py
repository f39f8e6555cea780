"""Short equations for dynamic systems, by symbolic regression in JAX.

The names in ``__all__`` and in docs/api.md are public. Every other module is private.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from srjax.data import read
    from srjax.dynamics import NARX, ODE, StateSpace
    from srjax.expressions.operators import Operator
    from srjax.fitting.warning import FitWarning
    from srjax.loading import load
    from srjax.model.model import Model
    from srjax.pickles import unpickle
    from srjax.regressor import SymbolicRegressor
    from srjax.search.mggp.settings import MGGPSettings
    from srjax.search.sngp.settings import SNGPSettings

# Or JAX takes three quarters of a GPU's memory at its start, and a second process finds none.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__version__ = "0.2.0"
__all__ = [
    "NARX",
    "ODE",
    "FitWarning",
    "MGGPSettings",
    "Model",
    "Operator",
    "SNGPSettings",
    "StateSpace",
    "SymbolicRegressor",
    "load",
    "read",
    "unpickle",
]

# Resolved on first use, so that `srjax --help` does not wait for JAX.
_HOMES = {
    "FitWarning": "fitting.warning",
    "MGGPSettings": "search.mggp.settings",
    "Model": "model.model",
    "NARX": "dynamics",
    "ODE": "dynamics",
    "Operator": "expressions.operators",
    "SNGPSettings": "search.sngp.settings",
    "StateSpace": "dynamics",
    "SymbolicRegressor": "regressor",
    "load": "loading",
    "read": "data",
    "unpickle": "pickles",
}
_SUBPACKAGES = ("baselines", "control", "examples", "experiments", "systems")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"srjax.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"srjax.{name}")
    raise AttributeError(f"module 'srjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
