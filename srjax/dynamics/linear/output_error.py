"""Stable linear models of one output, of each low order, fitted by the error of their free run.

The model is ``y[k] = a1*y[k-1] + ... + b*u[k-d] + ... + c``. For given a's its run is linear in all the other
numbers, the initial values too, so only the a's are iterated: variable projection.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.recordings.regression import Column
from srjax.fitting.residuals import EXACT, independence

_HIGHEST_ORDER = 6
_STEPS, _TOLERANCE = 12, 1e-3  # of Gauss and Newton, and the share of the error that one must gain
_SAMPLES_PER_ORDER = 16
_PATIENCE = 2  # orders that gain nothing
_NUMBER_COST = 6.0  # in units of -2 log likelihood
_RIDGE = 1e-12
_FEWEST_ERRORS = 30  # that count as independent, however slowly they drift

Polynomial = Float[np.ndarray, " order+1"]  # 1, -a1, -a2, ...
Windows = tuple[tuple[int, ...], ...]  # the lags of each input


class Transfer(NamedTuple):
    """One output's equation."""

    terms: dict[Column, float]
    intercept: float
    error: float  # relative to the output's spread, with what is put down to drift taken out
    correlation: float  # of each such error with the one before


class _Trial(NamedTuple):
    denominator: Polynomial
    windows: Windows
    coefficients: Float[np.ndarray, " columns"]  # of the inputs' lags, and the intercept
    run: Float[np.ndarray, "pieces samples"]
    errors: Float[np.ndarray, " rows"]
    error: float


