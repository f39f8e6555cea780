"""The fits of all runs on rows: the model that is chosen, each run's, and the fronts."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from srjax.fitting.steps import together
from srjax.model.front import Front, front_around
from srjax.model.model import Model
from srjax.model.scored import alone, joined, rmse_of
from srjax.search.checks import diagnoses_of
from srjax.search.fit import RowFit
from srjax.search.pipeline import gain
from srjax.search.runtime import scheduler
from srjax.search.task import RowTask

Item = TypeVar("Item")
Run = tuple[RowTask, list[RowFit]]  # the user's task, and fits that cover its outputs


class Results:
    """The runs' diagnoses and the fronts wait until asked for, or pickled."""

    def __init__(self, task: RowTask, runs: Sequence[Run], *, judges: bool) -> None:
        """The model comes from the runs of `task`. A dynamic fit's remedies may have given others."""
        self._runs, self._judges = runs, judges
        self._contests = list(zip(*(fits for own, fits in runs if own is task), strict=True))
        self._chosen = [best_of(task, fits) for fits in self._contests]
        self.model = self._diagnosed(task, self._chosen)

    @cached_property
    def runs(self) -> list[Model]:
        return [self._diagnosed(*run) for run in self._runs]

    @cached_property
    def fronts(self) -> list[Front]:
        return [
            front_around(alone(fit.model, k), [alone(each, k) for each in rivals], rmse_of)
            for fit, rivals in zip(self._chosen, self._rivals, strict=True)
            for k in range(len(fit.outputs))
        ]

    @cached_property
    def front(self) -> Front:
        """Grow one output at a time, where a node buys the most, by way of the chosen model."""
        if self._chosen[0].task.template:  # Its outputs may share parameters, so whole models compete.
            return front_around(self._chosen[0].model, self._rivals[0], _joint_error)
        fronts, places = self.fronts, [0] * len(self.fronts)
        chosen = [front.index(fit.model) for front, fit in zip(fronts, self._chosen, strict=True)]

        def worth(k: int) -> float:
            now, then = fronts[k][places[k] : places[k] + 2]
            ratio = rmse_of(now) / max(rmse_of(then), 1e-16 * rmse_of(now))
            return float(np.log(ratio) / (then.size - now.size))

        path = [list(places)]
        for goal in (chosen, [len(front) - 1 for front in fronts]):
            while behind := [k for k, place in enumerate(places) if place < goal[k]]:
                places[max(behind, key=worth)] += 1
                path.append(list(places))
        return Front(joined([front[k] for front, k in zip(fronts, step, strict=True)]) for step in path)

    @cached_property
    def _rivals(self) -> list[list[Model]]:
        """From all runs that ended with the weights of the chosen one."""
        steps = (
            chosen.rivals([each for fit in fits if fit.task is chosen.task for each in fit.offers])
            for chosen, fits in zip(self._chosen, self._contests, strict=True)
        )
        return scheduler.run(together(steps))

    def _diagnosed(self, task: RowTask, fits: Sequence[RowFit]) -> Model:
        return joined([fit.model for fit in fits])._diagnosed(diagnoses_of(task, fits, judges=self._judges))


class Finished(NamedTuple):
    """What a pickle keeps of them."""

    runs: list[Model]
    fronts: list[Front]
    front: Front


def majority(items: Sequence[Item], key: Callable[[Item], Hashable]) -> list[Item]:
    """Errors on different data do not compare, so the runs first vote on what the data are."""
    keys = list(map(key, items))
    ((commonest, _),) = Counter(keys).most_common(1)
    return [item for item, own in zip(items, keys, strict=True) if own == commonest]


def best_of(task: RowTask, fits: Sequence[RowFit]) -> RowFit:
    best, *others = majority(fits, lambda fit: np.packbits(fit.outliers).tobytes())
    for fit in others:
        is_better = gain(task, fit, best) > 0 if task.spec.loss.reweights else fit.score < best.score
        best = fit if is_better else best
    return best


def _joint_error(model: Model) -> float:
    return float(np.log(np.maximum(model.rmse or (), np.finfo(float).tiny)).sum())
