"""Five measured systems, split as on nonlinearbenchmark.org, with the settings that a user would give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.io import loadmat

Signals = tuple[np.ndarray, np.ndarray]  # output, input


@dataclass(frozen=True)
class Split:
    training: list[Signals]
    tests: dict[str, Signals]

    def for_development(self) -> "Split":
        """The last quarter of each training recording in place of the tests, which stay unread."""
        cuts = [(y, u, len(y) * 3 // 4) for y, u in self.training]
        tests = {f"held out {index + 1}": (y[cut:], u[cut:]) for index, (y, u, cut) in enumerate(cuts)}
        return replace(self, training=[(y[:cut], u[:cut]) for y, u, cut in cuts], tests=tests)


@dataclass(frozen=True)
class System:
    """`window` outputs are given at the start of a test, and errors times `scale` are in `unit`."""

    read: Callable[[Path], Split]
    window: int
    unit: str
    scale: float
    ny: int
    nu: int
    delay: int
    operators: tuple[str, ...]
    max_features: int


def _signals(path: Path, output: str, source: str, rows: slice = slice(None)) -> Signals:
    variables = loadmat(path)
    return variables[output].ravel()[rows], variables[source].ravel()[rows]


def _tanks(folder: Path) -> Split:
    path = folder / "cascaded_tanks" / "dataBenchmark.mat"
    return Split([_signals(path, "yEst", "uEst")], {"test": _signals(path, "yVal", "uVal")})


def _drives(folder: Path) -> Split:
    both = [_signals(folder / "ced" / "DATAUNIF.MAT", f"z1{each}", f"u1{each}") for each in (1, 2)]
    tests = {str(index + 1): (y[400:], u[400:]) for index, (y, u) in enumerate(both)}
    return Split([(y[:400], u[:400]) for y, u in both], tests)


def _silverbox(folder: Path) -> Split:
    y, u = _signals(folder / "silverbox" / "SNLS80mV.mat", "V2", "V1")
    tests = {"multisine": (y[105712:127400], u[105712:127400]), "arrow": (y[100:40575], u[100:40575])}
    return Split([(y[40650:105712], u[40650:105712])], tests)


def _wiener_hammerstein(folder: Path) -> Split:
    y, u = _signals(folder / "wiener_hammerstein" / "WienerHammerBenchMark.mat", "yBenchMark", "uBenchMark")
    return Split([(y[5200:105200], u[5200:105200])], {"test": (y[105200:184000], u[105200:184000])})


def _emps(folder: Path) -> Split:
    training, test = (
        _signals(folder / "emps" / f"DATA_EMPS{end}.mat", "qm", "vir") for end in ("", "_PULSES")
    )
    return Split([training], {"test": test})


_ARITHMETIC = ("+", "-", "*")
SYSTEMS = {
    "tanks": System(_tanks, 50, "V", 1, 4, 4, 1, (*_ARITHMETIC, "sqrt", "min", "max"), 10),
    "drives": System(_drives, 10, "V", 1, 10, 10, 1, (*_ARITHMETIC, "abs"), 10),
    "silverbox": System(_silverbox, 50, "mV", 1000, 8, 9, 0, _ARITHMETIC, 10),
    "wiener-hammerstein": System(_wiener_hammerstein, 50, "mV", 1000, 8, 20, 1, (*_ARITHMETIC, "tanh"), 10),
    "emps": System(_emps, 20, "mm", 1000, 2, 2, 1, (*_ARITHMETIC, "sign"), 3),
}