@dataclass(frozen=True, eq=False)
class OutputError:
    """The signals are standardised, and padded to one length with weights of 0."""

    y: Float[np.ndarray, "pieces samples"]
    u: Float[np.ndarray, "inputs pieces samples"]
    root_weights: Float[np.ndarray, "pieces predicted"]
    lags: Lags  # that may be read
    output: int
    drift: float  # the share of the error before that each error counts less
    mean: Float[np.ndarray, " signals"]
    spread: Float[np.ndarray, " signals"]

    @classmethod
    def of(cls, recordings: Sequence[Recording], lags: Lags, output: int, drift: float) -> "OutputError":
        signals = [np.c_[each.y, each.u] for each in recordings]
        whole, longest = np.vstack(signals), max(map(len, signals))
        mean, spread = whole.mean(0), np.where(np.ptp(whole, axis=0) > 0, whole.std(0), np.inf)

        def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(each, ((0, longest - len(each)), (0, 0))) for each in parts])

        table = np.moveaxis(padded([(each - mean) / spread for each in signals]), 2, 0)
        weights = padded([each.root_weights for each in recordings])[:, lags.depth :, output]
        return cls(table[output], table[len(lags.outputs) :], weights, lags, output, drift, mean, spread)

    def models(self) -> list[Transfer]:
        """One of each order, for as long as the order pays. The best comes first."""
        own, found = self.lags.outputs[self.output], list[_Trial]()
        highest = next((k for k in range(_HIGHEST_ORDER) if k + 1 not in own), _HIGHEST_ORDER)
        for order in range(
            1, 1 + min(highest, int(np.count_nonzero(self.root_weights)) // _SAMPLES_PER_ORDER)
        ):
            starts = sorted(self._starts(order, found), key=lambda each: each.error)
            tuned = [self._tuned(each) for each in starts[:2]]
            count = self._count(min(tuned, key=lambda each: each.error))
            found.append(min(tuned, key=lambda each: self._score(each, count)))
            best = np.argmin([self._score(each, count) for each in found])
            if order - best > _PATIENCE or found[-1].error < EXACT**2:
                break
        return [self._transfer(each) for each in sorted(found, key=lambda each: self._score(each, count))]

    def _starts(self, order: int, lower: Sequence[_Trial]) -> Iterator[_Trial]:
        """The model below with one more lag, that below it with one more mode, and a regression."""
        blank = tuple(own[: order + 1] for own in self.lags.inputs)
        denominators = [(self._regression(order), blank)]
        slowest = max(self.root_weights.shape[1] / 4, 4)
        last = lower[-1] if lower else self._solved(np.ones(1), blank)
        for time in np.geomspace(0.5, slowest, 6):
            denominators.append((np.convolve(last.denominator, [1, -np.exp(-1 / time)]), last.windows))
        if order > 1:
            before = lower[-2].denominator if order > 2 else np.ones(1)
            spectrum = np.abs(np.fft.rfft(last.errors))
            pole = np.exp(2 * np.pi * (1 + spectrum[1:].argmax()) / len(last.errors) * (1j - 0.1))
            denominators.append((np.convolve(before, [1, -2 * pole.real, abs(pole) ** 2]), last.windows))
        for denominator, windows in denominators:
            pairs = zip(windows, self.lags.inputs, strict=True)
            yield self._solved(denominator, tuple(self._widened(*each, order) for each in pairs))

    @staticmethod
    def _widened(window: tuple[int, ...], allowed: tuple[int, ...], order: int) -> tuple[int, ...]:
        first = allowed.index(window[0]) if window else 0
        first = max(first - (order > 1), 0)
        return allowed[first : first + max(order + 1, len(window) + 2 * (order > 1))]

    def _regression(self, order: int) -> Polynomial:
        """One step ahead, and then on signals that its poles have filtered, after Steiglitz and McBride."""
        denominator, windows = np.ones(1), tuple(own[: order + 2] for own in self.lags.inputs)
        for _ in range(4):
            y, *u = lfilter([1], denominator, np.r_[self.y[None], self.u])
            columns = [
                *self._lagged([y, *u], [range(1, order + 1), *windows]),
                np.ones(self.root_weights.shape),
            ]
            table = np.array([*columns, y[:, self.lags.depth :]]) * self.root_weights
            table = table.reshape(len(table), -1)
            denominator = stable(np.r_[1, -_solution(table @ table.T)[0][:order]])
        return denominator

    def _tuned(self, trial: _Trial) -> _Trial:
        """The poles and the dead times in turn."""
        trial = self._descended(trial)
        for _ in range(3):
            count = self._count(trial)
            if (windows := self._best_windows(trial, count)) == trial.windows:
                break
            other = self._descended(self._solved(trial.denominator, windows))
            if self._score(other, count) >= self._score(trial, count):
                break
            trial = other
        return trial

    def _descended(self, trial: _Trial) -> _Trial:
        order = len(trial.denominator) - 1
        for _ in range(_STEPS):
            table = self._table(trial.denominator, trial.windows, trial.run)
            step, left = _solution(_gram(np.r_[table[:-1], trial.errors[None]]))
            if left > (1 - _TOLERANCE) * (trial.errors @ trial.errors):
                break
            moved = (stable(trial.denominator - np.r_[0, share * step[:order]]) for share in (1, 0.3, 0.06))
            trials = (self._solved(each, trial.windows) for each in moved)
            if (better := next((each for each in trials if each.error < trial.error), None)) is None:
                break
            trial = better
        return trial

    def _best_windows(self, trial: _Trial, count: float) -> Windows:
        """For each input in turn, the best stretch of lags, with the poles free to follow to first order."""
        allowed, order = self.lags.inputs, len(trial.denominator) - 1
        table = self._table(trial.denominator, allowed, trial.run)
        gram, windows = _gram(table), list(trial.windows)
        offsets = order + np.cumsum([0, *map(len, allowed)])
        for k, own in enumerate(allowed):
            others = (
                offsets[j] + allowed[j].index(lag) for j, each in enumerate(windows) if j != k for lag in each
            )
            known, free = (
                [*range(order), *others, len(gram) - 2],
                [*range(*offsets[k : k + 2]), len(gram) - 1],
            )
            overlaps = gram[np.ix_(known, free)]
            left = gram[np.ix_(free, free)] - overlaps.T @ _solve(gram[np.ix_(known, known)], overlaps)
            options = [(count * np.log(max(left[-1, -1], _RIDGE * gram[-1, -1])), own[:0])]
            for size in range(1, 1 + min(order + 2, len(own))):
                places = np.arange(len(own) - size + 1)[:, None] + np.arange(size)
                right = left[places, -1][..., None]
                gains = (right * _solve(left[places[..., None], places[:, None]], right)).sum((1, 2))
                first = int(gains.argmax())
                error = max(left[-1, -1] - gains[first], _RIDGE * gram[-1, -1])
                options.append((count * np.log(error) + _NUMBER_COST * size, own[first : first + size]))
            windows[k] = min(options)[1]
        return tuple(windows)

    def _solved(self, denominator: Polynomial, windows: Windows) -> _Trial:
        columns = self._columns(denominator, windows)
        transients = self._transients(denominator)
        table = self._without(transients, self._weighted(np.r_[columns, self.y[None, :, self.lags.depth :]]))
        coefficients = _solution(_gram(table))[0]
        errors = table[-1] - coefficients @ table[:-1]
        # The run itself needs the initial values.
        forced = np.tensordot(coefficients, columns, 1)
        rest = self._weighted((self.y[:, self.lags.depth :] - forced)[None])
        basis = self._weighted(transients).swapaxes(0, 1)
        starts = _solve(basis @ basis.mT, basis @ rest.transpose(1, 2, 0))
        run = np.c_[self.y[:, : self.lags.depth], forced + (starts * transients.swapaxes(0, 1)).sum(1)]
        error = float(np.nan_to_num(errors @ errors / np.count_nonzero(self.root_weights), nan=np.inf))
        return _Trial(denominator, windows, coefficients, run, errors, error)

    def _table(
        self, denominator: Polynomial, windows: Windows, run: Float[np.ndarray, "pieces samples"]
    ) -> Float[np.ndarray, "columns rows"]:
        """The run's Jacobian by the a's, by the b's and by c, and then the output."""
        by_poles = self._lagged([lfilter([1], denominator, run)], [range(1, len(denominator))])
        columns = np.r_[by_poles, self._columns(denominator, windows), self.y[None, :, self.lags.depth :]]
        return self._without(self._transients(denominator), self._weighted(columns))

    def _columns(self, denominator: Polynomial, windows: Windows) -> Float[np.ndarray, "columns pieces _"]:
        *u, ones = lfilter([1], denominator, np.r_[self.u, np.ones((1, *self.y.shape))])
        return self._lagged([*u, ones], [*windows, [0]])

    def _lagged(self, signals: Sequence[np.ndarray], lags: Sequence[Sequence[int]]) -> np.ndarray:
        depth, end = self.lags.depth, self.y.shape[1]
        pairs = ((each, lag) for each, own in zip(signals, lags, strict=True) for lag in own)
        return np.array([each[:, depth - lag : end - lag] for each, lag in pairs])

    def _transients(self, denominator: Polynomial) -> Float[np.ndarray, "order pieces predicted"]:
        pieces, samples = self.root_weights.shape
        order = max(len(denominator) - 1, 1)
        responses = lfilter([1], denominator, np.eye(order, samples))
        responses[np.abs(responses) < 1e-100] = 0  # Subnormal numbers are slow.
        # Those of slow poles are nearly alike.
        return np.broadcast_to(np.linalg.qr(responses.T)[0].T[:, None], (order, pieces, samples))

    def _weighted(self, columns: Float[np.ndarray, "columns pieces predicted"]) -> np.ndarray:
        weighted = columns * self.root_weights
        weighted[..., 1:] -= self.drift * weighted[..., :-1] * (self.root_weights[:, 1:] > 0)
        return weighted

    def _without(self, transients: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "columns rows"]:
        basis, by_piece = self._weighted(transients).swapaxes(0, 1), columns.swapaxes(0, 1)
        by_piece = by_piece - _solve(basis @ basis.mT, basis @ by_piece.mT).mT @ basis
        return by_piece.swapaxes(0, 1).reshape(len(columns), -1)

    def _count(self, trial: _Trial) -> float:
        errors = trial.errors[self.root_weights.ravel() > 0]
        with np.errstate(all="ignore"):
            share = float(independence(errors[1:, None], errors[:-1, None])[0])
        return max(share * len(errors), min(_FEWEST_ERRORS, len(errors)))

    def _score(self, trial: _Trial, count: float) -> float:
        numbers = len(trial.denominator) + sum(map(len, trial.windows))
        return float(count * np.log(trial.error + EXACT**2) + _NUMBER_COST * numbers)

    def _transfer(self, trial: _Trial) -> Transfer:
        outputs = len(self.lags.outputs)
        columns = [(self.output, lag) for lag in range(1, len(trial.denominator))]
        columns += [(outputs + k, lag) for k, own in enumerate(trial.windows) for lag in own]
        signals, unit = [signal for signal, _ in columns], np.nan_to_num(self.spread[self.output], posinf=0)
        coefficients = np.r_[-trial.denominator[1:], trial.coefficients[:-1]] * unit / self.spread[signals]
        intercept = self.mean[self.output] + unit * trial.coefficients[-1] - coefficients @ self.mean[signals]
        correlation = trial.errors[1:] @ trial.errors[:-1] / (trial.errors @ trial.errors + 1e-300)
        terms = dict(zip(columns, coefficients.tolist(), strict=True))
        return Transfer(terms, float(intercept), trial.error**0.5, float(correlation))


def stable(denominator: Polynomial) -> Polynomial:
    """A pole outside the unit circle moves onto it."""
    poles = np.roots(np.nan_to_num(denominator, posinf=0, neginf=0))
    if len(poles) == len(denominator) - 1 and (np.abs(poles) <= 1).all():
        return denominator
    return np.asarray(np.poly(poles / np.maximum(np.abs(poles), 1)).real)


def _gram(table: Float[np.ndarray, "columns rows"]) -> Float[np.ndarray, "columns columns"]:
    return table @ table.T


def _solution(gram: Float[np.ndarray, "columns columns"]) -> tuple[Float[np.ndarray, " _"], float]:
    """The regression of the last column on the others, and the squares that it leaves."""
    coefficients = _solve(gram[:-1, :-1], gram[:-1, -1:])[:, 0]
    return coefficients, float(gram[-1, -1] - coefficients @ gram[:-1, -1])


def _solve(gram: Float[np.ndarray, "... n n"], right: Float[np.ndarray, "... n m"]) -> np.ndarray:
    sizes = np.abs(np.diagonal(gram, axis1=-2, axis2=-1))
    ridge = _RIDGE * sizes + 1e-24 * sizes.max(-1, keepdims=True) + 1e-200
    return np.linalg.solve(gram + ridge[..., None] * np.eye(sizes.shape[-1]), right)
