"""The paper's systems as JAX simulators, and signals to excite them."""

from srjax.systems.excitation import binary_noise, uniform_noise
from srjax.systems.mobile_robot import MobileRobot
from srjax.systems.pendulum import Pendulum
from srjax.systems.walker import Walker

__all__ = ["MobileRobot", "Pendulum", "Walker", "binary_noise", "uniform_noise"]
