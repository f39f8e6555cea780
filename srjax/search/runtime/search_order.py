"""The order for a search, which the scheduler hands to the driver."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from srjax.fitting.steps import Call, Order
from srjax.search.algorithm import Algorithm, Lane
from srjax.search.runtime.calls import shapes_of


@dataclass(frozen=True)
class Search(Order):
    """Advance one run's lanes in place, until they are finished or the time is up."""

    algorithm: Algorithm
    lanes: Sequence[Lane]
    run: int
    title: str
    batched: bool  # Otherwise it runs on the CPU, whatever the fit's device.
    upcoming: Callable[[], Sequence[Call]]  # like those that will follow, to be compiled meanwhile
    settings: Mapping[str, Any] = field(default_factory=dict)  # that shape its course, beside the problem
    rows_digest: Callable[[], str] | None = None  # of a search on rows, by which old checkpoints know it

    @property
    def kind(self) -> Hashable:
        """Searches of one kind share a compiled program."""
        return self.algorithm, self.batched, shapes_of(self.lanes[0].problem)
