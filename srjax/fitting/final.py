"""The final fit: on the host, in float64, on every row, and with the true functions."""

from collections.abc import Collection, Sequence

import numpy as np

from srjax.expressions.tree import (
    Constant,
    Expression,
    Variable,
    call,
    constants,
    evaluate_numpy,
    with_constants,
)
from srjax.fitting.table import Table, mean_and_spread
from srjax.model.equation import Equation

_BLOCK_ROWS = 2**15
_DEPENDENT = 1e-10  # a feature with less than this share of its spread its own
_NEGLIGIBLE = 1e-8  # share of the target's variance that tidying may cost
_POLISH_STEPS = 8


def fit_equation(
    features: Sequence[Expression], table: Table, output: int, keep: Collection[Expression] = ()
) -> Equation | None:
    """Least squares with dependent features left out, or None if a feature is not finite on every row.

    A coefficient becomes 0, 1 or -1, and the intercept 0, where the data cannot tell the difference and it is
    negligible too. Features in `keep` do not get 0.
    """
    factored = _factor(features, table, output)
    if factored is None:
        return None
    triangle, means, spreads = factored
    kept, triangle = _independent(triangle)
    features, means, spreads = [features[k - 1] for k in kept[1:-1]], means[kept], spreads[kept]
    inverse = np.linalg.inv(triangle[:-1, :-1])
    solution, covariance = inverse @ triangle[:-1, -1], inverse @ inverse.T
    # Rows of `to_user` turn the standardised solution into the intercept and the coefficients.
    to_user = np.diag(1 / spreads[:-1])
    to_user[0, 1:] = -means[1:-1] / spreads[1:-1]
    to_user *= spreads[-1]
    origin = means[-1] * (np.arange(len(solution)) == 0)

    rows = len(table.X)
    rounding = rows * (1e-14 * (1 + abs(means[-1]) / spreads[-1])) ** 2
    noise = 16 * triangle[-1, -1] ** 2 / max(rows - len(solution), 1)
    allowance = min(max(noise, rounding), _NEGLIGIBLE * rows)
    tidy: dict[int, float] = {}
    wishes = [(k, 0.0) for k in range(len(features), -1, -1) if k == 0 or features[k - 1] not in keep]
    for k, value in [*wishes, *((k, value) for k in range(1, len(solution)) for value in (1.0, -1.0))]:
        length = np.abs(to_user[k]).max()
        direction = to_user[k] / length
        with np.errstate(over="ignore"):
            gap, variance = (
                (value - origin[k]) / length - direction @ solution,
                direction @ covariance @ direction,
            )
            if k in tidy or not gap**2 < allowance * variance:
                continue
        tidy[k], pull = value, covariance @ direction
        solution, covariance = solution + pull * gap / variance, covariance - np.outer(pull, pull) / variance

    intercept, *coefficients = (
        tidy.get(k, float(value)) for k, value in enumerate(origin + to_user @ solution)
    )
    terms = [(c, feature) for c, feature in zip(coefficients, features, strict=True) if c or feature in keep]
    return Equation(intercept, tuple(c for c, _ in terms), tuple(feature for _, feature in terms))


def _factor(
    features: Sequence[Expression], table: Table, output: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """R of the weighted, standardised [1, features, target], built by blocks, and the means and spreads."""
    width = len(features) + 2
    triangle, means, spreads = np.zeros((width, width)), np.zeros(width), np.ones(width)
    for start in range(0, len(table.X), _BLOCK_ROWS):
        X, y, weights = (
            array[start : start + _BLOCK_ROWS] for array in (table.X, table.Y[:, output], table.weights)
        )
        block = np.array([np.ones(len(X)), *(evaluate_numpy(feature, X) for feature in features), y])
        if not np.isfinite(block).all():
            return None
        if start == 0:
            means[1:], spreads[1:] = np.array([mean_and_spread(values, weights) for values in block[1:]]).T
            # What varies only by rounding is constant: it must not be blown up into a feature.
            spreads = np.where(spreads > 1e-14 * np.abs(means), spreads, np.maximum(np.abs(means), 1))
        block = (block - means[:, None]) / spreads[:, None] * np.sqrt(weights)
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, block.T]), mode="r"))
    return (triangle, means, spreads) if np.isfinite(triangle).all() else None


