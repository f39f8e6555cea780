"""Drive a plant, and record what happens for the next fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srjax.control.arguments import input_limits, magnitudes
from srjax.control.observer import Observer
from srjax.control.plant import Plant
from srjax.control.policy import Policy
from srjax.control.predictive.mpc import MPC
from srjax.counts import require_count
from srjax.model.model import Model

History = list[np.ndarray]


class Run(NamedTuple):
    """T applied inputs `u` and the T + 1 measurements `x` around them: `StateSpace().fit(*run)` takes it."""

    x: np.ndarray
    u: np.ndarray


def stack_transitions(
    runs: Run | Sequence[tuple[ArrayLike, ArrayLike]],
    *,
    periodic: Mapping[int, tuple[float, float]] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows `(x, u, x_next)` for `StateSpace.fit_transitions`, none of which spans two runs.

    `periodic` maps a state's index to its range in the planner's grid. Each transition is moved by whole
    periods so that it starts there, which teaches the model that both ends of the range are one state.

    >>> stack_transitions([([350, 370, 380], [1, 0])], periodic={0: (0, 360)})[2][:, 0]
    array([370.,  20.])
    """
    pairs = [
        [np.array(part, float, ndmin=1) for part in run]
        for run in ([runs] if isinstance(runs, Run) else runs)
    ]
    if not pairs or any(len(run) != 2 or len(run[0]) != len(run[1]) + 1 for run in pairs):
        raise ValueError("runs must be a list of (x, u) pairs, each with one more row in x than in u")
    rows = [(x[:-1], u, x[1:]) for x, u in pairs if len(u)]
    try:
        x, u, x_next = (np.vstack([run[part].reshape(len(run[1]), -1) for run in rows]) for part in range(3))
    except ValueError as error:
        raise ValueError(
            "runs must hold at least one step, and all have the same states and inputs"
        ) from error
    if not isinstance(periodic, Mapping | None):
        raise ValueError(f"periodic must be a dict such as {{0: (0, 2 * np.pi)}}, not {periodic!r}")
    for state, ends in (periodic or {}).items():
        if state not in range(x.shape[1]) or np.shape(ends) != (2,) or not 0 < ends[1] - ends[0] < np.inf:
            raise ValueError(
                f"periodic must map states 0 to {x.shape[1] - 1} to (low, high), not {periodic!r}"
            )
        low, high = ends
        shift = (x[:, state] - low) // (high - low) * (high - low)
        x[:, state] -= shift
        x_next[:, state] -= shift
    return x, u, x_next


def run_open_loop(plant: Plant, u: ArrayLike) -> Run:
    """Reset `plant` and apply the inputs `u`, (T,) or (T, inputs). Fails as `run_closed_loop` does."""
    inputs = np.array(u, float)
    if inputs.ndim == 1:
        inputs = inputs[:, None]
    if inputs.ndim != 2 or inputs.size == 0:
        raise ValueError(f"u must have shape (steps,) or (steps, inputs) and not be empty, not {np.shape(u)}")
    if not np.isfinite(inputs).all():
        raise ValueError(f"u holds NaN or infinity in row {np.argwhere(~np.isfinite(inputs))[0, 0]}")
    return _drive(plant, lambda _, applied: inputs[len(applied)], len(inputs))


