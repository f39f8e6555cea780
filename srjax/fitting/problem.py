"""One output's data as a search sees them."""

from typing import Any, NamedTuple


class Problem(NamedTuple):
    """Arrays only, so that other values of the same shapes need no new compilation.

    `columns` has more rows than `target`: the extra ones are *probes*, points near the data that have no
    measurement. Rows that only pad the shape repeat real ones with weight 0; padding columns are not allowed.
    """

    columns: Any  # (columns, rows + probes); column 0 holds ones
    target: Any  # (rows,), with weighted mean 0 and variance 1
    root_weights: Any  # (rows,); the weights sum to `row_count`
    row_count: Any  # real rows, as a float
    allowed: Any  # (columns,) whether a leaf may read it; false for column 0
    required: Any  # (columns,) whether it must be a term
    plain: Any  # (columns,) whether it is a variable, and not a term that the user wrote
    max_features: Any
    max_depth: Any
