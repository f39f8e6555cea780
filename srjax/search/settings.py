"""An estimator's settings: whether its numbers make sense, and which of them decide a search's course."""

import hashlib
from dataclasses import asdict, is_dataclass
from numbers import Integral, Real
from typing import Any

from srjax.counts import require_count
from srjax.expressions.operators import POW, Operator
from srjax.fitting.table import Table
from srjax.search.algorithm import Algorithm
from srjax.search.runtime.devices import check_device
from srjax.search.workload import MOST_MEMBERS

MOST_RUNS = 10_000
_LIMITS = {
    "max_features": 200,
    "max_depth": 100,
    "n_runs": MOST_RUNS,
    "population_size": 100_000,
    "generations": 2**31 - 1,
}
_MOST_BYTES = 4 * 2**30  # for one member of a search


def check_memory(algorithm: Algorithm) -> None:
    """Settings within their limits may still be too much together."""
    if algorithm.member_bytes > _MOST_BYTES:
        raise ValueError(
            f"With these settings a search needs about {algorithm.member_bytes / 2**30:,.1f} GiB, and the "
            f"limit is {_MOST_BYTES // 2**30} GiB. Lower population_size or max_features."
        )


def check_numbers(estimator: Any) -> None:
    for name, most in _LIMITS.items():
        value = getattr(estimator, name)
        if value is None and name in ("population_size", "generations"):
            continue
        require_count(value, name, 1, most)
    members = estimator.n_members
    is_count = isinstance(members, Integral) and not isinstance(members, bool)
    if not (1 <= members <= MOST_MEMBERS if is_count else isinstance(members, str) and members == "auto"):
        raise ValueError(
            f"n_members must be 'auto' or a whole number from 1 to {MOST_MEMBERS}, but got {members!r}. "
            "For a still wider search, raise n_runs."
        )
    check_device(estimator.device)
    if estimator.max_time is not None and not (
        isinstance(estimator.max_time, Real) and float(estimator.max_time) > 0
    ):
        raise ValueError(
            f"max_time must be a positive number of seconds or None, but got {estimator.max_time!r}."
        )
    if estimator.precision not in ("float64", "float32"):
        raise ValueError(f"precision must be 'float64' or 'float32', but got {estimator.precision!r}.")


def identity(estimator: Any, table: Table) -> dict[str, Any]:
    """What decides the course of the search. Its time and generations may change on resuming."""
    digest = hashlib.sha256()
    for array in (*table.X.T, *table.Y.T, table.weights):
        digest.update(array.astype("<f8").tobytes())
    texts = ("required_terms", "suggested_terms", "allowed_variables", "algorithm", "precision", "n_members")
    known = () if estimator.template is None else ("template", "parameters")
    numbers = ("max_features", "max_depth", "population_size", "n_runs", "random_state")
    return {
        "data": digest.hexdigest(),
        "operators": "auto" if isinstance(estimator.operators, str) else [*map(_token, estimator.operators)],
        "settings": asdict(estimator.settings) if is_dataclass(type(estimator.settings)) else None,
        **{name: str(getattr(estimator, name)) for name in (*texts, *known)},
        **{
            name: int(value) if isinstance(value := getattr(estimator, name), Integral) else None
            for name in numbers
        },
    }


def _token(operator: str | Operator) -> str:
    """As in model files, where "pow" is a user's own operator."""
    return "^" if operator in ("pow", POW) else str(getattr(operator, "name", operator))
