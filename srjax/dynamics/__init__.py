"""State-space, NARX and continuous-time models, with their simulation and validation."""

from srjax.dynamics.narx import NARX
from srjax.dynamics.ode import ODE
from srjax.dynamics.state_space import StateSpace

__all__ = ["NARX", "ODE", "StateSpace"]
