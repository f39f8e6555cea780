"""Rewriting what a search found into the form that one would put in a report.

`algebra` reads a tree into sums of products, `identities` offers other ways to write those, and `search`
takes them while they shorten the tree.

A library would cost more than a whole fit. On one core, importing SymPy 1.14 takes 0.5 s and egglog 13 takes
0.4 s, and `sympy.simplify` needs 20 to 100 ms for a law of a dozen nodes.
"""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Constant, Expression, depth, evaluate_numpy, walk
from srjax.model.rewriting.algebra import Algebra
from srjax.model.rewriting.identities import multiplied_out
from srjax.model.rewriting.search import FORBIDDEN, Search
from srjax.model.simplify import Sum, simplify

_SAME_NUMBER = 1e-9  # relative
_ROUNDING = 1e-13  # relative
_SAME_VALUE = 2e-9  # as a share of the range of the values
_DEEPEST = 60  # A deeper tree is no law, and would exhaust Python's stack.
_MARGIN = 0.25  # by which points near the data leave it, as a share of its range
_NEAR_ROWS = 32
_CLEARLY_SHORTER = 4 / 5  # than a polynomial
_CLEARLY_SHORTER_IF_REGROUPED = 2 / 3  # Horner's scheme shortens any polynomial, and shows nothing.


def shortest_form(
    expression: Expression,
    X: Float[np.ndarray, "rows inputs"],
    operators: Collection[Operator],
    keep: Collection[Expression] = (),
) -> Expression:
    """The tree with the fewest nodes after `simplify` that a bounded search finds, or else `expression`.

    It has the same values on X up to rounding, and is finite near X wherever `expression` is. It uses only
    `operators`, constant factors and offsets, and whole powers if it may multiply. The subtrees in `keep`
    stay whole.
    """
    if not len(X) or depth(expression) > _DEEPEST:
        return expression
    kept = [term for term in keep if term in walk(expression)]
    with np.errstate(all="ignore"):
        points = np.concatenate([X, _near(X)], dtype=np.float64)
        expected, length = evaluate_numpy(expression, points), length_of(expression)
        # The second try is for a model in which a small difference or a sign just outside the data matters.
        for rows, tolerance in ((len(X), _SAME_NUMBER), (len(points), _ROUNDING)):
            with suppress(ArithmeticError):
                form = _rewritten(Algebra(points, rows, operators, tolerance), expression, kept, length)
                if form is expression or _agrees(evaluate_numpy(form, points), expected, len(X)):
                    return form
    return expression


def _rewritten(
    algebra: Algebra, expression: Expression, kept: Collection[Expression], length: tuple[int, int]
) -> Expression:
    value, search = algebra.read(expression, kept), Search(algebra)
    flat = algebra.collect(multiplied_out(algebra, value.parts()))
    polynomial = search.written(flat) if _is_polynomial(algebra, flat) else None
    forms = [search.shortest(value)[1]]
    if polynomial and not _is_clearly_shorter(forms[0].tree, polynomial.tree, flat):
        forms.insert(0, polynomial)
    for cost, tree in forms:
        if cost < FORBIDDEN and length_of(tree) <= length and all(term in walk(tree) for term in kept):
            return tree
    return expression


def length_of(expression: Expression) -> tuple[int, int]:
    """The nodes, and the numbers other than 1 and -1, once it is simplified."""
    nodes = list(walk(simplify(expression)))
    return len(nodes), sum(isinstance(node, Constant) and abs(node.value) != 1 for node in nodes)


def _is_polynomial(algebra: Algebra, value: Sum) -> bool:
    factors = (factor for product in value.terms for factor in product)
    return all(algebra.atoms[atom].tree and power > 0 and power % 1 == 0 for atom, power in factors)


def _is_clearly_shorter(form: Expression, polynomial: Expression, terms: Sum) -> bool:
    """People read a polynomial term by term, so another form must earn its place."""
    nodes, numbers = length_of(form)
    sizes = [abs(coefficient) for _, coefficient in terms.parts()]
    is_regrouped = numbers >= len(set(sizes) - {1}) and len(set(sizes)) == len(sizes)
    share = _CLEARLY_SHORTER_IF_REGROUPED if is_regrouped else _CLEARLY_SHORTER
    return nodes <= share * length_of(polynomial)[0]


def _near(X: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "near inputs"]:
    """Rows with one column at 0, and rows pushed outwards. No column takes a sign that it never had."""
    low, high = X.min(0), X.max(0)
    margin = _MARGIN * (high - low)
    extreme = X[np.concatenate([X.argmin(0), X.argmax(0)])]
    rows = np.concatenate([extreme, X[:: -(-len(X) // _NEAR_ROWS)]])
    outwards = rows + 2 * _MARGIN * (rows - (low + high) / 2)
    outwards = np.clip(outwards, np.where(low >= 0, low / 2, -np.inf), np.where(high <= 0, high / 2, np.inf))
    at_zero = X[0] * (1 - np.eye(X.shape[1]))
    return np.concatenate([outwards, at_zero[(low <= margin) & (high >= -margin)]])


def _agrees(values: Float[np.ndarray, " points"], expected: Float[np.ndarray, " points"], rows: int) -> bool:
    """The first `rows` points are the data. On the others it is enough to be finite."""
    finite = np.isfinite(expected)
    if not (finite[:rows].any() and np.isfinite(values[finite]).all()):
        return False
    values, expected = (each[:rows][finite[:rows]] for each in (values, expected))
    allowance = _SAME_VALUE * np.ptp(expected) + _ROUNDING * np.abs(expected).max()
    return bool(np.abs(values - expected).max() <= allowance)
