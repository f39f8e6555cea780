"""Calibrating a template on independent rows, for given holes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.expressions.tree import Expression
from srjax.fitting.calibration.descent import Normal, Point, descend
from srjax.fitting.calibration.forms import Form, Role, term_cost
from srjax.fitting.calibration.pinning import pinned
from srjax.fitting.calibration.slopes import with_slopes
from srjax.fitting.calibration.template import Template
from srjax.fitting.calibration.uncertainty import Uncertainty, uncertainty
from srjax.fitting.criterion import CONSTANT_COST
from srjax.fitting.table import mean_and_spread
from srjax.model.equation import Equation

_SAMPLE = 2048
_EXACT = 1e-20  # a mean square relative to the output's variance, below which no fit is better than another
_ROUNDING = 1e-4  # of an output's mean: the least that its spread counts as
_LEAST_SHARE = 1e-10  # of the outputs' mean error, so that an exact one does not silence the others
_SAME_LOSS = 0.01
_STEPS, _STEPS_WITH_HOLES = 400, 60


@dataclass(frozen=True)
class Rows:
    """In the user's order, which may be that of time. All weights are positive."""

    X: Float[np.ndarray, "rows columns"]
    Y: Float[np.ndarray, "rows outputs"]
    weights: Float[np.ndarray, " rows"]

    @cached_property
    def sample(self) -> "Rows":
        """It has each column's extremes, where a function is most likely to be undefined."""
        if len(self.X) <= _SAMPLE:
            return self
        keys = np.random.default_rng(0).random(len(self.X))
        keys[[*self.X.argmin(0), *self.X.argmax(0)]] = -1
        chosen = np.sort(keys.argsort()[:_SAMPLE])
        return Rows(self.X[chosen], self.Y[chosen], self.weights[chosen])

    @cached_property
    def scales(self) -> Float[np.ndarray, "outputs rows"]:
        moments = (mean_and_spread(y, self.weights) for y in self.Y.T)
        spreads = np.array([max(spread, _ROUNDING * abs(mean)) or 1.0 for mean, spread in moments])
        return np.sqrt(self.weights / self.weights.mean()) / spreads[:, None]

    def linearised(
        self, expressions: Sequence[Expression], values: Float[np.ndarray, "starts values"]
    ) -> tuple[Float[np.ndarray, "starts outputs values rows"], Float[np.ndarray, "starts outputs rows"]]:
        """The slopes and the residuals, weighted and relative to each output's spread."""
        (rows, columns), (starts, count) = self.X.shape, values.shape
        slopes = np.zeros((starts, len(expressions), count, rows))
        residuals = np.zeros((starts, len(expressions), rows))
        with np.errstate(all="ignore"):
            for k, expression in enumerate(expressions):
                value, own = with_slopes(expression, [*self.X.T, *values.T[..., None]], columns)
                residuals[:, k] = (self.Y[:, k] - value) * self.scales[k]
                for column, slope in own.items():
                    slopes[:, k, column - columns] = slope * self.scales[k]
        slopes[~np.isfinite(slopes)] = 0
        return slopes, residuals

    def normal(self, expressions: Sequence[Expression], point: Point) -> Normal:
        """Each output's noise is unknown, so its errors count relative to their own mean square."""
        slopes, residuals = self.linearised(expressions, point.values)
        with np.errstate(all="ignore"):
            squares = np.square(residuals).mean(-1)
            variances = squares + _LEAST_SHARE * squares.mean(1, keepdims=True) + _EXACT
            weights = 1 / variances + _LEAST_SHARE * (1 / variances).mean(1, keepdims=True)
            gram = (slopes @ slopes.mT * weights[..., None, None]).sum(1)
            gradient = ((slopes @ residuals[..., None])[..., 0] * weights[..., None]).sum(1)
            loss = len(self.X) * np.log(variances).sum(1)
        none = np.zeros((len(loss), 0, 0, point.values.shape[1]))
        return Normal(loss, gram, gradient, none[..., :0], none, point.initial)


class Fit(NamedTuple):
    parameters: Float[np.ndarray, " named"]
    holes: tuple[Equation, ...]
    loss: float
    score: float  # the loss and the holes' description length
    is_exact: bool


