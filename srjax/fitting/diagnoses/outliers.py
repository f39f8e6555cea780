"""Rows that no law should follow: spikes, a sensor that drops to 0, and markers such as -999.

A fit that has seen them is bent by them, so its residuals only raise a suspicion. The verdict comes from a
fit without the suspects. An outlier is then missed by far more than its neighbours are, at a place where the
model is smooth, and by far more than the other rows.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srjax.expressions.tree import Expression, evaluate_numpy, variables_of, walk
from srjax.fitting.diagnoses.markers import markers
from srjax.fitting.diagnoses.neighbours import Neighbours
from srjax.fitting.diagnoses.strays import is_as_usual, strays, zeros
from srjax.fitting.losses import noise_size
from srjax.fitting.table import distinct_rows, mean_and_spread
from srjax.model.diagnosis import Diagnosis, listed, named_rows

CAUSE = "wild-rows"


class _Bar(NamedTuple):
    """What it takes to show that there are outliers at all."""

    beyond: float  # deviations beyond the largest residual that Gaussian noise would have
    gap: float  # the ratio to the residuals of the other rows
    glaring: float = np.inf  # spreads of the target, from which no neighbour can vouch for a row


_SUSPICION, _VERDICT, _WITHOUT_MODEL = _Bar(1.7, 1.5, 1.0), _Bar(4.0, 2.0), _Bar(6.0, 4.0)
_MEMBER = 1.3  # as `beyond`, for further rows once there are outliers
_RAISED = 3.0  # deviations, from which a residual is more than noise
_MATTERS, _MEMBER_MATTERS = 0.2, 0.01  # of the target's spread: the least residuals, likewise
_MAJORITY = 1.5  # outliers for each other row with a residual of nearly their size
_MOST_SHARE, _LEAST_ROWS = 0.4, 15
_ROUNDING = 1e-9  # of the target's size
_NUDGES = (0.003, 0.01, 0.03)  # of the rows: how far a variable is moved to see whether the model is smooth
_BEND = 3.0  # times the second difference there: a residual that a slightly moved step or pole explains
_EDGE = 0.2  # of a range: how far beyond the others a sound value may lie
_SAMPLE = 10_000

_Column = Float[np.ndarray, " rows"]
_Mask = Bool[np.ndarray, " rows"]


class Inspector:
    """Of one output, on rows of positive weight. `variables` are the columns that its model may use."""

    def __init__(
        self, X: Float[np.ndarray, "rows inputs"], y: _Column, weights: _Column, variables: Collection[int]
    ) -> None:
        self.X, self.y, self.weights = X, y, weights
        # By column, with None for the target.
        found = {None: markers(y)} | {k: markers(X[:, k]) for k in sorted(variables)}
        self.marked = {column: rows for column, rows in found.items() if rows.any()}
        astray = {k: strays(X[:, k]) for k in sorted(variables) if k not in self.marked}
        self.astray = {column: rows for column, rows in astray.items() if rows.any()}
        self._ordinary = ~np.any([np.zeros(len(y), bool), *self.marked.values(), *self.astray.values()], 0)
        # Zeros among the other values are most often real, and are ordinary until a model misses them.
        zeroed = {k: zeros(X[:, k]) for k in astray if k not in self.astray}
        self.astray |= {column: rows for column, rows in zeroed.items() if rows.any()}

    def suspects(self, model: Expression) -> _Mask:
        """By a model that has seen them. It may have bent towards them, so the target is looked at too."""
        found = self._standing_out(model, _SUSPICION) | self._standing_out(None, _WITHOUT_MODEL)
        return self._if_few(found | self.absorbed(model) | ~self._ordinary | self._unfollowed(model, 0))

    def outliers(self, model: Expression) -> _Mask:
        """By a model that has not seen them."""
        found = self._standing_out(model, _VERDICT)
        for rows in self.marked.values():
            sizes = np.minimum(self._deviations(model)[0][rows], 1e6)
            found |= rows & (np.mean(np.square(sizes)) > _RAISED**2)
        return self._if_few(found | self._unfollowed(model, _MEMBER))

    def absorbed(self, model: Expression) -> _Mask:
        return self._if_few(self.needles(model) != 0)

    @np.errstate(all="ignore")
    def needles(self, model: Expression) -> _Column:
        """The heights of its peaks that end before the next row, or 0. A search gives spikes such terms."""
        found = np.zeros(len(self.y))
        if len(self.y) < _LEAST_ROWS:
            return found
        # No search sees more rows than the sample has, and so none has needles for the others.
        rows = self._distinct[0][:_SAMPLE] if len(self.y) > _SAMPLE else slice(None)
        X, y, steps = self.X[rows], self.y[rows], np.zeros(self.X[rows].shape)
        for column in variables_of(model):
            levels, places = np.unique(X[:, column], return_inverse=True)
            if len(levels) >= _LEAST_ROWS:
                steps[:, column] = _half_spans(levels, places, 1) * (-1) ** column
        values = np.array([evaluate_numpy(model, X + each * steps) for each in (0, -1, 1)])
        heights = values[0] - np.median(values, 0)
        least = max(_MATTERS * noise_size(y), (_largest(len(y)) + _MEMBER) * noise_size(y - values[0]))
        found[rows] = np.where(np.abs(heights) > max(least, self._rounding), heights, 0)
        return found

    def explained(self, model: Expression) -> _Mask:
        """A marker never is."""
        is_marked = np.any([np.zeros(len(self.y), bool), *self.marked.values()], 0)
        return ~is_marked & (self._deviations(model)[0] < _RAISED)

    @np.errstate(all="ignore")
    def _unfollowed(self, model: Expression, beyond: float) -> _Mask:
        """The stray values of inputs, where the target has gone on as usual."""
        found = np.zeros(len(self.y), bool)
        for column, rows in self.astray.items():
            sizes, noise = self._deviations(model)
            if np.median(sizes[rows]) <= _largest(len(rows)) + beyond:
                continue
            # Lost values differ from each other. One offset for them all is a real level, such as "off".
            if not self._ordinary[rows].any() or noise_size(self._residuals(model)[rows]) > _RAISED * noise:
                found |= rows & is_as_usual(model, self.X, self.y, column, rows, _RAISED * noise)
        return found

    @np.errstate(all="ignore")
    def _deviations(self, model: Expression) -> tuple[_Column, float]:
        """The sizes of the residuals in units of the noise, and that."""
        residuals = self._residuals(model)
        noise = max(noise_size(residuals[self._ordinary]), self._rounding)
        return np.abs(residuals) / noise, noise

    def _residuals(self, model: Expression) -> _Column:
        return np.nan_to_num(self.y - evaluate_numpy(model, self.X), nan=np.inf)

    def _if_few(self, found: _Mask) -> _Mask:
        return found & (found.mean() <= _MOST_SHARE)

    @cached_property
    def _rounding(self) -> float:
        return _ROUNDING * float(np.median(np.abs(self.y))) or np.finfo(float).tiny ** 0.5

    @cached_property
    def _distinct(self) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"], _Column]:
        """A repeated row must not vouch for itself. Also each row's twin among them, and their weights."""
        first, group = distinct_rows(self.X, self.y[:, None])
        first = first[self._ordinary[first]]
        return first, group, np.bincount(group, self.weights)[group[first]]

    @np.errstate(over="ignore")
    def _standing_out(self, model: Expression | None, bar: _Bar) -> _Mask:
        none = np.zeros(len(self.y), bool)
        if self._ordinary.sum() < _LEAST_ROWS:
            return none
        predicted = np.zeros(len(self.y)) if model is None else evaluate_numpy(model, self.X)
        if not np.isfinite(predicted).all():
            predicted = np.where(np.isfinite(predicted), predicted, np.median(self.y))
        if len(self.y) > _SAMPLE:  # Most tables end here, and need no sorting.
            residuals = (self.y - predicted)[self._ordinary]
            sample = residuals[np.random.default_rng(0).integers(len(residuals), size=_SAMPLE)]
            if np.abs(residuals - np.median(sample)).max() <= _largest(len(residuals)) * noise_size(sample):
                return none
        rows, group, weights = self._distinct
        if len(rows) < _LEAST_ROWS:
            return none
        residuals = (self.y - predicted)[rows]
        # A light row may be a noisy one, but a heavy one need not be precise.
        sizes = np.abs(residuals - np.median(residuals)) * np.sqrt(
            np.minimum(weights / np.median(weights), 1)
        )
        nodes = 0 if model is None else sum(1 for _ in walk(model))
        spent = min(nodes / 3 / len(rows), 0.8)  # A long model on few rows has fitted their noise.
        noise = max(noise_size(sizes, centred=True) / (1 - spent), self._rounding)
        return np.isin(group, group[rows[self._isolated(rows, sizes, noise, model, predicted[rows], bar)]])

    def _isolated(
        self,
        rows: Int[np.ndarray, " distinct"],
        sizes: Float[np.ndarray, " distinct"],
        noise: float,
        model: Expression | None,
        predicted: Float[np.ndarray, " distinct"],
        bar: _Bar,
    ) -> Int[np.ndarray, " outliers"]:
        y, member, entry = self.y[rows], _largest(len(rows)) + _MEMBER, _largest(len(rows)) + bar.beyond
        usual = sizes <= member * noise
        spread = mean_and_spread(y[usual], np.ones(usual.sum()))[1]
        far = np.flatnonzero(~usual & (sizes > _MEMBER_MATTERS * spread))
        is_large = sizes > max(entry * noise, _MATTERS * spread)
        # Even if every large residual were isolated, a tail that thins out evenly would hold no outlier.
        if not np.isfinite(_cut(sizes, is_large, bar.gap)):
            return far[:0]
        # A model that faults have bent misses their neighbours too, so only a refit can clear the worst rows.
        glaring = sizes >= _cut(sizes, is_large & (sizes / bar.glaring > spread), bar.gap)
        X, counts = self.X[rows], np.ones(len(rows), bool)
        neighbours = Neighbours(X, predicted)
        far = far[~neighbours.accompanied(far, sizes, _RAISED * noise)]
        if model is None:  # An input that stands out too, as an impulse does, may be the cause.
            far = far[_is_near(X[far], np.delete(X, far, 0), 1)]
        else:
            far = far[(sizes[far] > _BEND * _bend(model, X, far)) & ~_runs_off(X, y, predicted, far)]
        local = np.full(len(rows), np.inf)
        for _ in range(2):  # Where faults are many, they raise the noise around each other.
            local[far] = np.maximum(neighbours.noise(far, sizes, counts), noise)
            counts = sizes <= entry * local
        if not np.isfinite(cut := _cut(sizes, is_large & ~counts, bar.gap)):
            return np.flatnonzero(glaring)
        members = sizes > member * local
        found = members & (sizes >= cut)
        if (y[found] == 0).mean() > 0.5:  # A dead sensor reads 0 also where the truth is small.
            found |= (y == 0) & (sizes > _RAISED * noise)
        # Lesser faults go with them, unless they are part of a long tail, or few beside a real feature.
        lesser = (members & ~found).sum()
        excused = (~usual & ~members & (sizes > _MEMBER_MATTERS * spread)).sum()
        return np.flatnonzero(glaring | found | members & (excused <= lesser <= 2 * found.sum()))


