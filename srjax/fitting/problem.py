"""One output's data as a search sees them."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Problem(NamedTuple):
    """Arrays only, so that other values of the same shapes need no new compilation.

    The *points* are the rows, then *probes*: places near the data that have no measurement. Rows that only
    pad the shape repeat real ones with weight 0; padding columns are not allowed.
    """

    columns: Float[Array, "columns points"]  # column 0 holds ones
    target: Float[Array, " rows"]  # with weighted mean 0 and variance 1
    target_mean: Float[Array, ""]  # what was subtracted from it, in its units
    root_weights: Float[Array, " rows"]  # the weights sum to `row_count`
    row_count: Float[Array, ""]  # real rows
    allowed: Bool[Array, "*searched columns"]  # whether a leaf may read it; false for column 0
    required: Bool[Array, "*equations columns"]  # whether it must be a term
    plain: Bool[Array, " columns"]  # whether it is a variable, and not a term that the user wrote
    neighbours: Int[Array, "columns rows"]  # a nearest row: in all variables, then along each column
    max_features: Int[Array, ""]
    max_depth: Int[Array, ""]
    trajectory: Any = None  # for a whole system, whose error is that of a simulation. It has no target
    searched: Any = None  # how many of a system's equations may have terms. `allowed` may have spare rows
