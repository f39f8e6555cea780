"""The numbers of a fixed form at the minimum of a loss that is not the square.

The normal equations are those of reweighted least squares, and a step is judged by the loss itself. A kink at
0, as of ``abs``, would trap rows there, so it is rounded off by a parabola that shrinks in stages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from srjax.fitting.calibration.descent import Iterate, Normal, descend
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.pinning import pinned
from srjax.fitting.calibration.rows import Calibrator, Filled, Rows, without_runs
from srjax.fitting.losses import NEAR_ZERO, Loss, Noise
from srjax.fitting.steps import Steps, on_host

_RESCALINGS, _SAME_SIZE = 12, 0.05  # the noise is measured again until it changes by less than this share
_WIDTHS = NEAR_ZERO * np.geomspace(1, 1e-6, 7)  # of the parabola, in units of the noise
_STEPS = 200
_TOLERANCE = 1e-10  # of -2 log likelihood, for each row
_TERMS_ONLY = 1e-9  # an allowance that lets a term vanish for its description length, and rounds no number
_DIGITS = 8  # of a number in an exact fit
_LAST_DIGIT = 10.0**-_DIGITS  # of an output's spread

_Values = Float[np.ndarray, " values"]


def minimised(calibrator: Calibrator, fit: Filled, loss: Loss) -> Steps[Filled]:
    """The rows' weights are the user's. The fit keeps its score, which is that of the weighted squares."""
    form, rows = calibrator.form(fit.holes), calibrator.rows
    point = Iterate(form.values(fit.parameters[None]), np.zeros((1, 0, 0)))
    limits = form.limits._replace(steps=_STEPS, tolerance=_TOLERANCE * len(rows.X))
    error = _Error.at(rows, form, loss, point.values[0])
    if not np.isfinite(error.normal(point).loss[0]):
        return fit
    for _ in range(0 if error.is_exact else _RESCALINGS):
        point, _ = yield from descend(on_host(error.normal), point, limits)
        before = error
        error = _Error.at(rows, form, loss, point.values[0])
        pairs = zip(error.noises, before.noises, strict=True)
        if error.is_exact or all(abs(now.size / then.size - 1) < _SAME_SIZE for now, then in pairs):
            break
    allowance = calibrator.number_cost if loss.function is None or error.is_exact else _TERMS_ONLY
    point, _, fixed = yield from pinned(
        on_host(error.normal), form, point, limits._replace(tolerance=1e-6), allowance
    )
    lower, upper = (np.where(fixed, point.values[0], each) for each in limits[:2])
    for width in () if loss.function is None else _WIDTHS:
        error = _Error(rows, form, loss, error.noises, width)
        point, _ = yield from descend(on_host(error.normal), point, limits._replace(lower=lower, upper=upper))
    values = point.values[0]
    if _Error.at(rows, form, loss, values).is_exact:
        values = np.clip(error.rounded(values), lower, upper)
    return fit._replace(parameters=values[: len(fit.parameters)], holes=form.holes(values))


@dataclass(frozen=True)
class _Error:
    """The loss in units of -2 log likelihood. Each output counts relative to its own noise."""

    rows: Rows
    form: Form
    loss: Loss
    noises: Sequence[Noise]
    width: float = NEAR_ZERO

    @classmethod
    def at(cls, rows: Rows, form: Form, loss: Loss, values: _Values) -> "_Error":
        residuals = rows.linearised(form.expressions, values[None], scaled=False)[1][0]
        columns = zip(residuals, rows.weights.T, rows.usual_spreads, strict=True)
        return cls(rows, form, loss, [loss.noise(*each) for each in columns])

    @property
    def is_exact(self) -> bool:
        sizes = np.array([each.size for each in self.noises])
        return bool((sizes < _LAST_DIGIT * self.rows.usual_spreads).all())

    def normal(self, point: Iterate, _: object = None) -> Normal:
        jacobian, residuals = self.rows.linearised(self.form.expressions, point.values, scaled=False)
        costs, weights = np.zeros((2, *residuals.shape))
        with np.errstate(all="ignore"):
            for start, k in np.ndindex(residuals.shape[:2]):
                noise, shares = self.noises[k], self.rows.shares[k]
                own = self.loss.smoothed(residuals[start, k], noise.size, self.width)
                costs[start, k], weights[start, k] = (each * shares / noise.dispersion for each in own)
            weighted = jacobian * weights[:, :, None]
            gram, gradient = (weighted @ jacobian.mT).sum(1), (weighted @ residuals[..., None]).sum(1)
            return without_runs(2 * costs.sum((1, 2)), gram, gradient[..., 0])

    def rounded(self, values: _Values) -> _Values:
        """Where most rows fit exactly, 2.0000000003 is 2, and 5e-12 may be 0."""
        jacobian = self.rows.linearised(self.form.expressions, values[None], scaled=False)[0][0]
        effects = (np.abs(jacobian).max(-1) / self.rows.usual_spreads[:, None]).max(0)
        for short in (np.array([float(f"{each:.{_DIGITS}g}") for each in values]), 0.0):
            values = np.where((effects > 0) & (np.abs(values - short) * effects < _LAST_DIGIT), short, values)
        return values