def diagnosed(
    inspectors: Sequence[Inspector],
    models: Sequence[Expression],
    outliers: Bool[np.ndarray, "rows outputs"],
    numbers: Int[np.ndarray, " rows"],
    names: tuple[Sequence[str], Sequence[str]],
) -> list[Diagnosis]:
    """`numbers` are the rows' places in the user's table, and `names` those of its inputs and outputs."""
    if not outliers.any():
        return []
    findings: list[str] = []
    for inspector, model, rows, output in zip(inspectors, models, outliers.T, names[1], strict=True):
        rest = rows.copy()
        for column, marked in inspector.marked.items():
            values = (inspector.y if column is None else inspector.X[:, column])[marked & rows]
            if len(values):
                name, rest = output if column is None else names[0][column], rest & ~marked
                kinds = listed([f"{each:g}" for each in np.unique(values)])
                where = named_rows(numbers[marked & rows].tolist())
                findings.append(f"{name!r} holds the marker {kinds} in {where}")
        for column, astray in inspector.astray.items():
            if (own := astray & rest).any():
                fault = "jumps out of its range" if inspector.X[own, column].any() else "drops to 0"
                findings.append(f"{names[0][column]!r} {fault} in {named_rows(numbers[own].tolist())}")
                rest &= ~own
        if rest.any():
            where = named_rows(numbers[rest].tolist())
            misses = np.abs(inspector.y[rest] - evaluate_numpy(model, inspector.X[rest]))
            fault = f"is off by up to {np.nan_to_num(misses).max():.3g}" if inspector.y[rest].any() else ""
            findings.append(f"{output!r} {fault or 'drops to 0'} in {where}, unlike in the rows nearby")
    count = outliers.any(1).sum()
    verdict = "is an outlier" if count == 1 else "are outliers"
    evidence = f"{count:,} of {len(outliers):,} rows {verdict} (counting from 0): "
    advice = (
        "The model was fitted without these values: check their source, and if they are real, pass "
        "loss='squared' to keep them."
    )
    evidence += "; ".join(dict.fromkeys(findings)) + "."
    return [Diagnosis(CAUSE, evidence, advice, tuple(numbers[outliers.any(1)].tolist()))]


