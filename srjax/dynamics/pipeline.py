"""One seed's dynamic fit, from the task to the checked model.

Each step is a generator. What it yields are orders for compiled programs, which the scheduler runs together
with those of the other seeds: see `fitting/steps.py`.
"""

from dataclasses import replace

from srjax.dynamics.diagnoses.checks import CHECKS, Remedy, of_the_data
from srjax.dynamics.fit import Fit
from srjax.dynamics.hidden.fit import fit_hidden_states
from srjax.dynamics.identification.choice import best_of
from srjax.dynamics.identification.completion import completed
from srjax.dynamics.identification.search import Setup
from srjax.dynamics.measuring import measured
from srjax.dynamics.one_step import with_bases
from srjax.dynamics.task import Task
from srjax.dynamics.templates.fit import fit_template
from srjax.fitting.steps import Steps, optional, within
from srjax.model.scored import joined
from srjax.search.checks import diagnoses_of
from srjax.search.pipeline import fit_rows
from srjax.search.results import majority
from srjax.search.runtime import scheduler
from srjax.search.spec import Seed
from srjax.search.task import RowTask
from srjax.search.time_shares import FIRST_SEARCH, START


def fit_all_seeds(task: Task) -> tuple[list[Fit], Fit, bool]:
    """Each run's fit, the best of them, and whether Ctrl-C cut them short."""
    fits, interrupted = scheduler.run_jobs(task.spec, lambda seed: job(task, seed), task.digests)
    return fits, scheduler.run(best_run(fits)), interrupted


def job(task: Task, seed: Seed) -> Steps[Fit]:
    """Identify the system, and check the model. A remedy is a changed task, identified in its turn."""
    fit = yield from identified(task, seed)
    fit = (yield from optional(measured(fit))) or fit
    for check in CHECKS:
        verdict = check(fit) if fit.measures else None
        if isinstance(verdict, Remedy):
            tried = yield from optional(remedied(verdict, fit, seed))
            fit = tried or fit
        elif verdict is not None:  # The first cause that is found explains what later checks would report.
            fit = replace(fit, diagnoses=(*fit.diagnoses, *verdict))
            break
    return replace(fit, diagnoses=(*of_the_data(fit.task, fit.lags, fit.is_exact), *fit.diagnoses))


def remedied(remedy: Remedy, fit: Fit, seed: Seed) -> Steps[Fit]:
    tried = yield from identified(remedy.task, seed)
    tried = yield from measured((yield from remedy.amended(tried)))
    return tried if tried.is_exact or remedy.is_better(tried, fit) else fit


def identified(task: Task, seed: Seed) -> Steps[Fit]:
    """What is known of the form decides where the search on trajectories starts."""
    if task.is_one_step:
        return (yield from one_step_ahead(task, task.one_step, seed))
    if task.template:
        return (yield from fit_template(task, task.template, seed))  # from a calibration of the template
    if task.unseen:
        return (yield from fit_hidden_states(task, seed))  # from linear models in several bases

    first = yield from within(START, one_step_ahead(task, task.prelude, seed))
    if first.is_exact_on(task.training_rows) and not first.is_exact_on(task.all_rows):
        # The held-out part shows something new.
        first = (yield from optional(within(START, one_step_ahead(task, task.whole_prelude, seed)))) or first
    if first.is_exact_on(task.all_rows):  # A simulation cannot improve on that.
        return replace(first, horizon=task.horizon or 1)
    setup = yield from Setup.shared(task)
    contender = yield from within(FIRST_SEARCH, setup.searched(seed, setup.models_of(first.rows)))
    fit = yield from completed(task, contender)
    return replace(fit, rows=first.rows)


def one_step_ahead(task: Task, rows: RowTask, seed: Seed) -> Steps[Fit]:
    fits = yield from fit_rows(rows, seed)
    model = with_bases(joined([each.model for each in fits]), task.columns(task.lags), task.bases)
    diagnoses = tuple(diagnoses_of(rows, fits, judges=False))
    return Fit(task, model, task.lags, rows=(rows, fits), diagnoses=diagnoses)


def best_run(fits: list[Fit]) -> Steps[Fit]:
    """An exact fit wins. Otherwise the runs vote on the remedies, and those of the majority compete."""
    if exact := [fit for fit in fits if fit.is_exact]:
        return min(exact, key=lambda fit: fit.model.size)
    fits = majority(fits, lambda fit: fit.remedies)
    if contenders := [fit.contender for fit in fits if fit.contender]:
        return [fit for fit in fits if fit.contender][(yield from best_of(contenders))]
    return min(fits, key=lambda fit: (-(fit.horizon or 0), fit.error, fit.score_on_rows))
