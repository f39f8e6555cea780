"""From findings to finished models: the chosen one, each run's, and the front."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from srjax.expressions.tree import Expression, Variable, walk
from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.final import fit_equation, packed, polish
from srjax.fitting.significance import is_clear_gain, left_out_errors
from srjax.fitting.space import SearchSpace
from srjax.fitting.table import Table
from srjax.model.equation import Equation
from srjax.model.front import Front
from srjax.model.model import Model
from srjax.search.algorithm import Finding

_POLISH_ROWS = 10_000
_SURPRISE = 3.0  # a model whose error grows by more on the rows that the search did not see is unsound


class Results:
    """The chosen model is fitted at once. The others are fitted when first asked for, or before pickling."""

    def __init__(
        self,
        findings: list[list[list[Finding]]],
        table: Table,
        space: SearchSpace,
        input_names: Sequence[str],
        output_names: Sequence[str],
        start: Model | None,
    ) -> None:
        self._outputs = [
            _Output(runs, table, space, index, input_names, name, start.equations[index] if start else None)
            for index, (runs, name) in enumerate(zip(findings, output_names, strict=True))
        ]
        self.model = _joined([output.chosen for output in self._outputs])

    def rename(self, output_names: Sequence[str]) -> None:
        for output, name in zip(self._outputs, output_names, strict=True):
            output.rename(name)
        self.model = _joined([output.chosen for output in self._outputs])

    @cached_property
    def runs(self) -> list[Model]:
        by_output = [[output.best_of(findings) for findings in output.runs] for output in self._outputs]
        return [_joined(models) for models in zip(*by_output, strict=True)]

    @cached_property
    def fronts(self) -> list[Front]:
        return [output.front() for output in self._outputs]

    @cached_property
    def front(self) -> Front:
        """Grow one output at a time, where a node buys the most, by way of the chosen model."""
        fronts, places = self.fronts, [0] * len(self.fronts)
        chosen = [front.index(output.chosen) for front, output in zip(fronts, self._outputs, strict=True)]

        def worth(k: int) -> float:
            now, then = fronts[k][places[k] : places[k] + 2]
            return float(np.log(_rmse(now) / max(_rmse(then), 1e-16 * _rmse(now))) / (then.size - now.size))

        path = [list(places)]
        for goal in (chosen, [len(front) - 1 for front in fronts]):
            while behind := [k for k, place in enumerate(places) if place < goal[k]]:
                places[max(behind, key=worth)] += 1
                path.append(list(places))
        return Front(_joined([front[k] for front, k in zip(fronts, step, strict=True)]) for step in path)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("model", "runs", "fronts", "front")
        }  # no training data


class _Output:
    def __init__(
        self,
        runs: list[list[Finding]],
        table: Table,
        space: SearchSpace,
        index: int,
        input_names: Sequence[str],
        name: str,
        start: Equation | None,
    ) -> None:
        self.runs, self.table, self.space, self.index = runs, table, space, index
        self.input_names, self.name, self.prior = input_names, name, space.priors[index]
        self.fitted: dict[tuple[Expression, ...], Model | None] = {}
        self.start = self._measured(start, table) if start and self.prior.permits(start) else None
        self.chosen = self.best_of([finding for findings in runs for finding in findings])

    def rename(self, name: str) -> None:
        def renamed(model: Model) -> Model:
            return Model(model.equations, model.input_names, [name], rmse=model.rmse)

        self.name, self.chosen, self.start = name, renamed(self.chosen), self.start and renamed(self.start)
        self.fitted = {features: model and renamed(model) for features, model in self.fitted.items()}

    def best_of(self, findings: list[Finding]) -> Model:
        findings = sorted(findings, key=lambda finding: finding.score)
        ranked = [finding.features for finding in findings]
        fallback = next((finding.features for finding in findings if finding.is_fallback), ranked[0])
        if fallback != ranked[0] and not self._clearly_beats(ranked[0], fallback):
            ranked.insert(0, fallback)
        model = next(filter(None, map(self._model, ranked)), None) or self._simplest()
        return self.start if self.start and _rmse(self.start) < _rmse(model) else model

    def front(self) -> Front:
        classes: dict[int, Finding] = {}
        for finding in sorted(
            (each for findings in self.runs for each in findings), key=lambda each: each.score
        ):
            classes.setdefault(finding.size_class, finding)
        models = filter(None, [self._simplest(), *(self._model(each.features) for each in classes.values())])
        # A model that dominates the chosen one does so on the training rows only: the criterion rejected it.
        chosen = self.chosen
        rivals = [model for model in models if model.size > chosen.size or _rmse(model) > _rmse(chosen)]
        front = Front()
        for model in sorted([chosen, *rivals], key=lambda model: (model.size, _rmse(model))):
            if not front or _rmse(model) < _rmse(front[-1]):
                front.append(model)
        return front

    def _clearly_beats(self, *rivals: Sequence[Expression]) -> bool:
        with single_threaded_blas():
            winner, loser = (
                left_out_errors([*map(self.space.in_user_units, each)], self.space.table, self.index)
                for each in rivals
            )
        return is_clear_gain(winner, loser)

    @single_threaded_blas()
    def _simplest(self) -> Model:
        equation = fit_equation(self.prior.required, self.table, self.index, self.prior.required)
        assert equation is not None  # required terms were checked to be finite
        return self._measured(equation, self.table)

    def _model(self, features: tuple[Expression, ...]) -> Model | None:
        if features not in self.fitted:
            with single_threaded_blas():
                self.fitted[features] = self._fit(features)
        return self.fitted[features]

    def _fit(self, found: Sequence[Expression]) -> Model | None:
        space, required = self.space, self.prior.required
        sampled = len(space.table.X) < len(self.table.X)
        if sampled or space.dtype != np.float64:
            found = polish(found, space.in_search_units(self.table.head(_POLISH_ROWS)), self.index)
        features = sorted(
            dict.fromkeys([*required, *map(space.in_user_units, found)]), key=self._reading_order
        )
        equation = fit_equation(features, self.table, self.index, required)
        if equation is None:
            return None
        model = self._measured(packed(equation, space.max_features), self.table)
        if sampled and (seen := fit_equation(features, space.table, self.index, required)):
            expected = _rmse(self._measured(seen, space.table)) + 0.1 * self.table.Y[:, self.index].std()
            return model if _rmse(model) < _SURPRISE * expected else None
        return model if np.isfinite(_rmse(model)) else None

    def _reading_order(self, feature: Expression) -> tuple[bool, bool, int, list[int]]:
        nodes = list(walk(feature))
        columns = [node.column for node in nodes if isinstance(node, Variable)]
        return len(nodes) > 1, feature not in self.prior.required, len(nodes), columns

    def _measured(self, equation: Equation, table: Table) -> Model:
        errors = Model([equation], self.input_names, [self.name]).predict(table.X) - table.Y[:, self.index]
        peak = np.abs(errors).max()
        rmse = (
            peak * np.sqrt(np.average((errors / peak) ** 2, weights=table.weights))
            if 0 < peak < np.inf
            else peak
        )
        return Model([equation], self.input_names, [self.name], rmse=[rmse])


def _rmse(model: Model) -> float:
    assert model.rmse is not None
    return model.rmse[0]


def _joined(models: Sequence[Model]) -> Model:
    """One model from one for each output."""
    equations, names = [model.equations[0] for model in models], [model.output_names[0] for model in models]
    return Model(equations, models[0].input_names, names, rmse=[_rmse(model) for model in models])
