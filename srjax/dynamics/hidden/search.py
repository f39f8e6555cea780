"""The searches for a given number of hidden states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.bending import bent
from srjax.dynamics.hidden.forms import Basis, sparse_forms, transformed
from srjax.dynamics.hidden.subspace import Block, LinearModel
from srjax.dynamics.identification.calibration import (
    SETTLING,
    Calibration,
    carried_over,
    shooter_for,
)
from srjax.dynamics.identification.choice import Attempt, Judge
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.identification.search import Given, TrajectorySearch
from srjax.dynamics.identification.shooting import WHOLE
from srjax.dynamics.identification.system import System
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import prepared, with_base
from srjax.dynamics.recordings.lags import Lags
from srjax.expressions.grammar import Grammar
from srjax.expressions.tree import Variable
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.template import Template
from srjax.model.equation import Equation
from srjax.search.exchange.systems import LENGTHENING

_ROUNDING = 1e-9
_FIRST_HORIZON = 24  # samples. In shorter runs a hidden state matters too little, and the search drops it


@dataclass(frozen=True, eq=False)
class Start:
    """A linear model in one basis, and the recordings with its guesses of the hidden states."""

    changes: Block  # the derivative, or the change in a step
    task: Task
    regressor: Any
    horizon: int

    @classmethod
    def all_from(cls, linear: LinearModel, task: Task, names: Sequence[str], regressor: Any) -> list["Start"]:
        """One in each sparse form."""
        shooter, trials = linear.settled(task.recordings, SETTLING)
        paths = shooter.by_recording(trials.paths[0])
        changes = linear.block - np.eye(*linear.block.shape) * (linear.hold is None)
        own = replace(
            task.with_hidden(names),
            recordings=[
                replace(each, y=np.c_[each.y, path[:, linear.outputs :]], y_dot=None)
                for each, path in zip(task.recordings, paths, strict=True)
            ],
            bases=(None,) * len(changes) if linear.hold else tuple(range(len(changes))),
            holds=(linear.hold,) if linear.hold else (),
        )
        bases = sparse_forms(changes, linear.outputs, np.vstack(paths))
        horizon = _FIRST_HORIZON if linear.horizon == WHOLE else LENGTHENING.first
        return [cls(changes, own, regressor, horizon).in_basis(basis, paths) for basis in bases]

    def in_basis(self, basis: Basis, paths: Sequence[np.ndarray]) -> "Start":
        """`paths` hold the whole state, with better values of the measured part than the noisy ones."""
        changes, measured, recordings = transformed(self.changes, basis), len(basis) - self.task.hidden, []
        for each, path in zip(self.task.recordings, paths, strict=True):
            x = _mapped(path, basis)
            rates = np.c_[x, each.u, np.ones(len(x))] @ changes.T  # by which an ODE's step is chosen
            recordings.append(replace(each, y=np.c_[each.y[:, :measured], x[:, measured:]], y_dot=rates))
        return replace(self, changes=changes, task=replace(self.task, recordings=recordings))

    def search(self, models: Sequence[Sequence[Equation]] = (), horizon: int = 0) -> TrajectorySearch:
        task = self.task
        rows = task.rows(task.split(task.lags)[0], task.lags)
        sizes = np.abs(self.changes) * np.r_[np.sqrt(np.square(rows[0]).mean(0)), 1]
        block = np.where(sizes > _ROUNDING * sizes.max(1, keepdims=True), self.changes, 0)
        linear = tuple(map(_equation, block))
        searched = prepared(self.regressor, *rows, task.columns(task.lags))
        if not models:
            can_bend = Grammar.of(searched.request.operators).exponent_step in (0, 0.5)
            models = [linear, *(bent(linear, rows[0], task.hidden) if can_bend else ())]
        return TrajectorySearch(task, searched, rows, Given(linear, models, horizon or self.horizon))

    def continued(
        self, attempt: Attempt, shorter: tuple[list[Equation], Basis] | None
    ) -> tuple["Start", TrajectorySearch]:
        """A search that goes on from the model of one that began here, or from its `shorter` gauge.

        The hidden states are guessed anew, by that model.
        """
        judge, run, rates = attempt.judge, attempt.run, rates_of(attempt)
        model, same = list(map(with_base, rates, judge.system.bases)), np.eye(len(rates), len(rates) + 1)
        shooter, trials = calibration_of(judge, model, same, run.horizon)[1][:2]
        rates, basis = shorter or (rates, same)
        start = self.in_basis(basis, shooter.by_recording(trials.paths[0]))
        return start, start.search([rates], run.horizon)


def rates_of(attempt: Attempt) -> list[Equation]:
    """The chosen model's derivatives, or its changes in a step, in the user's units."""
    judge = attempt.judge
    system = replace(judge.system, bases=(None,) * len(judge.system.bases))
    return readable(system, attempt.chosen.equations, judge.operators, shortens=False)


def is_bound(system: System) -> bool:
    """Whether the user has said what an equation must or may hold, which another gauge would upset."""
    return any(
        each.required or len(each.variables) < len(system.lags.columns) for each in system.space.priors
    )


def calibration_of(
    judge: Judge, model: Sequence[Equation], basis: Basis, horizon: int
) -> tuple[Form, Calibration]:
    """Its numbers as they are, and the states that they give. `basis` leads from the judge's to those."""
    system, inputs, states = judge.system, len(judge.system.lags.inputs), range(len(model))
    holes = tuple(Variable(len(model) + inputs + k) for k in states)
    template = Template(holes, len(model) + inputs, (), (), (), (), tuple(states))
    form = Form.of(template, model, [each.required for each in system.space.priors])
    recordings = [replace(each, y=each.y[:, : system.measured], y_dot=None) for each in judge.recordings]
    guesses = np.vstack([_mapped(each.y[:-1], basis)[:, system.measured :] for each in judge.recordings])
    shooter = shooter_for(form, recordings, Lags.of_state_space(len(model), inputs), system.hold)
    return form, carried_over(shooter, form.values(np.zeros((1, 0)))[0], guesses, horizon)


def _equation(row: Float[np.ndarray, " columns"]) -> Equation:
    kept = np.flatnonzero(row[:-1]).tolist()
    return Equation(float(row[-1]), tuple(row[kept].tolist()), tuple(map(Variable, kept)))


def _mapped(states: Float[np.ndarray, "samples states"], basis: Basis) -> Float[np.ndarray, "samples states"]:
    return states @ basis[:, :-1].T + basis[:, -1]
