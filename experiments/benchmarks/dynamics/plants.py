"""Simulated plants with one input and output or several, on which the fit's constants were chosen.

Each is drawn from a seed. Its training output has sensor noise and a drifting disturbance, and its test
output, on a new input, has neither.
"""

from collections.abc import Callable

import numpy as np
from scipy import signal

from srjax.experiments.benchmarks.free_run_systems import Split

Random = np.random.Generator
Plant = Callable[[np.ndarray], np.ndarray]


def _steps(random: Random, samples: int, hold: int, inputs: int = 1) -> np.ndarray:
    changes = np.cumsum(random.random((samples, inputs)) < 1 / hold, 0).astype(int)
    return np.take_along_axis(random.uniform(-1, 1, (samples + 1, inputs)), changes, 0)


def _smooth(random: Random, samples: int, cutoff: float, inputs: int = 1) -> np.ndarray:
    values = signal.lfilter(*signal.butter(2, cutoff), random.normal(size=(samples, inputs)), axis=0)
    return values / values.std(0) / 2


def _lags(*time_constants: float, delay: int = 1) -> Plant:
    denominator = np.poly(np.exp(-1 / np.array(time_constants)))
    return lambda u: signal.lfilter([*[0] * delay, denominator.sum()], denominator, u, axis=0)


def _mode(period: float, damping: float) -> Plant:
    pole = np.exp(2 * np.pi / period * (1j - damping))
    denominator = np.poly([pole, pole.conjugate()]).real
    return lambda u: signal.lfilter([0, *[denominator.sum() / 2] * 2], denominator, u, axis=0)


def _integrated(rates: Callable[..., tuple[float, ...]], start: tuple[float, ...], output: int) -> Plant:
    def plant(u: np.ndarray) -> np.ndarray:
        x, y = np.array(start, float), []
        for held in u[:, 0]:
            y.append(x[output])
            for _ in range(5):
                x = x + np.array(rates(*(x + np.array(rates(*x, held)) / 10), held)) / 5
        return np.array(y)[:, None]

    return plant


