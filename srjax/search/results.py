"""From findings to finished models: the chosen one, each run's, and the front."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.expressions.tree import Expression
from srjax.fitting.final.drafts import Order, Steps, Work
from srjax.fitting.final.finishing import Finisher
from srjax.fitting.significance import chance_gain, most_chance_gain
from srjax.model.accuracy import SHARE, Accuracy, ranges_of
from srjax.model.equation import Equation
from srjax.model.front import Front
from srjax.model.model import Model
from srjax.search.algorithm import Finding
from srjax.search.runtime.fitter import Fitter

_SURPRISE = 3.0  # a model whose error grows by more on the rows that the search did not see is unsound


class Results:
    """The chosen models are fitted at once. The runs and the fronts wait until asked for, or pickled."""

    def __init__(
        self,
        findings: list[list[list[Finding]]],
        fitter: Fitter,
        input_names: Sequence[str],
        output_names: Sequence[str],
        start: Model | None,
    ) -> None:
        self._fitter = fitter
        self._outputs = [
            _Output(runs, fitter.finisher(k), input_names, name, start.equations[k] if start else None)
            for k, (runs, name) in enumerate(zip(findings, output_names, strict=True))
        ]
        self._chosen = fitter.run([output.best_of(output.findings) for output in self._outputs])
        self.model = joined(self._chosen)

    def finisher(self, output: int) -> Finisher:
        return self._outputs[output].finisher

    @cached_property
    def runs(self) -> list[Model]:
        models = self._fitter.run([output.best_of(run) for output in self._outputs for run in output.runs])
        count = len(self._outputs[0].runs)
        return [joined(models[run::count]) for run in range(count)]

    @cached_property
    def fronts(self) -> list[Front]:
        jobs = [output.of_each_size() for output in self._outputs]
        models = iter(self._fitter.run([job for own in jobs for job in own]))
        return [
            front_around(chosen, list(filter(None, [next(models) for _ in own])))
            for chosen, own in zip(self._chosen, jobs, strict=True)
        ]

    @cached_property
    def front(self) -> Front:
        """Grow one output at a time, where a node buys the most, by way of the chosen model."""
        fronts, places = self.fronts, [0] * len(self.fronts)
        chosen = [front.index(model) for front, model in zip(fronts, self._chosen, strict=True)]

        def worth(k: int) -> float:
            now, then = fronts[k][places[k] : places[k] + 2]
            return float(np.log(_rmse(now) / max(_rmse(then), 1e-16 * _rmse(now))) / (then.size - now.size))

        path = [list(places)]
        for goal in (chosen, [len(front) - 1 for front in fronts]):
            while behind := [k for k, place in enumerate(places) if place < goal[k]]:
                places[max(behind, key=worth)] += 1
                path.append(list(places))
        return Front(joined([front[k] for front, k in zip(fronts, step, strict=True)]) for step in path)


class Finished(NamedTuple):
    """What a pickle keeps of them."""

    runs: list[Model]
    fronts: list[Front]
    front: Front


class _Output:
    def __init__(
        self,
        runs: list[list[Finding]],
        finisher: Finisher,
        input_names: Sequence[str],
        name: str,
        start: Equation | None,
    ) -> None:
        self.runs, self.finisher, self.input_names, self.name = runs, finisher, input_names, name
        self.findings = sorted((each for run in runs for each in run), key=lambda each: each.score)
        self.fitted: dict[tuple[tuple[Expression, ...], bool], Model | None] = {}
        self.start = self._measured(start) if start and finisher.prior.permits(start) else None

    def best_of(self, findings: list[Finding]) -> Steps[Model]:
        findings = sorted(findings, key=lambda finding: finding.score)
        ranked = [finding.features for finding in findings]
        fallback = next((finding for finding in findings if finding.is_fallback), findings[0])
        if fallback.features != ranked[0] and not (yield from self._clearly_beats(findings[0], fallback)):
            ranked.insert(0, fallback.features)
        for features in ranked:
            if model := (yield from self._model(features, True)):
                break
        else:
            model = yield from self._finished((), True)
        assert model is not None  # required terms were checked to be finite
        return self.start if self.start and _rmse(self.start) < _rmse(model) else model

    def of_each_size(self) -> list[Steps[Model | None]]:
        """Models beyond the best one are on offer for terms that the criterion refuses, so these stay."""
        classes: dict[int, Finding] = {}
        for finding in self.findings:
            classes.setdefault(finding.size_class, finding)
        best = self.findings[0].size_class
        models = (
            self._model(each.features, size <= best or each.is_fallback) for size, each in classes.items()
        )
        return [self._finished((), True), *models]

    def _model(self, features: tuple[Expression, ...], thorough: bool) -> Steps[Model | None]:
        """None if a feature is not finite on all rows, or unsound on those that the search did not see."""
        if (features, thorough) not in self.fitted:
            model = yield from self._finished(features, thorough)
            if model and len(self.finisher.space.table.X) < len(self.finisher.table.X):
                expected = yield from self.finisher.error_in_search(features)
                margin = 0.1 * self.finisher.table.Y[:, self.finisher.output].std()
                model = model if _rmse(model) < _SURPRISE * (expected + margin) else None
            self.fitted[features, thorough] = model
        return self.fitted[features, thorough]

    def _finished(self, features: tuple[Expression, ...], thorough: bool) -> Steps[Model | None]:
        models = map(self._measured, (yield from self.finisher.equations(features, thorough=thorough)))
        return next((model for model in models if np.isfinite(_rmse(model))), None)

    def _clearly_beats(self, best: Finding, fallback: Finding) -> Steps[bool]:
        gain, cost = fallback.score - best.score, best.cost - fallback.cost
        variables = len(self.finisher.prior.variables)
        if gain > cost * most_chance_gain(variables):
            return True
        draft = self.finisher.draft(fallback.features, tunable=False)
        (fitted,) = yield Order([draft], len(self.finisher.space.table.X), Work.SCORE)
        return gain > cost * chance_gain(fitted.left_out, variables)

    def _measured(self, equation: Equation) -> Model:
        table, model = self.finisher.table, Model([equation], self.input_names, [self.name])
        return measured(model, table.X, table.Y[:, [self.finisher.output]], table.weights[:, None])


def measured(
    model: Model,
    X: Float[np.ndarray, "rows inputs"],
    Y: Float[np.ndarray, "rows outputs"],
    weights: Float[np.ndarray, "rows outputs"],
) -> Model:
    """The model with its errors, which are those of `predict` itself on the rows of positive weight."""

    def rmse(errors: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"]) -> float:
        if not weights.all():
            errors, weights = errors[weights > 0], weights[weights > 0]
        peak = np.abs(errors).max()
        return (
            peak * np.sqrt(np.average((errors / peak) ** 2, weights=weights)) if 0 < peak < np.inf else peak
        )

    errors = [*map(rmse, (model.predict(X).reshape(Y.shape) - Y).T, weights.T)]
    counts = weights.any(1)
    with np.errstate(all="ignore"):
        spreads = Y.std(0, where=weights > 0)
    tolerances = SHARE * np.where(spreads > 0, spreads, np.inf)
    accuracy = Accuracy.of(ranges_of(X if counts.all() else X[counts]), tolerances)
    return Model(model.equations, model.input_names, model.output_names, rmse=errors, accuracy=accuracy)


def alone(model: Model, output: int) -> Model:
    own = slice(output, output + 1)
    errors = model.rmse and model.rmse[own]
    accuracy = model._accuracy and model._accuracy._replace(tolerances=model._accuracy.tolerances[own])
    return Model(
        model.equations[own], model.input_names, model.output_names[own], rmse=errors, accuracy=accuracy
    )


def _rmse(model: Model) -> float:
    assert model.rmse is not None
    return model.rmse[0]


def front_around(chosen: Model, models: list[Model], error: Callable[[Model], float] = _rmse) -> Front:
    # A model that dominates the chosen one does so on the training rows only: the criterion rejected it.
    rivals = [model for model in models if model.size > chosen.size or error(model) > error(chosen)]
    front = Front()
    for model in sorted([chosen, *rivals], key=lambda model: (model.size, error(model))):
        if not front or error(model) < error(front[-1]):
            front.append(model)
    return front


def joined(models: Sequence[Model]) -> Model:
    """One model from one for each output."""
    equations, names = [model.equations[0] for model in models], [model.output_names[0] for model in models]
    known = [model._accuracy for model in models if model._accuracy]
    accuracy = (
        known[0]._replace(tolerances=tuple(each.tolerances[0] for each in known))
        if len(known) == len(models)
        else None
    )
    return Model(equations, models[0].input_names, names, rmse=list(map(_rmse, models)), accuracy=accuracy)
