"""Textbook differential equations, simulated by SciPy."""

from dataclasses import dataclass

import numpy as np
import sympy
from scipy.integrate import solve_ivp

SAMPLES = 250


@dataclass(frozen=True)
class System:
    """Equations in x, y and z, with the family of functions that a user would expect in them."""

    family: str
    equations: tuple[str, ...]
    period: float
    starts: tuple[tuple[float, ...], ...]

    @property
    def names(self) -> list[str]:
        return list("xyz"[: len(self.equations)])

    def expressions(self) -> list[sympy.Expr]:
        return [sympy.sympify(each) for each in self.equations]

    def record(self, noise: float, seed: int) -> list[np.ndarray]:
        """A recording from each start, with Gaussian noise of `noise` standard deviations of each state."""
        rates = sympy.lambdify([sympy.symbols(self.names)], self.expressions())
        t = np.arange(SAMPLES) * self.period
        clean = [
            solve_ivp(lambda _, x: rates(x), t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-12).y.T
            for start in self.starts
        ]
        spread, random = np.vstack(clean).std(axis=0), np.random.default_rng(seed)
        return [each + noise * spread * random.normal(size=each.shape) for each in clean]


SYSTEMS = {
    "damped oscillator": System(
        "polynomial", ("-0.1*x + 2*y", "-2*x - 0.1*y"), 0.05, ((2, 0), (-1, 1), (0, 3))
    ),
    "Van der Pol": System("polynomial", ("y", "1.5*y - x - 1.5*x**2*y"), 0.05, ((0.1, 0), (3, 1), (-1, 3))),
    "Duffing": System("polynomial", ("y", "x - 0.2*y - x**3"), 0.05, ((2, 0), (-1, 1.5), (0.2, -1))),
    "Lotka-Volterra": System(
        "polynomial", ("1.1*x - 0.4*x*y", "0.1*x*y - 0.4*y"), 0.1, ((10, 5), (5, 2), (3, 6))
    ),
    "Brusselator": System(
        "polynomial", ("1 - 4*x + x**2*y", "3*x - x**2*y"), 0.05, ((1, 1), (2, 3), (0.3, 4))
    ),
    "Lorenz": System(
        "polynomial",
        ("10*y - 10*x", "28*x - y - x*z", "x*y - 8*z/3"),
        0.01,
        ((-8, 7, 27), (5, 5, 10), (1, -4, 35)),
    ),
    "Rössler": System(
        "polynomial",
        ("-y - z", "x + 0.2*y", "0.2 + x*z - 5.7*z"),
        0.05,
        ((8, -3, 0.5), (-6, -7, 0), (2, 5, 4)),
    ),
    "pendulum": System("trigonometric", ("y", "-4*sin(x) - 0.3*y"), 0.04, ((3, 0), (-2, 1), (0, 5))),
    "bead on a hoop": System(
        "trigonometric", ("y", "3*sin(x)*cos(x) - 2*sin(x) - 0.2*y"), 0.05, ((3, 0), (-2, 1), (0.2, 2))
    ),
    "bar magnets": System(
        "trigonometric",
        ("0.5*sin(x - y) - sin(x)", "0.5*sin(y - x) - sin(y)"),
        0.03,
        ((3, 1), (-2, 2.5), (1, -3), (2.5, 2.8)),
    ),
    "Michaelis-Menten": System("rational", ("0.6 - 1.5*x/(0.3 + x)",), 0.02, ((2,), (0.01,), (1,))),
    "Monod growth": System(
        "rational",
        ("x*y/(0.5 + y) - 0.3*x", "0.6 - 0.3*y - 2*x*y/(0.5 + y)"),
        0.05,
        ((0.05, 2), (1, 3), (0.3, 0.1)),
    ),
}
