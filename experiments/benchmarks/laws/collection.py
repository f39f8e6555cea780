"""The laws, their data, and their split into a half to tune on and a half only to check on.

Each family is a CSV file beside this one. A column is written `name low..high unit`, with `log` after it if
it is uniform in the logarithm. A column that the formula does not name is idle.
"""

import csv
import zlib
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from srjax.experiments.benchmarks.laws import formulas

FAMILIES = ("kinetics", "heat_and_flow", "circuits", "friction", "vehicles", "growth", "spectra")
SETS = ("tuning", "checking", "cases")
CASE_NOISE = 0.01
_SPLIT_SEED = 0
_WIDENING = 2.0
_TRAINING, _NEW, _OUTSIDE = range(3)  # random streams, so that no seed tests on another's training rows

Rows = tuple[Float[np.ndarray, "rows columns"], Float[np.ndarray, " rows"]]


class Column(NamedTuple):
    name: str
    low: float
    high: float
    logarithmic: bool

    def draw(self, rows: int, rng: np.random.Generator) -> Float[np.ndarray, " rows"]:
        if self.logarithmic:
            return np.exp(rng.uniform(np.log(self.low), np.log(self.high), rows))
        return rng.uniform(self.low, self.high, rows)

    def widened(self) -> Self:
        """Twofold at each end if the column is positive, and otherwise twofold about its middle."""
        if self.low > 0:
            return self._replace(low=self.low / _WIDENING, high=self.high * _WIDENING)
        margin = (_WIDENING - 1) * (self.high - self.low) / 2
        return self._replace(low=self.low - margin, high=self.high + margin)


@dataclass(frozen=True)
class Law:
    name: str
    family: str
    formula: str
    columns: tuple[Column, ...]
    noise: float | None = None  # a case states its own; the other laws are tried at every level

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def nodes(self) -> int:
        return formulas.count_nodes(formulas.parse(self.formula))

    @property
    def is_case(self) -> bool:
        return self.family == "cases"

    def truth(self, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rows"]:
        columns = dict(zip(self.names, X.T, strict=True))
        return np.asarray(formulas.evaluate(formulas.parse(self.formula), columns))

    def sample(self, rows: int, seed: int, noise: float = 0.0) -> Rows:
        """Training rows, with Gaussian noise of `noise` times the standard deviation of the clean target."""
        return self._draw(self.columns, rows, seed, _TRAINING, noise)

    def new_rows(self, rows: int, seed: int, *, widened: bool = False) -> Rows:
        """Clean rows that `sample` never gives."""
        if widened:
            return self._draw(tuple(column.widened() for column in self.columns), rows, seed, _OUTSIDE, 0.0)
        return self._draw(self.columns, rows, seed, _NEW, 0.0)

    def _draw(self, columns: tuple[Column, ...], rows: int, seed: int, stream: int, noise: float) -> Rows:
        rng = np.random.default_rng([seed, stream, zlib.crc32(self.formula.encode())])
        X = np.column_stack([column.draw(rows, rng) for column in columns])
        y = self.truth(X)
        return X, y + noise * y.std() * rng.standard_normal(rows)


def load(half: str) -> list[Law]:
    """The "tuning" or the "checking" half of every family, or the "cases" that users bring."""
    if half not in SETS:
        raise ValueError(f"There is no set of laws named {half!r}. Choose from {', '.join(SETS)}.")
    if half == "cases":
        first, *others = (replace(law, noise=0.0) for law in _read("cases"))
        return [first, replace(first, name=f"{first.name} with noise", noise=CASE_NOISE), *others]
    # NumPy keeps this generator's stream fixed, so no upgrade moves a law to the other half.
    rng = np.random.RandomState(_SPLIT_SEED)
    chosen: list[Law] = []
    for laws in map(_read, FAMILIES):
        for_tuning = rng.permutation(len(laws)) < len(laws) // 2
        chosen += [law for law, tunes in zip(laws, for_tuning, strict=True) if tunes == (half == "tuning")]
    return chosen


def _read(family: str) -> list[Law]:
    lines = (files(__package__) / f"{family}.csv").read_text(encoding="utf-8").splitlines()
    return [
        Law(row["name"], family, row["formula"], tuple(map(_column, row["columns"].split(";"))))
        for row in csv.DictReader(lines)
    ]


def _column(text: str) -> Column:
    name, limits, *notes = text.split()
    low, high = map(float, limits.split(".."))
    return Column(name, low, high, "log" in notes)
