"""Where a search with a given number of hidden states starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.bending import bent
from srjax.dynamics.hidden.forms import Basis, sparse_forms, transformed
from srjax.dynamics.hidden.subspace import Block, LinearModel
from srjax.dynamics.identification.calibration import SETTLING, Calibration, carried_over, shooter_for
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.identification.scoring import Scorer
from srjax.dynamics.identification.search import Setup
from srjax.dynamics.identification.shooting import WHOLE, Shooter
from srjax.dynamics.identification.system import System
from srjax.dynamics.one_step import with_base
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.regression import affine_fit
from srjax.dynamics.task import Task
from srjax.expressions.grammar import Grammar
from srjax.expressions.machine import Machine
from srjax.expressions.tree import Variable
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.template import Template
from srjax.fitting.final.writing import equation_of, terms_of
from srjax.fitting.steps import Steps
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.search.exchange.systems import LENGTHENING
from srjax.search.spec import Seed

_ROUNDING = 1e-9
_FIRST_HORIZON = 24  # samples. In shorter runs a hidden state matters too little, and the search drops it

Paths = Sequence[Float[np.ndarray, "_ states"]]  # by recording


@dataclass(frozen=True, eq=False)
class Start:
    """A linear model in one basis, and the task with its guesses of the hidden states."""

    changes: Block  # the derivative, or the change in a step
    task: Task
    horizon: int
    model: Sequence[Equation] = ()  # likewise, to go on from. Otherwise the linear one is bent

    @classmethod
    def all_from(cls, linear: LinearModel, task: Task) -> Steps[list["Start"]]:
        """One in each sparse form."""
        shooter, trials = yield from linear.settled(task.recordings, SETTLING)
        paths = shooter.by_recording(trials.paths[0])
        changes = linear.block - np.eye(*linear.block.shape) * (linear.hold is None)
        start, same = cls._of(changes, task, linear), np.eye(len(changes), len(changes) + 1)
        bases = sparse_forms(changes, linear.outputs, np.vstack(paths)) if linear.hidden else [same]
        return [start._in_basis(basis, paths) for basis in bases]

    @classmethod
    def around(cls, model: Model, task: Task, linear: LinearModel) -> Steps["Start"]:
        """A warm start, in its own basis. Its linear model is the nearest along its path."""
        states, machine = len(model.equations), Machine.beside(task.spec.operators)
        lags = Lags.of_state_space(states, len(task.lags.inputs))
        shooter = Shooter.of(model._simplified, task.recordings, lags, linear.hold, machine)
        paths = (yield from carried_over(shooter, np.zeros(0), np.ones((1, linear.hidden)), SETTLING)).states
        rates = [
            equation_of(each.intercept, [*terms_of(each), *([] if linear.hold else [(-1.0, Variable(k))])])
            for k, each in enumerate(model.equations)
        ]
        X = np.vstack([np.c_[path, each.u] for path, each in zip(paths, task.recordings, strict=True)])
        values = Model(rates, model.input_names, model.output_names).predict(X).reshape(len(X), states)
        changes = affine_fit(X, np.nan_to_num(values, posinf=0, neginf=0)).T
        return replace(
            cls._of(changes, task, linear)._in_basis(np.eye(states, states + 1), paths), model=rates
        )

    @classmethod
    def _of(cls, changes: Block, task: Task, linear: LinearModel) -> "Start":
        own = replace(
            task.with_hidden(task.unseen[: linear.hidden]),
            bases=(None,) * len(changes) if linear.hold else tuple(range(len(changes))),
            holds=(linear.hold,) if linear.hold else (),
        )
        return cls(
            changes, own, _FIRST_HORIZON if linear.horizon == WHOLE and linear.hidden else LENGTHENING.first
        )

    def searched(self, seed: Seed, stream: int = 1) -> Steps[Contender]:
        task, setup, linear = self.task, self._setup, self._linear
        can_bend = Grammar.of(task.spec.operators).exponent_step in (0, 0.5)
        bends = bent(linear, task.training_rows[0], task.hidden) if can_bend else ()
        models = [self.model] if self.model else [linear, *bends]
        return setup.searched(seed, list(map(setup.system.in_search_units, models)), self.horizon, stream)

    def continued(self, contender: Contender, shorter: tuple[list[Equation], Basis] | None) -> Steps["Start"]:
        """From the model of a search that began here, or from its `shorter` basis.

        The hidden states are guessed anew, by that model.
        """
        scorer, rates = contender.scorer, rates_of(contender)
        model, same = list(map(with_base, rates, scorer.system.bases)), np.eye(len(rates), len(rates) + 1)
        _, found = yield from calibration_of(scorer, model, same, contender.horizon)
        rates, basis = shorter or (rates, same)
        return replace(self._in_basis(basis, found.states), model=rates, horizon=contender.horizon)

    def _in_basis(self, basis: Basis, paths: Paths) -> "Start":
        """`paths` hold the whole state, with better values of the measured part than the noisy ones."""
        changes, measured, recordings = transformed(self.changes, basis), len(basis) - self.task.hidden, []
        for each, path in zip(self.task.recordings, paths, strict=True):
            x = _mapped(path, basis)
            rates = np.c_[x, each.u, np.ones(len(x))] @ changes.T  # by which an ODE's step is chosen
            recordings.append(replace(each, y=np.c_[each.y[:, :measured], x[:, measured:]], y_dot=rates))
        return replace(self, changes=changes, task=replace(self.task, recordings=recordings))

    @cached_property
    def _linear(self) -> list[Equation]:
        sizes = np.abs(self.changes) * np.r_[np.sqrt(np.square(self.task.training_rows[0]).mean(0)), 1]
        return list(
            map(_equation, np.where(sizes > _ROUNDING * sizes.max(1, keepdims=True), self.changes, 0))
        )

    @cached_property
    def _setup(self) -> Setup:
        return Setup(self.task, self._linear)


def rates_of(contender: Contender) -> list[Equation]:
    """The chosen model's derivatives, or its changes in a step, in the user's units."""
    system = replace(contender.system, bases=(None,) * len(contender.system.bases))
    return readable(system, contender.chosen.equations, contender.operators, shortens=False)


def is_bound(system: System) -> bool:
    """Whether the user has said what an equation must or may hold, which another basis would upset."""
    return any(
        each.required or len(each.variables) < len(system.lags.columns) for each in system.space.priors
    )


def calibration_of(
    scorer: Scorer, model: Sequence[Equation], basis: Basis, horizon: int
) -> Steps[tuple[Form, Calibration]]:
    """Its numbers as they are, and the states that they give. `basis` leads from the scorer's to those."""
    system, lags = scorer.system, Lags.of_state_space(len(model), len(scorer.system.lags.inputs))
    template = Template.of_holes(len(model), len(lags.columns))
    form = Form.of(template, model, [each.required for each in system.space.priors])
    recordings = [replace(each, y=each.y[:, : system.measured], y_dot=None) for each in scorer.recordings]
    guesses = np.vstack([_mapped(each.y[:-1], basis)[:, system.measured :] for each in scorer.recordings])
    shooter = shooter_for(form, recordings, lags, system.hold, system.machine)
    return form, (yield from carried_over(shooter, form.values(np.zeros((1, 0)))[0], guesses, horizon))


def _equation(row: Float[np.ndarray, " columns"]) -> Equation:
    kept = np.flatnonzero(row[:-1]).tolist()
    return Equation(float(row[-1]), tuple(row[kept].tolist()), tuple(map(Variable, kept)))


def _mapped(states: Float[np.ndarray, "samples states"], basis: Basis) -> Float[np.ndarray, "samples states"]:
    return states @ basis[:, :-1].T + basis[:, -1]
