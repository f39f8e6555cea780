"""Problems for tuning the search that owe nothing to the paper's data: random formulas and systems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OPERATORS = ("+", "-", "*", "sin", "cos", "tanh", "sign", "square")
Function = Callable[[np.ndarray], np.ndarray]


class GeneratedProblem(NamedTuple):
    family: str
    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def _random_term(rng: np.random.Generator, variables: int, depth: int) -> Function:
    if depth == 0:
        column = rng.integers(variables)
        return lambda X: X[:, column]
    a, b = _random_term(rng, variables, depth - 1), _random_term(rng, variables, int(rng.integers(depth)))
    gain, mix, offset = (
        rng.choice([1.0, rng.uniform(0.5, 2)]),
        rng.uniform(-1, 1),
        rng.choice([0.0, rng.uniform(-1, 1)]),
    )
    wave = (np.sin, np.cos, np.tanh)[rng.integers(3)]
    forms: list[Function] = [
        lambda X: a(X) * b(X),
        lambda X: wave(gain * a(X) + offset),
        lambda X: wave(gain * a(X) + mix * b(X)),
        lambda X: b(X) * wave(gain * a(X)),
    ]
    return forms[rng.integers(len(forms))]


def formula(rng: np.random.Generator, rows: int, variables: int, noise: float) -> GeneratedProblem:
    """A sum of a few random terms, tested on a box a fifth wider than the training data's."""
    terms = [_random_term(rng, variables, depth) for depth in (0, 1, 1, 2)[: rng.integers(3, 5)]]
    weights = rng.uniform(0.3, 2, len(terms)) * rng.choice([-1, 1], len(terms))
    X, X_test = rng.uniform(-2, 2, (rows, variables)), rng.uniform(-2.4, 2.4, (2000, variables))
    y, y_test = (weights @ np.array([term(each) for term in terms]) for each in (X, X_test))
    return GeneratedProblem("formula", X, y + noise * y.std() * rng.normal(size=rows), X_test, y_test)


def _chain(
    rng: np.random.Generator, masses: int, hard_stops: bool
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """One sampling period of coupled masses with random springs, damping and friction."""
    stiffness, damping = rng.uniform(2, 6, masses), rng.uniform(0.2, 0.6, masses)
    friction, coupling = rng.choice([0, 1], masses) * rng.uniform(0.1, 0.4), rng.uniform(0.5, 2)
    springs: list[Function] = [
        lambda x: x + 0.15 * x**3,
        lambda x: np.tanh(1.5 * x) + 0.2 * x,
        lambda x: np.sin(1.3 * x) + 0.3 * x,
    ]
    spring, drag, gain_swing = springs[rng.integers(3)], rng.choice([0, 0.1]), rng.choice([0, 0.4])
    period, substeps = rng.uniform(0.1, 0.25), 8

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        position, speed = x[..., :masses], x[..., masses:]
        for _ in range(substeps):
            force = u * (1 + gain_swing * np.cos(position)) - stiffness * spring(position)
            force += coupling * (np.roll(position, 1, -1) - position)
            force -= damping * speed + friction * np.sign(speed) + drag * speed * np.abs(speed)
            speed = speed + period / substeps * force
            position = position + period / substeps * speed
            if hard_stops:
                speed = np.where(
                    (np.abs(position - np.roll(position, 2, -1)) > 2) & (position * speed > 0),
                    -0.3 * speed,
                    speed,
                )
        return np.concatenate([position, speed], -1)

    return step


def dynamic_system(rng: np.random.Generator, rows: int, masses: int, noise: float) -> GeneratedProblem:
    """A next state of a driven chain, from a noisy recording. It is tested on a stronger, noise-free one."""
    step, output = _chain(rng, masses, hard_stops=masses > 2), rng.choice([0, masses, masses])

    def record(count: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        u, x = rng.uniform(-amplitude, amplitude, (count, masses)), np.zeros((count + 1, 2 * masses))
        for k in range(count):
            x[k + 1] = step(x[k], u[k])
        return x, u

    (x, u), (x_test, u_test) = record(rows, 6), record(1500, 7.5)
    x = x + noise * x.std(0) * rng.normal(size=x.shape)
    family = "impacts" if masses > 2 else "oscillator"
    return GeneratedProblem(
        family, np.c_[x[:-1], u], x[1:, output], np.c_[x_test[:-1], u_test], x_test[1:, output]
    )


def generate(seed: int) -> dict[str, GeneratedProblem]:
    """Twenty problems, with 2 to 20 variables and 30 to 1,000 rows. Each seed gives another twenty."""
    recipes = [
        *(
            (formula, *each)
            for each in [
                (100, 2, 0),
                (120, 5, 0),
                (1000, 7, 0),
                (100, 20, 0),
                (100, 3, 0.1),
                (1000, 20, 0.2),
                (50, 4, 0.03),
            ]
        ),
        *(
            (dynamic_system, *each)
            for each in [
                (30, 1, 0),
                (100, 1, 0),
                (120, 1, 0),
                (1000, 1, 0),
                (100, 2, 0),
                (50, 1, 0.02),
                (100, 1, 0.15),
                (1000, 1, 0.15),
                (1000, 1, 0.01),
            ]
        ),
        *((dynamic_system, *each) for each in [(100, 6, 0), (120, 6, 0.03), (100, 6, 0.1), (1000, 6, 0)]),
    ]
    problems = {}
    for number, (make, rows, size, noise) in enumerate(recipes):
        problem = make(np.random.default_rng([seed, number]), rows, size, noise)
        problems[f"{problem.family}, {rows} x {problem.X_train.shape[1]}, noise {noise:g}"] = problem
    return problems
