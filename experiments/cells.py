"""What a sweep is made of: cells, and the fits that fill them."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Cell(NamedTuple):
    """One figure of a table. `n_features` is None for a method that has no features."""

    experiment: str
    variable: str
    method: str
    n_features: int | None
    n_samples: int
    noise: float = 0.0

    def __str__(self) -> str:
        features = "" if self.n_features is None else f" features={self.n_features}"
        noise = f" noise={self.noise!r}" if self.noise else ""
        return f"{self.experiment} {self.variable} {self.method}{features} samples={self.n_samples}{noise}"


# Cells that one estimator predicts together. They differ only in their variable.
Job = tuple[Cell, ...]


def grid(
    experiment: str,
    variable: str | Iterable[str] = "y",
    method: str | Iterable[str] = "exchange",
    *,
    n_features: int | Iterable[int] | None = None,
    n_samples: int | Iterable[int],
    noise: float | Iterable[float] = 0.0,
) -> list[Cell]:
    """Every combination of the values given. Each axis takes one value or several.

    >>> [str(cell) for cell in grid("tank", "level", n_features=[2, 5], n_samples=100)]
    ['tank level exchange features=2 samples=100', 'tank level exchange features=5 samples=100']
    """
    axes = (experiment, variable, method, n_features, n_samples, noise)
    return [_plain(Cell(*values)) for values in itertools.product(*map(_several, axes))]


def jobs_of(cells: Iterable[Cell], joint: Sequence[str]) -> list[Job]:
    jobs: dict[Cell, list[Cell]] = {}
    for cell in dict.fromkeys(map(_plain, cells)):
        jobs.setdefault(cell._replace(variable="") if cell.method in joint else cell, []).append(cell)
    return [tuple(job) for job in jobs.values()]


def title(job: Job) -> str:
    return str(job[0] if len(job) == 1 else job[0]._replace(variable="joint"))


def _several(axis: Any) -> Iterable[Any]:
    return axis if isinstance(axis, Iterable) and not isinstance(axis, str) else [axis]


def _plain(cell: Cell) -> Cell:
    """Python's own types, so that a cell has the same name however its numbers were written."""
    for name in ("n_features", "n_samples"):
        count = getattr(cell, name)
        if (count is not None or name == "n_samples") and not (hasattr(count, "__index__") and count >= 1):
            raise ValueError(f"{name} must be a whole number of at least 1, but got {count!r}.")
    features = cell.n_features and int(cell.n_features)
    return Cell(str(cell[0]), str(cell[1]), str(cell[2]), features, int(cell.n_samples), float(cell.noise))
