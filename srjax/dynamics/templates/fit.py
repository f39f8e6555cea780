"""One seed's fit of a template: a calibration, and for its holes a search and then another calibration."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srjax.dynamics.fit import Fit, one_step_errors, with_rmse
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.identification.calibration import (
    SETTLING,
    Calibration,
    carried_over,
    lengthened,
    shooter_for,
    with_simple_numbers_fixed,
)
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import readable
from srjax.dynamics.identification.search import Setup
from srjax.dynamics.identification.shooting import Trials
from srjax.dynamics.identification.system import Equations
from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.task import Task
from srjax.dynamics.templates.multistart import MOST_STEPS, from_many_starts
from srjax.expressions.tree import Variable, evaluate_numpy
from srjax.fitting.calibration.descent import Limits
from srjax.fitting.calibration.forms import Form, NumberRole, written
from srjax.fitting.calibration.pinning import pinned
from srjax.fitting.calibration.reading import finite_holes
from srjax.fitting.calibration.template import Template
from srjax.fitting.calibration.uncertainty import confounding
from srjax.fitting.steps import Steps, on_host, once, together, within
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.search.spec import Seed
from srjax.search.time_shares import FIRST_SEARCH, MOST, ONE_OF_SEVERAL, START

_GUESSES = 4


def fit_template(task: Task, template: Template, seed: Seed) -> Steps[Fit]:
    """`task` has the template's hidden states, and its recordings have the measured ones."""
    guesses, bare = yield from once((task, "finite"), on_host(_finite_starts)(task, template))
    if not template.owners:
        form = Form.of(template, [])
        found = yield from within(MOST, from_many_starts(form, task, guesses, form.limits, seed))
        return (yield from _completed(task, form, found))

    # The runs differ in their searches alone. So they have one step of an ODE, and with it one program.
    posing = _posed(task, bare, guesses, seed._replace(run=0))
    setup, models, guide = yield from within(START, once((task, "holes"), posing))
    contender = yield from within(FIRST_SEARCH, setup.searched(seed, models))
    return (yield from _filled(task, template, contender, guide))


def _posed(
    task: Task, bare: Form, guesses: Float[np.ndarray, "guesses hidden"], seed: Seed
) -> Steps[tuple[Setup, list[Equations], Calibration]]:
    """The search starts from holes that are linear, and from those with a number and what is required."""
    template, named = bare.template, len(bare.template.names)
    is_coefficient = np.array(
        [False] * named + [each.role is NumberRole.COEFFICIENT for each in bare.numbers]
    )
    flat = Limits(
        np.where(is_coefficient, 0, bare.limits.lower), np.where(is_coefficient, 0, bare.limits.upper)
    )
    starts = yield from together(
        from_many_starts(bare, task, guesses, each, seed) for each in (bare.limits, flat)
    )
    models = [_as_system(bare.holes(each.best.values[0]), each.best.values[0, :named]) for each in starts]
    guide = min(starts, key=lambda each: (-each.horizon, each.error))
    settled = yield from guide.shooter.settled(guide.best, max(SETTLING, guide.shooter.shortest))
    guide = guide._replace(trials=settled)
    holds = (guide.shooter.hold,) if guide.shooter.hold else ()
    setup = Setup(replace(task, recordings=_with_guesses(task, bare, guide), holds=holds), models[0])
    if task.spec.start and (holes := template.holes_in(task.spec.start.equations)):
        models.append(_as_system(holes, np.array(template.start)))
    return setup, [setup.system.in_search_units(each) for each in reversed(models)], guide


