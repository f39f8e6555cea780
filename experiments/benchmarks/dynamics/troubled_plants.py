"""Generated plants, and logs of them that are sound or have one kind of trouble.

Laws, sizes, units, inputs and noise are drawn from a seed. A test has a new input, and no noise or trouble.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp

Random = np.random.Generator
Plant = Callable[[np.ndarray], np.ndarray]  # from inputs (samples, m) to outputs (samples, n)

CLASSES = ("NARX", "StateSpace", "ODE")
_PERIOD = 0.1
_SIZES = (500, 680, 1000)


@dataclass(frozen=True)
class Log:
    """`kind` names the class that fits it. Under feedback, `gain` is the plant's static one."""

    kind: str
    y: np.ndarray
    u: np.ndarray | None
    t: Any
    test_y: np.ndarray
    test_u: np.ndarray | None
    gain: float | None = None


def steps(random: Random, samples: int, hold: float, inputs: int = 1) -> np.ndarray:
    changes = np.cumsum(random.random((samples, inputs)) < 1 / hold, 0).astype(int)
    return np.take_along_axis(random.uniform(-1, 1, (samples + 1, inputs)), changes, 0)


def _excitation(random: Random) -> Callable[[int], np.ndarray]:
    hold, shape = random.uniform(6, 20), random.choice(["steps", "smooth", "white"], p=[0.6, 0.25, 0.15])

    def smooth(samples: int) -> np.ndarray:
        return np.tanh(2 * signal.lfilter(*signal.butter(2, 0.15), random.normal(size=samples)))[:, None]

    return (
        smooth
        if shape == "smooth"
        else lambda samples: steps(random, samples, 1 if shape == "white" else hold)
    )


def _denominator(random: Random) -> np.ndarray:
    """Of one lag, two lags or a damped mode."""
    pole = np.exp(2 * np.pi / random.uniform(12, 40) * (1j - random.uniform(0.15, 0.5)))
    options = [random.uniform(0.7, 0.95)], [random.uniform(0.8, 0.93), random.uniform(0.3, 0.7)]
    return np.poly([*options, [pole, pole.conjugate()]][random.integers(3)]).real


def _lagged(random: Random, delay: int = 1, *, linear: bool = False) -> Plant:
    denominator, bends = (
        _denominator(random),
        (np.positive, lambda u: np.tanh(2 * u), lambda u: u + 0.4 * u**2),
    )
    bend = np.positive if linear or random.random() < 0.4 else bends[random.integers(1, 3)]
    return lambda u: signal.lfilter([*[0] * delay, denominator.sum()], denominator, bend(u), axis=0)


def _integrated(rates: Callable[..., tuple[float, ...]], start: tuple[float, ...]) -> Plant:
    def plant(u: np.ndarray) -> np.ndarray:
        x, h = [np.array(start, float)], _PERIOD
        for (held,) in u[:-1]:
            first = np.array(rates(*x[-1], held))
            second = np.array(rates(*(x[-1] + h / 2 * first), held))
            third = np.array(rates(*(x[-1] + h / 2 * second), held))
            x.append(x[-1] + h / 6 * (first + 2 * second + 2 * third + rates(*(x[-1] + h * third), held)))
        return np.array(x)

    return plant


def _two_states(random: Random) -> Plant:
    k, c = random.uniform(2, 6), random.uniform(0.6, 1.5)
    laws: list[Callable[..., tuple[float, ...]]] = [
        lambda x, v, u: (v, k * (u - x) - c * v),
        lambda x, v, u: (v, k * (0.6 * u - np.sin(x)) - c * v),
        lambda x, v, u: (v, k * (u - x - x**3 / 2) - c * v),
        lambda a, b, u: (c * (u - a) - a * b**2 / 2, k / 4 * (a - b)),
    ]
    return _integrated(laws[random.integers(len(laws))], (0, 0))


def _plant(random: Random, kind: str) -> Plant:
    return _lagged(random) if kind == "NARX" else _two_states(random)


