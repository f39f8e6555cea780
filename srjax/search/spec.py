"""The user's settings, checked once and frozen. Nothing below an estimator sees the estimator."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.utils import check_random_state

from srjax.counts import require_count
from srjax.expressions.operators import POW, Operator
from srjax.expressions.prefix import Operators
from srjax.fitting.losses import Loss
from srjax.fitting.priors import ByOutput
from srjax.model.model import Model
from srjax.search.algorithm import operators_for
from srjax.search.runtime.devices import Hardware, check_device, hardware_for
from srjax.search.workload import MOST_MEMBERS, workload

MOST_RUNS = 10_000
_LIMITS = {
    "max_features": 200,
    "max_depth": 100,
    "n_runs": MOST_RUNS,
    "population_size": 100_000,
    "generations": 2**31 - 1,
}


class Seed(NamedTuple):
    """That of one run."""

    root: int
    run: int

    def of_stream(self, stream: int) -> int:
        return int(np.random.SeedSequence([self.root, self.run, stream]).generate_state(1)[0])


@dataclass(frozen=True, eq=False)
class Spec:
    """The fields are `SymbolicRegressor`'s settings, where no comment says otherwise."""

    algorithm: str
    operators: Operators
    max_features: int
    max_depth: int
    population_size: int | None
    generations: int | None
    n_runs: int
    n_members: int | None
    settings: object
    required_terms: ByOutput
    suggested_terms: ByOutput
    allowed_variables: ByOutput
    template: str | Mapping[str, str] | None
    parameters: Mapping[str, Any] | None
    loss: Loss
    precision: str
    device: str | jax.Device | Hardware
    max_time: float | None
    verbose: bool
    checkpoint: str | os.PathLike[str] | None
    start: Model | None  # the warm start
    seed: int  # drawn from `random_state`
    started: float  # on the monotonic clock
    identity: Mapping[str, Any]  # what a resumed fit must share

    @classmethod
    def of(cls, settings: Mapping[str, Any], earlier: Model | None) -> "Spec":
        """`settings` are a regressor's parameters, and `earlier` is what ``warm_start=True`` stands for."""
        given = dict(settings)
        counts = {
            name: None if given[name] is None and name in ("population_size", "generations")
            else require_count(given[name], name, 1, most)
            for name, most in _LIMITS.items()
        }  # fmt: skip
        _check(given)
        checked = {
            "n_members": None if isinstance(given["n_members"], str) else int(given["n_members"]),
            "loss": Loss.of(given["loss"]),
            "operators": operators_for(given["algorithm"], given["operators"]),
            "start": _start(given["warm_start"], earlier),
            "seed": int(check_random_state(given["random_state"]).randint(2**32, dtype=np.uint32)),
            "started": time.monotonic(),
            "identity": _identity(given),
        }
        fields: dict[str, Any] = given | counts | checked
        return cls(**{name: fields[name] for name in cls.__dataclass_fields__})

    def placed(self, rows: int, outputs: int, *, is_dynamic: bool) -> "Spec":
        """On the device that suits data of this size."""
        work = workload(self.n_runs, rows, outputs, self.n_members, is_dynamic=is_dynamic)
        return replace(self, device=hardware_for(self.device, work))

    @property
    def hardware(self) -> Hardware:
        assert isinstance(self.device, Hardware)
        return self.device

    @property
    def has_knowledge(self) -> bool:
        """Whether the user has said something of the equations' form."""
        return any(
            (self.template, self.required_terms, self.suggested_terms, self.allowed_variables, self.start)
        )

    def has(self, *names: str) -> bool:
        """Whether these operators are allowed."""
        return {each.name for each in self.operators}.issuperset(names)


def _check(given: Mapping[str, Any]) -> None:
    members, seconds = given["n_members"], given["max_time"]
    is_count = isinstance(members, Integral) and not isinstance(members, bool)
    if not (1 <= members <= MOST_MEMBERS if is_count else isinstance(members, str) and members == "auto"):
        raise ValueError(
            f"n_members must be 'auto' or a whole number from 1 to {MOST_MEMBERS}, but got {members!r}. "
            "For a still wider search, raise n_runs."
        )
    check_device(given["device"])
    if seconds is not None and not (isinstance(seconds, Real) and float(seconds) > 0):
        raise ValueError(f"max_time must be a positive number of seconds or None, but got {seconds!r}.")
    if given["precision"] not in ("float64", "float32"):
        raise ValueError(f"precision must be 'float64' or 'float32', but got {given['precision']!r}.")


def _start(warm_start: object, earlier: Model | None) -> Model | None:
    if isinstance(warm_start, bool | np.bool_):
        return earlier if warm_start else None
    if not isinstance(warm_start, Model):
        raise ValueError(f"warm_start must be True, False or a srjax.Model, but got {warm_start!r}.")
    return warm_start


def _identity(given: Mapping[str, Any]) -> dict[str, Any]:
    """What decides the course of the search. Its time and generations may change on resuming."""
    texts = ("required_terms", "suggested_terms", "allowed_variables", "algorithm", "precision", "n_members")
    known = () if given["template"] is None else ("template", "parameters")
    numbers = ("max_features", "max_depth", "population_size", "n_runs", "random_state")
    return {
        "operators": "auto" if isinstance(given["operators"], str) else [*map(_token, given["operators"])],
        "settings": asdict(given["settings"]) if is_dataclass(type(given["settings"])) else None,
        **{name: str(given[name]) for name in (*texts, *known)},
        **{name: int(given[name]) if isinstance(given[name], Integral) else None for name in numbers},
    }


def _token(operator: str | Operator) -> str:
    """As in model files, where "pow" is a user's own operator."""
    return "^" if operator in ("pow", POW) else str(getattr(operator, "name", operator))