def _filled(task: Task, template: Template, contender: Contender, guide: Calibration) -> Steps[Fit]:
    contender = yield from within(ONE_OF_SEVERAL, contender.finished())
    system, holes = contender.system, len(template.owners)
    equations = readable(system, contender.chosen.equations, contender.operators, shortens=True)
    form = Form.of(template, equations[:holes], [each.required for each in system.space.priors])
    (values,) = form.values(
        np.clip([[each.intercept for each in equations[holes:]]], template.lower, template.upper)
    )
    shooter = shooter_for(form, task.recordings, task.lags, guide.shooter.hold, system.machine)
    hidden = guide.trials.paths[0, :, shooter.entries - task.hidden :]
    found = yield from carried_over(shooter, values, hidden, min(contender.horizon, MOST_STEPS // 4))
    steps = lengthened(*found[:3], with_simple_numbers_fixed(form, values), task.horizon)
    fit = yield from _completed(task, form, (yield from within(MOST, steps)))
    return replace(fit, contender=contender)


def _completed(task: Task, form: Form, found: Calibration) -> Steps[Fit]:
    """With standard errors, and an observer for hidden states."""
    template, shooter, named = form.template, found.shooter, len(form.template.names)
    data, limits = shooter.runs(found.horizon), with_simple_numbers_fixed(form, found.trials.values[0])
    point, loss, fixed = yield from pinned(
        shooter.lineariser(data), form, shooter.point(found.best, data), limits
    )
    paths = np.asarray((yield from shooter.at(point, data)).states)
    found = yield from Calibration.of(shooter, Trials(point.values, paths, np.array([loss])), found.horizon)
    errors, groups = yield from found.uncertainty(fixed)
    equations = written(template, point.values[0, :named], errors[:named], form.holes(point.values[0]))
    columns = task.columns(task.lags)
    model = Model(equations, columns.names, columns.outputs)
    observer = (yield from KalmanObserver.of(shooter, found.best)) if task.hidden else None
    return Fit(
        task,
        with_rmse(model, observer.noise if observer else one_step_errors(model, task.all_rows)),
        task.lags,
        found.horizon,
        shooter.hold,
        observer,
        found.states if task.hidden else None,
        error=found.error,
        diagnoses=tuple(confounding(groups, template.names)),
    )


def _as_system(holes: tuple[Equation, ...] | list[Equation], parameters: np.ndarray) -> list[Equation]:
    """In the search, each parameter is an equation that is just an intercept."""
    return [*holes, *(Equation(each, (), ()) for each in parameters.tolist())]


def _with_guesses(task: Task, form: Form, guide: Calibration) -> list[Recording]:
    """The recordings with the hidden states, and with the rates by which an ODE's step is chosen."""
    recordings, values = [], guide.trials.values[0]
    for each, path in zip(task.recordings, guide.states, strict=True):
        each = _beside(each, path[:, path.shape[1] - task.hidden :])
        if guide.shooter.hold:
            leaves = np.c_[path, each.u, np.tile(values, (len(path), 1))]
            rates = np.array([evaluate_numpy(rate, leaves) for rate in form.expressions]).T
            each = replace(each, y_dot=np.nan_to_num(rates, posinf=0, neginf=0))
        recordings.append(each)
    return recordings


def _finite_starts(task: Task, template: Template) -> tuple[Float[np.ndarray, "guesses hidden"], Form]:
    """Constant hidden states with which the template is finite, and its form with linear holes."""
    signals = np.vstack([np.hstack([each.y, each.u]) for each in task.recordings])
    levels = dict.fromkeys([signals[:, 0].mean(), 0.0, 1.0, *signals.mean(0), 0.1, 2 * signals.max()])
    guesses, forms, faults = [], list[Form](), []
    for guess in (np.full(task.hidden, level) for level in [*levels][: None if task.hidden else 1]):
        X = task.lags.table([_beside(each, guess) for each in task.recordings])[0]
        try:
            fillings = finite_holes(template, X)
        except ValueError as error:
            faults.append(error)
            continue
        guesses.append(guess)
        forms = forms or [_with_linear_holes(task, template, X, fillings)]
    if not guesses:
        raise faults[0]
    return np.array(guesses[:_GUESSES]), forms[0]


def _with_linear_holes(task: Task, template: Template, X: np.ndarray, fillings: np.ndarray) -> Form:
    priors, holes = task.priors(X), []
    for owner, value in zip(template.owners, fillings.tolist(), strict=True):
        features = tuple(
            dict.fromkeys([*priors[owner].required, *map(Variable, sorted(priors[owner].variables))])
        )
        holes.append(Equation(value, (0.0,) * len(features), features))
    return Form.of(template, holes, [priors[owner].required for owner in template.owners])


def _beside(recording: Recording, hidden: Float[np.ndarray, "*samples hidden"]) -> Recording:
    hidden = np.broadcast_to(hidden, (len(recording), hidden.shape[-1]))
    return replace(recording, y=np.hstack([recording.y, hidden]), y_dot=None)