def _logged(
    random: Random, kind: str, plant: Plant, excite: Any = None, noise: float | None = None, offset: float = 0
) -> Log:
    """In units of its own. The noise is a share of each output's spread."""
    samples, excite = int(random.choice(_SIZES)), excite or _excitation(random)
    noise = random.choice([0.003, 0.01, 0.02, 0.04]) if noise is None else noise
    (y, u), (test_y, test_u) = ((plant(each), each) for each in (excite(samples), excite(samples)))
    y_unit, u_unit = 10.0 ** random.integers(-1, 3, 2)
    y = y + noise * y.std(0) * random.normal(size=y.shape)
    return Log(kind, y_unit * (y + offset), u_unit * u, _PERIOD, y_unit * (test_y + offset), u_unit * test_u)


def _ordinary(random: Random, draw: int, **options: Any) -> Log:
    kind = CLASSES[draw % 3]
    return _logged(random, kind, _plant(random, kind), **options)


def sound(random: Random, draw: int) -> Log:
    return _ordinary(random, draw, noise=(0, 0.01, 0.05, 0.1, 0.2)[draw % 5])


def dead_time(random: Random, draw: int) -> Log:
    """Every third has two inputs."""
    count, hold = 1 + (draw % 3 == 2), random.uniform(4, 20)
    paths = [_lagged(random, int(random.integers(8, 50)), linear=count > 1) for _ in range(count)]
    excite = _excitation(random) if count == 1 else lambda samples: steps(random, samples, hold, count)
    return _logged(random, "NARX", lambda u: sum(f(u[:, [k]]) for k, f in enumerate(paths)), excite)  # type: ignore[arg-type,return-value]


def feedthrough(random: Random, _: int) -> Log:
    lagged, direct = _lagged(random, linear=True), random.choice([-1, 1]) * random.uniform(0.3, 1.5)
    return _logged(random, "NARX", lambda u: lagged(u) + direct * u)


def spikes(random: Random, draw: int) -> Log:
    log = _ordinary(random, draw)
    y, count = log.y.copy(), int(random.integers(3, 15))
    rows, columns = random.integers(len(y), size=count), random.integers(y.shape[1], size=count)
    y[rows, columns] += (
        y.std(0)[columns] * random.choice([-1, 1, 1], count) * 10 ** random.uniform(0.3, 1.5, count)
    )
    return replace(log, y=y)


def _stuck(log: Log, random: Random, value: float, signals: str = "y") -> Log:
    values = getattr(log, signals).copy()
    for start in random.integers(len(values), size=random.integers(2, 7)):
        values[start : start + random.choice([1, 1, 2, 5, 12]), random.integers(values.shape[1])] = value
    return replace(log, **{signals: values})


def dropouts(random: Random, draw: int) -> Log:
    return _stuck(_ordinary(random, draw, offset=random.uniform(2, 5)), random, 0)


def markers(random: Random, draw: int) -> Log:
    """Every fourth has them in the input."""
    return _stuck(_ordinary(random, draw), random, random.choice([-999, -9999, 32767]), "yyyu"[draw % 4])


def sharp_features(random: Random, draw: int) -> Log:
    """Rare impulses that pass straight through or kick a fast lag, or a switch that seldom trips."""
    lagged, pole = _lagged(random, linear=True), random.uniform(0.1, 0.6)

    def impulses(samples: int) -> np.ndarray:
        kicks = (random.random((samples, 1)) < 0.015) * random.uniform(4, 8, (samples, 1))
        return np.hstack([steps(random, samples, 15), kicks])

    if draw % 3 == 0:
        return _logged(random, "NARX", lambda u: lagged(u[:, :1]) + u[:, 1:], impulses)
    if draw % 3 == 1:
        return _logged(
            random, "NARX", lambda u: signal.lfilter([0, 1], [1, -pole], u.sum(1))[:, None], impulses
        )

    def switch(u: np.ndarray) -> np.ndarray:
        return signal.lfilter([0, 1], [1, -pole], u + 4 * (u > 0.9), axis=0)

    return _logged(random, "NARX", switch, lambda samples: steps(random, samples, 1.5))


def _wander(random: Random, shape: tuple[int, ...], pole: float) -> np.ndarray:
    return signal.lfilter([1], [1, -pole], random.normal(size=shape), axis=0)


