"""Choosing a NARX model's lags from the data, where the user gave none."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from srjax.dynamics.lags import Lags
from srjax.dynamics.recordings import Recording
from srjax.fitting.blas import single_threaded_blas

LONGEST = 10
_MOST_ROWS = 4000
_MOST_PRODUCTS = 300

PerSignal = tuple[tuple[int, ...], ...]


@single_threaded_blas()
def choose_lags(
    recordings: Sequence[Recording],
    outputs: PerSignal | None,
    inputs: PerSignal | None,
    delays: Sequence[int],
) -> Lags:
    """Fill in the lags that are None, by the Bayesian information criterion of one-step fits.

    A linear fit cannot see a lag that acts only through a product or a square, and a polynomial one is too
    costly to afford long lags. Each proposes orders and the larger are taken, unless the polynomial is exact.
    """
    count = recordings[0].y.shape[1]

    def lags_of(ny: int, nu: int) -> Lags:
        return Lags(
            (tuple(range(1, ny + 1)),) * count if outputs is None else outputs,
            tuple(tuple(range(delay, delay + nu)) for delay in delays) if inputs is None else inputs,
        )

    lengths = [len(each) for each in recordings]
    longest = int(np.clip(min(sum(lengths) // (8 * (count + len(delays))), max(lengths) // 4), 1, LONGEST))
    widest = lags_of(longest, longest)
    usable = [each for each in recordings if len(each) > widest.depth]
    if sum(len(each) - widest.depth for each in usable) < 8:
        return lags_of(1, 1)
    X, targets = widest.table(usable)
    rows = np.unique(np.linspace(0, len(X) - 1, _MOST_ROWS).astype(int))
    X, targets = _standardised(X[rows]), _standardised(targets[rows])
    choices = range(1, longest + 1)
    orders = list(product(choices if outputs is None else [1], choices if inputs is None and delays else [1]))
    subsets = [{widest.columns.index(column) for column in lags_of(*each).columns} for each in orders]
    linear = [(column,) for column in range(X.shape[1])]
    pairs = list(combinations_with_replacement(range(X.shape[1]), 2))
    quadratic = pairs if len(pairs) <= _MOST_PRODUCTS else [term * 2 for term in linear]
    first, _ = _best_subset(X, targets, linear, subsets)
    second, exact = _best_subset(X, targets, linear + quadratic + [term * 3 for term in linear], subsets)
    return lags_of(*(orders[second] if exact else map(max, orders[first], orders[second])))


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)


def _best_subset(
    X: np.ndarray, targets: np.ndarray, terms: Sequence[tuple[int, ...]], subsets: Sequence[set[int]]
) -> tuple[int, bool]:
    """Which subset of columns gives the best fit with the monomials `terms`, and whether that is exact."""
    from scipy.linalg import lstsq

    rows, exact = len(X), 1e-20
    basis = _standardised(np.stack([X[:, term].prod(axis=1) for term in terms], axis=1))
    triangle = np.asarray(np.linalg.qr(np.hstack([basis, targets]), mode="r"))
    right = triangle[:, len(terms) :]
    scores = []
    for subset in subsets:
        left = triangle[:, [index for index, term in enumerate(terms) if subset.issuperset(term)]]
        if 2 * left.shape[1] > rows:
            scores.append((np.inf, False))
            continue
        solution = lstsq(left, right, cond=1e-12, lapack_driver="gelsy")[0]
        errors = np.maximum(np.square(right - left @ solution).sum(axis=0) / rows, exact)
        scores.append((rows * np.log(errors).mean() + left.shape[1] * np.log(rows), errors.max() <= exact))
    best = int(np.argmin([score for score, _ in scores]))
    return best, bool(scores[best][1])
