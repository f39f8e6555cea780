"""One run's search on weighted squares, and the way from its findings to finished models."""

from collections.abc import Sequence

import numpy as np

from srjax.expressions.tree import Expression
from srjax.fitting.calibration.minimiser import minimised
from srjax.fitting.calibration.rows import Calibrator, Filled, Rows
from srjax.fitting.calibration.template import Template
from srjax.fitting.final.finishing import Finisher
from srjax.fitting.final.writing import in_reading_order, packed
from srjax.fitting.significance import chance_gain, most_chance_gain
from srjax.fitting.steps import Steps, once, together, within
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.model.scored import measured, rmse_of
from srjax.search.algorithm import Finding, Lane, declares, finished
from srjax.search.fit import RowFit
from srjax.search.runtime.search_order import Search
from srjax.search.spec import Seed
from srjax.search.task import RowTask
from srjax.search.time_shares import SEARCH

_SURPRISE = 3.0  # a model whose error grows by more on the rows that the search did not see is unsound


def searched(task: RowTask, seed: Seed, title: str) -> Steps[list[RowFit]]:
    """One for each output."""
    findings = yield from within(SEARCH, found(task, seed, title))
    outputs = (Output(task, output) for output in range(len(findings)))
    return (yield from together(map(Output.fit, outputs, findings)))


def found(task: RowTask, seed: Seed, title: str) -> Steps[list[list[Finding]]]:
    """For each output, with the best first."""
    algorithm, lanes = task.algorithm, []
    suffices = declares(task.spec.algorithm, "has_start") if task.is_brief else None
    for output, (place, problem) in enumerate(zip(task.places, task.problems, strict=True)):
        features = task.space.terms_of(task.start.equations[place]) if task.start else None
        state = algorithm.start(problem, seed.of_stream(output), features)
        has_work = problem.allowed.any() and problem.target.any()
        lanes.append(
            Lane(problem, seed.of_stream(output), state if has_work else finished(state), 0, suffices)
        )
    yield Search(
        algorithm, lanes, seed.run, title, task.request.batched, task.fitter.upcoming, {}, task.digest
    )
    return [sorted(algorithm.findings(lane.state), key=lambda each: each.score) for lane in lanes]


class Output:
    """It finishes the findings for one of a task's outputs."""

    def __init__(self, task: RowTask, output: int) -> None:
        self.task, self.output, self.finisher = task, output, Finisher(task.fitter, output)

    def fit(self, findings: list[Finding]) -> Steps[RowFit]:
        fallback = next((finding for finding in findings if finding.is_fallback), findings[0])
        ranking = list(findings)
        if fallback.features != findings[0].features and not (yield from self._beats(findings[0], fallback)):
            ranking.insert(0, fallback._replace(score=findings[0].score))
        for finding in ranking:
            if model := (yield from self._sound(finding.features, True)):
                break
        else:
            finding, model = Finding((), np.inf, 0), (yield from self._finished((), True))
        assert model is not None  # required terms were checked to be finite
        is_users = self.task.start is self.task.spec.start  # The result is never worse than such a start.
        start = self.task.start and self.task.start.equations[self.task.places[self.output]]
        if start and is_users and self.finisher.prior.permits(start):
            model = min(model, self._measured(start), key=rmse_of)
        model = yield from self._under_loss(model)
        return RowFit(self.task, [self.output], model, finding.score, findings, self.of_each_size)

    def of_each_size(self, findings: Sequence[Finding]) -> Steps[list[Model]]:
        """Models beyond the best one are on offer for terms that the criterion refuses, so these stay."""
        classes: dict[int, Finding] = {}
        for finding in sorted(findings, key=lambda each: each.score):
            classes.setdefault(finding.size_class, finding)
        best = next(iter(classes))
        steps = (
            self._sound(each.features, size <= best or each.is_fallback) for size, each in classes.items()
        )
        models = yield from together([self._finished((), True), *steps])
        return (yield from together(map(self._under_loss, filter(None, models))))

    def _sound(self, features: tuple[Expression, ...], thorough: bool) -> Steps[Model | None]:
        """None if a feature is not finite on all rows, or unsound on those that the search did not see."""
        finisher, key = self.finisher, (self.task, self.output, features, thorough)
        model = yield from once(key, self._finished(features, thorough))
        if model is None or len(finisher.space.table.X) == len(finisher.table.X):
            return model
        expected = finisher.rmse_of((yield from finisher.in_search(features)))
        margin = 0.1 * finisher.table.Y[:, self.output].std()
        return model if rmse_of(model) < _SURPRISE * (expected + margin) else None

    def _finished(self, features: tuple[Expression, ...], thorough: bool) -> Steps[Model | None]:
        models = map(self._measured, (yield from self.finisher.equations(features, thorough=thorough)))
        return next((model for model in models if np.isfinite(rmse_of(model))), None)

    def _beats(self, best: Finding, fallback: Finding) -> Steps[bool]:
        """By more than chance."""
        gain, cost = fallback.score - best.score, best.cost - fallback.cost
        variables = len(self.finisher.prior.variables)
        if gain > cost * most_chance_gain(variables):
            return True
        fitted = yield from self.finisher.in_search(fallback.features)
        return gain > cost * chance_gain(fitted.left_out, variables)

    def _measured(self, equation: Equation) -> Model:
        table, model = self.task.table, Model([equation], self.task.inputs, [self.task.outputs[self.output]])
        return measured(model, table.X, table.Y[:, [self.output]], table.weights[:, None])

    def _under_loss(self, model: Model) -> Steps[Model]:
        """With its numbers at the loss's minimum, and its error on the rows that count."""
        task, prior, (equation,) = self.task, self.finisher.prior, model.equations
        if task.spec.loss.is_plain:
            return model
        rows = task.X, task.Y[:, [self.output]], task.counted[:, [self.output]]
        if task.spec.loss.reweights:
            # As a template that is one hole. The user's terms keep their form, and so do the paper's trees.
            kept = (*prior.required, *prior.suggested) if self.finisher.simplifies else equation.features
            calibrator = Calibrator(Template.of_holes(1, task.X.shape[1]), Rows.of(*rows), [kept])
            start = Filled(np.zeros(0), (equation,), 0, 0, False)
            (equation,) = (yield from minimised(calibrator, start, task.spec.loss)).holes
            equation = packed(in_reading_order(equation, prior.required), task.spec.max_features)
        return measured(Model([equation], model.input_names, model.output_names), *rows)
