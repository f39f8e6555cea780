"""Write pendulum.csv: ten seconds of a simulated pendulum under a random voltage, with sensor noise.

python examples/make_pendulum.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from srjax.systems import Pendulum, uniform_noise

SAMPLES = 501
HOLD = 10  # samples between changes of the voltage
SEED = 5  # of the voltage: the pendulum goes over the top once, early, so a fit sees every angle
NOISE = (0.002, 0.02)  # standard deviations of the sensors, in rad and rad/s


def record() -> pd.DataFrame:
    pendulum = Pendulum(period=0.02, substeps=10)
    voltage = np.repeat(uniform_noise(SAMPLES // HOLD + 1, [(-3, 3)], seed=SEED), HOLD)[:SAMPLES].round(2)
    states = pendulum.simulate([0.0, 0.0], voltage[:-1])
    angle, velocity = (states + NOISE * np.random.default_rng(1).standard_normal(states.shape)).T
    time = pendulum.period * np.arange(SAMPLES)
    return pd.DataFrame({"time": time, "angle": angle, "velocity": velocity, "voltage": voltage}).round(4)


if __name__ == "__main__":
    record().to_csv(
        sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("pendulum.csv"), index=False
    )
