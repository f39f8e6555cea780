"""Pinning the numbers of holes: those that a parameter can stand in for, and those that may be simple.

In ``m*? + b`` any scale and offset of the hole fit equally well, and m and b would mean nothing. So the hole
loses its intercept, and its leading coefficient becomes 1. Every pin is confirmed by a descent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.fitting.calibration.descent import Iterate, Limits, Linearise, Normal, descend, normal_at
from srjax.fitting.calibration.forms import Form, NumberRole
from srjax.fitting.final.snapping import simple_exponent, simple_number
from srjax.fitting.steps import Steps, optional

_CONFOUNDED = 1e11  # a number's variance, over what it would be if all others were known
_SAME_LOSS = 0.05
_STAGES = 8  # in which a number is moved along its valley, if one jump fails
_STEPS = 30
_LINEAR = (NumberRole.INTERCEPT, NumberRole.COEFFICIENT, NumberRole.REQUIRED)


class Pinned(NamedTuple):
    point: Iterate
    loss: float
    fixed: Bool[np.ndarray, " values"]


def pinned(
    linearise: Linearise, form: Form, point: Iterate, limits: Limits, allowance: float = 0.0
) -> Steps[Pinned]:
    """From an optimum, which is a batch of one. `linearise` is always given such a batch.

    The loss may rise by `allowance` for each number that becomes simple, and by its cost for a term that
    vanishes. With no allowance, only confounded numbers are pinned.
    """
    pins = _Pins(linearise, form, limits)
    yield from pins.move_to(point)
    if np.isfinite(pins.loss) and form.numbers:
        for k in sorted(pins.numbers, key=lambda k: pins.numbers[k].role is not NumberRole.INTERCEPT):
            if pins.numbers[k].role is not NumberRole.REQUIRED and pins.confounded()[k]:
                yield from pins.slide(k, 0.0)
        if allowance:
            # The leading term may be one of those that vanish, so the strongest holds the scale meanwhile.
            effects, held = np.abs(pins.values) * np.sqrt(np.diagonal(pins.gram)), []
            for k in sorted(pins.numbers, key=lambda k: (pins.numbers[k].role not in _LINEAR, -effects[k])):
                if pins.confounded()[k]:
                    pins.fixed[k] = True
                    held.append(k)
            yield from optional(pins.simplify(allowance, zeros_only=True))
            pins.fixed[held] = False
        for k in sorted(pins.numbers, key=lambda k: pins.numbers[k].role not in _LINEAR):
            if pins.confounded()[k] and not (
                (yield from pins.slide(k, 1.0)) or (yield from pins.slide(k, -1.0))
            ):
                pins.fixed[k] = True
        if allowance:
            yield from optional(pins.simplify(allowance, zeros_only=False))
    return Pinned(pins.point, pins.loss, pins.fixed)


class _Pins:
    def __init__(self, linearise: Linearise, form: Form, limits: Limits) -> None:
        self.linearise, self.limits, self.fixed = linearise, limits, limits.lower == limits.upper
        self.numbers = dict(enumerate(form.numbers, len(form.template.names)))

    def move_to(self, point: Iterate) -> Steps[None]:
        normal = Normal._make(each[0] for each in (yield from normal_at(self.linearise, point)))
        self.point, self.values, self.loss = point, point.values[0], float(normal.loss)
        self.gram = normal.gram
        if normal.cross.size and np.isfinite(self.loss):  # The initial states take their share.
            unit = _unit(np.diagonal(normal.initial_gram, axis1=1, axis2=2))[..., None]
            inverse = np.linalg.pinv(normal.initial_gram * unit * unit.mT, hermitian=True)
            self.gram = normal.gram - ((unit * normal.cross).mT @ inverse @ (unit * normal.cross)).sum(0)

    def covariance(self) -> Float[np.ndarray, "values values"]:
        """Of the free values, and huge along a valley."""
        unit = _unit(np.diagonal(self.gram)) * ~self.fixed
        levels, vectors = np.linalg.eigh(np.nan_to_num(self.gram * unit * unit[:, None]) + np.diag(unit == 0))
        return (vectors / np.maximum(levels, 1e-15)) @ vectors.T * unit * unit[:, None]

    def confounded(self) -> Bool[np.ndarray, " values"]:
        return np.diagonal(self.covariance()) * np.diagonal(self.gram) > _CONFOUNDED

    def slide(self, k: int, goal: float) -> Steps[bool]:
        """Pin a confounded number at `goal`, if the others can make up for it."""
        start, number, is_confounded = self.values[k], self.numbers[k], self.confounded()
        scaled = [k]
        if goal and start and number.role in _LINEAR:
            alike = [j for j, each in self.numbers.items() if each.hole == number.hole and is_confounded[j]]
            scaled = [j for j in alike if self.numbers[j].role in _LINEAR]
        routes = [[goal]]
        if start * goal > 0 or (number.role is NumberRole.INTERCEPT and not goal):
            routes.append(list((np.geomspace if goal else np.linspace)(start, goal, _STAGES + 1)[1:]))
        for route in routes:
            point: Iterate | None = self.point
            for stage in route:
                if point is not None:
                    values = point.values.copy()
                    values[0, scaled] *= stage / (values[0, k] or 1.0)
                    values[0, k] = stage
                    held = ~is_confounded | np.isin(np.arange(len(self.values)), scaled)
                    point = yield from self.tried(point._replace(values=values), held, _SAME_LOSS)
            if point is not None:
                yield from self.move_to(point)
                self.fixed[k] = True
                return True
        return False

    def simplify(self, allowance: float, *, zeros_only: bool) -> Steps[None]:
        """The cheapest wish first, since each pin changes what the others cost."""
        refused: set[tuple[int, float]] = set()
        while True:
            covariance, wishes = self.covariance(), []
            for k, number in self.numbers.items():
                if not covariance[k, k] > 0:
                    continue
                value, deviation = float(self.values[k]), float(np.sqrt(covariance[k, k]))
                goals = [] if number.role is NumberRole.REQUIRED else [(0.0, allowance + number.cost)]
                simple = simple_exponent if number.role is NumberRole.EXPONENT else simple_number
                if not zeros_only and (goal := simple(value, deviation * allowance**0.5)):
                    goals.append((goal, allowance))
                for goal, price in goals:
                    if abs(value - goal) < deviation * price**0.5 and (k, goal) not in refused:
                        wishes.append((goal != 0, abs(value - goal) / deviation / price**0.5, k, goal, price))
            if not wishes:
                return
            k, goal, price = min(wishes)[2:]
            held = np.arange(len(self.values)) == k
            predicted = self.values + covariance[k] / covariance[k, k] * (goal - self.values[k])
            for start in (predicted, self.values):
                moved = self.point._replace(values=np.where(held, goal, start)[None])
                if point := (yield from self.tried(moved, held, price)):
                    yield from self.move_to(point)
                    self.fixed[k] = True
                    break
            refused.add((k, goal))

    def tried(self, point: Iterate, held: Bool[np.ndarray, " values"], price: float) -> Steps[Iterate | None]:
        """The optimum with these values held, unless it costs more than `price`."""
        values = np.clip(point.values[0], self.limits.lower, self.limits.upper)
        lower, upper = (np.where(held | self.fixed, values, each) for each in self.limits[:2])
        limits = Limits(lower, upper, min(self.limits.steps, _STEPS), self.limits.tolerance)
        point, loss = yield from descend(self.linearise, point, limits)
        return point if loss[0] <= self.loss + price else None


def _unit(squares: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.where(squares > 0, squares, np.inf) ** -0.5
