"""Plan a policy on a model, and run it on a plant."""

from srjax.control.convergence import Convergence
from srjax.control.gym import GymPlant, ModelEnv
from srjax.control.observer import Observer
from srjax.control.plant import Plant, SimulatedPlant
from srjax.control.policy import Policy
from srjax.control.predictive.mpc import MPC
from srjax.control.refinement import Refinement, refine
from srjax.control.runs import Run, run_closed_loop, run_open_loop, stack_transitions
from srjax.control.symbolic.planners import symbolic_policy, symbolic_v_iteration
from srjax.control.value_iteration import fuzzy_v_iteration

__all__ = [
    "MPC",
    "Convergence",
    "GymPlant",
    "ModelEnv",
    "Observer",
    "Plant",
    "Policy",
    "Refinement",
    "Run",
    "SimulatedPlant",
    "fuzzy_v_iteration",
    "refine",
    "run_closed_loop",
    "run_open_loop",
    "stack_transitions",
    "symbolic_policy",
    "symbolic_v_iteration",
]
