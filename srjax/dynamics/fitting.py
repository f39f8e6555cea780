"""The course of a dynamic model's fit: its recordings are screened, fitted, and the fit reviewed."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

from sklearn.base import BaseEstimator

from srjax.counts import require_count
from srjax.dynamics.diagnoses.feedback import fed_back
from srjax.dynamics.diagnoses.review import Review
from srjax.dynamics.diagnoses.screening import screened
from srjax.dynamics.diagnoses.trial import Trial
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.identification.fit import fit_by_simulation
from srjax.dynamics.identification.outcomes import Deferred, Outcomes
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import (
    Bases,
    Columns,
    fit_regression,
    fresh_copy,
    is_symbolic,
    loss_of,
    predictor_of,
    template_of,
)
from srjax.dynamics.recordings.derivatives import SPLINE_METHOD
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.simulation import Predictor
from srjax.dynamics.templates.fit import fit_template
from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.warning import gathered, report, warn
from srjax.model.diagnosis import Diagnosis
from srjax.regressor import INTERRUPTED
from srjax.search.runtime.checkpoint import OtherDataError


class Fitting(BaseEstimator, ABC):
    regressor: Any
    objective: str
    horizon: int | None
    validation_fraction: float
    interrupted_: bool
    _is_shown = True  # and not a twin that only simulates
    _diagnoses: tuple[Diagnosis, ...] = ()
    _of_this_run: tuple[Diagnosis, ...] = ()  # those that another seed's model need not share
    _layout: tuple[Columns, Bases] | None = None  # of a symbolic one-step fit

    @abstractmethod
    def _adopt(
        self,
        data: Dataset,
        regressor: Any,
        lags: Lags,
        predictor: Predictor,
        outcomes: Outcomes | Deferred | None = None,
        observer: KalmanObserver | None = None,
    ) -> None: ...

    def _check_settings(self) -> None:
        if self.objective not in ("simulation", "one-step"):
            raise ValueError(f'objective must be "simulation" or "one-step", but got {self.objective!r}.')
        fraction = self.validation_fraction
        if not (isinstance(fraction, int | float) and 0 <= fraction < 1):
            raise ValueError(f"validation_fraction must be at least 0 and below 1, but got {fraction!r}.")
        if self.horizon is not None:
            require_count(self.horizon, "horizon", most=2**30)

    def _fit_and_warn(self, fit: Callable[[bool], None]) -> Self:
        """`fit` is told whether to examine the data. Warnings come last, so that none can cost the fit."""
        with gathered() as found, single_threaded_blas():
            # A checkpoint of an earlier release is of the data as that release prepared them.
            for method, examines in ((SPLINE_METHOD.get(), True), ("qr", True), ("qr", False)):
                found.clear()
                token = SPLINE_METHOD.set(method)
                try:
                    fit(examines)
                    break
                except OtherDataError:
                    if not examines:
                        raise
                finally:
                    SPLINE_METHOD.reset(token)
        self._diagnoses = tuple(found)
        if self.interrupted_:
            warn(INTERRUPTED)
        report(found)
        return self

    def _screened(self, data: Dataset, examines: bool) -> Dataset:
        return screened(data, loss_of(fresh_copy(self.regressor))) if examines else data

    def _with_feedback(self, data: Dataset, examines: bool) -> Dataset:
        return replace(data, fed_back=tuple(fed_back(data.recordings))) if examines else data

    def _fit_recordings(self, data: Dataset, regressor: Any, task: Task) -> None:
        review = Review(partial(self._tried, data), data, regressor, self._posed(data, regressor, task))
        review.conduct()
        self._become(data, review.trial)
        self.interrupted_, self._of_this_run = review.interrupted, tuple(review.of_model)
        report([*review.of_data, *review.of_model])

    def _posed(self, data: Dataset, regressor: Any, task: Task) -> Task:
        """With all that the user knows."""
        if not is_symbolic(regressor):
            return task
        return replace(task, template=template_of(regressor, task.columns(task.lags)))

    def _simulation_fit(self, regressor: Any, task: Task) -> Outcomes | Deferred:
        return fit_template(regressor, task) if task.template else fit_by_simulation(regressor, task)

    def _tried(self, data: Dataset, regressor: Any, task: Task) -> Trial:
        outcomes = None
        with gathered() as found:
            if self.objective == "simulation" and is_symbolic(regressor) and not task.is_stiff:
                outcomes = self._simulation_fit(regressor, task)
                predictor = predictor_of(outcomes.best.model)
            else:
                X, targets = task.rows(task.recordings, task.lags)
                columns, weights = task.columns(task.lags), task.weights(task.recordings, task.lags)
                regressor, predictor = fit_regression(regressor, X, targets, columns, task.bases, weights)
        return Trial(task, regressor, predictor, outcomes, found, partial(self._twin, data.output_names))

    def _twin(self, outputs: tuple[str, ...], trial: Trial) -> Self:
        """A model that takes the task's own inputs, as they were shifted or added to."""
        twin, inputs = copy.copy(self), tuple(f"input {k}" for k in range(len(trial.task.lags.inputs)))
        twin._is_shown = False
        twin._become(Dataset(trial.task.recordings, outputs, inputs), trial)
        return twin

    def _become(self, data: Dataset, trial: Trial) -> None:
        task = trial.task
        self._adopt(data, trial.regressor, task.lags, trial.predictor, trial.outcomes)
        if is_symbolic(trial.regressor) and not trial.outcomes:
            self._layout = task.columns(task.lags), task.bases
