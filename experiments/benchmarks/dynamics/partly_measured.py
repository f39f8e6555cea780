"""Simulated systems of which only the first state is measured, with 3% noise.

Each has one or two hidden states. The constants of the fit were chosen on `TUNING`, and never on `CHECKING`.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import srjax
from srjax.expressions.tree import Expression, evaluate_numpy, walk
from srjax.model.simplify import simplify
from srjax.model.terms import parse_term

NOISE, SAMPLES, WINDOW = 0.03, 1000, 50


class Law(NamedTuple):
    """The rates of y, a and b. The input takes a new level within `levels` about every `hold` samples."""

    rates: tuple[str, ...]
    period: float
    levels: tuple[float, float]
    hold: int
    start: tuple[float, ...]

    def expressions(self) -> list[Expression]:
        names = [*"yab"[: len(self.rates)], "u"]
        return [parse_term(each, names, ("square",)) for each in self.rates]

    @property
    def size(self) -> int:
        return sum(1 for each in self.expressions() for _ in walk(simplify(each)))


TUNING = {
    "hardening spring": Law(("a", "u - 0.8*y - 0.4*a - 0.6*y^3"), 0.15, (-2, 2), 15, (0.5, 0)),
    "draining vessels": Law(
        ("0.05*sqrt(a) - 0.04*sqrt(y)", "0.06*u - 0.05*sqrt(a)"), 4, (0.4, 2.5), 40, (2, 2)
    ),
    "saturating heater": Law(("0.3*a - 0.2*y", "2*tanh(u) - 0.7*a"), 0.3, (-3, 3), 20, (0, 1)),
    "quadratic drag": Law(("a", "2*u - 3*y - 0.8*a*abs(a)"), 0.08, (-2, 2), 20, (0, 1)),
    "radiating plate": Law(("0.5*a - 0.3*y^2", "u - 0.4*a"), 0.2, (0.1, 2), 30, (1, 1)),
    "excitable cell": Law(
        ("y - 0.333*y^3 - a + u", "0.08*y - 0.064*a + 0.056"), 0.4, (-0.3, 1.2), 40, (-1, 0)
    ),
    "spring and amplifier": Law(("a", "b - 2*y - 0.5*a - y^3", "3*u - 1.5*b"), 0.12, (-2, 2), 20, (0, 0, 0)),
    "three lags and a square": Law(("a - y", "0.5*b - 0.4*a", "u^2 - 0.8*b"), 0.3, (0, 2), 25, (1, 1, 1)),
    "field and load": Law(("a*u - 0.5*y", "1 - a - 0.4*y*u"), 0.15, (0, 2), 25, (0, 1)),
    "limited drive": Law(("0.6*a - 0.3*y", "u - 0.5*a - 3*max(a - 2.5, 0)"), 0.25, (0, 2.2), 30, (1, 1)),
    "linear oscillator": Law(("a", "4*u - 5*y - 0.6*a"), 0.07, (-1, 1), 15, (1, 0)),
}
CHECKING = {
    "pendulum": Law(("a", "3*u - 9.8*sin(y) - 0.9*a"), 0.05, (-2, 2), 15, (0.3, 0)),
    "Duffing": Law(("a", "u + y - y^3 - 0.9*a"), 0.15, (-2, 2), 25, (1, 0)),
    "Van der Pol": Law(("a", "u - y + 0.8*a - 0.8*y^2*a"), 0.1, (-2.5, 2.5), 25, (1, 0)),
    "two tanks": Law(("0.3*sqrt(a) - 0.25*sqrt(y)", "0.2*u - 0.3*sqrt(a)"), 0.5, (0.5, 3), 45, (1, 2)),
    "motor with a fan": Law(("4*a - 0.5*y*abs(y)", "2*u - 2*a - 0.6*y"), 0.06, (-4, 4), 25, (0, 0)),
    "servo with friction": Law(("a", "4*u - 4*y - a - 0.8*tanh(5*a)"), 0.06, (-1.5, 1.5), 25, (0, 0)),
    "heater and sensor": Law(("0.25*a - 0.25*y", "0.4*u^2 - 0.1*a"), 0.8, (0, 3), 30, (5, 5)),
    "reactor": Law(("1.2*a - 0.5*y - y*u", "2*u - a*u - 1.2*a"), 0.08, (0.1, 3), 30, (0.3, 0.5)),
    "drug with saturable clearance": Law(("0.8*a - 2*y/(1 + y)", "u - 0.8*a"), 0.25, (0, 2), 30, (0.5, 0.5)),
    "pendulum and motor lag": Law(("a", "b - 6*sin(y) - a", "8*u - 3*b"), 0.06, (-1.6, 1.6), 20, (0, 0, 0)),
    "valve, pipe and tank": Law(
        ("0.4*a - 0.3*sqrt(y)", "0.8*b - 0.8*a", "1.5*u - 1.5*b"), 0.3, (0.2, 1.8), 35, (1, 1, 1)
    ),
    "spring and slow sensor": Law(
        ("2*a - 2*y", "b", "3*u - 2*a - 0.6*b - a^3"), 0.1, (-1.5, 1.5), 20, (0, 0, 0)
    ),
}


def recording(law: Law, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The noisy output, the input, and the clean output."""
    u = random.uniform(*law.levels, SAMPLES + 1)[np.cumsum(random.random(SAMPLES) < 1 / law.hold)]
    rates, x, clean = law.expressions(), np.array(law.start, float), list[float]()
    edges = [0, *(np.flatnonzero(np.diff(u)) + 1), SAMPLES]
    for start, stop in zip(edges, edges[1:], strict=False):
        times = law.period * np.arange(stop - start + 1)
        states = solve_ivp(
            lambda _, x, held=u[start]: [evaluate_numpy(each, np.r_[x, held]) for each in rates],
            times[[0, -1]],
            x,
            t_eval=times,
            rtol=1e-8,
            atol=1e-10,
        ).y
        clean, x = [*clean, *states[0, :-1]], states[:, -1]
    y = np.array(clean)
    return y + NOISE * y.std() * random.normal(size=SAMPLES), u, y


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=("checking", "tuning"), default="checking")
    parser.add_argument("--kind", choices=("ODE", "StateSpace"), default="ODE")
    parser.add_argument("--count-given", action="store_true", help='in place of hidden="auto"')
    parser.add_argument("--only", nargs="+", default=[""], help="the systems whose names begin so")
    parser.add_argument("--seeds", type=int, default=5, help="each has its own data too")
    parser.add_argument("--show", action="store_true", help="print the equations")
    options = parser.parse_args(arguments)
    laws = TUNING if options.set == "tuning" else CHECKING
    names, solved = [name for name in laws if name.startswith(tuple(options.only))], 0
    print("| System | Hidden | Found | Error, % | Each seed | Nodes | The law's | Seconds |")
    print("|---" * 8 + "|")
    for name in names:
        law, hidden = laws[name], len(laws[name].rates) - 1
        setting = hidden if options.count_given else "auto"
        rows = [_trial(law, options.kind, setting, seed, options.show) for seed in range(options.seeds)]
        found, error, size, seconds = np.median(rows, 0)
        solved += error <= 100 * NOISE and size <= 2 * law.size
        each = " ".join(f"{row[1]:.2g}" for row in rows)
        cells = name, hidden, f"{found:.0f}", f"{error:.2g}", each, f"{size:.0f}", law.size, f"{seconds:.1f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print(f"\n{solved} of {len(names)} are within {NOISE:.0%} at no more than twice the law's size.")


def _trial(law: Law, kind: str, hidden: int | str, seed: int, shows: bool) -> tuple[int, float, int, float]:
    """The hidden states found, the error on a new input in percent, the size, and the seconds."""
    (y, u, _), (start, new, clean) = (recording(law, np.random.default_rng([seed, k])) for k in range(2))
    model = getattr(srjax, kind)(srjax.SymbolicRegressor(random_state=seed, verbose=False), hidden=hidden)
    with warnings.catch_warnings(action="ignore"):  # A run that blows up shows as an infinite error.
        started = time.perf_counter()
        model.fit(y, u, t=law.period, state_names=["y"], input_names=["u"])
        seconds = time.perf_counter() - started
        misses = (model.forecast(start[:WINDOW], new, t=law.period) - clean)[WINDOW:]
        error = np.nan_to_num(100 * np.sqrt(np.square(misses).mean()) / clean.std(), nan=np.inf)
    if shows:
        print(model, file=sys.stderr)
    return len(model.hidden_names_), float(error), model.model_.size, seconds


if __name__ == "__main__":
    main()