@dataclass(frozen=True)
class Calibrator:
    template: Template
    rows: Rows
    required: Sequence[Collection[Expression]]  # terms, for each hole

    def form(self, holes: Sequence[Equation]) -> Form:
        return Form.of(self.template, holes, self.required)

    def descended(self, form: Form, starts: Float[np.ndarray, "starts values"]) -> Point:
        """The best optimum. Of equally good ones it is the first start's, or else the nearest to that."""
        limits = form.limits._replace(steps=_STEPS_WITH_HOLES if form.numbers else _STEPS)
        linearise, first = partial(self.rows.sample.normal, form.expressions), starts[0]
        ends, losses = descend(linearise, _point(starts), limits)
        if not form.numbers and losses[0] > losses.min() + _SAME_LOSS:
            # A far start often ends at a mirror image, as of sin(w*t + p), with the user's signs reversed.
            hints = np.copysign(ends.values[losses.argmin()], first)
            hinted = np.vstack([hints, np.where(np.eye(len(first), dtype=bool), hints, first)])
            more, their_losses = descend(linearise, _point(hinted), limits)
            ends, losses = _point(np.vstack([ends.values, more.values])), np.r_[losses, their_losses]
        distances = (np.abs(ends.values - first) / np.where(first == 0, 1, np.abs(first))).sum(1)
        distances[0] = -1
        order = np.lexsort([distances, np.maximum(losses, losses.min() + _SAME_LOSS)])
        if self.rows.sample is self.rows:
            return _point(ends.values[order[:1]])
        for values in (*ends.values[order], first):  # An optimum may be undefined on other rows.
            point, loss = descend(partial(self.rows.normal, form.expressions), _point(values[None]), limits)
            if np.isfinite(loss[0]):
                break
        return point

    def fitted(self, form: Form, starts: Float[np.ndarray, "starts values"], *, simplify: bool = True) -> Fit:
        point, rows = self.descended(form, starts), len(self.rows.X)
        allowance = simplify * self.number_cost
        point, loss, fixed = pinned(
            partial(self.rows.normal, form.expressions), form, point, form.limits, allowance
        )
        named, values = len(self.template.names), point.values[0]
        holes = form.holes(values)
        cost = sum(term_cost(feature) for hole in holes for feature in hole.features)
        # A simple number took some finding too, unless it is 0 or 1.
        count = free = 0
        for terms in form.terms:
            for (place, _), end in zip(terms, [*(each for each, _ in terms[1:]), 0], strict=True):
                own = slice(place, end or place + 1)  # a coefficient, and the numbers within its term
                free += bool(values[place]) * int((~fixed[own]).sum())
                count += bool(values[place]) * int((~np.isin(np.abs(values[own]), (0, 1))).sum())
        # As in the corrected AIC: with few rows to spare, a small error means little.
        spare = max(self.rows.Y.size - named - free - 1, 1e-3)
        cost += CONSTANT_COST * count + (self.number_cost - CONSTANT_COST) * free * self.rows.Y.size / spare
        is_exact = loss < rows * self.rows.Y.shape[1] * np.log(2 * _EXACT)
        loss = loss if np.isfinite(loss) else np.inf
        return Fit(values[:named], holes, loss, loss + cost, bool(is_exact))

    @property
    def number_cost(self) -> float:
        return CONSTANT_COST + float(np.log(max(len(self.rows.X), 20)))

    def uncertainty(self, fit: Fit) -> Uncertainty:
        """Numbers of holes count as fitted, but for an absent intercept and those that had to be pinned."""
        form = self.form(fit.holes)
        values, limits = form.values(fit.parameters[None]), form.limits
        absent: Bool[np.ndarray, " values"] = np.array(
            [False] * len(fit.parameters) + [n.role is Role.INTERCEPT and not n.start for n in form.numbers]
        )
        limits = limits._replace(
            lower=np.where(absent, 0, limits.lower), upper=np.where(absent, 0, limits.upper)
        )
        fixed = pinned(partial(self.rows.normal, form.expressions), form, _point(values), limits).fixed
        slopes, residuals = self.rows.linearised(form.expressions, values)
        return uncertainty(slopes[0].transpose(2, 0, 1), residuals[0].T, fixed=fixed, values=values[0])


def _point(values: Float[np.ndarray, "starts values"]) -> Point:
    return Point(values, np.zeros((len(values), 0, 0)))
