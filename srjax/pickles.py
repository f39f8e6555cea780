"""Pickles that outlive a redesign: they hold plain values and the text of model files, and name no class."""

import dataclasses
import inspect
import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple, Self

VERSION = 1
# The name of a kind is part of the format. Its home may change.
_HOMES = {
    "Model": "model.model",
    "Front": "model.front",
    "Names": "model.labels",
    "Diagnosis": "model.diagnosis",
    "Operator": "expressions.operators",
    "SymbolicRegressor": "regressor",
    "SNGPSettings": "search.sngp.settings",
    "MGGPSettings": "search.mggp.settings",
    "StateSpace": "dynamics.state_space",
    "NARX": "dynamics.narx",
    "ODE": "dynamics.ode",
    "Validation": "dynamics.validation.report",
    "Errors": "dynamics.validation.comparison",
    "Correlation": "dynamics.validation.comparison",
    "FittedModel": "baselines.base",
    **dict.fromkeys(("DNNA", "DNNB", "LLR", "LMNetwork"), "baselines"),
}

State = dict[str, Any]


class _StandIn(ModuleType):
    """For a module that release 0.2.0's pickles name. Its classes only hold what they are given."""

    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(name)
        return _Point if name == "Point" else SimpleNamespace


class _Point(NamedTuple):
    model: Any
    error: float


_GONE = "dynamics.identification.outcomes", "search.calibrated", "search.joined"
sys.modules.update({f"srjax.{name}": _StandIn(f"srjax.{name}") for name in _GONE})


def unpickle(kind: str | type["Pickled"], version: int, state: State) -> Any:
    """What every pickle of a srjax object calls. `kind` is a name, or a user's own subclass."""
    if version > VERSION:
        raise ValueError(
            f"This pickle is in a later format (version {version}) than this srjax reads "
            f"(version {VERSION}). Upgrade srjax."
        )
    cls = getattr(import_module(f"srjax.{_HOMES[kind]}"), kind) if isinstance(kind, str) else kind
    return cls._unpickled(state)


unpickle.__module__ = "srjax"


class Pickled:
    """By default the state is the fields of a dataclass."""

    __slots__ = ()

    def _pickled(self) -> State:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _unpickled(cls, state: State) -> Self:
        return cls(**state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        cls = type(self)
        is_ours = cls.__module__.startswith("srjax.") and cls.__name__ in _HOMES
        return unpickle, (cls.__name__ if is_ours else cls, VERSION, self._pickled())


class PickledEstimator(Pickled):
    """Its state is its public attributes, and what `_pickled` adds for `_restore`."""

    def _pickled(self) -> State:
        kept = {name: value for name, value in vars(self).items() if is_public(name)}
        return {"attributes": kept}

    def _restore(self, state: State) -> None:
        """A setting that is newer than the pickle gets its default."""
        for cls in reversed(type(self).__mro__):
            settings = inspect.signature(vars(cls).get("__init__", lambda: None)).parameters.values()
            vars(self).update(
                {each.name: each.default for each in settings if each.default is not each.empty}
            )
        vars(self).update(state["attributes"])

    @classmethod
    def _unpickled(cls, state: State) -> Self:
        estimator = object.__new__(cls)
        estimator._restore(state)
        return estimator

    def __setstate__(self, attributes: State) -> None:
        """Only a pickle of release 0.2.0 comes here."""
        self._restore(import_module("srjax.old_pickles").state_of(self, attributes))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def is_public(name: str) -> bool:
    """Also what scikit-learn keeps of ``set_fit_request``."""
    return not name.startswith("_") or name == "_metadata_request"
