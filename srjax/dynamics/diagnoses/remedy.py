"""What a check returns."""

from collections.abc import Callable
from typing import NamedTuple

from srjax.dynamics.fit import Fit
from srjax.dynamics.task import Task
from srjax.fitting.steps import Steps, on_host
from srjax.model.diagnosis import Diagnosis


class Remedy(NamedTuple):
    task: Task
    is_better: Callable[[Fit, Fit], bool] = lambda tried, standing: True
    amended: Callable[[Fit], Steps[Fit]] = on_host(lambda tried: tried)


Verdict = Remedy | list[Diagnosis] | None
