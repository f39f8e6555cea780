"""Fits with no settings on rows with faults, on real sharp features, and on sound data.

A model is right if its RMSE on new rows is within 5% of the clean law's standard deviation. The checks were
tuned on the seeds from 100 up. Run it with nothing else running.
"""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import gmean

from srjax.fitting.warning import FitWarning
from srjax.regressor import SymbolicRegressor

_RIGHT = 0.05
_LEAST, _MOST = 1e-6, 1e3  # errors, as they count in a geometric mean
_ROWS, _NEW_ROWS = (100, 200, 240, 500), 2000
_SOUND_PER_TROUBLED = 5

_Inputs, _Column = Float[np.ndarray, "rows inputs"], Float[np.ndarray, " rows"]


class Law(NamedTuple):
    function: Callable[..., _Column]
    inputs: int
    low: float
    high: float
    noise: float | None = None  # relative to each value, in place of the additive noise
    decimals: int = 12  # of the inputs. Between continuous ones, no data could say where a step is.


_SMOOTH = (
    Law(lambda a, b, c: 2 * a * b + c, 3, -2, 2),
    Law(lambda a, b, c: 4 + 1.5 * a - 0.7 * b + 0.2 * c, 3, 0, 5),
    Law(lambda a: 3 * a / (0.8 + a), 1, 0.1, 6),
    Law(lambda a, b: 5 + 2 * np.sin(1.3 * a) + 0.5 * b, 2, -3, 3),
    Law(lambda a, b: a * np.exp(-0.6 * b), 2, 0.5, 4),
    Law(lambda a, b, c: a * b / c, 3, 1, 4),
    Law(lambda a: 20 + 3 * a - 0.4 * a**2, 1, 0, 10),
    Law(lambda a, b, c, d: 6 + a * b - c * d, 4, -2, 2),
    Law(lambda a, b: b * np.sqrt(a), 2, 0.5, 9),
    Law(lambda a, b, c, d, e: 10 + a + 2 * b - c + 0.5 * d - e, 5, -1, 1),
    Law(lambda a, b: 3 + np.tanh(2 * a) * b, 2, -2, 2),
)
_SHARP = (
    Law(lambda a: 0.3 * a + 4 * np.exp(-(((a - 0.7) / 0.08) ** 2)), 1, -2, 2),
    Law(lambda a, b: b + 5 * (a > 1.85), 2, -2, 2, decimals=1),
    Law(lambda a, b: b / (a + 0.05), 2, 0, 3),
    Law(lambda a, b, c, d: a**2 * b**2 / (c * d**3), 4, 0.5, 4),
    Law(lambda a, b: b * np.exp(2.5 * a), 2, 0.5, 4, noise=0.05),
    Law(lambda a: 1 / np.sqrt((1 - a**2) ** 2 + (0.05 * a) ** 2), 1, 0, 3),
    Law(lambda a, b: a + 40 * np.maximum(b - 1.8, 0), 2, -2, 2),
    Law(lambda a, b: 0.5 * a + 3 * np.sign(a + b - 0.45), 2, -2, 2, decimals=1),
    Law(lambda a, b: 0.5 * b + 1 / (0.1 + 10 * (a**2 + b**2)), 2, -1, 1),
    Law(lambda a, b, c: np.exp(a * b) / np.sqrt(1 + c**4) + np.log(3 + a * c / 2), 3, -2, 2),
)


class Problem(NamedTuple):
    X: _Inputs
    y: _Column
    X_new: _Inputs
    y_new: _Column


def _spikes(rng: np.random.Generator, X: _Inputs, y: _Column, rows: np.ndarray) -> None:
    signs = rng.choice([-1, 1], len(rows)) if rng.random() < 0.5 else 1
    y[rows] += signs * y.std() * 10 ** rng.uniform(0.5, 2) * rng.uniform(0.5, 1.5, len(rows))


def _drops(rng: np.random.Generator, X: _Inputs, y: _Column, rows: np.ndarray) -> None:
    y[rows] = 0


def _marker_in_y(rng: np.random.Generator, X: _Inputs, y: _Column, rows: np.ndarray) -> None:
    y[rows] = rng.choice([-999, -9999, 9999, -99.9, 32767])


def _marker_in_X(rng: np.random.Generator, X: _Inputs, y: _Column, rows: np.ndarray) -> None:
    X[rows, 0] = rng.choice([-999, -9999, 9999, 65535])


