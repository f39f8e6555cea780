"""What the driver needs of a search algorithm. A *lane* is one run on one output.

An algorithm is a module of this package with a function ``plan(request) -> Algorithm``, which refuses
impossible settings with a ValueError. The module's name is the user's ``algorithm=``. It may declare:

- `AUTO_OPERATORS`: what "auto" stands for, if not for the basic operators.
- `RESHAPES`: whether the final fit may change the form of its features.
- ``has_start(state, generation)``: whether a lane has come far enough to start a search on trajectories.
"""

import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import PyTree

import srjax.search
from srjax.expressions.operators import BASIC_OPERATORS, resolve_operators
from srjax.expressions.prefix import Operators
from srjax.expressions.tree import Expression
from srjax.fitting.problem import Problem

_MOST_BYTES = 4 * 2**30  # for one member of a search


@dataclass(frozen=True)
class Request:
    """The user's settings, already checked for type and sign."""

    operators: Operators
    max_features: int
    max_depth: int
    population_size: int | None
    generations: int | None
    settings: Any  # the algorithm's own, unchecked; None for its defaults
    has_required_terms: bool
    has_warm_start: bool
    variables: int  # columns that leaves can read
    columns: int  # of the problem, with the ones and the padding
    rows: int  # of the problem, with the padding
    batched: bool  # lanes run under vmap, on an accelerator; otherwise one at a time, with real branches
    members: int | None = None  # of a run, if the user says how many
    is_prelude: bool = False  # to a search on trajectories


class Status(NamedTuple):
    error: Any  # of the best model, as a share of the target's variance
    finished: Any  # more generations would be of no use


class Finding(NamedTuple):
    """A model that a lane offers. Its variable i is column i + 1; coefficients are fitted afterwards."""

    features: tuple[Expression, ...]
    score: float  # the lowest is chosen
    size_class: int  # the front takes the best finding of each class over all runs
    is_fallback: bool = False  # it is chosen where the best finding's gain may be chance
    cost: float = 0.0  # the part of the score that is for size


@dataclass(eq=False)
class Lane:
    problem: Problem
    seed: int
    state: PyTree
    generation: int = 0
    suffices: Callable[[Any, int], bool] | None = (
        None  # a test of the state and generation that ends it early
    )


def finished(state: PyTree) -> Any:
    return state._replace(status=state.status._replace(finished=np.True_))


def stacked(trees: Sequence[Any]) -> Any:
    """States, or other trees of arrays, along a new first axis."""
    return jax.tree.map(lambda *each: np.array(each), *trees)


@runtime_checkable
class Algorithm(Protocol):
    """A frozen dataclass. Equal ones share compiled code, so whatever is not a shape belongs in the state.

    A state is a small named tuple of arrays with a field `status`. It is all that a checkpoint holds. An
    algorithm whose state has changed since version 1 of that format has a method `migrated`.

    Unless it `HasMembers`, it has a method ``advance(state, problem, key, first, last)``: generations `first`
    up to `last` of one lane, in pure JAX. A finished lane must stay as it is.
    """

    def __hash__(self) -> int: ...

    @property
    def generations(self) -> int:
        """The budget. Declare it with `compare=False`, so that it causes no compilation."""

    @property
    def chunk(self) -> int:
        """Generations between the driver's looks at a lane: about a tenth of a second's worth on a CPU."""

    @property
    def member_bytes(self) -> int:
        """About how much memory one member needs, or a whole lane if it has no members."""

    def start(self, problem: Problem, seed: int, features: tuple[Expression, ...] | None) -> Any:
        """The first state of a lane, as NumPy arrays. `features` are those of a warm start."""

    def findings(self, state: PyTree) -> list[Finding]:
        """At least one model, from any state that `start` or `advance` gave."""


@runtime_checkable
class HasMembers(Algorithm, Protocol):
    """An algorithm whose members are independent within an epoch, so that a device can share them out."""

    @property
    def members(self) -> int: ...

    @property
    def epoch(self) -> int:
        """In generations."""

    def advance_member(
        self,
        state: PyTree,
        problem: Problem,
        key: jax.Array,
        first: jax.Array,
        last: jax.Array,
        place: jax.Array,
    ) -> Any:
        """The outcome of one member's epoch."""

    def end_epoch(
        self,
        state: PyTree,
        problem: Problem,
        key: jax.Array,
        first: jax.Array,
        last: jax.Array,
        outcomes: PyTree,
    ) -> Any:
        """The next state, from the outcomes of all members along a leading axis."""


def declares(algorithm: object, name: str, default: Any = None) -> Any:
    """What an algorithm's module says of itself."""

    def module(name: str) -> Any:
        return import_module(f"srjax.search.{name}")

    names = [each.name for each in pkgutil.iter_modules(srjax.search.__path__)]
    if not (isinstance(algorithm, str) and algorithm in names and hasattr(module(algorithm), "plan")):
        algorithms = [each for each in names if hasattr(module(each), "plan")]
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose from {', '.join(algorithms)}.")
    return getattr(module(algorithm), name, default)


def operators_for(algorithm: str, choices: Any) -> Operators:
    return resolve_operators(choices, declares(algorithm, "AUTO_OPERATORS", BASIC_OPERATORS))


def planned(name: str, request: Request) -> Algorithm:
    """Settings within their limits may still be too much together."""
    algorithm: Algorithm = declares(name, "plan")(request)
    if algorithm.member_bytes > _MOST_BYTES:
        raise ValueError(
            f"With these settings a search needs about {algorithm.member_bytes / 2**30:,.1f} GiB, and the "
            f"limit is {_MOST_BYTES // 2**30} GiB. Lower population_size or max_features."
        )
    return algorithm