def _largest(rows: int) -> float:
    """About the largest of so many Gaussian values, in standard deviations."""
    return float(np.sqrt(2 * np.log(rows)))


def _cut(sizes: _Column, is_candidate: _Mask, gap: float) -> float:
    """The least size from which candidates outnumber the other rows of nearly that size, or infinity."""
    own = np.sort(sizes[is_candidate])
    if not len(own):
        return np.inf
    near, above = np.sort(sizes[sizes > own[0] / gap**2]), len(own) - np.searchsorted(own, own)
    # A heavy tail has its widest gaps at its end, so the fewer the rows, the further they must stand out.
    others = len(near) - np.searchsorted(near, own / gap ** (1 + 1 / above), side="right") - above
    return float(own[above > _MAJORITY * others].min(initial=np.inf))


def _bend(
    model: Expression, X: Float[np.ndarray, "rows inputs"], chosen: Int[np.ndarray, " chosen"]
) -> Float[np.ndarray, " chosen"]:
    """The model's largest second difference around each row. At a step it is the step's height."""
    points, bends = X[chosen], np.zeros(len(chosen))
    middle = evaluate_numpy(model, points)
    for column in variables_of(model):
        values = np.sort(X[:_SAMPLE, column])
        places = np.searchsorted(values, points[:, column])
        for nudge in _NUDGES:
            spans = _half_spans(values, places, int(np.ceil(nudge * len(values))))
            step = np.outer(spans, np.arange(X.shape[1]) == column)
            with np.errstate(invalid="ignore"):
                both = evaluate_numpy(model, points + step) + evaluate_numpy(model, points - step)
                bends = np.fmax(bends, np.abs(both - 2 * middle))
    return bends


