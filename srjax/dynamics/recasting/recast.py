"""Which of these the data call for, and the user's settings allow."""

from typing import Any, NamedTuple

from srjax.dynamics.one_step import has_knowledge, is_symbolic
from srjax.dynamics.recasting.circles import Circles
from srjax.dynamics.recasting.stops import States, Stop, bounded, cut_at, stops_of
from srjax.dynamics.recordings.recording import Dataset
from srjax.model.model import Model
from srjax.search.run import declares, operators_for, planner


class Recast(NamedTuple):
    circles: Circles | None = None
    stops: tuple[Stop, ...] = ()

    @classmethod
    def of(cls, x: States, x_next: States, names: tuple[str, ...], regressor: Any) -> "Recast":
        """Nothing, where the user has said what the equations are made of."""
        if not len(x) or not is_symbolic(regressor) or has_knowledge(regressor):
            return cls()
        planner(regressor.algorithm)  # which refuses an unknown one
        if not declares(regressor.algorithm, "RESHAPES", False):
            return cls()
        operators = {each.name for each in operators_for(regressor.algorithm, regressor.operators)}
        return cls(
            Circles.of(x, x_next, names) if {"*", "sin", "cos"} <= operators else None,
            stops_of(x, x_next) if {"min", "max"} <= operators else (),
        )

    @property
    def angles(self) -> int:
        return len(self.circles.pairs) if self.circles else 0

    def dataset(self, data: Dataset) -> Dataset:
        data = cut_at(self.stops, data)
        return self.circles.dataset(data) if self.circles else data

    def restored(self, model: Model) -> Model:
        """A model of the recast data, as one of the user's."""
        return bounded(self.stops, self.circles.turning(model) if self.circles else model)