def closed_loop(random: Random, draw: int) -> Log:
    """A lag under PI control, with steps of the set point and a disturbance that drifts."""
    pole, gain, samples = random.uniform(0.8, 0.93), random.choice([-1, 1, 1]) * random.uniform(1, 4), 680
    drive = gain * (1 - pole)
    proportional = random.uniform(0.2, 0.5) / drive
    integral, unit = proportional * random.uniform(0.05, 0.15), 10.0 ** random.integers(-1, 3)
    wanted = steps(random, samples, random.uniform(20, 50))[:, 0] * random.uniform(0.3, 1.5)
    disturbance = 0.05 * _wander(random, (samples,), random.uniform(0.95, 0.99))
    disturbance += 0.01 * random.normal(size=samples)
    y, u, x, summed = np.zeros((samples, 1)), np.zeros((samples, 1)), 0.0, 0.0
    for k in range(samples):
        y[k] = x + disturbance[k]
        summed += wanted[k] - y[k, 0]
        u[k] = proportional * (wanted[k] - y[k]) + integral * summed
        x = pole * x + drive * u[k, 0]
    test_u = u.std() * steps(random, samples, 15)
    test_y = signal.lfilter([0, drive], [1, -pole], test_u, axis=0)
    return Log(CLASSES[draw % 3], unit * y, u, _PERIOD, unit * test_y, test_u, unit * gain)


def drift(random: Random, draw: int) -> Log:
    kind, hold = CLASSES[draw % 3], random.uniform(6, 15)
    log = _logged(random, kind, _plant(random, kind), lambda samples: steps(random, samples, hold))
    wander = _wander(random, log.y.shape, random.uniform(0.98, 0.998))
    wander = (wander - wander.mean(0)) / wander.std(0)  # No fit could tell its mean from the plant's.
    return replace(log, y=log.y + random.uniform(0.15, 0.5) * log.y.std(0) * wander)


def wrapping(random: Random, draw: int) -> Log:
    """A motor, in every other case with an unbalanced load. The test's angle is not wrapped."""
    kind, drag, load = CLASSES[draw % 3], random.uniform(0.8, 2), random.uniform(0.5, 1) * (draw % 2)
    load, hold = load * (kind != "NARX"), random.uniform(10, 25)
    plant = _integrated(lambda a, w, u: (w, drag * (4 * u + 2 - w) - load * np.sin(a)), (0, 0))
    turn, below = random.choice([2 * np.pi, 360]), random.choice([0, 0.5])
    samples, kept = int(random.choice(_SIZES)), slice(1 if kind == "NARX" else 2)
    (x, u), (test_x, test_u) = (
        (plant(each)[:, kept], each) for each in (steps(random, samples, hold) for _ in range(2))
    )
    x = (x + 0.005 * random.normal(size=x.shape)) * turn / 2 / np.pi
    x[:, 0] = (x[:, 0] + below * turn) % turn - below * turn
    return Log(kind, x, u, _PERIOD, test_x * turn / 2 / np.pi, test_u)


def integrator(random: Random, draw: int) -> Log:
    """Alone, or behind a lag, and far from zero."""
    lagged = _lagged(random, linear=True) if draw % 2 else lambda u: np.roll(u, 1, 0)
    kind, hold = "NARX" if draw % 2 else CLASSES[draw % 3], random.uniform(5, 20)

    def excite(samples: int) -> np.ndarray:
        return np.vstack([steps(random, samples - 1, hold), [0]])

    level = random.uniform(10, 100)
    return _logged(random, kind, lambda u: 0.05 * np.cumsum(lagged(u), 0), excite, 0.01, level)


def missing_values(random: Random, draw: int) -> Log:
    log = _ordinary(random, draw)
    return replace(log, y=np.where(random.random(log.y.shape) < random.uniform(0.05, 0.3), np.nan, log.y))


def several_rates(random: Random, draw: int) -> Log:
    log = _ordinary(random, draw, excite=lambda samples: steps(random, samples, 15))
    y, every = log.y.copy(), random.integers(2, 8 if log.y.shape[1] > 1 else 4)
    y[np.arange(len(y)) % every > 0, random.integers(y.shape[1])] = np.nan
    return replace(log, y=y)


def _solved(
    random: Random, rates: Any, starts: list[Any], t: np.ndarray, noise: float, method: str = "DOP853"
) -> Log:
    y, test_y = (
        solve_ivp(rates, t[[0, -1]], start, method, t, rtol=1e-9, atol=1e-14).y.T for start in starts
    )
    return Log("ODE", y + noise * y.std(0) * random.normal(size=y.shape), None, t, test_y, None)


