import numpy as np
import pytest
from scipy.integrate import odeint


@pytest.fixture(scope="session")
def swing():
    """The states of an Euler pendulum under the input u."""

    def simulate(u, x0=(0.3, 0.0)):
        x = [np.array(x0, float)]
        for torque in np.ravel(u):
            angle, rate = x[-1]
            x.append(np.array([angle + 0.05 * rate, 0.9 * rate - 0.5 * np.sin(angle) + 0.4 * torque]))
        return np.array(x)

    return simulate


@pytest.fixture(scope="session")
def swinging():
    """The noisy angle, the torque and the true state of ``y'' = 4 u - 4 sin(y) - 0.8 y'``, every 0.1."""

    def record(seed, noise, samples=400):
        random, x = np.random.default_rng(seed), [np.array([0.5, 1.0])]
        u = random.uniform(-0.7, 0.7, samples // 10).repeat(10)
        for held in u[::10]:

            def rates(x, _, held=held):
                return [x[1], 4 * held - 4 * np.sin(x[0]) - 0.8 * x[1]]

            x += list(odeint(rates, x[-1], 0.1 * np.arange(11), rtol=1e-10, atol=1e-12)[1:])
        states = np.array(x[:-1])
        return states[:, 0] + noise * random.normal(size=samples), u, states

    return record
