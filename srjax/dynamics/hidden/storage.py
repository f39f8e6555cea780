"""An observer in a model file, and as equations for an export."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from srjax.counts import require_count
from srjax.dynamics.details import numbers
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.expressions.tree import Constant, Expression, Variable, call, substitute
from srjax.fitting.runge_kutta import STAGES
from srjax.model.definition import Definition
from srjax.model.equation import Equation
from srjax.model.export import Argument, Signature

_MOST_SUBSTEPS, _LONGEST_WINDOW = 64, 10_000


def encode_observer(observer: KalmanObserver) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in vars(observer).items()}


def decode_observer(data: Any, states: int, continuous: bool) -> KalmanObserver:
    def array(name: str, *shape: int) -> np.ndarray:
        return numbers(data, name, shape, "hidden states")

    noise = data.get("noise") if isinstance(data, dict) else None
    outputs = len(noise) if isinstance(noise, list) and 0 < len(noise) < states else states - 1
    gain, mean, covariance = (
        array("gain", states, outputs),
        array("mean", states),
        array("covariance", states, states),
    )
    noise, period = array("noise", outputs), float(array("period")) if continuous else None
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("the covariance of its hidden states is not positive definite.") from None
    window, substeps = (require_count(data.get(name), f"its {name}") for name in ("window", "substeps"))
    if (
        min(*noise, 1 if period is None else period) <= 0
        or window > _LONGEST_WINDOW
        or substeps > _MOST_SUBSTEPS
    ):
        raise ValueError("the noise, period, window or substeps of its hidden states are out of range.")
    return KalmanObserver(gain, mean, covariance, noise, window, period, substeps)


def observer_function(
    observer: KalmanObserver, model: Definition, states: Sequence[str]
) -> tuple[Definition, Signature]:
    """``x_next = observe(x, u, y)``. `model` has the names that the export shows."""
    count, outputs = observer.gain.shape
    prefix = "_" * max(name.count("_") for name in model.input_names)  # so that no signal has such a name
    measured = [f"{name} measured{prefix}" for name in states[:outputs]]
    names, steps = [*model.input_names, *measured], list[Equation]()
    inputs = list(map(Variable, range(count, len(model.input_names))))

    def stored(stem: str, expressions: Sequence[Expression]) -> list[Expression]:
        first = len(names)
        for k, expression in enumerate(expressions):
            name = f"{stem}_{k}"
            while name in names:
                name += "_"
            names.append(name)
            steps.append(Equation(0.0, (1.0,), (expression,)))
        return list(map(Variable, range(first, len(names))))

    def right_sides(stem: str, x: Sequence[Expression]) -> list[Expression]:
        return stored(stem, [substitute(each, [*x, *inputs]) for each in model._simplified])

    x: list[Expression] = list(map(Variable, range(count)))
    if observer.period is None:
        x = right_sides("predicted", x)
    for substep in range(observer.substeps if observer.period else 0):
        h, slopes = (observer.period or 0) / observer.substeps, list[list[Expression]]()
        for stage, (node, _) in enumerate(STAGES, 1):
            at = stored(f"x{substep}{stage}", _moved(x, [h * node], slopes[-1:])) if slopes else x
            slopes.append(right_sides(f"k{substep}{stage}", at))
        x = stored(f"predicted{substep}", _moved(x, [h * weight for _, weight in STAGES], slopes))
    sensors = range(len(model.input_names), len(model.input_names) + outputs)
    errors = stored("error", [call("-", Variable(k), each) for k, each in zip(sensors, x, strict=False)])
    results = [
        Equation(0.0, (1.0, *row), (each, *errors))
        for each, row in zip(x, observer.gain.tolist(), strict=True)
    ]
    arguments = (
        Argument("x", model.input_names[:count]),
        Argument("u", model.input_names[count:]),
        Argument("y", measured),
    )
    later = "one step" if observer.period is None else f"{observer.period:.6g}"
    description = (
        f"An observer. From the last estimate x, the input u since then and the new measurement y, it "
        f"gives the estimate {later} later. "
        f"A start: x = [{', '.join(f'{each:.4g}' for each in observer.mean)}]."
    )
    left_sides = [*names[len(names) - len(steps) :], *(f"{name} estimated" for name in states)]
    signature = Signature("observe", arguments, "x_next", description, intermediates=len(steps))
    return Definition([*steps, *results], names, left_sides), signature


def _moved(
    x: Sequence[Expression], weights: Sequence[float], slopes: Sequence[Sequence[Expression]]
) -> list[Expression]:
    for weight, slope in zip(weights, slopes, strict=True):
        x = [call("+", a, call("*", Constant(weight), b)) for a, b in zip(x, slope, strict=True)]
    return list(x)
