"""The searches for a given number of hidden states, and the completion of what they found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.forms import Basis, sparse_forms, transformed
from srjax.dynamics.hidden.gauge import in_standard_gauge
from srjax.dynamics.hidden.observer import Observer
from srjax.dynamics.hidden.subspace import Block, LinearModel
from srjax.dynamics.identification.calibration import (
    SETTLING,
    Calibration,
    carried_over,
    shooter_for,
    tuned,
    with_simple_numbers_fixed,
)
from srjax.dynamics.identification.choice import Attempt, Judge
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.identification.outcomes import Outcome, with_errors
from srjax.dynamics.identification.search import Given, TrajectorySearch
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import prepared, with_base
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.tree import Variable
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.template import Template
from srjax.fitting.final.writing import in_reading_order
from srjax.model.equation import Equation
from srjax.model.model import Model

_ROUNDING = 1e-9
_NO_DRIFT = 0.01  # a relative error
_FIRST_HORIZON = 24  # samples. In shorter runs a hidden state matters too little, and the search drops it


@dataclass(frozen=True, eq=False)
class Start:
    """A linear model in one basis, and the recordings with its guesses of the hidden states."""

    changes: Block  # the derivative, or the change in a step
    task: Task
    regressor: Any

    @classmethod
    def all_from(cls, linear: LinearModel, task: Task, names: Sequence[str], regressor: Any) -> list["Start"]:
        """One in each sparse form."""
        shooter, trials = linear.settled(task.recordings, SETTLING)
        paths = shooter.by_recording(trials.paths[0])
        changes = linear.block - np.eye(*linear.block.shape) * (linear.hold is None)
        own = replace(
            task.with_hidden(names),
            recordings=[
                Recording(np.c_[each.y, path[:, linear.outputs :]], each.u, each.t)
                for each, path in zip(task.recordings, paths, strict=True)
            ],
            bases=(None,) * len(changes) if linear.hold else tuple(range(len(changes))),
            holds=(linear.hold,) if linear.hold else (),
        )
        bases = sparse_forms(changes, linear.outputs, np.vstack(paths))
        return [cls(changes, own, regressor).in_basis(basis, paths) for basis in bases]

    def in_basis(self, basis: Basis, paths: Sequence[np.ndarray] = ()) -> "Start":
        """`paths` may hold better values of the measured states than the noisy ones."""
        changes, measured, recordings = transformed(self.changes, basis), len(basis) - self.task.hidden, []
        for k, each in enumerate(self.task.recordings):
            x = _mapped(paths[k] if paths else each.y, basis)
            rates = np.c_[x, each.u, np.ones(len(x))] @ changes.T  # by which an ODE's step is chosen
            recordings.append(Recording(np.c_[each.y[:, :measured], x[:, measured:]], each.u, each.t, rates))
        return replace(self, changes=changes, task=replace(self.task, recordings=recordings))

    def search(
        self, models: Sequence[Sequence[Equation]] = (), horizon: int = _FIRST_HORIZON
    ) -> TrajectorySearch:
        task = self.task
        rows = task.rows(task.split(task.lags)[0], task.lags)
        sizes = np.abs(self.changes) * np.r_[np.sqrt(np.square(rows[0]).mean(0)), 1]
        block = np.where(sizes > _ROUNDING * sizes.max(1, keepdims=True), self.changes, 0)
        linear = tuple(map(_equation, block))
        searched = prepared(self.regressor, *rows, task.columns(task.lags))
        return TrajectorySearch(task, searched, rows, Given(linear, models or [linear], horizon))

    def continued(
        self, attempt: Attempt, shorter: tuple[list[Equation], Basis] | None
    ) -> tuple["Start", TrajectorySearch]:
        """A search that goes on from the model of one that began here, or from its `shorter` gauge.

        The hidden states are guessed anew, by that model.
        """
        (judge, run), rates = attempt, rates_of(attempt)
        model, same = list(map(with_base, rates, judge.system.bases)), np.eye(len(rates), len(rates) + 1)
        shooter, trials, _ = _calibration(judge, model, same, run.horizon)[1]
        rates, basis = shorter or (rates, same)
        start = self.in_basis(basis, shooter.by_recording(trials.paths[0]))
        return start, start.search([rates], run.horizon)


def rates_of(attempt: Attempt) -> list[Equation]:
    """The chosen model's derivatives, or its changes in a step, in the user's units."""
    judge, run = attempt
    system = replace(judge.system, bases=(None,) * len(judge.system.bases))
    return readable(system, judge.ranked(*run)[0].finding.equations, judge.operators, shortens=False)


def completed(attempt: Attempt, task: Task, seconds: float) -> Outcome:
    """In the standard gauge, and with its observer. `task` is without the hidden states."""
    judge, run = attempt
    system, ranking, columns = judge.system, judge.ranked(*run), judge.system.columns
    equations = judge.finished(ranking[0], run.horizon, seconds / 2)
    model = readable(system, equations, judge.operators, shortens=True)
    step = None if system.hold else task.period or 1.0
    model, basis = in_standard_gauge(model, system.measured, len(columns.names), step)
    form, found = _calibration(judge, model, basis, run.horizon)
    # A calibration is exact and sees all the data, but unlike the search it makes no allowance for drift.
    if not system.most_drift or found.error < _NO_DRIFT:
        limits = with_simple_numbers_fixed(form, found.best.values[0], seconds / 2)
        if (tried := tuned(found, limits)).error < found.error:
            found, model = tried, list(form.holes(tried.best.values[0]))
    observer = Observer.of(found.shooter, found.best)
    whole = Model([in_reading_order(each, ()) for each in model], columns.names, columns.outputs)
    return Outcome(
        with_errors(whole, task, observer), system.lags, run.horizon, judge, tuple(ranking), observer
    )


def _calibration(
    judge: Judge, model: Sequence[Equation], basis: Basis, horizon: int
) -> tuple[Form, Calibration]:
    """Its numbers as they are, with the states that they give. `basis` leads from the judge's to the model's."""
    system, columns, states = judge.system, len(judge.system.columns.names), range(len(model))
    holes = tuple(Variable(columns + k) for k in states)
    form = Form.of(Template(holes, columns, (), (), (), (), tuple(states)), model)
    recordings = [Recording(each.y[:, : system.measured], each.u, each.t) for each in judge.recordings]
    guesses = np.vstack([_mapped(each.y[:-1], basis)[:, system.measured :] for each in judge.recordings])
    shooter = shooter_for(form, recordings, system.lags, system.hold)
    return form, carried_over(shooter, form.values(np.zeros((1, 0)))[0], guesses, horizon)


def _equation(row: Float[np.ndarray, " columns"]) -> Equation:
    kept = np.flatnonzero(row[:-1]).tolist()
    return Equation(float(row[-1]), tuple(row[kept].tolist()), tuple(map(Variable, kept)))


def _mapped(states: Float[np.ndarray, "samples states"], basis: Basis) -> Float[np.ndarray, "samples states"]:
    return states @ basis[:, :-1].T + basis[:, -1]
