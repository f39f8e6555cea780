"""Drive a plant, and record what happens for the next fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srjax.control.plant import Plant, magnitudes
from srjax.control.policy import Policy

if TYPE_CHECKING:
    from srjax.dynamics.narx import NARX

History = list[np.ndarray]


class Run(NamedTuple):
    """T applied inputs `u` and the T + 1 measurements `x` around them: `StateSpace().fit(*run)` takes it."""

    x: np.ndarray
    u: np.ndarray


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
    narx: NARX | None = None,
    seed: int | np.random.Generator | None = None,
) -> Run:
    """Reset `plant`, then `steps` times apply the policy's input for the latest measurement.

    NaN never reaches the plant. If anything fails, or on Ctrl-C, the plant's `stop()` is called, and the
    exception carries what was recorded as its attribute `run`.

    Args:
        plant: The system, which keeps the time: its `apply` returns after one sampling period.
        policy: A `Policy`, or any function from a measured state to an input.
        steps: The number of inputs to apply.
        exploration: The standard deviation of Gaussian noise added to the input, or one for each input.
        limits: A (low, high) pair for each input, which is clipped to it. By default, a `Policy`'s range
            of actions.
        narx: The model, if the policy was planned on `narx.step`. The plant then measures outputs, and the
            policy gets the model's state. Before the run, outputs count as at rest and inputs as zero.
        seed: Seeds the exploration.

    >>> from srjax.control import SimulatedPlant
    >>> plant = SimulatedPlant(lambda x, u: x + u, [8.0])
    >>> run_closed_loop(plant, lambda x: -x / 2, 3).x[:, 0]
    array([8., 4., 2., 1.])
    """
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}")
    if narx is not None and narx.decimate != 1:
        raise ValueError(
            "narx steps over several samples: fit it with decimate=1, at the controller's period"
        )
    if isinstance(policy, Policy):
        policy.compile()  # now, not in the plant's first sampling period
        if limits is None:
            limits = np.column_stack([policy.actions.min(axis=0), policy.actions.max(axis=0)])
    bounds = np.array((-np.inf, np.inf) if limits is None else limits, float, ndmin=2)
    if bounds.shape[1:] != (2,) or not (bounds[:, 0] <= bounds[:, 1]).all():
        raise ValueError(f"limits must be a (low, high) pair for each input, not {limits!r}")
    random = np.random.default_rng(seed)

    def choose(measured: History, applied: History) -> np.ndarray:
        state = measured[-1].copy() if narx is None else _narx_state(narx, measured, applied)
        u = _finite_vector(policy(state), applied, "the policy's input")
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
            while len(applied) < steps:
                u = choose(measured, applied)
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


def _narx_state(narx: NARX, measured: History, applied: History) -> np.ndarray:
    count = narx.window_ + 1
    idle = np.zeros(len(narx.input_names_))
    y = ([measured[0]] * count + measured[-count:])[-count:]
    # A model with no delay pairs each input with the output after it; otherwise the newest is still to come.
    pending = [] if any(0 in lags for lags in narx.input_lags_) else [idle]
    u = ([idle] * count + applied[-count:] + pending)[-count:]
    return narx.initial_state(np.array(y), np.array(u))
