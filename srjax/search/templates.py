"""One run's fit of a template on rows, and the way from its fillings to finished models."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from srjax.fitting.calibration.forms import written
from srjax.fitting.calibration.minimiser import minimised
from srjax.fitting.calibration.reading import finite_holes
from srjax.fitting.calibration.rows import Calibrator, Filled, Rows
from srjax.fitting.calibration.uncertainty import confounding
from srjax.fitting.space import Prior
from srjax.fitting.steps import Steps, on_host, once, together, within
from srjax.model.diagnosis import Diagnosis
from srjax.model.model import Model
from srjax.model.scored import measured
from srjax.search.filling import Filling, Postponed
from srjax.search.fit import RowFit
from srjax.search.spec import Seed
from srjax.search.task import RowTask
from srjax.search.time_shares import SEARCH


def calibrated(task: RowTask, seed: Seed) -> Steps[list[RowFit]]:
    shared = yield from once((task, "template"), on_host(_Template)(task))
    filling = Filling(task, shared.on_sample, shared.priors, seed)
    yield from within(SEARCH, filling.run(shared.constants))
    for filled in sorted(filling.choices, key=lambda each: each.score):
        if finished := (yield from shared.finished(filled)):
            model, diagnoses = finished
            diagnoses += shared.gaps(set() if filling.best.is_exact else filling.flat)
            offers = [*filling.choices, *filling.postponed]
            return [
                RowFit(
                    task, [*range(len(task.outputs))], model, filled.score, offers, shared.rivals, diagnoses
                )
            ]
    raise ValueError(
        "The template's error overflows at every start that was tried. Give starts of the right size in "
        "parameters, or rescale the data."
    )


class _Template:
    """What all runs share."""

    def __init__(self, task: RowTask) -> None:
        assert task.template is not None
        self.task, self.template = task, task.template
        if self.template.owners and task.spec.algorithm != "exchange":
            raise ValueError(
                f"Only algorithm='exchange' fills a template's '?', not {task.spec.algorithm!r}."
            )
        task.algorithm  # noqa: B018  (It refuses impossible settings.)
        self.priors, self.counted = self._priors_of_holes(), Rows.of(task.X, task.Y, task.counted)
        rows = Rows.of(task.X, task.Y, task.counted * task.factors)
        self.constants = finite_holes(self.template, rows.X)
        self.calibrator = Calibrator(self.template, rows, [prior.required for prior in self.priors])
        self.on_sample = replace(self.calibrator, rows=rows.sample)

    def finished(self, filled: Filled) -> Steps[tuple[Model, list[Diagnosis]] | None]:
        """On all rows, with standard errors. None if it is not finite there."""
        calibrator, template, loss = self.calibrator, self.template, self.task.spec.loss
        if calibrator.rows.sample is not calibrator.rows:
            form = calibrator.form(filled.holes)
            filled = yield from calibrator.fitted(
                form, form.values(np.array([filled.parameters, template.start]))
            )
        if not np.isfinite(filled.score):
            return None
        if loss.reweights:
            calibrator = replace(calibrator, rows=self.counted)
            filled = yield from minimised(calibrator, filled, loss)
        errors, groups = yield from calibrator.uncertainty(filled, loss)
        equations = written(template, filled.parameters, errors[: len(template.names)], filled.holes)
        model, rows = Model(equations, self.task.inputs, self.task.outputs), self.counted
        return measured(model, rows.X, rows.Y, rows.weights), confounding(groups, template.names)

    def rivals(self, offers: Sequence[Filled | Postponed]) -> Steps[list[Model]]:
        """Only fillings that no shorter one beats are worth finishing."""
        waiting = (self.on_sample.fitted(*each) for each in offers if isinstance(each, Postponed))
        late = [each for each in (yield from together(waiting)) if each.has_room(self.task.spec.max_features)]
        fillings = [each for each in (*offers, *late) if isinstance(each, Filled) and np.isfinite(each.score)]
        least, models = np.inf, []
        for filled in sorted(fillings, key=lambda each: (each.score - each.loss, each.loss)):
            if filled.loss < least and (finished := (yield from self.finished(filled))):
                least = filled.loss
                models.append(finished[0])
        return models

    def gaps(self, flat: set[int]) -> Iterator[Diagnosis]:
        """`flat` are the holes that had no slope."""
        template, rows = self.template, self.counted
        free = int(np.less(template.lower, template.upper).sum())
        if rows.Y.size <= free:
            yield Diagnosis(
                "too-few-rows",
                f"{len(rows.Y)} row(s) are too few to fit {free} parameters and judge them.",
                "Add rows, or fix parameters with equal bounds.",
            )
        for output in sorted({template.owners[hole] for hole in flat}):
            yield Diagnosis(
                "flat-template",
                f"The template of {template.output_names[output]!r} has no slope by one of its '?', as in "
                "sign(?), so that was not searched.",
                "Use a smooth function such as tanh, or move the '?'.",
            )

    def _priors_of_holes(self) -> list[Prior]:
        """An output's required terms stand in its last hole."""
        template, priors = self.template, self.task.priors
        last = {owner: hole for hole, owner in enumerate(template.owners)}
        for output, prior in enumerate(priors):
            if prior.required and output not in last:
                raise ValueError(
                    f"The template of {template.output_names[output]!r} has no '?' for its required_terms. "
                    "Write them into the template, or add '+ ?'."
                )
        return [
            priors[owner] if last[owner] == hole else replace(priors[owner], required=())
            for hole, owner in enumerate(template.owners)
        ]
