"""Plan a policy on a model, and run it on a plant."""

from srjax.control.plant import Plant, SimulatedPlant
from srjax.control.policy import Convergence, Policy
from srjax.control.runs import Run, run_closed_loop, run_open_loop, stack_transitions
from srjax.control.value_iteration import fuzzy_v_iteration

__all__ = [
    "Convergence",
    "Plant",
    "Policy",
    "Run",
    "SimulatedPlant",
    "fuzzy_v_iteration",
    "run_closed_loop",
    "run_open_loop",
    "stack_transitions",
]