def _heater(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    fast, slow = (
        _lags(random.uniform(3, 8), 2, delay=int(random.integers(1, 4))),
        _lags(random.uniform(40, 90)),
    )
    return lambda u: 80 + 20 * fast(u) + 12 * slow(u), lambda n: _steps(random, n, 40), 500


def _modes(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    modes = [_mode(period * random.uniform(0.9, 1.1), random.uniform(0.02, 0.06)) for period in (11, 16, 27)]
    return (
        lambda u: modes[0](u) - 0.7 * modes[1](u) + 0.5 * modes[2](u),
        lambda n: _smooth(random, n, 0.2),
        700,
    )


def _dead_time(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    return (
        _lags(random.uniform(4, 10), 2.5, delay=int(random.integers(5, 14))),
        lambda n: _steps(random, n, 8),
        600,
    )


def _valve(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    mode, gap = _mode(random.uniform(14, 30), 0.25), random.uniform(0.1, 0.3)
    return lambda u: mode(np.tanh(2 * (u - u.clip(-gap, gap)))), lambda n: _steps(random, n, 10), 600


def _sensor(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    lags, bend = _lags(random.uniform(3, 8), 3), random.uniform(1, 2)
    return lambda u: np.log1p(np.exp(3 * bend * lags(u))), lambda n: _steps(random, n, 10), 600


def _rectifier(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    mode, lag = _mode(random.uniform(10, 16), 0.2), _lags(random.uniform(5, 9))
    return lambda u: _lags(1)(np.abs(0.25 + mode(lag(u)))), lambda n: _steps(random, n, 5), 800


def _vessels(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    a, b = random.uniform(0.03, 0.06, 2)

    def rates(upper: float, lower: float, u: float) -> tuple[float, float]:
        flows = np.sqrt(np.maximum([upper, lower], 0))
        return a * (1 + 0.7 * u - flows[0]), b * (flows[0] - flows[1])

    return _integrated(rates, (1, 1), 1), lambda n: _steps(random, n, 50), 900


def _spring(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    k, hardening = random.uniform(0.15, 0.3), random.uniform(0.2, 0.5)
    plant = _integrated(lambda x, v, u: (v, k * (u - x - hardening * x**3) - 0.08 * v), (0, 0), 0)
    return plant, lambda n: _smooth(random, n, 0.3), 6000


def _slide(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    drag, friction = random.uniform(0.01, 0.03), random.uniform(0.1, 0.3)
    plant = _integrated(lambda x, v, u: (v, drag * (u - v - friction * np.tanh(200 * v))), (0, 0), 0)
    return plant, lambda n: 1.5 * _smooth(random, n, 0.006), 6000


def _cascade(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    first, second = _mode(random.uniform(10, 16), 0.4), _mode(random.uniform(14, 24), 0.3)
    return (
        lambda u: second(np.minimum(first(u), 0.3 + 0.3 * first(u))),
        lambda n: _smooth(random, n, 0.4),
        8000,
    )


def _boom(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    k = random.uniform(0.06, 0.12)
    plant = _integrated(lambda x, v, u: (v, k * (np.tanh(2 * u) - x) - (0.03 + 0.2 * u**2) * v), (0, 0), 0)
    return plant, lambda n: _steps(random, n, 25), 500


def _rooms(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    own, other = _lags(random.uniform(60, 120), 12, delay=3), _lags(random.uniform(120, 200), 60, delay=3)
    return lambda u: 40 + 9 * own(u) + 3 * other(u[:, ::-1]), lambda n: _steps(random, n, 150, 2), 3000


def _web(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    gains = random.normal(size=(2, 4, 2)) * (random.random((2, 4, 2)) < 0.7)
    fast, slow = _mode(random.uniform(8, 14), 0.5), _lags(random.uniform(8, 20))
    return lambda u: fast(u) @ gains[0] + slow(u) @ gains[1], lambda n: _steps(random, n, 6, 4), 1400


def _wing(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    """A sweep that is not over when the training ends, and a sharp filter before the sampler."""
    modes = [_mode(period * random.uniform(0.9, 1.1), random.uniform(0.03, 0.08)) for period in (15, 21)]
    sharp, ends = signal.butter(8, 0.25), iter((0.075, 0.08))

    def sweep(samples: int) -> np.ndarray:
        frequency = np.linspace(0.02, next(ends), samples) * random.uniform(0.95, 1.05)
        wave = np.sin(2 * np.pi * np.cumsum(frequency)) + 0.05 * random.normal(size=samples)
        return signal.lfilter(*sharp, wave)[:, None]

    def plant(u: np.ndarray) -> np.ndarray:
        gusts = signal.lfilter(*sharp, 0.1 * random.normal(size=u.shape), axis=0)
        return modes[0](u + gusts) - 0.8 * modes[1](u)

    return plant, sweep, 600


def _ovens(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    own, other = _lags(random.uniform(100, 200), 20, delay=5), _lags(random.uniform(150, 300), 90, delay=5)
    return lambda u: 45 + 6 * own(u) + 2 * other(u[:, ::-1]), lambda n: _steps(random, n, 400, 2), 4000


def _line(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    """Its inputs have spikes, and some act within the sample."""
    gains = random.normal(size=(3, 5, 2)) * (random.random((3, 5, 2)) < 0.6)
    fast, slow = _lags(random.uniform(1, 3)), _lags(random.uniform(10, 30))

    def excitation(samples: int) -> np.ndarray:
        spikes = (random.random((samples, 5)) < 0.004) * random.normal(size=(samples, 5))
        return _steps(random, samples, 60, 5) + 0.3 * _smooth(random, samples, 0.5, 5) + 3 * spikes

    return lambda u: 0.4 * u @ gains[0] + fast(u) @ gains[1] + slow(u) @ gains[2], excitation, 1500


def _few_steps(random: Random, samples: int, count: int) -> np.ndarray:
    """A step test, which starts at rest."""
    edges = np.linspace(200, samples, count + 1)[:-1] + random.uniform(10, 50, count)
    levels = np.r_[0, random.permutation(np.linspace(-1, 1, count)) + random.uniform(-0.2, 0.2, count)]
    return levels[np.searchsorted(edges, np.arange(samples)), None]


def _kiln(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    lag = _lags(random.uniform(30, 90), delay=int(random.integers(1, 12)))
    return lambda u: 300 + 40 * lag(u), lambda n: _few_steps(random, n, 3), 500


def _bath(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    lags = _lags(random.uniform(80, 160), random.uniform(10, 30))
    return lambda u: 30 + 15 * lags(u), lambda n: _few_steps(random, n, 4), 600


def _radiator(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    lags = _lags(random.uniform(30, 60), random.uniform(5, 12), delay=int(random.integers(1, 6)))
    return lambda u: 20 + 10 * lags((1.3 + u) ** 2), lambda n: _few_steps(random, n, 6), 900


def _building(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    """A few days of the weather, the heating and the sun."""
    air, walls = _lags(random.uniform(2, 5)), _lags(random.uniform(50, 120))

    def excitation(samples: int) -> np.ndarray:
        day = np.sin(2 * np.pi * np.arange(samples) / 48)[:, None]
        weather, clouds = _smooth(random, samples, 0.02), _smooth(random, samples, 0.1)
        heating = _steps(random, samples, 25) > 0
        return np.c_[10 + 3 * day + 5 * weather, heating, np.maximum(day, 0) * np.exp(clouds)]

    def plant(u: np.ndarray) -> np.ndarray:
        return 10 + air(u @ [[0.05], [4], [0.5]] - 0.5) + walls(u @ [[0.95], [14], [3]] - 9.5)

    return plant, excitation, 200


def _vehicle(random: Random) -> tuple[Plant, Callable[[int], np.ndarray], int]:
    """All its states are measured. The engine has a lag and the road a slope, which are not."""
    drag, grip = random.uniform(2e-4, 4e-4), random.uniform(0.15, 0.3)

    def excitation(samples: int) -> np.ndarray:
        pedal = _steps(random, samples, 120) * np.linspace(1, 0.6, samples)[:, None] + 0.35
        pedal = _lags(8)(pedal)
        return np.c_[0.05 * _smooth(random, samples, 0.015), np.maximum(pedal, 0), np.maximum(-pedal, 0)]

    def plant(u: np.ndarray) -> np.ndarray:
        push, slope = _lags(6)(u[:, 1] ** 1.2), 0.006 * _smooth(random, len(u), 0.004)[:, 0]
        x = np.tile([15.0, 0, 0], (len(u), 1))
        for k, (steering, _, brake) in enumerate(u[:-1]):
            speed, sideways, yaw = x[k]
            x[k + 1] = x[k] + [
                0.15 * push[k] - drag * speed**2 / 2 - 0.2 * brake * np.tanh(speed / 5) + slope[k],
                0.2 * (yaw * (1.5 - speed**2 / 300) - sideways),
                grip * (speed * steering / (3 + speed**2 / 800) - yaw),
            ]
        return x

    return plant, excitation, 3000


# With the noise and the drift, as shares of the output's standard deviation.
PLANTS = {
    "heater": (_heater, 0.02, 0.1),
    "modes": (_modes, 0.05, 0.05),
    "dead time": (_dead_time, 0.05, 0.1),
    "valve": (_valve, 0.03, 0.08),
    "sensor": (_sensor, 0.02, 0.03),
    "rectifier": (_rectifier, 0.02, 0.02),
    "vessels": (_vessels, 0.01, 0.03),
    "spring": (_spring, 0.003, 0.0),
    "slide": (_slide, 1e-6, 0.0),
    "cascade": (_cascade, 0.003, 0.0),
    "boom": (_boom, 0.02, 0.15),
    "rooms": (_rooms, 0.03, 0.1),
    "web": (_web, 0.1, 0.2),
    "wing": (_wing, 1e-4, 0.0),
    "ovens": (_ovens, 0.15, 0.2),
    "line": (_line, 0.1, 0.25),
    "kiln": (_kiln, 0.2, 0.0),
    "bath": (_bath, 0.03, 0.01),
    "radiator": (_radiator, 0.05, 0.02),
    "building": (_building, 0.02, 0.04),
    "vehicle": (_vehicle, 0.01, 0.01),
}
WITH_ALL_STATES = {"vehicle"}
_DRIFT_TIMES = {"ovens": 500, "line": 100}  # samples, where it is not 30


def generated(name: str, seed: int, samples: int | None = None) -> Split:
    (make, noise, drift), random = PLANTS[name], np.random.default_rng([seed, *name.encode()])
    plant, excitation, usual = make(random)
    samples = samples or usual
    (y, u), test = ((plant(each)[200:], each[200:]) for each in (excitation(samples + 200) for _ in range(2)))

    def disturbed(values: np.ndarray, drift: float) -> np.ndarray:
        wander = _lags(_DRIFT_TIMES.get(name, 30))(random.normal(size=values.shape))
        return values + y.std(0) * (noise * random.normal(size=values.shape) + drift * wander / wander.std(0))

    start = np.arange(samples)[:, None] < 30  # a test starts from what the sensor gives
    return Split(
        [(disturbed(y, drift), u)], {"test": (np.where(start, disturbed(test[0], 0), test[0]), test[1])}
    )
