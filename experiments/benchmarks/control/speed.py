"""Planning on the true pendulum: the return, and speed against the same iteration in SciPy.

Run as `python -m srjax.experiments.benchmarks.control.speed`, with nothing else running.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from srjax.control import SimulatedPlant
from srjax.experiments.swing_up_task import ACTIONS, DISCOUNT, GRID, PERIOD, evaluate, plan
from srjax.systems import Pendulum


def iterate_with_scipy(iterations: int) -> np.ndarray:
    """The swing-up's value function. As in srjax, next states and rewards are computed only once."""
    u, angle, rate = np.meshgrid(ACTIONS[:, 0], *GRID, indexing="ij")
    rewards = -0.5 * np.abs(np.pi - angle) - 0.01 * np.abs(rate) - 0.05 * np.abs(u)
    x_next = Pendulum().predict(np.stack([angle % (2 * np.pi), rate], axis=-1), u)
    x_next[..., 0] %= 2 * np.pi
    x_next[..., 1] = np.clip(x_next[..., 1], GRID[1][0], GRID[1][-1])
    values = np.zeros(angle.shape[1:])
    for _ in range(iterations):
        values = (rewards + DISCOUNT * RegularGridInterpolator(GRID, values, bounds_error=False)(x_next)).max(
            axis=0
        )
    return values


def _seconds(function: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    step = Pendulum().step
    first_plan = _seconds(plan, step)
    policy = plan(step)
    iterations = policy.convergence.iterations
    difference = np.abs(policy.values - iterate_with_scipy(iterations)).max()
    pairs = [(_seconds(plan, step), _seconds(iterate_with_scipy, iterations)) for _ in range(9)]
    ours, scipys = np.median(pairs, axis=0)

    compilation = _seconds(policy.compile)
    states = np.random.default_rng(0).uniform([0, -30], [2 * np.pi, 30], (2000, 2))
    median_call, slow_call = np.quantile([_seconds(policy, x) for x in states], [0.5, 0.99])
    (trial,) = evaluate(SimulatedPlant(step, [0.0, 0.0]), policy, 1)

    print(policy)
    print(f"Return over 100 steps: {trial.discounted_return:.3f} (target: at least -17.0)")
    print(f"Planning: {ours * 1e3:.0f} ms; the first call, which compiles, {first_plan:.2f} s")
    print(f"SciPy: {scipys * 1e3:.0f} ms, with values that differ by at most {difference:.0e}")
    print(f"Ratio: {scipys / ours:.1f} (target: at least 5)")
    print(f"Compiling the policy: {compilation:.2f} s")
    print(f"Policy call: median {median_call * 1e6:.0f} µs, 99th percentile {slow_call * 1e6:.0f} µs")
    print(f"Share of the period: {median_call / PERIOD:.2%} (target: under 2%)")


if __name__ == "__main__":
    main()
