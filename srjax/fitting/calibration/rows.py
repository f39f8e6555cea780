"""Calibrating a template on independent rows, for given holes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.expressions.tree import Expression
from srjax.fitting.calibration.descent import Iterate, Linearise, Normal, descend
from srjax.fitting.calibration.forms import Form, NumberRole, term_cost
from srjax.fitting.calibration.gradients import with_gradient
from srjax.fitting.calibration.pinning import pinned
from srjax.fitting.calibration.template import Template
from srjax.fitting.calibration.uncertainty import Uncertainty, uncertainty
from srjax.fitting.criterion import CONSTANT_COST
from srjax.fitting.final.shortening import feature_count
from srjax.fitting.losses import Loss, usual_spread
from srjax.fitting.residuals import EXACT
from srjax.fitting.steps import Steps, on_host
from srjax.fitting.table import mean_and_spread
from srjax.model.equation import Equation

_SAMPLE = 2048
_ROUNDING = 1e-4  # of an output's mean: the least that its spread counts as
_LEAST_SHARE = 1e-10  # of the outputs' mean error, so that an exact one does not silence the others
_SAME_LOSS = 0.01
_MANY_STARTS = 8  # are scattered ones, and not refinements of a fit
_STEPS, _STEPS_WITH_HOLES = 400, 60


@dataclass(frozen=True)
class Rows:
    """In the user's order, which may be that of time. Each row has a positive weight for some output."""

    X: Float[np.ndarray, "rows columns"]
    Y: Float[np.ndarray, "rows outputs"]
    weights: Float[np.ndarray, "rows outputs"]

    @classmethod
    def of(
        cls,
        X: Float[np.ndarray, "any columns"],
        Y: Float[np.ndarray, "any outputs"],
        weights: Float[np.ndarray, "any outputs"],
    ) -> "Rows":
        kept = weights.any(1)
        return cls(X[kept], Y[kept], weights[kept])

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
    def spreads(self) -> Float[np.ndarray, " outputs"]:
        moments = (mean_and_spread(y[w > 0], w[w > 0]) for y, w in zip(self.Y.T, self.weights.T, strict=True))
        return np.array([max(spread, _ROUNDING * abs(mean)) or 1.0 for mean, spread in moments])

    @cached_property
    def usual_spreads(self) -> Float[np.ndarray, " outputs"]:
        return np.array([usual_spread(y[w > 0]) for y, w in zip(self.Y.T, self.weights.T, strict=True)])

    @cached_property
    def shares(self) -> Float[np.ndarray, "outputs rows"]:
        """The weights, with mean 1."""
        return np.array([each / each.mean() for each in self.weights.T])

    @cached_property
    def scales(self) -> Float[np.ndarray, "outputs rows"]:
        return np.sqrt(self.shares) / self.spreads[:, None]

    def linearised(
        self,
        expressions: Sequence[Expression],
        values: Float[np.ndarray, "starts values"],
        scaled: bool = True,
    ) -> tuple[Float[np.ndarray, "starts outputs values rows"], Float[np.ndarray, "starts outputs rows"]]:
        """The Jacobian and the residuals. If `scaled`, they are weighted and relative to the spreads."""
        (rows, columns), (starts, count) = self.X.shape, values.shape
        jacobian = np.zeros((starts, len(expressions), count, rows))
        residuals = np.zeros((starts, len(expressions), rows))
        scales = self.scales if scaled else self.scales > 0
        with np.errstate(all="ignore"):
            for k, expression in enumerate(expressions):
                value, own = with_gradient(expression, [*self.X.T, *values.T[..., None]], columns)
                residuals[:, k] = np.where(scales[k], (self.Y[:, k] - value) * scales[k], 0)
                for column, slope in own.items():
                    jacobian[:, k, column - columns] = slope * scales[k]
        jacobian[~np.isfinite(jacobian)] = 0
        return jacobian, residuals

    def normal(self, expressions: Sequence[Expression], point: Iterate) -> Normal:
        """Each output's noise is unknown, so its errors count relative to their own mean square."""
        jacobian, residuals = self.linearised(expressions, point.values)
        with np.errstate(all="ignore"):
            squares = np.square(residuals).mean(-1)
            variances = squares + _LEAST_SHARE * squares.mean(1, keepdims=True) + EXACT**2
            weights = 1 / variances + _LEAST_SHARE * (1 / variances).mean(1, keepdims=True)
            gram = (jacobian @ jacobian.mT * weights[..., None, None]).sum(1)
            gradient = ((jacobian @ residuals[..., None])[..., 0] * weights[..., None]).sum(1)
            loss = len(self.X) * np.log(variances).sum(1)
        return without_runs(loss, gram, gradient)

    def lineariser(self, form: Form) -> Linearise:
        expressions = form.expressions
        return on_host(lambda point, _: self.normal(expressions, point))


