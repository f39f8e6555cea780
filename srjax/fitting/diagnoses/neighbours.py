"""What the rows around a large residual say of it. A fault strikes anywhere, and a real feature has a place.

Rows are neighbours in several *views*: along each variable, by predicted size, and in all variables together.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import gammainc

from srjax.fitting.losses import MEDIAN_TO_DEVIATION

_WINDOW, _WINDOW_SHARE = 21, 1 / 8  # the most rows along one view that measure the noise there, and of all
_NEAREST = 8  # rows in all variables, likewise
_SLACK_ALONG, _SLACK_AROUND = 1.5, 2.0  # by which the median of so few rows may be too large by luck
_POOL = 2500  # rows among which those nearest in all variables are sought
_COMPANION = 0.1  # the least share of a row's residual that a neighbour must have to vouch for it
# That scattered faults are taken for a feature: if most rows have company, and if most are plainly scattered.
_CHANCE, _CHANCE_AMONG_FAULTS = 0.03, 0.001
_DISTINCT_PAIRS = 0.6  # of those counted from either end

_Column = Float[np.ndarray, " rows"]
_Chosen = Int[np.ndarray, " chosen"]


class Neighbours:
    """The rows are distinct and in random order, which breaks ties and makes the first ones a sample."""

    def __init__(self, X: Float[np.ndarray, "rows inputs"], predicted: _Column | None) -> None:
        self._columns = [column for column in X.T if column.min() < column.max()]
        self._predicted = predicted if predicted is not None and np.ptp(predicted) else None

    def noise(self, chosen: _Chosen, sizes: _Column, counts: Bool[np.ndarray, " rows"]) -> _Column:
        """The largest deviation that any view finds around each chosen row, among the rows that count."""
        found = np.zeros(len(chosen))
        for view, order in enumerate(self._orders):
            order, places = order[counts[order]], np.cumsum(counts[order])[self._ranks[view][chosen]] - 1
            width = max(min(_WINDOW, int(_WINDOW_SHARE * len(order))), min(5, len(order)))
            around = order[np.clip(places - width // 2, 0, len(order) - width)[:, None] + np.arange(width)]
            local = np.median(sizes[around], 1) / _SLACK_ALONG
            if self._predicted is not None and view == len(self._columns):
                # Noise may grow with the value, and the largest values stand far above their neighbours.
                levels = np.median(np.abs(self._predicted[around]), 1)
                local *= np.maximum(np.abs(self._predicted[chosen]) / np.where(levels, levels, np.inf), 1)
            found = np.maximum(found, local)
        if len(self._columns) > 1:
            around = self._nearest(chosen, np.flatnonzero(counts)[:_POOL], _NEAREST)
            found = np.maximum(found, np.median(sizes[around], 1) / _SLACK_AROUND)
        return MEDIAN_TO_DEVIATION * found

    def accompanied(self, chosen: _Chosen, sizes: _Column, least: float) -> Bool[np.ndarray, " chosen"]:
        """Whether a row's next neighbour is missed too, in a view where that is too common to be luck."""
        bars, found = np.maximum(_COMPANION * sizes[chosen], least), np.zeros(len(chosen), bool)
        views, everything = [], np.arange(len(sizes))
        for order, ranks in zip(self._orders, self._ranks, strict=True):
            places = ranks[chosen, None] + [-1, 1]
            views.append((order[np.clip(places, 0, len(order) - 1)], everything))
        if len(self._columns) > 1:
            pool = np.union1d(everything[:_POOL], np.flatnonzero(sizes > least)[:_POOL])
            views.append((self._nearest(chosen, pool, 2), pool))
        for beside, pool in views:
            vouches = (sizes[beside] >= bars[:, None]) & (beside != chosen[:, None])
            ends = np.sort([np.broadcast_to(chosen[:, None], beside.shape)[vouches], beside[vouches]], 0)
            pairs = len(np.unique(ends[0] * len(sizes) + ends[1]))
            others = len(pool) - np.searchsorted(np.sort(sizes[pool]), bars) - np.isin(chosen, pool)
            expected = _DISTINCT_PAIRS * beside.shape[1] * np.maximum(others, 0).sum() / len(pool)
            chance = _CHANCE if vouches.any(1).sum() > len(chosen) / 2 else _CHANCE_AMONG_FAULTS
            # The tail of a Poisson distribution.
            if pairs and gammainc(pairs, expected) < chance / max(len(self._columns), 1):
                found |= vouches.any(1)
        return found

    @cached_property
    def _orders(self) -> list[Int[np.ndarray, " rows"]]:
        keys = self._columns if self._predicted is None else [*self._columns, self._predicted]
        return [np.argsort(key, kind="stable") for key in keys]

    @cached_property
    def _ranks(self) -> list[Int[np.ndarray, " rows"]]:
        ranks = [np.empty_like(order) for order in self._orders]
        for own, order in zip(ranks, self._orders, strict=True):
            own[order] = np.arange(len(order))
        return ranks

    def _nearest(
        self, chosen: _Chosen, pool: Int[np.ndarray, " pool"], count: int
    ) -> Int[np.ndarray, "chosen count"]:
        """By rank, with one rank for equal values. A row is not its own neighbour."""
        scales = [np.sort(column[pool]) for column in self._columns]

        def points(rows: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some columns"]:
            pairs = zip(scales, self._columns, strict=True)
            return np.column_stack([np.searchsorted(scale, column[rows]) for scale, column in pairs])

        count = min(count, len(pool) - 1)
        found = pool[KDTree(points(pool)).query(points(chosen), count + 1)[1]]
        return np.take_along_axis(found, np.argsort(found == chosen[:, None], 1, kind="stable"), 1)[:, :count]