FAULTS = {"spikes": _spikes, "drop to 0": _drops, "marker in y": _marker_in_y, "marker in X": _marker_in_X}
FEATURES, SOUND = "real sharp features", "sound"


def generate(kind: str, seed: int, number: int) -> Problem:
    rng = np.random.default_rng([seed, number, zlib.crc32(kind.encode())])
    laws = _SHARP if kind == FEATURES else _SMOOTH
    law = laws[(number + seed) % len(laws)]
    rows = rng.choice(_ROWS[1:] if kind == FEATURES else _ROWS)
    X = rng.uniform(law.low, law.high, (rows + _NEW_ROWS, law.inputs + rng.integers(2))).round(law.decimals)
    clean = law.function(*X.T[: law.inputs]) * 10.0 ** rng.integers(-3, 4)
    X *= 10.0 ** rng.integers(-1, 2, X.shape[1])
    levels = {SOUND: (0, 0.01, 0.05, 0.1, 0.2), FEATURES: (0, 0.002, 0.01)}.get(kind, (0, 0.01, 0.03, 0.05))
    level, y = law.noise or rng.choice(levels), clean[:rows]
    is_relative = law.noise or (kind == SOUND and number % 4 == 0)
    y = y + level * (y if is_relative else y.std()) * rng.normal(size=rows)
    if kind in FAULTS:
        FAULTS[kind](
            rng, X, y, rng.choice(rows, int(np.ceil(rows * rng.uniform(0.005, 0.06))), replace=False)
        )
    return Problem(X[:rows], y, X[rows:], clean[rows:])


class Trial(NamedTuple):
    error: float  # over the clean law's standard deviation
    causes: set[str]
    seconds: float


def attempt(problem: Problem, loss: str, show: bool) -> Trial:
    estimator = SymbolicRegressor(loss=loss, random_state=0, verbose=False)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        started = time.perf_counter()
        estimator.fit(problem.X, problem.y)
        seconds = time.perf_counter() - started
    with np.errstate(all="ignore"):
        error = (
            np.sqrt(np.mean((estimator.predict(problem.X_new) - problem.y_new) ** 2)) / problem.y_new.std()
        )
    error = float(np.clip(np.nan_to_num(error, nan=_MOST), _LEAST, _MOST))
    if show:
        print(
            f"{loss}, error {error:.2g}, {seconds:.1f} s: {estimator.model_}",
            *estimator.diagnoses_,
            sep="\n  ",
        )
    return Trial(error, {each.cause for each in estimator.diagnoses_}, seconds)


def _line(kind: str, auto: Sequence[Trial], squared: Sequence[Trial]) -> str:
    right = [each.error <= _RIGHT for each in auto]
    if kind in FAULTS:
        passed = sum(ok or "wild-rows" in each.causes for ok, each in zip(right, auto, strict=True))
    else:
        passed = sum(ok and not each.causes for ok, each in zip(right, auto, strict=True))
    errors = (gmean([each.error for each in trials]) for trials in (auto, squared))
    seconds, plain = (sum(each.seconds for each in trials) for trials in (auto, squared))
    cells = [kind, len(auto), sum(right), passed, sum(bool(each.causes) for each in auto)]
    cells += [sum(each.error <= _RIGHT for each in squared), *(f"{each:.2g}" for each in errors)]
    return "| " + " | ".join(map(str, [*cells, f"{seconds / plain - 1:+.0%}"])) + " |"


def main(arguments: Sequence[str] | None = None) -> None:
    kinds = [*FAULTS, FEATURES, SOUND]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--problems", type=int, default=10, help="of each kind, and five times as many sound")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", action="store_true", help="print each equation and warning")
    options = parser.parse_args(arguments)
    for rows in _ROWS:  # compiles
        X = np.random.default_rng(0).normal(size=(rows, 2))
        SymbolicRegressor(loss="squared", verbose=False).fit(X, X[:, 0] * np.sin(X[:, 1]))
    print(
        "| Kind | Problems | Right | Passed | Warned | Right if squared | Error | Error if squared | Time added |"
    )
    print("|---" * 9 + "|")
    for kind in options.kinds:
        count = options.problems * (_SOUND_PER_TROUBLED if kind == SOUND else 1)
        problems = [generate(kind, options.seed, number) for number in range(count)]
        pairs = [[attempt(each, loss, options.show) for loss in ("auto", "squared")] for each in problems]
        print(_line(kind, *zip(*pairs, strict=True)), flush=True)
    print("\nPassed: with faults, right or warned of wild rows; without, right and not warned of anything.")


if __name__ == "__main__":
    main()
