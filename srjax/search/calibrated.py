"""A whole fit of a template on rows, and its models: the chosen one, each run's, and the front."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.calibration.forms import written
from srjax.fitting.calibration.reading import finite_holes
from srjax.fitting.calibration.rows import Calibrator, Fit, Rows
from srjax.fitting.calibration.template import Template
from srjax.fitting.calibration.uncertainty import warn_of_confounding
from srjax.fitting.space import Prior
from srjax.fitting.warning import FitWarning
from srjax.model.front import Front
from srjax.model.model import Model
from srjax.search.filling import Filling
from srjax.search.holes import HoleSearch
from srjax.search.results import front_around, measured
from srjax.search.run import Searched


class Calibrated:
    """As `Results`. The chosen model is fitted at once, and the rest when asked for, or pickled."""

    @single_threaded_blas()
    def __init__(
        self, template: Template, rows: Rows, setup: Searched, names: tuple[Sequence[str], Sequence[str]]
    ) -> None:
        """`names` are the models' inputs and outputs."""
        priors = _priors_of_holes(template, setup.space.priors)
        if priors:
            _check_conduct(setup)
        constants = finite_holes(template, rows.X)
        self._calibrator = Calibrator(template, rows, [prior.required for prior in priors])
        self._names, self._finished = names, dict[int, tuple[Model, list[list[int]]] | None]()
        self._runs: list[Filling] = []
        self.interrupted, seeds = False, setup.outcome.seeds
        for seed in seeds:
            seconds = (setup.conduct.max_time or np.inf) / len(seeds)
            searcher = HoleSearch(setup, rows.sample.X, seconds, self.interrupted)
            self._runs.append(Filling(replace(self._calibrator, rows=rows.sample), priors, searcher, seed))
            self._runs[-1].run(constants)
            self.interrupted = searcher.interrupted
        self.model, groups = self._best_of([fit for run in self._runs for fit in run.choices])
        warn_of_confounding(groups, template.names)
        self._warn_of_gaps()

    def _warn_of_gaps(self) -> None:
        template, rows = self._calibrator.template, self._calibrator.rows
        free = int(np.less(template.lower, template.upper).sum())
        if rows.Y.size <= free:
            warnings.warn(
                f"{len(rows.Y)} row(s) are too few to fit {free} parameters and judge them. Add rows, or fix "
                "parameters with equal bounds.",
                FitWarning,
                stacklevel=2,
            )
        flat = set.intersection(*(set() if run.best.is_exact else run.flat for run in self._runs))
        for output in {template.owners[hole] for hole in flat}:
            warnings.warn(
                f"The template of {template.output_names[output]!r} has no slope by one of its '?', as in "
                "sign(?), so that was not searched. Use a smooth function such as tanh, or move the '?'.",
                FitWarning,
                stacklevel=2,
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
        def alone(model: Model, k: int) -> Model:
            own = slice(k, k + 1)
            errors = model.rmse and model.rmse[own]
            return Model(model.equations[own], model.input_names, model.output_names[own], rmse=errors)

        outputs = range(len(self.model.equations))
        return [
            front_around(alone(self.model, k), [alone(each, k) for each in self._rivals]) for k in outputs
        ]

    def __getstate__(self) -> dict[str, Any]:
        """Without the training data."""
        return {name: getattr(self, name) for name in ("model", "runs", "fronts", "front")}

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

    def _best_of(self, fits: list[Fit]) -> tuple[Model, list[list[int]]]:
        for fit in sorted(fits, key=lambda fit: fit.score):
            if finished := self._finish(fit):
                return finished
        raise ValueError(
            "The template's error overflows at every start that was tried. Give starts of the right size in "
            "parameters, or rescale the data."
        )

    @single_threaded_blas()
    def _finish(self, fit: Fit) -> tuple[Model, list[list[int]]] | None:
        """On all rows, with standard errors. None if it is not finite there."""
        key, calibrator = id(fit), self._calibrator
        if key not in self._finished:
            template, rows = calibrator.template, calibrator.rows
            if rows.sample is not rows:
                form = calibrator.form(fit.holes)
                fit = calibrator.fitted(form, form.values(np.array([fit.parameters, template.start])))
            self._finished[key] = None
            if np.isfinite(fit.score):
                errors, groups = calibrator.uncertainty(fit)
                equations = written(template, fit.parameters, errors[: len(template.names)], fit.holes)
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
