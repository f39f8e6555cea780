"""From a dynamic estimator to the pipeline, and back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

from sklearn.base import BaseEstimator

from srjax.counts import require_count
from srjax.dynamics.diagnoses.checks import of_the_data
from srjax.dynamics.fitted import Dynamics
from srjax.dynamics.front import FittedState
from srjax.dynamics.one_step import fit_foreign, fresh_copy, is_symbolic
from srjax.dynamics.pipeline import fit_all_seeds
from srjax.dynamics.restoring import Restorer
from srjax.dynamics.task import Task
from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.warning import gathered, report, warn
from srjax.regressor import INTERRUPTED, SymbolicRegressor
from srjax.search.results import Results
from srjax.search.runtime.checkpoint import OtherDataError
from srjax.search.spec import Spec

_FEWEST_VALIDATED = 10  # steps beyond the lags


class Sweep(NamedTuple):
    best: Dynamics
    runs: list[Dynamics]
    regressor: Any  # as it was fitted one step ahead
    interrupted: bool = False


class Fitting(FittedState, BaseEstimator):
    regressor: BaseEstimator
    objective: str
    horizon: int | None
    validation_fraction: float

    def _fit_and_warn(self, fit: Callable[[Spec, bool], Sweep]) -> Self:
        """`fit` is told whether to examine the data. Warnings come last, so that none can cost the fit."""
        spec = self._spec()
        with gathered() as found, single_threaded_blas():
            try:
                sweep = fit(spec, True)
            except OtherDataError:  # The checkpoint may be of the data as they were given.
                found.clear()
                sweep = fit(spec, False)
        best, *runs = (
            replace(each, diagnoses=(*found, *each.diagnoses)) for each in (sweep.best, *sweep.runs)
        )
        self.regressor_, self.interrupted_ = sweep.regressor, sweep.interrupted
        self._become(best, runs)
        if self.interrupted_:
            warn(INTERRUPTED)
        report(best.diagnoses)
        return self

    def _spec(self) -> Spec:
        if self.objective not in ("simulation", "one-step"):
            raise ValueError(f'objective must be "simulation" or "one-step", but got {self.objective!r}.')
        fraction = self.validation_fraction
        if not (isinstance(fraction, int | float) and 0 <= fraction < 1):
            raise ValueError(f"validation_fraction must be at least 0 and below 1, but got {fraction!r}.")
        if self.horizon is not None:
            require_count(self.horizon, "horizon", most=2**30)
        regressor = fresh_copy(self.regressor)
        if not is_symbolic(regressor):  # It has a loss of its own, and the data must not be recast for it.
            return SymbolicRegressor(operators=("+",), loss="squared", random_state=0)._spec(None)
        earlier = getattr(getattr(self, "regressor_", None), "model_", None) or getattr(self, "model_", None)
        return regressor._spec(earlier)

    def _swept(self, task: Task, restorer: Restorer) -> Sweep:
        regressor = fresh_copy(self.regressor)
        task = self._posed(
            replace(task, is_one_step=self.objective == "one-step" or not is_symbolic(regressor))
        )
        _check_validation(task)
        if not is_symbolic(regressor):
            predictor = fit_foreign(regressor, *task.all_rows, task.bases)
            dynamics = restorer.of_predictor(predictor, task.lags, next(iter(task.holds), None))
            dynamics = replace(dynamics, diagnoses=tuple(of_the_data(task, task.lags, False)))
            return Sweep(dynamics, [dynamics], predictor.estimator)
        sizes = sum(map(len, task.recordings)), len(task.lags.outputs)
        fits, best, interrupted = fit_all_seeds(
            replace(task, spec=task.spec.placed(*sizes, is_dynamic=not task.is_one_step))
        )
        if best.rows:
            regressor._keep(
                Results(best.rows[0], [fit.rows for fit in fits if fit.rows], judges=False), interrupted
            )
        runs = list(map(restorer.of_fit, fits))
        return Sweep(runs[fits.index(best)], runs, regressor, interrupted)

    def _posed(self, task: Task) -> Task:
        """With what only this class knows."""
        return task


def _check_validation(task: Task) -> None:
    if task.data.validation and task.is_one_step:
        raise ValueError(
            'validation chooses among equations by their simulation. Use objective="simulation" and a '
            "SymbolicRegressor, or leave it out."
        )
    needed = max(task.lags.depth, task.widest.depth if task.widest else 0) + _FEWEST_VALIDATED
    if task.data.validation and max(map(len, task.validation), default=0) < needed:
        raise ValueError(
            f"The validation recording is too short: it needs {needed} steps in a row, after any dead time."
        )