def _independent(triangle: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns to keep, preferring earlier ones, and their R."""
    kept = list(range(len(triangle)))
    while len(weak := np.flatnonzero(np.abs(np.diag(triangle)[:-1]) < _DEPENDENT * abs(triangle[0, 0]))):
        del kept[weak[0]]
        triangle = np.asarray(np.linalg.qr(np.delete(triangle, weak[0], axis=1), mode="r"))
    return kept, triangle


def polish(features: Sequence[Expression], table: Table, output: int) -> list[Expression]:
    """Gauss-Newton steps on the inner constants, for a search that ran in float32 or saw only some rows."""
    root_weights, (mean, spread) = np.sqrt(table.weights), mean_and_spread(table.Y[:, output], table.weights)
    target = (table.Y[:, output] - mean) / (spread or 1.0) * root_weights

    def vector(feature: Expression) -> np.ndarray:
        return evaluate_numpy(feature, table.X) * root_weights

    def solve(vectors: list[np.ndarray]) -> tuple[np.ndarray, float]:
        design = np.array([root_weights, *vectors])
        peaks = np.maximum(np.abs(design).max(1), 1e-300)
        if not np.isfinite(peaks).all():
            return np.zeros(len(vectors)), np.inf
        solution = np.linalg.lstsq(design.T / peaks, target, rcond=1e-9)[0] / peaks
        return solution[1:], float(np.sum((target - solution @ design) ** 2))

    def moved(feature: Expression, change: np.ndarray) -> Expression:
        return with_constants(feature, iter(constants(feature) + change))

    best = list(features)
    free = [
        (k, i) for k, each in enumerate(best) for i, value in enumerate(constants(each)) if abs(value) != 1
    ]
    vectors = [vector(feature) for feature in best]
    coefficients, error = solve(vectors)
    for _ in range(_POLISH_STEPS if free and np.isfinite(error) else 0):
        slopes = []
        for k, i in free:
            nudge = 1e-7 * np.diag(constants(best[k]))[i]
            slopes.append(coefficients[k] * (vector(moved(best[k], nudge)) - vectors[k]) / (nudge[i] or 1.0))
        changes = [np.zeros(len(constants(feature))) for feature in best]
        for (k, i), step in zip(free, solve(vectors + slopes)[0][len(best) :], strict=True):
            changes[k][i] = step
        trial = [moved(feature, change) for feature, change in zip(best, changes, strict=True)]
        trial_vectors = [vector(feature) for feature in trial]
        trial_coefficients, trial_error = solve(trial_vectors)
        if not trial_error < error * (1 - 1e-4):
            break
        best, vectors, coefficients, error = trial, trial_vectors, trial_coefficients, trial_error
    return best


def packed(equation: Equation, max_features: int) -> Equation:
    """The same equation in at most `max_features` features: first its linear terms become one, then all."""
    for belongs in (lambda feature: isinstance(feature, Variable), lambda feature: True):
        if len(equation.features) <= max_features:
            break
        terms = list(zip(equation.coefficients, equation.features, strict=True))
        bundle = [call("*", Constant(c), feature) for c, feature in terms if belongs(feature)]
        if bundle:
            terms = [(1.0, _sum(bundle)), *(term for term in terms if not belongs(term[1]))]
            equation = Equation(equation.intercept, *map(tuple, zip(*terms, strict=True)))
    return equation


def _sum(terms: Sequence[Expression]) -> Expression:
    half = len(terms) // 2
    return call("+", _sum(terms[:half]), _sum(terms[half:])) if half else terms[0]
