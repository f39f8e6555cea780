"""From a table to the problems that a search solves, and from its trees back to the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    call,
    evaluate_numpy,
    substitute,
    walk,
)
from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.problem import Problem
from srjax.fitting.table import Table, mean_and_spread
from srjax.model.equation import Equation

# Padding to a few shapes lets most data sets share compiled code. The search sees no more rows than the last.
SEARCH_ROWS = 2048  # at most
_ROW_COUNTS = (128, 256, 384, 512, 768, 1024, 1536, SEARCH_ROWS)
_COLUMN_STEP = 8
PROBES = 32


@dataclass(frozen=True)
class Prior:
    """What the user knows about one output."""

    variables: frozenset[int]
    required: tuple[Expression, ...] = ()
    suggested: tuple[Expression, ...] = ()

    def permits(self, equation: Equation) -> bool:
        nodes = set(walk(equation.expression()))
        used = {node.column for node in nodes if isinstance(node, Variable)}
        return used <= self.variables and nodes.issuperset(self.required)


class SearchSpace:
    """The columns that leaves read: the variables, then the terms that the user wrote."""

    def __init__(
        self,
        table: Table,
        priors: Sequence[Prior],
        max_features: int,
        max_depth: int,
        dtype: DTypeLike,
        least_rows: int = 0,
        nuisance: int = 0,
    ) -> None:
        """With `least_rows`, it has the shapes of a table so long, and shares that one's compiled code.

        The table's last `nuisance` columns are terms of every model, but no feature may be built on them.
        """
        self.room = max(len(table.X), least_rows)
        self.table, self.priors, self.dtype = table.head(_ROW_COUNTS[-1]), priors, np.dtype(dtype)
        self.max_features, self.max_depth = max_features, max_depth
        X = self.table.X
        self.rows = next(count for count in _ROW_COUNTS if count >= min(self.room, _ROW_COUNTS[-1]))
        terms = [term for prior in priors for term in (*prior.required, *prior.suggested)]
        self.sources: list[Expression] = list(dict.fromkeys([*map(Variable, range(X.shape[1])), *terms]))
        self.conditioning = [_conditioning(source, self.table) for source in self.sources]
        self.leaves = [
            _affine(source, *each) for source, each in zip(self.sources, self.conditioning, strict=True)
        ]
        points = np.concatenate([X[np.arange(self.rows) % len(X)], _probes(X)])
        self.columns = np.ones(
            (-(-(len(self.leaves) + 1) // _COLUMN_STEP) * _COLUMN_STEP, len(points)), dtype
        )
        with np.errstate(over="ignore"):
            for column, leaf in enumerate(self.leaves, 1):
                self.columns[column] = evaluate_numpy(leaf, points)
        self._nuisance = slice(1 + X.shape[1] - nuisance, 1 + X.shape[1])
        self.columns[self._nuisance, self.rows :] = 0  # They have no meaning between the rows.

    @cached_property
    @single_threaded_blas()
    def neighbours(self) -> Int[np.ndarray, "columns rows"]:
        count = len(self.table.X)
        return np.pad(_neighbours(self.columns[:, :count]), ((0, 0), (0, self.rows - count)))

    @property
    def feature_depth(self) -> int:
        """A lone feature may be a sum of four terms, which takes two of its levels."""
        return self.max_depth - 2 * (self.max_features == 1 and self.max_depth > 3)

    @cached_property
    def plain(self) -> Bool[np.ndarray, " columns"]:
        return self._mask(self.sources[: self.table.X.shape[1]])

    def limits(self, output: int) -> tuple[Bool[np.ndarray, " columns"], Bool[np.ndarray, " columns"]]:
        """The columns that are allowed, without constant and repeated ones, and those that are required."""
        prior, required = self.priors[output], self._mask(self.priors[output].required)
        allowed = self._mask([*map(Variable, prior.variables), *prior.suggested]) | required
        seen: set[bytes] = set()
        for column in sorted(np.flatnonzero(allowed), key=lambda column: not required[column]):
            values = self.columns[column, : len(self.table.X)]
            allowed[column] = values.min() < values.max() and values.tobytes() not in seen
            seen.add(values.tobytes())
        required &= allowed
        allowed[self._nuisance] = False
        return allowed, required

    def problem(self, output: int) -> Problem:
        table, count = self.table, len(self.table.X)
        mean, spread = mean_and_spread(table.Y[:, output], table.weights)
        target = (table.Y[:, output] - mean) / (spread or 1.0)
        fields: list[Any] = [
            self.columns,
            np.pad(target, (0, self.rows - count)).astype(self.dtype),
            np.asarray(mean / (spread or 1.0), self.dtype),
            np.pad(np.sqrt(table.weights), (0, self.rows - count)).astype(self.dtype),
            np.asarray(count, self.dtype),
            *self.limits(output),
            self.plain,
            self.neighbours,
            np.int32(self.max_features),
            np.int32(self.max_depth),
        ]
        return Problem(*fields)

    def in_search_units(self, table: Table) -> Table:
        return Table(
            np.array([evaluate_numpy(leaf, table.X) for leaf in self.leaves]).T, table.Y, table.weights
        )

    def in_user_units(self, feature: Expression) -> Expression:
        # A whole term needs no conditioning, since the final fit centres and scales it.
        return substitute(feature, self.sources if isinstance(feature, Variable) else self.leaves)

    def converted(self, node: Expression) -> Expression:
        """A tree in the user's units, as one of the columns."""
        if node in self.leaves:
            return Variable(self.leaves.index(node))
        if isinstance(node, Variable):
            offset, factor = self.conditioning[node.column]
            return _affine(node, -offset * factor, 1 / factor)
        return (
            Call(node.operator, tuple(map(self.converted, node.operands))) if isinstance(node, Call) else node
        )

    def terms_of(self, equation: Equation) -> tuple[Expression, ...]:
        """An equation's terms as a search sees them: the inverse of `in_user_units`."""

        def terms(node: Expression) -> Iterator[Expression]:
            if node in self.sources:
                yield Variable(self.sources.index(node))
            elif isinstance(node, Call) and (
                node.operator.name in "+-"
                or (node.operator.name == "*" and isinstance(node.operands[0], Constant))
            ):
                for operand in node.operands:
                    yield from terms(operand)
            elif not isinstance(node, Constant):
                yield self.converted(node)

        return tuple(term for feature in equation.features for term in terms(feature))

    def _mask(self, sources: Sequence[Expression]) -> np.ndarray:
        mask = np.zeros(len(self.columns), bool)
        mask[[1 + self.sources.index(source) for source in sources]] = True
        return mask


