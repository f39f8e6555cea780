"""A fitted model in the loop: its step, and its state from what the plant measures."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from srjax.dynamics.base import DynamicModel
from srjax.dynamics.diagnoses.wrapping import whole_turns
from srjax.dynamics.narx import NARX
from srjax.dynamics.ode import ODE
from srjax.dynamics.simulation import run_continuous
from srjax.model.inputs import is_traced


class Observer:
    """The state that a model's `step` advances, from a plant's outputs and inputs, one sample at a time.

    It has no memory of its own. Plain arrays give NumPy float64, and under `jit` and `vmap` it is pure JAX.

    Args:
        model: A fitted `StateSpace`, `NARX` or `ODE`, or a list such as its `runs_`. It is kept as it is now.
        period: The controller's sampling period, which an `ODE` needs.

    Attributes:
        state_names: The entries of the state. Several models share them, unless they have hidden states:
            those mean something else in each model, so their whole states follow one another.
    """

    def __init__(self, model: Any, *, period: float | None = None) -> None:
        models = _distinct(list(model) if isinstance(model, Sequence) else [model])
        self._members = [_Member(each, period) for each, _ in models]
        self._shares = np.array([share for _, share in models])
        self._is_joint = len(models) > 1 and any(each._fitted.observer for each, _ in models)
        self._followed = self._members if self._is_joint else self._members[:1]
        ends = np.cumsum([0, *(len(each.model.state_names_) for each in self._followed)])
        self._parts = [slice(*pair) for pair in pairwise(ends.tolist())]
        self.state_names = tuple(name for each in self._followed for name in each.model.state_names_)
        self._outputs, self._inputs = models[0][0].output_names_, models[0][0].input_names_

    def start(self, y: ArrayLike) -> Any:
        """The state at the first measurement. Before it, outputs count as at rest and inputs as zero."""
        xp = jnp if is_traced(y) else np
        measured = _vectors(y, self._outputs, "y", xp)
        return xp.concatenate([each.start(measured, xp) for each in self._followed], axis=-1)

    def update(self, x: ArrayLike, u: ArrayLike, y: ArrayLike) -> Any:
        """The state one period after x, from the input u that was applied and the new measurement y."""
        xp = jnp if is_traced(x, u, y) else np
        state, applied = _vectors(x, self.state_names, "x", xp), _vectors(u, self._inputs, "u", xp)
        measured = _vectors(y, self._outputs, "y", xp)
        pairs = zip(self._followed, self._parts, strict=True)
        return xp.concatenate(
            [each.update(state[..., own], applied, measured, xp) for each, own in pairs], -1
        )

    def _prepare_for_a_run(self) -> None:
        """Check, and compile, before the plant is waiting."""
        for model in (each.model for each in self._members):
            if model._fitted.signals.factor != 1 and needs_observer(model):
                raise ValueError(
                    "The model steps over several samples: fit it with decimate=1, at the controller's period"
                )
        y = np.zeros(len(self._outputs))
        self.update(self.start(y), np.zeros(len(self._inputs)), y)


def needs_observer(model: Any) -> bool:
    """Whether its state is more than what the plant measures."""
    return isinstance(model, NARX) or bool(getattr(model, "hidden_names_", ()))


def fitted_models(step: Any) -> list[DynamicModel]:
    """The models that `step` is, lists, or is the `step` method of. Empty if there is any other function."""
    owners: list[Any] = [
        getattr(each, "__self__", each) if getattr(each, "__name__", "") == "step" else each
        for each in (step if isinstance(step, Sequence) else [step])
    ]
    return owners if all(isinstance(each, DynamicModel) for each in owners) else []


class _Member:
    def __init__(self, model: Any, period: float | None) -> None:
        self.model, self.period = model, period
        self._predicted = jax.jit(self.step)
        if not isinstance(model, ODE):
            if period is not None:
                raise ValueError(
                    f"A {type(model).__name__} has a step of its own: give period only for an ODE"
                )
        elif model._fitted.time:
            raise ValueError("The ODE reads the time, which is no state: fit it with its forcing as an input")
        elif not (isinstance(period, int | float | np.number) and 0 < period < np.inf):
            raise ValueError(
                f"An ODE needs period, the controller's positive sampling period, not {period!r}"
            )

    def step(self, x: jax.Array, u: jax.Array) -> jax.Array:
        if self.period is None:
            return self.model.step(x, u)
        states, held = x.reshape(-1, x.shape[-1]), u.reshape(-1, 1, u.shape[-1])
        periods, substeps = (
            jnp.full((1, 1), self.period, x.dtype),
            self.model._fitted.substeps(np.array(self.period)),
        )
        return run_continuous(
            self.model._fitted.predictor, substeps, states, held, 0 * held, periods
        ).reshape(x.shape)

    @jax.default_matmul_precision("highest")  # or a GPU rounds float32 to 11 bits
    def start(self, y: Any, xp: Any) -> Any:
        outputs, hidden = y.shape[-1], self.model._fitted.observer
        if isinstance(self.model, NARX):
            signals = np.array([min(signal, outputs) for signal, _ in self.model._state])
            return xp.concatenate([y, 0 * y[..., :1]], axis=-1)[..., signals]
        if hidden is None:
            return y
        coefficients = np.linalg.solve(hidden.covariance[:outputs, :outputs], hidden.covariance[:outputs])
        return hidden.mean + (y - hidden.mean[:outputs]) @ coefficients  # the likeliest state, given y

    @jax.default_matmul_precision("highest")
    def update(self, x: Any, u: Any, y: Any, xp: Any) -> Any:
        outputs, hidden = y.shape[-1], self.model._fitted.observer
        if isinstance(self.model, NARX):
            latest = self.model._places([(signal, 1) for signal in range(outputs)])
            jumps = self.start(whole_turns(y - x[..., latest], self.model._fitted.signals.turns), xp)
            return xp.concatenate([x + jumps, u, y], axis=-1)[..., self.model._shift]
        if hidden is None:
            return y
        with nullcontext() if xp is jnp else jax.enable_x64(True):
            predicted = xp.asarray(self._predicted(x, u))
        with np.errstate(all="ignore"):
            error = y - predicted[..., :outputs]
            jumps = whole_turns(error, self.model._fitted.signals.turns)
            correction = (error - jumps) @ hidden.gain_at(self.period).T
            estimate = predicted + jumps @ np.eye(outputs, x.shape[-1]) + correction
        # An estimate that blew up would stay NaN for ever, so it starts again.
        return xp.where(xp.isfinite(estimate).all(axis=-1, keepdims=True), estimate, self.start(y, xp))


def _distinct(models: list[Any]) -> list[tuple[Any, float]]:
    """A copy of each different model, with its share of them all."""
    if not models or not all(isinstance(each, DynamicModel) for each in models):
        raise ValueError("An observer needs a fitted StateSpace, NARX or ODE, or a list of them")
    for each in models:
        each._require_fit()
    if len({(type(each), each.output_names_, each.input_names_) for each in models}) > 1:
        raise ValueError("The models must be of one class, with the same outputs and inputs, as runs_ are")
    groups: dict[Any, list[Any]] = {}
    for each in models:
        groups.setdefault(each.model_ or id(each), []).append(each)
    return [
        (first._sharing_state_with(models) if isinstance(first, NARX) else copy.copy(first), share)
        for first, share in ((group[0], len(group) / len(models)) for group in groups.values())
    ]


def _vectors(values: Any, names: Sequence[str], what: str, xp: Any) -> Any:
    array = xp.atleast_1d(xp.array(values, float))
    if array.shape[-1] != len(names):
        raise ValueError(f"{what} must hold {list(names)}, but its shape is {array.shape}")
    return array
