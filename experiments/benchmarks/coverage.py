"""How often a template's 95% intervals hold the truth, and its standard errors beside SciPy's."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import srjax

ROWS = 300
ENZYME = {"vmax": 2.0, "K": 1.5}
SPRING = {"k": 4.0, "c": 0.5, "g": 2.0}


def noise(random: np.random.Generator, correlation: float) -> np.ndarray:
    """Of unit variance, and autoregressive of first order."""
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], random.normal(size=2 * ROWS))[ROWS:]


def _rate(s: np.ndarray, vmax: float, K: float) -> np.ndarray:
    return vmax * s / (K + s)


def _enzyme_data(random: np.random.Generator, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    s = 4 + 3.8 * np.sin(np.linspace(0, 20, ROWS) + random.uniform(0, 6))
    return s, _rate(s, **ENZYME) + 0.05 * noise(random, correlation)


def _enzyme_fit(s: np.ndarray, y: np.ndarray) -> Any:
    search = srjax.SymbolicRegressor(
        template="vmax*s/(K + s)", parameters={"vmax": 1, "K": 1}, random_state=0, verbose=False
    )
    return search.fit(s[:, None], y, input_names=["s"]).parameters_


def enzyme(random: np.random.Generator, correlation: float) -> Any:
    return _enzyme_fit(*_enzyme_data(random, correlation))


def spring(random: np.random.Generator, correlation: float) -> Any:
    """A pendulum whose velocity is hidden."""
    (k, c, g), u, x = (
        SPRING.values(),
        random.uniform(-1, 1, ROWS // 20).repeat(20),
        [random.uniform(-1, 1, 2)],
    )
    for held in u[::20]:
        rates = partial(lambda x, _, u: [x[1], g * u - k * np.sin(x[0]) - c * x[1]], u=held)
        x += list(odeint(rates, x[-1], 0.1 * np.arange(21), rtol=1e-9, atol=1e-11)[1:])
    y = np.array(x)[:ROWS, 0] + 0.03 * noise(random, correlation)
    template = {"y": "v", "v": "g*u - k*sin(y) - c*v"}
    search = srjax.SymbolicRegressor(
        template=template, parameters={"k": 2, "c": 1, "g": 1}, random_state=0, verbose=False
    )
    return srjax.ODE(search, hidden=["v"]).fit(y, u, t=0.1, state_names=["y"], input_names=["u"]).parameters_


def coverage(fit: Callable[..., Any], truth: dict[str, float], correlation: float, sets: int) -> np.ndarray:
    """For each parameter."""
    tables = (fit(np.random.default_rng(seed), correlation) for seed in range(sets))
    return np.mean([abs(each.value - [*truth.values()]) <= 1.96 * each.standard_error for each in tables], 0)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    sets = parser.parse_args(arguments).sets
    ratios = []
    for seed in range(sets):
        s, y = _enzyme_data(np.random.default_rng(seed), 0)
        ratios.append(_enzyme_fit(s, y).standard_error / np.diag(curve_fit(_rate, s, y)[1]) ** 0.5)
    differences = np.abs(np.array(ratios) - 1).max(1)
    print(f"Within 5% of curve_fit: {np.sum(differences <= 0.05)} of {sets}.\n")
    print("| Template | Correlation of the noise | Coverage of each parameter |\n|---|---|---|")
    for name, fit, truth in (("static", enzyme, ENZYME), ("differential", spring, SPRING)):
        for correlation in (0, 0.9):
            shares = ", ".join(f"{each:.1%}" for each in coverage(fit, truth, correlation, sets))
            print(f"| {name} | {correlation} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