def run_closed_loop(
    plant: Plant,
    policy: Callable[[np.ndarray], Any],
    steps: int,
    *,
    exploration: ArrayLike = 0.0,
    limits: ArrayLike | None = None,
    observer: Any = None,
    seed: int | np.random.Generator | None = None,
) -> Run:
    """Reset `plant`, then `steps` times apply the policy's input for the latest measurement.

    NaN never reaches the plant. If anything fails, or on Ctrl-C, the plant's `stop()` is called, and the
    exception carries what was recorded as its attribute `run`.

    Args:
        plant: The system, which keeps the time: its `apply` returns after one sampling period.
        policy: A `Policy`, an `MPC`, which is reset first, a `Model`, or any function from a state to
            an input.
        steps: The number of inputs to apply.
        exploration: The standard deviation of Gaussian noise added to the input, or one for each input.
        limits: A (low, high) pair for each input, which is clipped to it. By default, those of a
            `Policy` or an `MPC`.
        observer: A NARX or hidden-state model, or its `Observer`. The plant then measures outputs, and the
            policy gets the model's state. An `MPC` of fitted models brings its own.
        seed: Seeds the exploration.

    >>> from srjax.control import SimulatedPlant
    >>> plant = SimulatedPlant(lambda x, u: x + u, [8.0])
    >>> run_closed_loop(plant, lambda x: -x / 2, 3).x[:, 0]
    array([8., 4., 2., 1.])
    """
    require_count(steps, "steps")
    own = policy.observer if isinstance(policy, MPC) else None
    # Only the controller's own observer knows the state that several models share.
    used = own or (observer if isinstance(observer, Observer | None) else Observer(observer))
    if isinstance(policy, Policy | MPC):
        policy.compile()  # now, not in the plant's first sampling period
        limits = policy.limits if limits is None else limits
    if isinstance(policy, MPC):
        policy.reset()
    if used:
        used._prepare_for_a_run()
    bounds = input_limits((-np.inf, np.inf) if limits is None else limits, finite=False)
    act = policy.predict if isinstance(policy, Model) else policy
    random = np.random.default_rng(seed)
    states: History = []

    def choose(measured: History, applied: History) -> np.ndarray:
        y = measured[-1]
        if used is None or (observer is None and len(y) == len(used.state_names) != len(used._outputs)):
            states.append(y)
        else:
            states.append(used.update(states.pop(), applied[-1], y) if applied else used.start(y))
        u = _finite_vector(act(states[-1].copy()), applied, "the policy's input")
        if len(bounds) not in (1, len(u)):
            raise ValueError(f"limits has {len(bounds)} pairs, but the policy gives {len(u)} inputs")
        noise = magnitudes("exploration", exploration, len(u), "input") * random.standard_normal(len(u))
        return np.clip(u + noise, bounds[:, 0], bounds[:, 1])

    return _drive(plant, choose, steps)


def _drive(plant: Plant, choose: Callable[[History, History], np.ndarray], steps: int) -> Run:
    if not isinstance(plant, Plant):
        raise ValueError(
            "a plant needs the methods reset() and apply(u): wrap a step function in SimulatedPlant"
        )
    measured: History = []
    applied: History = []
    try:
        try:
            measured.append(_finite_vector(plant.reset(), measured, "the plant's measurement"))
            while len(applied) < steps and not getattr(plant, "episode_ended", False):
                u = choose(measured, applied)
                if callable(nearest := getattr(plant, "nearest_input", None)):
                    u = _finite_vector(nearest(u), applied, "the plant's nearest input")
                measured.append(_finite_vector(plant.apply(u.copy()), measured, "the plant's measurement"))
                applied.append(u)
        finally:
            if callable(stop := getattr(plant, "stop", None)):
                stop()
    except BaseException as error:
        error.run = Run(np.array(measured[: len(applied) + 1]), np.array(applied))  # type: ignore[attr-defined]
        error.add_note(
            f"The {len(applied)} steps recorded before this are in the exception's .run attribute."
        )
        raise
    return Run(np.array(measured), np.array(applied))


def _finite_vector(values: Any, earlier: History, what: str) -> np.ndarray:
    vector = np.array(values, float, ndmin=1)  # a copy: drivers often reuse one buffer
    if vector.ndim != 1 or (earlier and vector.shape != earlier[0].shape) or not np.isfinite(vector).all():
        raise ValueError(
            f"{what} at step {len(earlier)} is {values!r}: it must be a finite vector of fixed length"
        )
    return vector
