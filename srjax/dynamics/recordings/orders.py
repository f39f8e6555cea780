"""Choosing a NARX model's lags from the data, where the user gave none."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.linalg.lapack import dtbtrs

from srjax.dynamics.recordings.lags import Lags, PerSignal
from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.recordings.regression import standardised
from srjax.fitting.blas import single_threaded_blas

LONGEST, LONGEST_LINEAR = 10, 20
AMPLE = 5000  # samples
_ORDERS = (1, 2, 3, 5, 7, 10, 15, 20)
_MOST_TERMS = 36  # of a linear equation
_MOST_CHECKED = 2000  # samples that a linear model simulates
_CLEARLY_BETTER = 0.85  # the share of the error for which more lags are taken than one step calls for
_MOST_ROWS = 4000
_MOST_PRODUCTS = 300


@single_threaded_blas()
def choose_lags(
    recordings: Sequence[Recording],
    outputs: PerSignal | None,
    inputs: PerSignal | None,
    spans: Sequence[range],
) -> Lags:
    """Fill in the lags that are None, by the Bayesian information criterion of one-step fits.

    A linear fit cannot see a lag that acts only through a product or a square, and a polynomial one is too
    costly to afford long lags. Each proposes orders and the larger are taken, unless the polynomial is exact.
    """
    count = recordings[0].y.shape[1]

    def lags_of(ny: int, nu: int) -> Lags:
        return Lags.of_orders(ny, nu, count, spans, outputs, inputs)

    lengths = [len(each) for each in recordings]
    longest = int(np.clip(min(sum(lengths) // (8 * (count + len(spans))), max(lengths) // 4), 1, LONGEST))
    widest = lags_of(longest, longest)
    usable = [each for each in recordings if len(each) > widest.depth]
    if sum(len(each) - widest.depth for each in usable) < 8:
        return lags_of(1, 1)
    X, targets = widest.table(usable)
    rows = np.unique(np.linspace(0, len(X) - 1, _MOST_ROWS).astype(int))
    X, targets = standardised(X[rows]), standardised(targets[rows])
    # The orders (ny, nu) that each column needs. Given lags are always there.
    needs = np.array(
        [(lag if outputs is None else 1, 1) for own in widest.outputs for lag in own]
        + [(1, k + 1 if inputs is None else 1) for own in widest.inputs for k in range(len(own))]
    )
    linear = [(column,) for column in range(X.shape[1])]
    pairs = list(combinations_with_replacement(range(X.shape[1]), 2))
    quadratic = pairs if len(pairs) <= _MOST_PRODUCTS else [term * 2 for term in linear]
    first, _ = _best_orders(X, targets, linear, needs)
    second, exact = _best_orders(X, targets, linear + quadratic + [term * 3 for term in linear], needs)
    ny, nu = second if exact else map(max, first, second)
    # An input that matters up to the limit probably does beyond it, and ample data can afford to look.
    is_cut_short = nu == LONGEST and not exact and sum(lengths) >= AMPLE and min(lengths) > 4 * LONGEST_LINEAR
    return lags_of(ny, LONGEST_LINEAR if is_cut_short else nu)


def linear_orders(
    training: Sequence[Recording], validation: Sequence[Recording], lags: Lags, widest: Lags
) -> tuple[Lags, list[tuple[int, int]]]:
    """`lags`, widened if a linear model simulates clearly better with more, and the orders to start from.

    The first are those of the best simulation. This decides the shapes of the compiled programs, so it comes
    before them: a linear free run is a banded triangular system.
    """
    states, most = len(lags.outputs), sum(map(len, training)) // 6
    if min(max(map(len, training)), max(map(len, validation))) < 3 * widest.depth:
        widest = lags
    X, targets = widest.table([each for each in training if len(each) > widest.depth])
    X, targets = (each[:: -(-len(X) // _MOST_ROWS)] for each in (X, targets))
    mean, level, spread = X.mean(0), targets.mean(0), np.where(np.ptp(X, axis=0) > 0, X.std(0), np.inf)
    triangle = np.asarray(np.linalg.qr(np.hstack([(X - mean) / spread, targets - level]), mode="r"))
    checks = sorted(
        (each[: widest.depth + _MOST_CHECKED] for each in validation if len(each) > widest.depth), key=len
    )[-4:]
    tables = [widest.table([each], whole=True) for each in checks]

    def error(part: Lags) -> float:
        kept = [widest.columns.index(each) for each in part.columns]
        coefficients = (
            np.linalg.lstsq(triangle[:, kept], triangle[:, -states:], rcond=1e-9)[0] / spread[kept, None]
        )
        misses = (measured - level - (rows - mean)[:, kept] @ coefficients for rows, measured in tables)
        squares = sum(
            (np.square(free_run_errors(part, coefficients, each)).sum(0) for each in misses), np.zeros(states)
        )
        return float(np.nan_to_num(np.log(squares + 1e-300).mean() / 2, nan=np.inf))

    parts = {order: widest.first(*order) for order in product(_ORDERS, _ORDERS)}
    small = {
        part: order
        for order, part in reversed(parts.items())
        if 0 < len(part.columns) <= min(most, _MOST_TERMS)
    }
    with np.errstate(all="ignore"):
        ranking = sorted((error(part), len(part.columns), order, part) for part, order in small.items())
    within = [each for each in ranking if set(each[3].columns) <= set(lags.columns)]
    bar = within[0][0] + np.log(_CLEARLY_BETTER) if within else np.inf
    if ranking and ranking[0][0] < bar:
        enough = min(bar, ranking[0][0] - np.log(_CLEARLY_BETTER) / 2)
        within = [min((each for each in ranking if each[0] <= enough), key=lambda each: each[1])]
        lags = lags.joined(within[0][3])
    close = [each for each in within if each[0] <= within[0][0] - np.log(_CLEARLY_BETTER) / 2]
    ny, nu = min(close, key=lambda each: each[1])[2] if close else (1, 1)
    longest = max(map(len, lags.outputs)), max(map(len, lags.inputs), default=0)
    orders = [(ny, nu), longest, (2, max(nu, 2)), (3, 3), (5, 5)]
    distinct = {lags.first(*order): order for order in reversed(orders)}
    return lags, [order for order in dict.fromkeys(orders) if order in distinct.values()]


def free_run_errors(lags: Lags, coefficients: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Those of a linear model: its errors in one step, passed through its own feedback.

    `coefficients` has a row for each column of the lags, and `misses` one for each sample.
    """
    states = len(lags.outputs)
    pattern = np.zeros((states * (1 + lags.depth), states))
    for (signal, lag), coefficient in zip(lags.columns, coefficients, strict=True):
        if signal < states:
            pattern[lag * states - signal + np.arange(states), signal] = -coefficient
    errors = dtbtrs(np.tile(pattern, len(misses)), misses.reshape(-1, 1), uplo="L", diag="U")[0]
    return np.asarray(errors.reshape(-1, states))