def forced(random: Random, draw: int) -> Log:
    """By a wave that is not logged. The test has another start."""
    unit = 10.0 ** random.integers(-2, 2)
    a, w, phase = random.uniform(0.3, 1), random.uniform(0.7, 2.5), random.uniform(0, 6) * (draw > 2)
    laws: list[Any] = [
        lambda t, x: [-a * x[0] + np.cos(w * t + phase)],
        lambda t, x: [-a * x[0] - x[0] ** 3 + 2 * np.cos(w * t + phase)],
        lambda t, x: [x[1], -3 * x[0] - a * x[1] + np.cos(w * t + phase)],
    ]
    starts, t = random.uniform(-2, 2, (2, 1 + (draw % 3 == 2))), np.arange(random.choice(_SIZES[:2])) * 0.06
    log = _solved(random, laws[draw % 3], list(starts), t, random.choice([0, 0.01, 0.03]))
    return replace(log, t=t * unit)


def stiff(random: Random, draw: int) -> Log:
    """Kinetics with rates that are decades apart, at times that are spaced by logarithm."""
    fast, slow = 10 ** random.uniform(2.5, 3.5), random.uniform(0.03, 0.1)
    laws: list[Any] = [
        lambda _, x: [-fast * x[0], fast * x[0] - slow * x[1], slow * x[1]],
        lambda _, x: [
            fast * (x[1] / 2 - x[0]),
            fast * (x[0] - x[1] / 2) - slow * x[1] ** 2,
            slow * x[1] ** 2,
        ],
        lambda _, x: [
            (back := 10 * fast * x[1] * x[2]) - slow * x[0],
            slow * x[0] - back - 3e4 * fast * x[1] ** 2,
            3e4 * fast * x[1] ** 2,
        ],
    ]
    t = np.geomspace(1e-4, 100, 200)
    return _solved(random, laws[draw % 3], [[1, 0, 0], [0.8, 0, 0.1]], t, 0, "Radau")


def one_step(random: Random, draw: int) -> Log:
    kind, pole, samples = CLASSES[draw % 3], random.uniform(0.85, 0.97), int(random.choice(_SIZES))
    inputs = iter(
        [1.0 * (np.arange(samples) > random.integers(20, 200))[:, None], steps(random, samples, 20)]
    )

    def plant(u: np.ndarray) -> np.ndarray:
        return signal.lfilter([0, 1 - pole], [1, -pole], u, axis=0)

    return _logged(random, kind, plant, lambda _: next(inputs), random.choice([0.005, 0.02]))


def _step_test(random: Random, poles: np.ndarray, noise: float) -> Log:
    denominator, delay = np.poly(np.exp(-1 / poles)), int(random.integers(1, 6))

    def few_steps(samples: int) -> np.ndarray:
        edges = np.linspace(0, samples, 5)[:-1] + random.uniform(25, 50, 4)
        levels = np.r_[0, random.permutation([-1, -0.3, 0.4, 1]) + random.uniform(-0.2, 0.2, 4)]
        return levels[np.searchsorted(edges, np.arange(samples)), None]

    def plant(u: np.ndarray) -> np.ndarray:
        return signal.lfilter([*[0] * delay, denominator.sum()], denominator, u, axis=0)

    return _logged(random, "NARX", plant, few_steps, noise, random.uniform(0, 10))


def slow_and_noisy(random: Random, _: int) -> Log:
    return _step_test(random, random.uniform(30, 80, 1), random.uniform(0.1, 0.25))


def quantised(random: Random, _: int) -> Log:
    log = _step_test(random, random.uniform([70, 8], [150, 25]), random.uniform(0, 0.01))
    step = log.y.std() * random.uniform(0.03, 0.1)
    return replace(log, y=step * np.round(log.y / step))


def _stepped(random: Random, draw: int) -> Log:
    return _ordinary(random, draw, excite=lambda samples: steps(random, samples, 18))


def held(random: Random, draw: int) -> Log:
    """In every fourth, the updates come at uneven intervals."""
    log = _stepped(random, draw)
    intervals = random.integers(2, 6, len(log.y) if draw % 4 == 3 else 1)
    updates = np.r_[0, np.cumsum(np.resize(intervals, len(log.y)))]
    return replace(log, y=log.y[updates[np.searchsorted(updates, np.arange(len(log.y)), "right") - 1]])


