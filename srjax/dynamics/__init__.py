"""State-space, NARX and continuous-time models, with their simulation and validation."""

from srjax.dynamics.narx import NARX
from srjax.dynamics.ode import ODE
from srjax.dynamics.released import keep_pickles_readable
from srjax.dynamics.state_space import StateSpace

keep_pickles_readable()

__all__ = ["NARX", "ODE", "StateSpace"]
