"""From a run's chosen candidate to its model, where all states are measured and no form is given."""

from srjax.dynamics.fit import Fit, one_step_errors, with_rmse
from srjax.dynamics.identification.choice import Contender
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.task import Task
from srjax.fitting.steps import Steps


def completed(task: Task, contender: Contender) -> Steps[Fit]:
    contender, system = (yield from contender.finished()), contender.system
    equations = contender.chosen.equations
    model = written(system, equations, contender.operators, shortens=True)
    rows = task.all_rows if system.lags == task.lags else task.rows(task.recordings, system.lags)
    model = with_rmse(model, one_step_errors(model, rows))
    return Fit(
        task, model, system.lags, contender.horizon, system.hold, contender=contender, equations=equations
    )
