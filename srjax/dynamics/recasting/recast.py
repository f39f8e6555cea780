"""Which of these the data call for, and the user's settings allow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srjax.dynamics.recasting.circles import Circles
from srjax.dynamics.recasting.stops import Stop, bounded, confirmed, cut_at, stops_of
from srjax.dynamics.recordings.recording import Dataset
from srjax.model.model import Model
from srjax.search.algorithm import declares
from srjax.search.spec import Spec

Transitions = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows of x, u and x_next


class Recast(NamedTuple):
    circles: Circles | None = None
    stops: tuple[Stop, ...] = ()

    @classmethod
    def of(cls, transitions: Transitions, names: tuple[str, ...], spec: Spec) -> "Recast":
        """Nothing, where the user has said what the equations are made of."""
        x, u, x_next = transitions
        if not len(x) or spec.has_knowledge or not declares(spec.algorithm, "RESHAPES", False):
            return cls()
        return cls(
            Circles.of(x, x_next, names) if spec.has("*", "sin", "cos") else None,
            stops_of(x, u, x_next) if spec.has("min", "max") else (),
        )

    def confirmed_by(self, model: Model, transitions: Transitions) -> "Recast":
        """With only those limits that a model of the recast data would clearly pass."""
        x, u, x_next = transitions
        unbounded = self._replace(stops=()).restored(model).predict(np.hstack([x, u]))
        return self._replace(stops=confirmed(self.stops, unbounded.reshape(x.shape), x_next))

    @property
    def angles(self) -> int:
        return len(self.circles.pairs) if self.circles else 0

    def dataset(self, data: Dataset) -> Dataset:
        def recast(data: Dataset) -> Dataset:
            data = cut_at(self.stops, data)
            return self.circles.dataset(data) if self.circles else data

        validation = data.validation and recast(replace(data, recordings=list(data.validation))).recordings
        return replace(recast(data), validation=validation)

    def restored(self, model: Model) -> Model:
        """A model of the recast data, as one of the user's."""
        return bounded(self.stops, self.circles.turning(model) if self.circles else model)
