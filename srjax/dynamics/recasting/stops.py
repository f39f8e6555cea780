"""A state that now and then runs into a hard limit, such as a top speed.

So few steps cannot teach the search the kink, and it would bend the law around them. So they are left out,
and the equation gets the limit as a `min` or a `max`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.recordings.regression import affine_fit, standardised
from srjax.expressions.tree import Constant, call
from srjax.model.equation import Equation
from srjax.model.model import Model

States = Float[np.ndarray, "rows states"]

_MOST_ROWS = 0.1  # the share at a limit, beyond which the search sees it well enough
_MOST_TIES = 0.01  # among the other values. A coarse sensor repeats its extremes by chance.
_ABRUPT = 0.01  # of the state's spread: a last step, which an approach to rest does not have
_ALTERNATING, _NOISELESS = -0.25, 1e-6  # a correlation, and a share of the spread
_CLEAR = 5.0  # the model's errors, by which it must pass a limit


@dataclass(frozen=True)
class Stop:
    state: int
    side: int  # 1 for an upper limit, and -1 for a lower one
    level: float

    def is_hit(self, x: States) -> Bool[np.ndarray, " rows"]:
        return x[:, self.state] == self.level


def stops_of(x: States, u: Float[np.ndarray, "rows inputs"], x_next: States) -> tuple[Stop, ...]:
    """The extremes that are reached abruptly, and more than once to the last digit.

    A sensor's noise would show at a stop too, so where there is such noise it is the sensor that clips.
    """
    stops = []
    for state, (before, values) in enumerate(zip(x.T, x_next.T, strict=True)):
        inner = values[(values > values.min()) & (values < values.max())]
        if len(np.unique(inner)) < (1 - _MOST_TIES) * len(inner) or len(inner) < (1 - _MOST_ROWS) * len(
            values
        ):
            continue
        for side, level in ((-1, values.min()), (1, values.max())):
            arrivals = np.abs(before[values == level] - level)
            if len(arrivals) > 1 and arrivals.max() > _ABRUPT * values.std():
                stops.append(Stop(state, side, float(level)))
    return tuple(each for each in stops if not _is_noisy(np.c_[x, u], x_next, each))


def _is_noisy(X: Float[np.ndarray, "rows columns"], x_next: States, stop: Stop) -> bool:
    """Noise in a sample makes one step too long and the next too short."""
    kept = ~(stop.is_hit(X) | stop.is_hit(x_next))
    X, target = standardised(X[kept]), x_next[kept, stop.state]
    X = np.c_[X, X**2, X**3]
    coefficients = affine_fit(X, target[:, None])[:, 0]
    errors = target - X @ coefficients[:-1] - coefficients[-1]
    return bool(
        errors[1:] @ errors[:-1] < _ALTERNATING * (errors @ errors)
        and errors.std() > _NOISELESS * target.std()
    )


def are_free(stops: tuple[Stop, ...], x: States) -> Bool[np.ndarray, " rows"]:
    return ~np.any([np.zeros(len(x), bool), *(each.is_hit(x) for each in stops)], axis=0)


def cut_at(stops: tuple[Stop, ...], data: Dataset) -> Dataset:
    """Without the steps that end at a limit."""
    pieces = [
        each[start:end]
        for each in data.recordings
        for start, end in pairwise([0, *np.flatnonzero(~are_free(stops, each.y)).tolist(), len(each)])
        if end - start > 1
    ]
    return replace(data, recordings=pieces) if stops else data


def confirmed(stops: tuple[Stop, ...], predicted: States, x_next: States) -> tuple[Stop, ...]:
    """Those that a model which knows of no limit would clearly pass."""
    errors = predicted - x_next
    usual = np.sqrt(np.square(errors[are_free(stops, x_next)]).mean(0))
    return tuple(
        each
        for each in stops
        if (each.side * errors[each.is_hit(x_next), each.state]).max() > _CLEAR * usual[each.state]
    )


def bounded(stops: tuple[Stop, ...], model: Model) -> Model:
    equations = list(model.equations)
    for each in stops:
        limited = call(
            "min" if each.side > 0 else "max", Constant(each.level), equations[each.state].expression()
        )
        equations[each.state] = Equation(0.0, (1.0,), (limited,))
    return Model(equations, model.input_names, model.output_names, rmse=model.rmse) if stops else model