def _conditioning(source: Expression, table: Table) -> tuple[float, float]:
    """An offset and a factor for a huge mean or an extreme scale only: laws like sin(x) need their units."""
    mean, spread = mean_and_spread(evaluate_numpy(source, table.X), table.weights)
    if spread == 0:
        return -mean, 1.0
    decade = int(np.floor(np.log10(spread)))
    offset = -round(mean, -decade) if abs(mean) > 300 * spread else 0.0
    return offset, 1.0 if -5 <= decade <= 3 else 10.0 ** -max(decade, -300)


def _affine(source: Expression, offset: float, factor: float) -> Expression:
    source = call("+", source, Constant(offset)) if offset else source
    return source if factor == 1 else call("*", Constant(factor), source)


def _probes(X: np.ndarray) -> np.ndarray:
    """Rows moved by part of the difference between two others, which respects correlated columns."""
    base, plus, minus = X[np.random.default_rng(0).integers(len(X), size=(3, PROBES))]
    probes = base + (plus - minus) / 2
    # A column that keeps one sign may have to, as under a root or a logarithm.
    low, high = X.min(0), X.max(0)
    return np.clip(probes, np.where(low >= 0, low / 2, -np.inf), np.where(high <= 0, high / 2, np.inf))


def _neighbours(columns: Float[np.ndarray, "columns rows"]) -> Int[np.ndarray, "columns rows"]:
    """Each row's next one along every column. The column of ones has the nearest by all ranks together."""
    order = np.argsort(columns, 1, kind="stable")
    neighbours, ranks = np.empty_like(order, np.int32), np.empty_like(order, np.float32)
    np.put_along_axis(neighbours, order, np.roll(order, -1, 1), 1)
    np.put_along_axis(ranks, order, np.linspace(-1, 1, order.shape[1]), 1)
    ranks = ranks[columns.min(1) < columns.max(1)]
    distances = np.square(ranks).sum(0) - 2 * ranks.T @ ranks
    np.fill_diagonal(distances, np.inf)
    neighbours[0] = distances.argmin(1)
    return neighbours
