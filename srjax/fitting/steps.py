"""How a fit is written: as a generator that yields orders, and is sent their results.

That is its only way to a compiled program, so one scheduler can batch the orders of all seeds, and is alone
in knowing of devices, time and Ctrl-C. `search/runtime/scheduler.py` is that scheduler.
"""

from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


class Order:
    """`Calls`, a `Fork`, or the scheduler's `Search`."""


Steps = Generator[Order, Any, Result]


class Call(NamedTuple):
    """A method of a frozen dataclass, on float64 arrays. Equal programs and shapes share compiled code."""

    program: Hashable
    method: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Calls(Order):
    calls: Sequence[Call]
    batched: bool  # on the fit's accelerator, under `vmap`. Their programs then have a method `bytes_of`


@dataclass(frozen=True)
class Fork(Order):
    branches: Sequence[Steps[Any]]
    share: float = 1.0
    is_optional: bool = False
    key: Hashable = None


def called(calls: Iterable[Call], *, batched: bool = False) -> Steps[list[Any]]:
    """Their results, as NumPy arrays."""
    order = Calls(list(calls), batched)
    return (yield order) if order.calls else []


def together(branches: Iterable[Steps[Result]]) -> Steps[list[Result]]:
    order = Fork(list(branches))
    return (yield order) if order.branches else []


def within(share: float, steps: Steps[Result]) -> Steps[Result]:
    """For `steps`, the time is up after this share of what is left of it."""
    (result,) = yield Fork([steps], share)
    return result


def optional(steps: Steps[Result]) -> Steps[Result | None]:
    """None if the time is up before they end, or after Ctrl-C."""
    (result,) = yield Fork([steps], is_optional=True)
    return result


def once(key: Hashable, steps: Steps[Result]) -> Steps[Result]:
    """For work that is the same for all seeds: those that give the same key share the first one's result."""
    (result,) = yield Fork([steps], key=key)
    return result


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Steps[Result]]:
    """A plain function, for a place that takes steps."""

    def steps(*arguments: Arguments.args, **options: Arguments.kwargs) -> Steps[Result]:
        yield from ()
        return function(*arguments, **options)

    return steps
