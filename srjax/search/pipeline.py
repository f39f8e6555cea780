"""One seed's fit on rows: rounds of weighted least squares, until the loss and the outliers have settled.

Each round is an ordinary search, or the calibration of a template. After the first, outputs part ways.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from srjax.fitting.diagnoses.outliers import Inspector
from srjax.fitting.losses import usual_spread
from srjax.fitting.steps import Steps, optional, together, within
from srjax.search.fit import RowFit
from srjax.search.runtime import hosts
from srjax.search.searching import searched
from srjax.search.spec import Seed
from srjax.search.task import Mask, RowTask, Weights
from srjax.search.templates import calibrated
from srjax.search.time_shares import MOST, ONE_OF_SEVERAL

_REFITS, _REWEIGHTINGS = 4, 5  # the most rounds without outliers, and with new weights
_NODE_COST = 3.0  # in -2 log likelihood: a node with its share of the numbers
_PROGRESS = 4.0  # likewise, for which another round is tried
_SAME_WEIGHTS = 0.05  # the range of weights that make no difference
_TRIMMED_TO = 0.7  # of the rows


def fit_rows(task: RowTask, seed: Seed) -> Steps[list[RowFit]]:
    """One for each output, or one for all those of a template."""
    loss = task.spec.loss
    share = ONE_OF_SEVERAL if loss.reweights else MOST if loss.drops_outliers else 1
    firsts = yield from within(share, together(_round(each, seed, "searching") for each in task.first_rounds))
    return (yield from together(_Rounds(task, seed).improved(fit) for fits in firsts for fit in fits))


def _round(task: RowTask, seed: Seed, title: str) -> Steps[list[RowFit]]:
    return calibrated(task, seed) if task.template else searched(task, seed, title)


def gain(task: RowTask, fit: RowFit, rival: RowFit) -> float:
    """In the loss and the description length. Each output's noise is that of the closer fit."""
    loss, total = task.spec.loss, _NODE_COST * (rival.model.size - fit.model.size)
    both = np.array([_misses(task, fit), _misses(task, rival)])
    for k, place in enumerate(fit.places):
        kept = ~fit.outliers[:, k]
        weights, residuals = task.given[kept] / task.given[kept].mean(), both[:, kept, k]
        spread = usual_spread(task.Y[kept, place])
        noise = min(loss.noise(each, weights, spread) for each in residuals)
        own, other = (weights @ loss.costs(each, noise.size)[0] for each in residuals)
        total += 2 * (float(other) - float(own)) / noise.dispersion
    return float(_agreed(total))


@dataclass(frozen=True)
class _Rounds:
    """The fit that stands is kept when the time is up."""

    task: RowTask
    seed: Seed

    def improved(self, fit: RowFit) -> Steps[RowFit]:
        loss = self.task.spec.loss
        if loss.drops_outliers:
            fit = yield from self._without_outliers(fit)
        if not loss.reweights:
            return fit
        better = yield from self._reweighted(fit)
        return (
            (yield from self._without_outliers(better))
            if loss.drops_outliers and better is not fit
            else better
        )

    def _again(self, fit: RowFit, factors: Weights, outliers: Mask) -> Steps[RowFit | None]:
        task = self.task.reweighted(fit.places, factors, outliers)
        fits = yield from optional(within(ONE_OF_SEVERAL, _round(task, self.seed, "searching again")))
        return fits[0] if fits else None

    def _without_outliers(self, first: RowFit) -> Steps[RowFit]:
        """Refits that the verdict bears out. If it finds no outlier, `first` stands."""
        standing, tried = first, [first]
        outliers = (
            self._judged(first, Inspector.outliers if first.outliers.any() else Inspector.suspects)
            | first.outliers
        )
        while not (same := [each for each in tried if (each.outliers == outliers).all()]):
            if len(tried) > _REFITS:
                return standing
            if not (fit := (yield from self._again(first, self._factors(tried[-1], outliers), outliers))):
                return standing
            tried.append(fit)
            outliers = self._judged(fit, Inspector.outliers)
            if _agreed(fit.model.size >= first.model.size):
                # What a model explains at no cost in size is part of the law.
                outliers &= first.outliers | ~self._judged(first, Inspector.explained)
            standing = fit if (outliers & fit.outliers).any() else standing
            outliers |= self._judged(fit, Inspector.absorbed) & ~np.any([each.outliers for each in tried], 0)
        return same[0]

    def _reweighted(self, best: RowFit) -> Steps[RowFit]:
        """Where the loss's weights lead nowhere, faults may be hiding each other: the worst are trimmed."""
        trims = False
        for _ in range(_REWEIGHTINGS):
            factors, kept = self._factors(best, best.outliers), ~best.outliers
            if np.ptp(factors[kept]) < _SAME_WEIGHTS:
                break
            if trims:
                sizes = np.where(kept, np.abs(_misses(self.task, best)), np.inf)
                is_near = _agreed(sizes <= np.quantile(sizes, _TRIMMED_TO, 0, method="lower"))
                if is_near[kept].all():
                    break
                factors = factors * is_near
            if not (fit := (yield from self._again(best, factors, best.outliers))):
                break
            progress = gain(self.task, fit, best)
            best = fit if progress > 0 else best
            if trims and not progress > _PROGRESS:
                break
            trims = not progress > _PROGRESS
        return best

    def _factors(self, fit: RowFit, outliers: Mask) -> Weights:
        """Those that the loss gives a fit's residuals, on the rows that are no outliers."""
        loss, factors = self.task.spec.loss, np.ones(outliers.shape)
        if not loss.reweights:
            return factors
        residuals = _misses(self.task, fit)
        for k, kept in enumerate(~outliers.T):
            factors[kept, k] = loss.weights(residuals[kept, k, None])[:, 0]
        return _agreed(factors)

    def _judged(self, fit: RowFit, judge: Callable[..., Bool[np.ndarray, " rows"]]) -> Mask:
        pairs = zip(fit.places, fit.model._simplified, strict=True)
        return _agreed(np.column_stack([judge(self.task.inspectors[k], each) for k, each in pairs]))


def _misses(task: RowTask, fit: RowFit) -> Float[np.ndarray, "rows outputs"]:
    """The residuals, with no credit for a term that serves one row."""
    pairs = zip(fit.places, fit.model._simplified, strict=True)
    needles = np.column_stack([task.inspectors[k].needles(each) for k, each in pairs])
    return fit.residuals() + np.nan_to_num(needles, posinf=0, neginf=0)


def _agreed(values: np.ndarray | float) -> np.ndarray:
    """Processes on different machines may round differently, and must still take the same turns."""
    return hosts.from_first(np.asarray(values))
