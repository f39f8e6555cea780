"""Fits with no settings on rows with faults, on real sharp features, and on sound data.

A model is right if its RMSE on new rows is within 5% of the clean law's standard deviation. Each fit stands
beside plain least squares with no checks. These were tuned on the seeds from 100 up. Run it with nothing else
running.
"""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import gmean

from srjax.experiments.benchmarks.reference_tasks import TASKS, srjax_for
from srjax.fitting.warning import FitWarning
from srjax.regressor import SymbolicRegressor

_RIGHT = 0.05
_LEAST, _MOST = 1e-6, 1e3  # errors, as they count in a geometric mean
_ROWS, _NEW_ROWS = (100, 200, 240, 500), 2000
_SOUND_PER_TROUBLED = 5

_Inputs = Float[np.ndarray, "rows inputs"]
_Column = Float[np.ndarray, " rows"]
_Rows = Int[np.ndarray, " faulty"]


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


def _spikes(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    signs = rng.choice([-1, 1], len(rows)) if rng.random() < 0.5 else 1
    y[rows] += signs * y.std() * 10 ** rng.uniform(0.5, 2) * rng.uniform(0.5, 1.5, len(rows))


def _drops(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    y[rows] = 0


def _spikes_in_X(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    _spikes(rng, X, X[: len(y), 0], rows)


def _drops_in_X(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    X[rows, 0] = 0


def _marker_in_y(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    y[rows] = rng.choice([-999, -9999, 9999, -99.9, 32767])


def _marker_in_X(rng: np.random.Generator, X: _Inputs, y: _Column, rows: _Rows) -> None:
    X[rows, 0] = rng.choice([-999, -9999, 9999, 65535])


FAULTS = {
    "spikes": _spikes,
    "drop to 0": _drops,
    "marker in y": _marker_in_y,
    "spikes in X": _spikes_in_X,
    "drop to 0 in X": _drops_in_X,
    "marker in X": _marker_in_X,
}
FEATURES, TAILS, SOUND = "real sharp features", "heavy tails", "sound"
_LEVELS = {SOUND: (0, 0.01, 0.05, 0.1, 0.2), FEATURES: (0, 0.002, 0.01), TAILS: (0.01, 0.05, 0.1)}  # of noise


def generate(kind: str, seed: int, number: int) -> Problem:
    rng = np.random.default_rng([seed, number, zlib.crc32(kind.encode())])
    laws = _SHARP if kind == FEATURES else _SMOOTH
    law = laws[(number + seed) % len(laws)]
    rows = int(rng.choice(_ROWS[1:] if kind == FEATURES else _ROWS))
    X = rng.uniform(law.low, law.high, (rows + _NEW_ROWS, law.inputs + rng.integers(2))).round(law.decimals)
    clean = law.function(*X.T[: law.inputs]) * 10.0 ** rng.integers(-3, 4)
    X *= 10.0 ** rng.integers(-1, 2, X.shape[1])
    level, y = law.noise or rng.choice(_LEVELS.get(kind, (0, 0.01, 0.03, 0.05))), clean[:rows]
    is_relative = law.noise or (kind == SOUND and number % 4 == 0)
    noise = rng.standard_t(3, rows) if kind == TAILS else rng.normal(size=rows)
    y = y + level * (y if is_relative else y.std()) * noise
    if kind in FAULTS:
        count = int(np.ceil(rows * rng.uniform(0.005, 0.06)))
        FAULTS[kind](rng, X, y, rng.choice(rows, count, replace=False))
    return Problem(X[:rows], y, X[rows:], clean[rows:])


class Trial(NamedTuple):
    error: float  # over the clean law's standard deviation
    causes: set[str]
    seconds: float
    equation: str


def attempt(problem: Problem, estimator: SymbolicRegressor, checks: bool, show: bool) -> Trial:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        started = time.perf_counter()
        if checks:
            estimator.fit(problem.X, problem.y)
        else:
            estimator._fit(problem.X, problem.y, None, None, None)
        seconds = time.perf_counter() - started
    with np.errstate(all="ignore"):
        error = (
            np.sqrt(np.mean((estimator.predict(problem.X_new) - problem.y_new) ** 2)) / problem.y_new.std()
        )
    error = float(np.clip(np.nan_to_num(error, nan=_MOST), _LEAST, _MOST))
    if show and checks:
        print(f"Error {error:.2g}, {seconds:.1f} s: {estimator.model_}", *estimator.diagnoses_, sep="\n  ")
    return Trial(error, {each.cause for each in estimator.diagnoses_}, seconds, str(estimator.model_))


def _line(kind: str, fits: Sequence[tuple[Problem, SymbolicRegressor]], show: bool) -> str:
    auto, plain = zip(
        *([attempt(*fit, checks, show) for checks in (True, False)] for fit in fits), strict=True
    )
    rights = (sum(each.error <= _RIGHT for each in trials) for trials in (auto, plain))
    errors = (f"{gmean([each.error for each in trials]):.2g}" for trials in (auto, plain))
    warned = sum(bool(each.causes) for each in auto)
    silent = sum(each.error > _RIGHT and not each.causes for each in auto)
    same = sum(one.equation == other.equation for one, other in zip(auto, plain, strict=True))
    added = sum(each.seconds for each in auto) / sum(each.seconds for each in plain) - 1
    cells = [kind, len(fits), *rights, warned, silent, same, *errors, f"{added:+.0%}"]
    return "| " + " | ".join(map(str, cells)) + " |"


def main(arguments: Sequence[str] | None = None) -> None:
    kinds = [*FAULTS, FEATURES, TAILS, SOUND]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", choices=kinds, default=kinds)
    parser.add_argument("--problems", type=int, default=10, help="of each kind, and five times as many sound")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", help="a clone of the authors' repository, to add the reference tasks")
    parser.add_argument("--show", action="store_true", help="print each equation and warning")
    options = parser.parse_args(arguments)
    default = SymbolicRegressor(random_state=0, verbose=False)
    groups = {}
    for kind in options.kinds:
        count = options.problems * (_SOUND_PER_TROUBLED if kind == SOUND else 1)
        groups[kind] = [(generate(kind, options.seed, number), default) for number in range(count)]
    if options.data:
        tasks = [(task, Problem(*task.load(options.data)[:4])) for task in TASKS]
        groups["reference tasks"] = [(each, srjax_for(task, options.seed)) for task, each in tasks]
        groups["reference tasks, no settings"] = [(each, default) for _, each in tasks]
    print(
        "| Kind | Problems | Right | Right, plain | Warned | Wrong in silence | Same model | Error "
        "| Error, plain | Time added |"
    )
    print("|---" * 10 + "|")
    compiled = set()
    for kind, fits in groups.items():
        for problem, estimator in fits:
            if (shape := (len(problem.X), problem.X.shape[1] // 8, estimator.operators)) not in compiled:
                compiled.add(shape)
                attempt(problem, estimator, False, False)
        print(_line(kind, fits, options.show), flush=True)


if __name__ == "__main__":
    main()
