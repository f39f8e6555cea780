"""What a fit on rows gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.fitting.steps import Steps
from srjax.model.diagnosis import Diagnosis
from srjax.model.model import Model
from srjax.search.task import Mask, RowTask, Weights


@dataclass(frozen=True, eq=False)
class RowFit:
    """One run's model of one output, or of all those of a template."""

    task: RowTask
    outputs: list[int]  # among the task's
    model: Model
    score: float  # which ranks the runs of one task
    offers: Sequence[Any]  # all that the run found
    rivals: Callable[[Sequence[Any]], Steps[list[Model]]]  # from the offers of any runs, models of each size
    diagnoses: Sequence[Diagnosis] = ()

    @property
    def places(self) -> list[int]:
        """Of its outputs among the user's."""
        return [self.task.places[k] for k in self.outputs]

    @property
    def outliers(self) -> Mask:
        """The rows that it did not see."""
        return self.task.outliers[:, self.outputs]

    @property
    def factors(self) -> Weights:
        return self.task.factors[:, self.outputs]

    def residuals(self) -> Float[np.ndarray, "rows outputs"]:
        return self.task.Y[:, self.outputs] - self.model.predict(self.task.X).reshape(len(self.task.X), -1)
