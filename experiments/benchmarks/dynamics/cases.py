"""The measured rigs, the five systems, the generated plants and the demo's pendulum, in one form."""

import pickle
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from srjax.experiments.benchmarks.dynamics.plants import PLANTS, WITH_ALL_STATES, generated
from srjax.experiments.benchmarks.free_run_systems import SYSTEMS, Signals, Split


@dataclass(frozen=True)
class Case:
    """`window` outputs start a test. Errors are RMSEs times `scale`, or without one relative."""

    read: Callable[[Path], Split]
    window: int = 30
    scale: float | None = None
    kind: str = "NARX"

    def error(self, y: np.ndarray, run: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.square(run - y)[self.window :].mean(0))
        error = np.mean(errors * self.scale if self.scale else errors / y[self.window :].std(0))
        return float(error) if np.isfinite(error) else np.inf


def fits_by(
    python: str, case: Case, split: Split, seeds: int, worker: str = "worker.py"
) -> list[dict[str, Any]]:
    request = {"kind": case.kind, "window": case.window, "seeds": range(seeds), "training": split.training}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange"
        path.write_bytes(pickle.dumps({**request, "tests": list(split.tests.values())}))
        subprocess.run([python, "-P", Path(__file__).with_name(worker), path], check=True)
        return pickle.loads(path.read_bytes())  # type: ignore[no-any-return]


def _split(signals: Signals, share: float) -> Split:
    y, u = (each.reshape(len(each), -1).astype(float) for each in signals)
    cut = int(share * len(y))
    return Split([(y[:cut], u[:cut])], {"": (y[cut:], u[cut:])})


def _daisy(name: str, inputs: slice | int, outputs: slice | int, share: float, data: Path) -> Split:
    table = np.loadtxt(data / "rigs" / f"{name}.dat")
    return _split((table[:, outputs], table[:, inputs]), share)


def _actuator(data: Path) -> Split:
    variables = loadmat(data / "rigs" / "actuator.mat")
    return _split((variables["p"], variables["u"]), 0.5)


def _tclab(data: Path) -> Split:
    variables = loadmat(data / "rigs" / "tclab_kuntz_rawlings_2022.mat", simplify_cells=True)["data"]
    return _split((variables["ydat"], variables["udat"]), 0.6)


def _car(data: Path) -> Split:
    """vx, vy and omega, under the steering angle, the throttle and the brake."""
    table = np.loadtxt(data / "rigs" / "race_car_putnam.csv", delimiter=",")
    y, u = table[:, [3, 4, 7]], table[:, [6, 15, 16]]
    return Split([(y[4500:9500], u[4500:9500])], {"": (y[9500:], u[9500:])})


def _disc(data: Path) -> Split:
    u, y = np.hsplit(np.loadtxt(data / "rigs" / "unbalanced_disc.csv", delimiter=","), 2)
    return Split([(y[:4000], u[:4000])], {"": (y[25000:], u[25000:])})


def _house(data: Path) -> Split:
    table = np.loadtxt(data / "rigs" / "armadillo_house.csv", delimiter=",", skiprows=1)[:-1]
    y, u = table[:, 4:], table[:, 1:4]
    return Split([(y[:160], u[:160])], {"": (y[160:], u[160:])})


def _system(name: str, data: Path) -> Split:
    return SYSTEMS[name].read(data / "benchmarks")


def _demo(_: Path) -> Split:
    table = np.loadtxt("examples/pendulum.csv", delimiter=",", skiprows=1)
    return Split([(table[:, 1:3], table[:, 3:])], {"": (table[:, 1:3], table[:, 3:])})


SUITES = {
    "demo": {"pendulum": Case(_demo, window=1, kind="StateSpace")},
    "rigs": {
        "ball and beam": Case(partial(_daisy, "ballbeam", 0, 1, 0.5)),
        "actuator": Case(_actuator),
        "flutter": Case(partial(_daisy, "flutter", 0, 1, 0.6)),
        "heating system": Case(partial(_daisy, "heating_system", 1, 2, 0.6)),
        "winding": Case(partial(_daisy, "winding", slice(5), slice(5, 7), 0.6)),
        "TCLab": Case(_tclab),
        "race car": Case(_car, window=1, kind="StateSpace"),
        "disc": Case(_disc, scale=1.0),
        "house": Case(_house, scale=1.0),
    },
    "systems": {
        name: Case(partial(_system, name), each.window, each.scale) for name, each in SYSTEMS.items()
    },
    "plants": {
        f"{name} {draw}": Case(
            lambda _, name=name, draw=draw: generated(name, draw),  # type: ignore[misc]
            kind="StateSpace" if name in WITH_ALL_STATES else "NARX",
        )
        for name in PLANTS
        for draw in range(3)
    },
}