def _half_spans(
    values: Float[np.ndarray, " sorted"], places: Int[np.ndarray, " chosen"], reach: int
) -> Float[np.ndarray, " chosen"]:
    """Half the distance between the values that are `reach` places to either side."""
    low, high = (values[np.clip(places + each, 0, len(values) - 1)] for each in (-reach, reach))
    return (high - low) / 2


def _runs_off(
    X: Float[np.ndarray, "rows inputs"], y: _Column, predicted: _Column, chosen: Int[np.ndarray, " chosen"]
) -> Bool[np.ndarray, " chosen"]:
    """Whether the row is like the others and the prediction is not, as at the edge of a flexible model."""
    targets = np.delete(y, chosen)[:, None]
    is_like = _is_near(X[chosen], np.delete(X, chosen, 0), _EDGE) & _is_near(y[chosen, None], targets, 0)
    return is_like & (y[chosen] != 0) & ~_is_near(predicted[chosen, None], targets, _EDGE)


def _is_near(
    points: Float[np.ndarray, "chosen columns"], others: Float[np.ndarray, "others columns"], margin: float
) -> Bool[np.ndarray, " chosen"]:
    """Within the others' range in every column, or beyond it by at most `margin` of it."""
    low, high = others.min(0), others.max(0)
    return ((points >= low - margin * (high - low)) & (points <= high + margin * (high - low))).all(1)