def _best_orders(
    X: np.ndarray, targets: np.ndarray, terms: Sequence[tuple[int, ...]], needs: np.ndarray
) -> tuple[tuple[int, int], bool]:
    """Those that give the best fit with the monomials `terms`, and whether that is exact."""
    rows, exact, outputs, by_column = len(X), 1e-20, targets.shape[1], np.ascontiguousarray(X.T)
    terms = sorted(terms, key=lambda term: needs[list(term), 1].max())
    ny, nu = np.array([needs[list(term)].max(0) for term in terms]).T
    basis = standardised(np.array([by_column[list(term)].prod(0) for term in terms]).T)
    triangle, scores = np.asarray(np.linalg.qr(np.hstack([basis, targets]), mode="r")), []
    for of_outputs in range(1, ny.max() + 1):
        # More lags of the inputs only append terms, so one factorisation serves them all.
        kept = np.r_[ny <= of_outputs, [True] * outputs]
        misses = np.asarray(np.linalg.qr(triangle[:, kept], mode="r"))[:, -outputs:]
        for of_inputs in range(1, nu.max() + 1):
            size = np.sum((ny <= of_outputs) & (nu <= of_inputs))
            errors = np.maximum(np.square(misses[size:]).sum(0) / rows, exact)
            score = rows * np.log(errors).mean() + size * np.log(rows) if 2 * size <= rows else np.inf
            scores.append((score, (of_outputs, of_inputs), bool(score < np.inf and errors.max() <= exact)))
    return min(scores)[1:]
