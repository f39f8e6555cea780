"""From a run's chosen candidate to its model, where all states are measured and no form is given."""

from srjax.dynamics.fit import Fit, one_step_errors, with_rmse
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.task import Task
from srjax.fitting.steps import Steps


def completed(task: Task, contender: Contender) -> Steps[Fit]:
    selector, system = contender.selector, contender.selector.system
    equations = yield from selector.finished(contender.chosen.equations, contender.horizon)
    model = written(system, equations, selector.operators, shortens=True)
    rows = task.all_rows if system.lags == task.lags else task.rows(task.recordings, system.lags)
    model = with_rmse(model, one_step_errors(model, rows))
    return Fit(
        task, model, system.lags, contender.horizon, system.hold, contender=contender, equations=equations
    )
