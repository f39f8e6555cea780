"""How many fits of troubled logs are right or warned of, and what the checks cost on sound ones."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import gmean

import srjax
from srjax.dynamics import pipeline
from srjax.dynamics.fitting import Fitting
from srjax.experiments.benchmarks.dynamics.troubled_plants import TROUBLES, Log, drawn, sound
from srjax.fitting.steps import on_host

_RIGHT, _RIGHT_GAIN = 0.05, 0.3
_SETTLED = 2000  # samples
_ROUNDING = 1e-6  # errors below it count as equal
_DIFFERENT = 1.1  # a ratio of errors


class Verdict(NamedTuple):
    error: float  # of the worst output in free run, or of the static gain
    is_right: bool
    causes: list[str]
    seconds: float
    text: str


def judged(log: Log) -> Verdict:
    model = getattr(srjax, log.kind)(regressor=srjax.SymbolicRegressor(random_state=0, verbose=False))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        started = time.perf_counter()
        model.fit(log.y, log.u, t=log.t)
        seconds = time.perf_counter() - started
        error = error_of(model, log)
    is_right = error <= (_RIGHT if log.gain is None else _RIGHT_GAIN)
    causes = [each.cause for each in model.diagnoses_]
    return Verdict(np.inf if np.isnan(error) else error, is_right, causes, seconds, str(model))


def unchecked(log: Log) -> Verdict:
    """The same fit of the data as they are given, with no checks. The product has no such switch."""
    fit_and_warn = Fitting._fit_and_warn
    with (
        mock.patch.multiple(pipeline, CHECKS=(), measured=on_host(lambda fit: fit)),
        mock.patch.object(
            Fitting, "_fit_and_warn", lambda own, fit: fit_and_warn(own, lambda spec, _: fit(spec, False))
        ),
    ):
        return judged(log)


def error_of(model: Any, log: Log) -> float:
    if log.gain is not None:
        return _gain_error(model, log)
    run = model.forecast(log.test_y[: model.window_], log.test_u, t=log.t)
    return float((np.sqrt(np.square(run - log.test_y).mean(0)) / log.test_y.std(0)).max())


def _gain_error(model: Any, log: Log) -> float:
    assert log.u is not None and log.gain
    start = np.full((model.window_, 1), log.y.mean())
    levels = log.u.mean() + log.u.std() * np.array([-0.5, 0.5])
    low, high = (model.forecast(start, np.full((_SETTLED, 1), each), t=log.t)[-1, 0] for each in levels)
    return float(abs((high - low) / log.u.std() / log.gain - 1))


def _shown(name: str, draw: int, verdict: Verdict) -> Verdict:
    print(f"{name} {draw}: {verdict.error:.3g} {verdict.causes}\n{verdict.text}\n", file=sys.stderr)
    return verdict


def troubled(kinds: Sequence[str], draws: range) -> None:
    print("| Kind | Right | Warned of its cause | Either | Median error |\n" + "|---" * 5 + "|")
    totals = np.zeros(3, int)
    for kind in kinds:
        make, cause = TROUBLES[kind]
        verdicts = [_shown(kind, draw, judged(drawn(make, draw))) for draw in draws]
        right, named = np.array([(each.is_right, cause in each.causes) for each in verdicts]).T
        totals += (counts := [right.sum(), named.sum(), (right | named).sum()])
        error = np.median([each.error for each in verdicts])
        print(
            f"| {kind} | {counts[0]} | {counts[1] if cause else ''} | {counts[2]} | {error:.1%} |", flush=True
        )
    print(f"| All {len(kinds) * len(draws)} | {totals[0]} | | {totals[2]} | |")


def untroubled(draws: range) -> None:
    pairs = []
    for draw in draws:
        judged(log := drawn(sound, draw))  # It compiles.
        pairs.append((_shown("sound", draw, judged(log)), _shown("unchecked", draw, unchecked(log))))
    errors = np.array([[max(each.error, _ROUNDING) for each in pair] for pair in pairs])
    seconds = np.array([[each.seconds for each in pair] for pair in pairs])
    ratios, slowing = errors[:, 0] / errors[:, 1], seconds[:, 0] / seconds[:, 1]
    print(f"Sound sets with any warning: {sum(bool(checked.causes) for checked, _ in pairs)} of {len(pairs)}")
    print(
        f"Error with the checks over that without: geometric mean {gmean(ratios):.3f}; "
        f"{(ratios > _DIFFERENT).sum()} worse and {(ratios < 1 / _DIFFERENT).sum()} better by 10%"
    )
    total = seconds[:, 0].sum() / seconds[:, 1].sum()
    print(f"Time with the checks over that without: {total:.3f} in all, median {np.median(slowing):.3f}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Each fit's equations go to standard error.")
    parser.add_argument("--kinds", nargs="*", choices=TROUBLES, default=list(TROUBLES))
    parser.add_argument("--plants", type=int, default=12, help="of each kind")
    parser.add_argument("--sound", type=int, default=100, help="data sets with no trouble")
    parser.add_argument("--first", type=int, default=0, help="the first draw. Tune on those from 100 on")
    options = parser.parse_args(arguments)
    if options.kinds:
        troubled(options.kinds, range(options.first, options.first + options.plants))
    if options.sound:
        untroubled(range(options.first, options.first + options.sound))


if __name__ == "__main__":
    main()
