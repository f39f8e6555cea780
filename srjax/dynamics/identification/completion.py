"""From a run's chosen candidate to its model, where all states are measured and no form is given."""

from srjax.dynamics.fit import Fit, one_step_errors, with_rmse
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.identification.levelling import levelled
from srjax.dynamics.task import Task
from srjax.fitting.steps import Steps, optional
from srjax.search.workload import SEARCH_STEPS


def completed(task: Task, contender: Contender) -> Steps[Fit]:
    selector, system = contender.selector, contender.selector.system
    equations = yield from selector.finished(contender.chosen.equations, contender.horizon)
    model = written(system, equations, selector.operators, shortens=True)
    is_long = max(map(len, task.recordings)) > 2 * SEARCH_STEPS[False]
    if system.integrators and is_long and not (system.hold or task.horizon):
        model = (yield from optional(levelled(model, task.recordings, system.lags, system.machine))) or model
    rows = task.all_rows if system.lags == task.lags else task.rows(task.recordings, system.lags)
    model = with_rmse(model, one_step_errors(model, rows))
    return Fit(
        task, model, system.lags, contender.horizon, system.hold, contender=contender, equations=equations
    )
