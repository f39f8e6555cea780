"""The searches for a given number of hidden states, and the completion of what they found."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.forms import Basis, sparse_forms, transformed
from srjax.dynamics.hidden.gauge import in_standard_gauge
from srjax.dynamics.hidden.observer import Observer
from srjax.dynamics.hidden.subspace import LinearModel
from srjax.dynamics.identification.calibration import SETTLING, carried_over, lengthened, shooter_for
from srjax.dynamics.identification.choice import Attempt
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.identification.outcomes import Outcome, with_errors
from srjax.dynamics.identification.search import Given, TrajectorySearch
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import prepared
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.tree import Variable
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.template import Template
from srjax.fitting.final.writing import in_reading_order
from srjax.model.equation import Equation
from srjax.model.model import Model

_ROUNDING = 1e-9


def searches(task: Task, regressor: Any, linear: LinearModel, names: Sequence[str]) -> list[TrajectorySearch]:
    """One from each sparse form of the linear model."""
    shooter, trials = linear.settled(task.recordings, SETTLING)
    outputs, paths = len(shooter.spread), shooter.by_recording(trials.paths[0])
    changes = linear.block - np.eye(*linear.block.shape) * (linear.hold is None)
    bases = (None,) * len(changes) if linear.hold else tuple(range(len(changes)))
    task = replace(task.with_hidden(names), bases=bases, holds=(linear.hold,) if linear.hold else ())
    found = []
    for basis in sparse_forms(changes, outputs, np.vstack(paths)):
        block, recordings = transformed(changes, basis), []
        for each, path in zip(task.recordings, paths, strict=True):
            x = _mapped(path, basis)
            rates = np.c_[x, each.u, np.ones(len(x))] @ block.T
            recordings.append(Recording(np.c_[each.y, x[:, outputs:]], each.u, each.t, rates))
        own = replace(task, recordings=recordings)
        rows = own.rows(own.split(own.lags)[0], own.lags)
        sizes = np.abs(block) * np.r_[np.sqrt(np.square(rows[0]).mean(0)), 1]
        start = tuple(map(_equation, np.where(sizes > _ROUNDING * sizes.max(1, keepdims=True), block, 0)))
        searched = prepared(regressor, *rows, own.columns(own.lags))
        found.append(TrajectorySearch(own, searched, rows, Given(start, [start])))
    return found


def completed(attempt: Attempt, regressor: Any, task: Task, number: int, seconds: float) -> Outcome:
    """In the standard gauge, and with its observer. `task` is without the hidden states."""
    judge, run = attempt
    system, ranking = judge.system, judge.ranked(*run)
    columns, states = system.columns, len(system.spread)
    equations = readable(
        system, judge.finished(ranking[0], run.horizon, seconds), judge.operators, shortens=True
    )
    step = None if system.hold else task.period or 1.0
    equations, basis = in_standard_gauge(equations, system.measured, len(columns.names), step)
    holes = tuple(Variable(len(columns.names) + k) for k in range(states))
    form = Form.of(Template(holes, len(columns.names), (), (), (), (), tuple(range(states))), equations)
    shooter = shooter_for(form, task.recordings, system.lags, system.hold)
    guesses = np.vstack([_mapped(each.y[:-1], basis)[:, system.measured :] for each in judge.recordings])
    values = form.values(np.zeros((1, 0)))[0]
    found = carried_over(shooter, values, guesses, SETTLING)
    if os.environ.get("POLISH"):
        from srjax.dynamics.templates.fit import _with_simple_numbers_fixed

        found = lengthened(
            found._replace(horizon=min(run.horizon, 1024)),
            _with_simple_numbers_fixed(form, values, np.inf),
            task.horizon,
        )
        equations = list(form.holes(found.trials.values[0]))
    observer = Observer.of(found.shooter, found.best)
    model = Model([in_reading_order(each, ()) for each in equations], columns.names, columns.outputs)
    return Outcome(
        with_errors(model, task, observer), system.lags, run.horizon, judge, tuple(ranking), observer
    )


def _equation(row: Float[np.ndarray, " columns"]) -> Equation:
    kept = np.flatnonzero(row[:-1]).tolist()
    return Equation(float(row[-1]), tuple(row[kept].tolist()), tuple(map(Variable, kept)))


def _mapped(states: Float[np.ndarray, "samples states"], basis: Basis) -> Float[np.ndarray, "samples states"]:
    return states @ basis[:, :-1].T + basis[:, -1]
