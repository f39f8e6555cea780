"""The paper's systems and a cart and pole as JAX simulators, and signals to excite them."""

from srjax.systems.cart_pole import CartPole
from srjax.systems.excitation import binary_noise, uniform_noise
from srjax.systems.mobile_robot import MobileRobot
from srjax.systems.pendulum import Pendulum
from srjax.systems.walker import Walker

__all__ = ["CartPole", "MobileRobot", "Pendulum", "Walker", "binary_noise", "uniform_noise"]
