"""When each input begins to act on the outputs: after a dead time, or within the sample."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import fft

from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.recordings.regression import (
    GRAM_ROUNDING,
    Column,
    Regression,
    end_to_end,
    lagged,
    rows_beyond,
    standardised,
)

_LONGEST = 0.1  # dead time, as a share of the samples
_MEMORY = 6  # lags of the outputs, which also whiten the noise
_WINDOW = 3  # lags of an input that the scan tries together
_NEAR, _LOOK_BACK = 10, 8  # lags that follow an onset, and that may precede the best window
_ROWS_PER_COLUMN = 3
# Gains are logarithms of a ratio of squared errors. Each test asks for a gain, and for that times the rows.
_SLIGHT, _CLEAR, _SECOND_PATH = (0.03, 10.0), (0.05, 30.0), (0.25, 60.0)
_SHARP = 0.4  # the gain of a first lag that leaves no doubt about the onset
_MARGIN = 2  # lags before an onset that is in doubt
_SAME_PATH = 4  # lags


def chosen_onsets(data: Dataset) -> tuple[tuple[int, ...], ...]:
    """For each input, the first lag of each path by which it acts."""
    responses, chosen = Responses(data.recordings), []
    for k, onsets in enumerate(responses.onsets):
        # The choice of orders reaches a short delay by itself, also where a linear test misses its first lag.
        onsets = _distinct([1 if each <= _WINDOW else each for each in onsets])
        if k not in data.fed_back and responses.acts_at_once(k):
            onsets = _distinct([0, *onsets])
        chosen.append(onsets)
    return tuple(chosen)


class Responses:
    """Linear regressions of each output on the outputs' past, and on the inputs and their squares."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings, signals = recordings, end_to_end(recordings)
        self.outputs, self.inputs = recordings[0].y.shape[1], recordings[0].u.shape[1]
        self.signals = np.hstack([signals, standardised(signals[:, self.outputs :] ** 2)])
        lengths = [len(each) for each in recordings]
        self.longest = min(int(_LONGEST * sum(lengths)) + 1, max(lengths) // 3)
        self.past = lagged(range(self.outputs), range(1, 1 + _MEMORY))
        rows = rows_beyond(recordings, self.longest + _WINDOW + _NEAR)
        self.rows = rows[np.concatenate([each.present.all(1) for each in recordings])[rows]]
        columns = len(self.past) + _NEAR * self.inputs + 2 * _LOOK_BACK
        self.has_enough = len(self.rows) >= _ROWS_PER_COLUMN * columns

    @cached_property
    def onsets(self) -> list[tuple[int, ...]]:
        """For each input, the first lag of each path by which it acts. It is 1 where nothing shows more."""
        found: list[set[int]] = [set() for _ in range(self.inputs)]
        for output in range(self.outputs if self.has_enough else 0):
            own: list[tuple[int, ...]] = [(1,)] * self.inputs
            for _ in range(2):  # One input's dead time shows better once the others' are known.
                for k in range(self.inputs):
                    own[k] = self._onsets(output, k, own)
                if self.inputs == 1 or all(lag <= _WINDOW for each in own for lag in each):
                    break
            for paths, each in zip(found, own, strict=True):
                paths.update(each)
        return [_distinct(sorted(each)) or (1,) for each in found]

    def acts_at_once(self, k: int) -> bool:
        """Whether an output moves with input k in the same sample. A controller looks so too."""
        if not self.has_enough:
            return False
        paths = (self._taps(j, lag, _NEAR) for j, own in enumerate(self.onsets) for lag in {1, *own})
        known, now = [*self.past, *(column for path in paths for column in path)], self._taps(k, 0, 1)
        targets = lagged(range(self.outputs), [0])
        regression = Regression(self.signals, self.rows, [*targets, *known, *now])
        return any(_passes(regression, each, known, now, _CLEAR) for each in targets)

    def _onsets(self, output: int, k: int, onsets: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """None if input k has no effect on the output."""
        others = (self._taps(j, lag, _MEMORY) for j, own in enumerate(onsets) if j != k for lag in own)
        target, known = (output, 0), [*self.past, *(column for path in others for column in path)]
        best, signal = self._best_window(target, known, k)

        def taps(first: int, stop: int) -> list[Column]:
            return lagged([self.outputs + k, signal], range(first, stop))

        first, stop = max(best - _LOOK_BACK, 1), best + _NEAR
        regression = Regression(
            self.signals, self.rows, [target, *known, *taps(1, 1 + _NEAR), *taps(first, stop)]
        )
        if not _passes(regression, target, known, taps(best, best + _WINDOW), _CLEAR):
            return ()
        onset = first
        while onset < best + _WINDOW - 1 and not _passes(
            regression, target, [*known, *taps(onset + 1, stop)], taps(first, onset + 1), _SLIGHT
        ):
            onset += 1
        if regression.gain(target, [*known, *taps(onset + 1, stop)], taps(onset, onset + 1)) < _SHARP:
            onset = max(onset - _MARGIN, first)
        near, far = taps(1, min(onset, 1 + _NEAR)), taps(onset, stop)
        if _passes(regression, target, [*known, *far], near, _CLEAR):
            is_second = onset > _NEAR and _passes(regression, target, [*known, *near], far, _SECOND_PATH)
            return (1, onset) if is_second else (1,)
        # A smooth or a periodic input serves at many lags, and then the shortest is the likeliest.
        early = taps(1, 1 + (_NEAR if onset > _NEAR else min(onset - 1, _WINDOW)))
        return (onset,) if _passes(regression, target, [*known, *early], far, _CLEAR) else (1,)

    def _best_window(self, target: Column, known: Sequence[Column], k: int) -> tuple[int, int]:
        """The first of the few lags that explain most, and their signal: the input, or its square."""
        signal, lag = np.array([*known, target]).T
        table = standardised(self.signals[self.rows[:, None] - lag, signal])
        sizes, directions = np.linalg.eigh(table[:, :-1].T @ table[:, :-1])
        kept = sizes > GRAM_ROUNDING * sizes[-1]
        basis = np.c_[table[:, :-1] @ (directions[:, kept] / sizes[kept] ** 0.5), np.ones(len(table))]
        basis[:, -1] /= len(table) ** 0.5
        residual = table[:, -1] - basis @ (table[:, -1] @ basis)
        both = self.outputs + k, self.outputs + self.inputs + k
        gains = np.array([self._explained(self.signals[:, each], basis, residual) for each in both])
        # Of windows that are as good as the best, the first.
        left = np.maximum(residual @ residual - gains, 0) + GRAM_ROUNDING * len(table)
        delay, which = np.argwhere(left.min() * np.exp(_SLIGHT[0]) >= left.T)[0]
        return 1 + int(delay), both[which]

    def _explained(
        self,
        u: Float[np.ndarray, " samples"],
        basis: Float[np.ndarray, "rows columns"],
        residual: Float[np.ndarray, " rows"],
    ) -> Float[np.ndarray, " delays"]:
        """The squares that each window explains beyond the basis. All its sums are correlations."""
        size, lags = fft.next_fast_len(len(u), real=True), self.longest + _WINDOW

        def correlation(on_rows: np.ndarray, series: np.ndarray) -> np.ndarray:
            spread_out = np.zeros((len(on_rows), size))
            spread_out[:, self.rows] = on_rows
            return np.asarray(fft.irfft(fft.rfft(spread_out) * fft.rfft(series, size).conj(), size)[:, :lags])

        windows = np.arange(1, 1 + self.longest)[:, None] + np.arange(_WINDOW)
        overlaps = correlation(np.vstack([basis.T, residual]), u)[:, windows].transpose(1, 2, 0)
        products = correlation(
            np.ones((1, len(basis))), np.array([u * np.roll(u, j) for j in range(_WINDOW)])
        )
        apart = np.abs(np.subtract.outer(*[np.arange(_WINDOW)] * 2))
        gram = products[apart, np.minimum(windows[:, None], windows[..., None])]
        gram += (
            1e3 * GRAM_ROUNDING * len(basis) * np.eye(_WINDOW) - overlaps[..., :-1] @ overlaps[..., :-1].mT
        )
        return np.asarray((overlaps[..., -1:] * np.linalg.solve(gram, overlaps[..., -1:])).sum((1, 2)))

    def _taps(self, k: int, first: int, count: int) -> list[Column]:
        return lagged([self.outputs + k], range(first, first + count))


def _passes(
    regression: Regression,
    target: Column,
    known: Sequence[Column],
    added: Sequence[Column],
    bar: tuple[float, float],
) -> bool:
    """Whether the added columns gain that much, beyond what chance gives them."""
    gain = regression.gain(target, known, added) - 1.5 * len({*added} - {*known}) / regression.rows
    return gain > bar[0] and gain * regression.rows > bar[1]


def _distinct(onsets: Sequence[int]) -> tuple[int, ...]:
    kept: list[int] = []
    for each in onsets:
        kept += [each] if not kept or each - kept[-1] > _SAME_PATH else []
    return tuple(kept)