def frozen(random: Random, draw: int) -> Log:
    log = _stepped(random, draw)
    y, count = log.y.copy(), int(random.integers(1, 4))
    for start in (len(y) * (np.arange(count) + random.uniform(0.2, 0.5, count)) / count).astype(int):
        y[start : start + random.integers(15, 60)] = y[start - 1]
    return replace(log, y=y)


def clipped(random: Random, draw: int) -> Log:
    """The test is of the plant, beyond the sensor's range too."""
    log = _stepped(random, draw)
    y, side = log.y.copy(), random.choice([-1, 1])
    y[:, 0] = side * np.minimum(side * y[:, 0], np.quantile(side * y[:, 0], random.uniform(0.75, 0.93)))
    return replace(log, y=y)


def lone_event(random: Random, draw: int) -> Log:
    """A pendulum is struck once."""
    k, c, kind = random.uniform(2, 6), random.uniform(0.4, 1), CLASSES[1 + draw % 2]

    def swing(start: Any, u: np.ndarray) -> np.ndarray:
        return _integrated(lambda x, v, u: (v, k * (0.6 * u - np.sin(x)) - c * v), start)(u)

    u, test_u = (steps(random, 500, 15) for _ in range(2))
    first = swing((0, 0), u[: random.integers(50, 450)])
    kick = np.array([0, random.choice([-1, 1]) * random.uniform(0.7, 1.5)])
    y = np.r_[first[:-1], swing(first[-1] + kick, u[len(first) - 1 :])]
    y += random.choice([0, 0.003, 0.01]) * y.std(0) * random.normal(size=y.shape)
    return Log(kind, y, u, _PERIOD, swing((0, 0), test_u), test_u)


def growing_noise(random: Random, draw: int) -> Log:
    """Growth to a capacity, or decay, over decades. The test has another start."""
    rate, size, start = random.uniform(0.3, 2), 10 ** random.uniform(1, 9), 10 ** random.uniform(-5, -3)
    laws: list[Any] = [lambda _, x: rate * x * (1 - x), lambda _, x: -rate * x / 2 * (1 + 3 * x)]
    t = np.linspace(0, 18 / rate, 500)
    log = _solved(random, laws[draw % 2], [[1], [0.6]] if draw % 2 else [[start], [3 * start]], t, 0)
    y = log.y * (1 + random.uniform(0.01, 0.04) * random.normal(size=log.y.shape))
    return replace(log, y=size * y, test_y=size * log.test_y)


def slow_sampling(random: Random, draw: int) -> Log:
    """An oscillator, with one to four samples in a period. The test is at the same rate."""
    mu = random.uniform(0.7, 1.5)
    laws: list[Any] = [
        lambda _, x: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]],
        lambda _, x: [1 + x[0] ** 2 * x[1] - (3 + mu / 2) * x[0], (2 + mu / 2) * x[0] - x[0] ** 2 * x[1]],
    ]
    t = np.arange(250) * random.uniform(1.6, 6)
    return _solved(random, laws[draw % 2], [[2, 0.5], [0.5, 1]], t, random.choice([0, 0.01]))


# Each kind, and the cause that a warning must name. None: any warning is a false alarm.
TROUBLES: dict[str, tuple[Callable[[Random, int], Log], str | None]] = {
    "dead time": (dead_time, "dead-time"),
    "feedthrough": (feedthrough, "feedthrough"),
    "spikes": (spikes, "wild-rows"),
    "dropouts": (dropouts, "wild-rows"),
    "markers": (markers, "wild-rows"),
    "sharp features": (sharp_features, None),
    "closed loop": (closed_loop, "feedback"),
    "drift": (drift, "drift"),
    "wrapping": (wrapping, "wrapping"),
    "integrator": (integrator, None),
    "missing values": (missing_values, "missing-values"),
    "several rates": (several_rates, "missing-values"),
    "forced": (forced, "forcing"),
    "stiff": (stiff, "stiffness"),
    "one step": (one_step, "poor-input"),
    "slow and noisy": (slow_and_noisy, None),
    "quantised": (quantised, None),
    "held": (held, "held-values"),
    "frozen": (frozen, "frozen-values"),
    "clipped": (clipped, "clipped-values"),
    "lone event": (lone_event, "lone-event"),
    "growing noise": (growing_noise, None),
    "slow sampling": (slow_sampling, "slow-sampling"),
}


def drawn(make: Callable[[Random, int], Log], draw: int) -> Log:
    return make(np.random.default_rng([draw, *make.__name__.encode()]), draw)
