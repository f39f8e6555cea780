"""What one hole should be on each row, so that an ordinary search can look for it.

Near the present fit, the template's error is ``slope * (target - hole - nuisance @ changes)``, where `slope`
is by the hole and `changes` are those of the other numbers. That is a weighted regression.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srjax.expressions.tree import Constant, Variable, evaluate_numpy
from srjax.fitting.calibration.gradients import with_gradient
from srjax.fitting.calibration.rows import Calibrator, Filled

_NEWTON_STEPS = 40
_BENT = 1.3  # the change of slope up to which a root serves better than the linearisation
_FLAT = 1e-7  # of the typical slope: such a row says nothing about the hole
_HEAVIEST = 0.9  # the quantile at which weights are cut, if they depend on the noise
_OWN_SHARE = 1e-6  # of a nuisance column's variance, that 1, the hole and earlier columns must leave

_Column = Float[np.ndarray, " rows"]


class Target(NamedTuple):
    values: _Column
    weights: _Column
    nuisance: Float[np.ndarray, "rows columns"]  # orthonormal under the weights; the parameters' come first


def target_of(calibrator: Calibrator, fit: Filled, hole: int, *, is_far: bool) -> Target | None:
    """None if the hole has no effect. If the fit `is_far` from the data, the template is solved for it."""
    template, rows = calibrator.template, calibrator.rows
    output, columns = template.owners[hole], template.columns
    others = [each.expression() for each in fit.holes]
    present = evaluate_numpy(others[hole], rows.X)
    others[hole] = Variable(columns)
    tree = template.filled([*map(Constant, fit.parameters.tolist())], others)[output]

    def miss_and_slope(z: _Column) -> tuple[_Column, _Column]:
        value, gradient = with_gradient(tree, [*rows.X.T, z], columns)
        return rows.Y[:, output] - value, np.nan_to_num(gradient[columns] + 0 * z, posinf=0, neginf=0)

    with np.errstate(all="ignore"):
        miss, slope = miss_and_slope(present)
        miss = np.where(rows.weights[:, output], miss, 0)
        root, slope_at_root, is_root = _roots(miss_and_slope, present)
        if is_far and is_root.mean() > 0.5:
            values, steepness = root, np.abs(slope_at_root) * is_root
            steepness = np.minimum(steepness, np.quantile(steepness, _HEAVIEST))
        else:
            is_straight = is_root & (np.abs(np.log(slope_at_root / slope)) < np.log(_BENT))
            values, steepness = np.where(is_straight, root, present + miss / slope), np.abs(slope)
        if not (steepness.any() and np.isfinite(miss).all()):
            return None
        steepness = steepness / np.median(steepness[steepness > 0])
        counts = (steepness > _FLAT) & np.isfinite(values)
        weights = rows.weights[:, output] * np.where(counts, steepness, _FLAT) ** 2

        form = calibrator.form(fit.holes)
        limits, named = form.limits, len(template.names)
        moving = [k for k in range(named) if limits.lower[k] < limits.upper[k]]
        moving += [k for k, number in enumerate(form.numbers, named) if number.hole != hole]
        jacobian = rows.linearised(form.expressions, form.values(fit.parameters[None]))[0][0, output, moving]
        nuisance = np.where(
            counts, np.nan_to_num(jacobian / rows.scales[output] / slope, posinf=0, neginf=0), 0
        )
        nuisance = _independent(nuisance, present, weights / weights.sum())
    return Target(np.where(counts, values, present), weights, nuisance)


def _roots(
    miss_and_slope: Callable[[_Column], tuple[_Column, _Column]], z: _Column
) -> tuple[_Column, _Column, Bool[np.ndarray, " rows"]]:
    """Newton's method on each row, with steps that shrink until they help. Also the slopes, and success."""
    (miss, slope), share = miss_and_slope(z), np.ones(len(z))
    enough = 1e-9 * np.abs(miss).mean()
    for _ in range(_NEWTON_STEPS):
        trial = z + share * miss / slope
        new_miss, new_slope = miss_and_slope(trial)
        helps = (np.abs(new_miss) < np.abs(miss)) & (new_slope * slope > 0)  # on the same branch
        z, miss, slope = np.where(helps, [trial, new_miss, new_slope], [z, miss, slope])
        share = np.where(helps, np.minimum(2 * share, 1), share / 4)
    return z, slope, np.abs(miss) <= np.maximum(enough, 1e-14 * np.abs(slope * z))


def _independent(
    candidates: Float[np.ndarray, "candidates rows"], present: _Column, weights: _Column
) -> Float[np.ndarray, "rows columns"]:
    """A column that the hole's own scale and offset account for would leave the search nothing to find."""

    def remainder(column: _Column, others: list[_Column]) -> _Column:
        basis = np.array([np.ones(len(column)), *others]).T
        roots = np.sqrt(weights)
        return column - basis @ np.linalg.lstsq(basis * roots[:, None], column * roots)[0]

    def unit(column: _Column) -> _Column:
        column = column / (np.abs(column).max() or 1.0)
        return column / (np.sqrt(weights @ column**2) or 1.0)

    kept: list[_Column] = []
    for column in map(unit, candidates):
        unexplained = weights @ remainder(column, [unit(present), *kept]) ** 2
        if unexplained > _OWN_SHARE * (weights @ remainder(column, []) ** 2) + 1e-20:
            kept.append(unit(remainder(column, kept)))
    return np.reshape(kept, (len(kept), len(weights))).T