def without_runs(
    loss: Float[np.ndarray, " starts"],
    gram: Float[np.ndarray, "starts values values"],
    gradient: Float[np.ndarray, "starts values"],
) -> Normal:
    none = np.zeros((len(loss), 0, 0, gradient.shape[1]))
    return Normal(loss, gram, gradient, none[..., :0], none, np.zeros((len(loss), 0, 0)))


class Filled(NamedTuple):
    parameters: Float[np.ndarray, " named"]
    holes: tuple[Equation, ...]
    loss: float
    score: float  # the loss and the holes' description length
    is_exact: bool

    def has_room(self, max_features: int) -> bool:
        return all(feature_count(hole.features) <= max_features for hole in self.holes)


@dataclass(frozen=True)
class Calibrator:
    template: Template
    rows: Rows
    required: Sequence[Collection[Expression]]  # terms, for each hole

    def form(self, holes: Sequence[Equation]) -> Form:
        return Form.of(self.template, holes, self.required)

    def descended(self, form: Form, starts: Float[np.ndarray, "starts values"]) -> Steps[Iterate]:
        """The best optimum. Of equally good ones it keeps the first start's signs, and is nearest to that."""
        limits = form.limits._replace(steps=_STEPS_WITH_HOLES if form.numbers else _STEPS)
        linearise, first = self.rows.sample.lineariser(form), starts[0]
        if len(starts) >= _MANY_STARTS:
            starts = np.vstack([first, (yield from self._projected(form, starts))])
        ends, losses = yield from descend(linearise, _point(starts), limits)
        best = ends.values[losses.argmin()]
        if not form.numbers and (losses[0] > losses.min() + _SAME_LOSS or (best * first < 0).any()):
            # A long descent often ends at a mirror image, as of sin(w*t + p), with the user's signs reversed.
            hints = np.copysign(best, first)
            hinted = np.vstack([hints, np.where(np.eye(len(first), dtype=bool), hints, first)])
            more, their_losses = yield from descend(linearise, _point(hinted), limits)
            ends, losses = _point(np.vstack([ends.values, more.values])), np.r_[losses, their_losses]
        distances = (np.abs(ends.values - first) / np.where(first == 0, 1, np.abs(first))).sum(1)
        distances[0], reversals = -1, (ends.values * first < 0).sum(1)
        order = np.lexsort([distances, reversals, np.maximum(losses, losses.min() + _SAME_LOSS)])
        if self.rows.sample is self.rows:
            return _point(ends.values[order[:1]])
        for values in (*ends.values[order], first):  # An optimum may be undefined on other rows.
            point, loss = yield from descend(self.rows.lineariser(form), _point(values[None]), limits)
            if np.isfinite(loss[0]):
                break
        return point

    def _projected(
        self, form: Form, starts: Float[np.ndarray, "starts values"]
    ) -> Steps[Float[np.ndarray, "starts values"]]:
        """With the linear parameters solved for. A factor of the wrong size would send the others astray."""
        rows, expressions, limits = self.rows.sample, form.expressions, form.limits
        is_linear = np.zeros(starts.shape[1], bool)
        for k in range(len(self.template.names)):
            is_linear[k] = True
            moved = starts[0] + is_linear * (np.abs(starts[0]) + 1) / 3
            before, after = rows.linearised(expressions, np.array([starts[0], moved]))[0][:, :, is_linear]
            is_linear[k] = before[:, -1].any() and np.allclose(before, after, rtol=1e-9, atol=0)

        def linearise(point: Iterate, _: object) -> Normal:
            normal = rows.normal(expressions, point)
            return normal._replace(gram=np.where(np.outer(is_linear, is_linear), normal.gram, 0))

        ends, _ = yield from descend(on_host(linearise), _point(starts), limits._replace(steps=4))
        return ends.values

    def fitted(self, form: Form, starts: Float[np.ndarray, "starts values"]) -> Steps[Filled]:
        point = yield from self.descended(form, starts)
        linearise = self.rows.lineariser(form)
        point, loss, fixed = yield from pinned(linearise, form, point, form.limits, self.number_cost)
        named, values = len(self.template.names), point.values[0]
        holes, is_exact = form.holes(values), loss < self.rows.Y.size * np.log(2 * EXACT**2)
        parameters = self._rounded(form, values, loss) if is_exact else values
        loss = loss if np.isfinite(loss) else np.inf
        return Filled(parameters[:named], holes, loss, loss + self._cost(form, values, fixed), bool(is_exact))

    def _rounded(
        self, form: Form, values: Float[np.ndarray, " values"], loss: float
    ) -> Float[np.ndarray, " values"]:
        """In an exact fit, 2.00000000000001 is 2, and 5e-16 may be 0."""
        for k in range(len(self.template.names)):
            trials = np.array([values, values])
            short = float(f"{values[k]:.8g}")
            trials[:, k] = np.clip(
                [values[k] * (abs(values[k]) > 1e-9), short], *(b[k] for b in form.limits[:2])
            )
            is_same = self.rows.normal(form.expressions, _point(trials)).loss < loss + _SAME_LOSS
            values = next(iter(trials[is_same & (trials[:, k] != values[k])]), values)
        return values

    def _cost(
        self, form: Form, values: Float[np.ndarray, " values"], fixed: Bool[np.ndarray, " values"]
    ) -> float:
        cost, free = sum(term_cost(each) for hole in form.holes(values) for each in hole.features), 0
        places = [place for terms in form.terms for place, _ in terms]
        for place, end in pairwise([*places, len(values)]):  # a coefficient, and the numbers within its term
            if values[place]:
                free += int((~fixed[place:end]).sum())
                # A simple number took some finding too.
                cost += CONSTANT_COST * (~np.isin(np.abs(values[place:end]), (0, 1))).sum()
        # As in the corrected AIC: with few rows to spare, a small error means little.
        spare = max(self.rows.Y.size - len(self.template.names) - free - 1, 1e-3)
        return float(cost + (self.number_cost - CONSTANT_COST) * free * self.rows.Y.size / spare)

    @property
    def number_cost(self) -> float:
        return CONSTANT_COST + float(np.log(max(len(self.rows.X), 20)))

    def uncertainty(self, fit: Filled, loss: Loss) -> Steps[Uncertainty]:
        """Numbers of holes count as fitted, but for an absent intercept and those that had to be pinned."""
        form = self.form(fit.holes)
        values, limits = form.values(fit.parameters[None]), form.limits
        absent: Bool[np.ndarray, " values"] = np.array(
            [False] * len(fit.parameters)
            + [n.role is NumberRole.INTERCEPT and not n.start for n in form.numbers]
        )
        limits = limits._replace(
            lower=np.where(absent, 0, limits.lower), upper=np.where(absent, 0, limits.upper)
        )
        _, _, fixed = yield from pinned(self.rows.lineariser(form), form, _point(values), limits)
        jacobian, residuals = self.rows.linearised(form.expressions, values)
        if loss.reweights:
            # An M-estimate varies as least squares would with the residuals psi / E[psi'].
            for k, own in enumerate(self.rows.linearised(form.expressions, values, scaled=False)[1][0]):
                noise = loss.noise(own, self.rows.weights[:, k], self.rows.usual_spreads[k])
                influence = np.nan_to_num(loss.costs(own, noise.size)[1] / (noise.curvature or np.nan))
                residuals[0, k] = influence * self.rows.scales[k]
        return uncertainty(jacobian[0].transpose(2, 0, 1), residuals[0].T, fixed=fixed, values=values[0])


def _point(values: Float[np.ndarray, "starts values"]) -> Iterate:
    return Iterate(values, np.zeros((len(values), 0, 0)))
