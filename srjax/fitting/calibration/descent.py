"""Levenberg-Marquardt for a batch of starts, within bounds, and with an initial state for each run.

The search's own loop in `fitting.levenberg_marquardt` takes a few steps inside a compiled generation, on the
numbers of a prefix array. A calibration needs what that has no room for: bounds, numbers that stand in
several places, hundreds of initial states, and as many steps as convergence takes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from srjax.fitting.steps import Steps, optional

_FIRST_DAMPING, _LEAST_DAMPING, _STUCK = 1e-3, 1e-13, 1e7
_RELAXATION, _STIFFENING = 0.15, 6.0
_OUT_OF_REACH = 300.0  # times the gain that a step promises: a start that is further behind is given up
_GRACE = 12  # steps before that


class Iterate(NamedTuple):
    """Rows have no runs, and so an empty `initial`."""

    values: Float[np.ndarray, "starts parameters"]
    initial: Float[np.ndarray, "starts runs entries"]


class Normal(NamedTuple):
    """Normal equations ``J.T J`` and ``J.T r`` of the residual r = measured - predicted, over its deviation.

    `loss` is -2 log likelihood, and infinite or NaN where the prediction is not finite.
    """

    loss: Float[np.ndarray, " starts"]
    gram: Float[np.ndarray, "starts parameters parameters"]
    gradient: Float[np.ndarray, "starts parameters"]
    initial_gram: Float[np.ndarray, "starts runs entries entries"]
    cross: Float[np.ndarray, "starts runs entries parameters"]
    initial_gradient: Float[np.ndarray, "starts runs entries"]


Fields = TypeVar("Fields", Iterate, Normal)
# It is told the loss that each start has to beat, and may give an infinite one for those that do not.
Linearise = Callable[[Iterate, Float[np.ndarray, " starts"]], Steps[Normal]]


class Limits(NamedTuple):
    """A parameter whose bounds are equal stays as it is."""

    lower: Float[np.ndarray, " parameters"]
    upper: Float[np.ndarray, " parameters"]
    steps: int = 100
    tolerance: float = 1e-6  # the gain in loss that a step must promise
    # Where a step may lead, beyond what the bounds say.
    admits: Callable[[Float[np.ndarray, "starts parameters"]], Bool[np.ndarray, " starts"]] | None = None


def descend(
    linearise: Linearise, start: Iterate, limits: Limits
) -> Steps[tuple[Iterate, Float[np.ndarray, " starts"]]]:
    """Where each start ends, or is when the time is up, and its loss. That may be infinite."""
    best = start._replace(values=np.clip(start.values, limits.lower, limits.upper))
    normal = yield from normal_at(linearise, best)
    damping, running = np.full(len(normal.loss), _FIRST_DAMPING), np.isfinite(normal.loss)
    for taken in range(limits.steps):
        promise = _step(best, normal, np.full_like(damping, _LEAST_DAMPING), limits)[1]
        running &= (promise > limits.tolerance) & (damping < _STUCK)
        if taken >= _GRACE:
            running &= normal.loss - _OUT_OF_REACH * promise < normal.loss.min()
        if not running.any():
            break
        trial = _chosen(running, _step(best, normal, damping, limits)[0], best)
        if (
            tried := (yield from optional(linearise(trial, np.where(running, normal.loss, -np.inf))))
        ) is None:
            break
        tried = _sound(tried)
        improved = (
            running & (tried.loss < normal.loss) & (limits.admits is None or limits.admits(trial.values))
        )
        # At a kink the linearisation goes on promising what no step delivers.
        running &= ~improved | (normal.loss - tried.loss > limits.tolerance / 10) | (damping < 1)
        best, normal = _chosen(improved, trial, best), _chosen(improved, tried, normal)
        damping = np.maximum(damping * np.where(improved, _RELAXATION, _STIFFENING), _LEAST_DAMPING)
    return best, normal.loss


def normal_at(linearise: Linearise, point: Iterate) -> Steps[Normal]:
    return _sound((yield from linearise(point, np.full(len(point.values), np.inf))))


def _step(
    point: Iterate, normal: Normal, damping: Float[np.ndarray, " starts"], limits: Limits
) -> tuple[Iterate, Float[np.ndarray, " starts"]]:
    """The damped step and its promise. Initial states are eliminated run by run, by a Schur complement."""
    right = np.concatenate([normal.cross, normal.initial_gradient[..., None]], -1)
    own = _solved(normal.initial_gram, right, _diagonal(normal.initial_gram), damping[:, None])
    taken = np.einsum("srep,sreq->spq", normal.cross, own, optimize=True)
    gram, gradient = normal.gram - taken[..., :-1], normal.gradient - taken[..., -1]
    free, step = np.ones(gradient.shape, bool), gradient
    for _ in range(3):  # A parameter that presses against its bound is held there.
        free &= np.where(step > 0, point.values < limits.upper, point.values > limits.lower) | (step == 0)
        step = _solved(gram, gradient[..., None], _diagonal(normal.gram) * free, damping)[..., 0]
    initial = own[..., -1] - np.einsum("srep,sp->sre", own[..., :-1], step)
    promise = (step * normal.gradient).sum(1) + (initial * normal.initial_gradient).sum((1, 2))
    return Iterate(np.clip(point.values + step, limits.lower, limits.upper), point.initial + initial), promise


def _solved(
    gram: Float[np.ndarray, "*batch n n"],
    right: Float[np.ndarray, "*batch n columns"],
    squares: Float[np.ndarray, "*batch n"],
    damping: Float[np.ndarray, "..."],
) -> Float[np.ndarray, "*batch n columns"]:
    """Equilibrated by `squares`. An unknown whose square is 0 gets 0."""
    unit = np.where(squares > 0, squares, np.inf)[..., None] ** -0.5
    ridge = damping[..., None, None] * np.eye(gram.shape[-1])
    return unit * np.linalg.solve(gram * unit * unit.mT + ridge, unit * right)


def _diagonal(matrices: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n"]:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _sound(normal: Normal) -> Normal:
    """Zeros and an infinite loss for each start of which anything is not finite."""
    fields = [np.asarray(each) for each in normal]
    finite = np.all([np.isfinite(each).reshape(len(each), -1).all(1) for each in fields], 0)
    return _chosen(finite, Normal(*fields), Normal(*[np.inf, *[0.0] * 5]))  # type: ignore[arg-type]


def _chosen(where: np.ndarray, first: Fields, second: Fields) -> Fields:
    pairs = zip(first, second, strict=True)
    return type(first)(*(np.where(where.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
