"""The fit that is counted and timed: 30 runs on 1,000 noisy rows, with no settings."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table
from srjax.regressor import SymbolicRegressor
from srjax.search.algorithm import Algorithm, Request
from srjax.search.run import operators_for, planner

RUNS, ROWS, VARIABLES = 30, 1000, 3


def data() -> tuple[Float[np.ndarray, "rows variables"], Float[np.ndarray, " rows"]]:
    """No short formula fits them, so that no run ends at once."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (ROWS, VARIABLES))
    y = np.tanh(X @ rng.normal(size=(VARIABLES, 8)) + rng.normal(size=8)) @ rng.normal(size=8)
    return X, y + rng.normal(0, 0.01 * y.std(), ROWS)


def first_call(
    name: str, generations: int | None, *, batched: bool = True
) -> tuple[Algorithm, tuple[Any, ...]]:
    """The algorithm as `fit` plans it on a GPU, and the first arguments of its `tile_function`."""
    defaults, (X, y) = SymbolicRegressor(name), data()
    space = SearchSpace(
        Table.of(X, y[:, None], np.ones(ROWS)),
        [Prior(frozenset(range(VARIABLES)))],
        defaults.max_features,
        defaults.max_depth,
        defaults.precision,
    )
    request = Request(
        operators_for(name, defaults.operators),
        defaults.max_features,
        defaults.max_depth,
        defaults.population_size,
        defaults.generations,
        defaults.settings,
        has_required_terms=False,
        has_warm_start=False,
        variables=len(space.sources),
        columns=len(space.columns),
        rows=space.rows,
        batched=batched,
    )
    algorithm, problem = planner(name)(request), space.problem(0)
    lanes = [
        (algorithm.start(problem, seed, None), problem.without_columns(), np.uint32(seed))
        for seed in range(RUNS)
    ]
    stacked = jax.tree.map(lambda *each: np.stack(each), *lanes)
    return algorithm, (*stacked, problem.columns, np.int32(0), np.int32(generations or algorithm.chunk))
