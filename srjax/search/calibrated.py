"""A whole fit of a template on rows, and its models: the chosen one, each run's, and the front."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.calibration.forms import written
from srjax.fitting.calibration.minimiser import minimised
from srjax.fitting.calibration.reading import finite_holes
from srjax.fitting.calibration.rows import Calibrator, RowFit, Rows
from srjax.fitting.calibration.template import Template
from srjax.fitting.calibration.uncertainty import warn_of_confounding
from srjax.fitting.losses import Loss
from srjax.fitting.space import Prior
from srjax.fitting.warning import report
from srjax.model.diagnosis import Diagnosis
from srjax.model.front import Front
from srjax.model.model import Model
from srjax.search.filling import Filling
from srjax.search.holes import HoleSearch
from srjax.search.results import alone, front_around, measured
from srjax.search.run import Searched

TOO_FEW_ROWS = "too-few-rows"


class Calibrated:
    """As `Results`. The chosen model is fitted at once, and the rest when asked for, or pickled."""

    @single_threaded_blas()
    def __init__(
        self,
        template: Template,
        rows: Rows,
        setup: Searched,
        names: tuple[Sequence[str], Sequence[str]],
        loss: Loss,
        counted: Rows,
    ) -> None:
        """`names` are the models' inputs and outputs. Only `rows` have the loss's weights."""
        self._loss, self._counted, self.seconds = loss, counted, 0.0
        priors = _priors_of_holes(template, setup.space.priors)
        if priors:
            _check_conduct(setup)
        constants = finite_holes(template, rows.X)
        self._calibrator = Calibrator(template, rows, [prior.required for prior in priors])
        self._names, self._finished = names, dict[int, tuple[Model, list[list[int]]] | None]()
        self._runs: list[Filling] = []
        self.interrupted, seeds = False, setup.outcome.seeds
        padded = 0 if len(rows.X) >= setup.space.room else setup.space.rows
        for seed in seeds:
            seconds = (setup.conduct.max_time or np.inf) / len(seeds)
            searcher = HoleSearch(setup, rows.sample.X, seconds, self.interrupted, padded)
            self._runs.append(Filling(replace(self._calibrator, rows=rows.sample), priors, searcher, seed))
            self._runs[-1].run(constants)
            self.interrupted, self.seconds = searcher.interrupted, self.seconds + searcher.spent
        self.model, groups = self._best_of([fit for run in self._runs for fit in run.choices])
        warn_of_confounding(groups, template.names)
        report(self._gaps())

    def _gaps(self) -> Iterator[Diagnosis]:
        template, rows = self._calibrator.template, self._counted
        free = int(np.less(template.lower, template.upper).sum())
        if rows.Y.size <= free:
            yield Diagnosis(
                TOO_FEW_ROWS,
                f"{len(rows.Y)} row(s) are too few to fit {free} parameters and judge them.",
                "Add rows, or fix parameters with equal bounds.",
            )
        flat = set.intersection(*(set() if run.best.is_exact else run.flat for run in self._runs))
        for output in sorted({template.owners[hole] for hole in flat}):
            yield Diagnosis(
                "flat-template",
                f"The template of {template.output_names[output]!r} has no slope by one of its '?', as in "
                "sign(?), so that was not searched.",
                "Use a smooth function such as tanh, or move the '?'.",
            )

    @cached_property
    def runs(self) -> list[Model]:
        return [self._best_of(run.choices)[0] for run in self._runs]

    @cached_property
    def front(self) -> Front:
        """Outputs may share parameters, so whole models compete, by the product of their errors."""
        return front_around(self.model, self._rivals, _joint_error)

    @cached_property
    def fronts(self) -> list[Front]:
        outputs = range(len(self.model.equations))
        return [
            front_around(alone(self.model, k), [alone(each, k) for each in self._rivals]) for k in outputs
        ]

    @cached_property
    def _rivals(self) -> list[Model]:
        """Only fits that no shorter one beats are worth finishing."""
        fits = [fit for run in self._runs for fit in (*run.choices, *run.others) if np.isfinite(fit.score)]
        least, models = np.inf, []
        for fit in sorted(fits, key=lambda fit: (fit.score - fit.loss, fit.loss)):
            if fit.loss < least and (finished := self._finish(fit)):
                least = fit.loss
                models.append(finished[0])
        return models

    def _best_of(self, fits: list[RowFit]) -> tuple[Model, list[list[int]]]:
        for fit in sorted(fits, key=lambda fit: fit.score):
            if finished := self._finish(fit):
                return finished
        raise ValueError(
            "The template's error overflows at every start that was tried. Give starts of the right size in "
            "parameters, or rescale the data."
        )

    @single_threaded_blas()
    def _finish(self, fit: RowFit) -> tuple[Model, list[list[int]]] | None:
        """On all rows, with standard errors. None if it is not finite there."""
        key, calibrator = id(fit), self._calibrator
        if key not in self._finished:
            template, rows = calibrator.template, calibrator.rows
            if rows.sample is not rows:
                form = calibrator.form(fit.holes)
                fit = calibrator.fitted(form, form.values(np.array([fit.parameters, template.start])))
            self._finished[key] = None
            if np.isfinite(fit.score):
                if self._loss.reweights:
                    calibrator = replace(calibrator, rows=self._counted)
                    fit = minimised(calibrator, fit, self._loss)
                errors, groups = calibrator.uncertainty(fit, self._loss)
                equations = written(template, fit.parameters, errors[: len(template.names)], fit.holes)
                rows = self._counted
                model = measured(Model(equations, *self._names), rows.X, rows.Y, rows.weights)
                self._finished[key] = model, groups
        return self._finished[key]


def _priors_of_holes(template: Template, priors: Sequence[Prior]) -> list[Prior]:
    """An output's required terms stand in its last hole."""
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


def _check_conduct(setup: Searched) -> None:
    if setup.conduct.checkpoint is not None:
        raise ValueError(
            "A template with '?' is fitted by several short searches, which a checkpoint cannot hold. "
            "Leave checkpoint out, and bound the fit with max_time."
        )
    if jax.process_count() > 1:
        raise ValueError("A template with '?' cannot be shared among several processes. Fit it in one.")


def _joint_error(model: Model) -> float:
    return float(np.log(np.maximum(model.rmse or (), np.finfo(float).tiny)).sum())
