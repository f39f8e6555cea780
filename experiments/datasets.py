"""Training and test arrays for every cell of the paper's tables.

They come from the authors' files (a clone of github.com/erik-derner/symbolic-regression) where a
folder is named, and from this project's simulators otherwise.
"""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srjax.control import stack_transitions
from srjax.experiments import swing_up_task as task
from srjax.systems import MobileRobot, Pendulum, Walker, uniform_noise

_JOINTS = ("left_hip", "right_hip", "left_knee", "right_knee", "left_ankle", "right_ankle")
_ANGLES = tuple(f"{part}_angle" for part in ("torso", *_JOINTS))
_RATES = tuple(f"{part}_rate" for part in ("torso", *_JOINTS))
_VOLTAGES = tuple(f"{joint}_voltage" for joint in _JOINTS)

VARIABLES: dict[str, tuple[str, ...]] = {
    "a": MobileRobot.state_names,
    "b1": _ANGLES + _RATES,
    "b2": _ANGLES,
    "c1": Pendulum.state_names,
    "c2": Pendulum.state_names,
    "c3-initial": Pendulum.state_names,
    "c3-refined": Pendulum.state_names,
}

_SYSTEMS = {"a": MobileRobot(), "c1": Pendulum(method="euler", substeps=1), "c2": Pendulum()}
_PUBLISHED_SIZES = {
    "a": (20, 50, 100, 200, 500, 1000),
    "c1": (20, 50, 100, 200, 500, 1000),
    "c2": (20, 100, 1000),
}
_PUBLISHED_NOISE = {0.0: "s00", 0.01: "s01", 0.05: "s05", 0.1: "s10"}
# The walker's test set is unpublished, so the rest of its 5,000-row recording stands in.
_WALKER_TRAINING_ROWS = 2000
_WALKER_TEST_ROWS = 3000

Rows = tuple[np.ndarray, np.ndarray]


class Split(NamedTuple):
    """One cell's data: X is (rows, inputs), y is (rows,)."""

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    input_names: tuple[str, ...]


def load(
    experiment: str,
    variable: str,
    n_samples: int,
    noise: float = 0.0,
    data: str | os.PathLike[str] | None = None,
) -> Split:
    """The data for predicting the next value of `variable`; `VARIABLES` lists the valid names.

    - a, c1, c2: the first `n_samples` rows of one trajectory, and the paper's noise-free test grid.
    - b1, b2: the first `n_samples` transitions, and the 3,000 after row 2,000. More than 2,000 training
      rows are always simulated, and tested on the 3,000 after them; simulating takes about a minute, once in
      a process. b2 loses each episode's first transition, which has no past.
    - c3-initial, c3-refined: the authors' split, whose training sets have 46 and 302 rows. Simulated, every
      third row is a test row, which leaves 67 and 334.

    >>> load("c1", "alpha", 20).X_test.shape
    (29791, 3)
    """
    if experiment not in VARIABLES:
        raise ValueError(f"unknown experiment {experiment!r}; choose from {', '.join(VARIABLES)}")
    if variable not in VARIABLES[experiment]:
        raise ValueError(
            f"{experiment} has no variable {variable!r}; choose from {', '.join(VARIABLES[experiment])}"
        )
    if not isinstance(n_samples, int | np.integer) or n_samples < 1:
        raise ValueError(f"n_samples must be a whole number of at least 1, not {n_samples!r}")
    if noise and experiment != "c2":
        raise ValueError(f"only experiment c2 adds noise, so use noise=0 for {experiment}")
    root = None if data is None else _find_root(Path(data))
    column = VARIABLES[experiment].index(variable)
    if experiment in _SYSTEMS:
        split = _grid_split(experiment, column, n_samples, noise, root)
    elif experiment in ("b1", "b2"):
        split = _walker_split(experiment, column, n_samples, root)
    else:
        split = _rig_split(experiment, column, n_samples, root)
    # Copies, so that a caller who edits them does not edit the caches.
    X_train, y_train, X_test, y_test = (np.array(array, order="C") for array in split[:4])
    return Split(X_train, y_train, X_test, y_test, split.input_names)


def _grid_split(experiment: str, column: int, n_samples: int, noise: float, root: Path | None) -> Split:
    system = _SYSTEMS[experiment]
    names = system.state_names + system.input_names
    if root is None:
        X, targets = _simulate(experiment, max(n_samples, 1000), noise)
        y = targets[:, column]
    else:
        X, y = _read(root / _trajectory_file(experiment, column, n_samples, noise), len(names), n_samples)
    X_test, test_targets = _test_grid(experiment)
    return Split(X[:n_samples], y[:n_samples], X_test, test_targets[:, column], names)


def _trajectory_file(experiment: str, column: int, n_samples: int, noise: float) -> str:
    size = next((size for size in _PUBLISHED_SIZES[experiment] if size >= n_samples), 1000)
    if experiment == "a":
        return f"Mobile robot/Simulation data/Euler/data/syrotek_rw_N1L{size}_{6 + column}.txt"
    folder = "Inverted pendulum/Simulation data"
    if experiment == "c1":
        return f"{folder}/Euler/data/1dof_N1L{size}_fri00_5V_{4 + column}.txt"
    if noise not in _PUBLISHED_NOISE:
        raise ValueError(
            f"the authors' noise levels are {list(_PUBLISHED_NOISE)}; use data=None for {noise!r}"
        )
    return f"{folder}/RK4_noise/data/1dof_N1L{size}_RK4_fri00_5V_{_PUBLISHED_NOISE[noise]}_{4 + column}.txt"


@functools.cache
def _test_grid(experiment: str) -> Rows:
    x, u, x_next = _SYSTEMS[experiment].test_grid()
    return np.hstack([x, u]), x_next


@functools.cache
def _simulate(experiment: str, steps: int, noise: float) -> Rows:
    system = _SYSTEMS[experiment]
    start_seed, input_seed, noise_seed = np.random.default_rng(0).spawn(3)
    x0 = uniform_noise(1, system.state_limits, seed=start_seed)[0] if experiment == "a" else np.zeros(2)
    u = uniform_noise(steps, system.input_limits, seed=input_seed)
    x = system.add_noise(system.simulate(x0, u), noise, seed=noise_seed)
    return np.hstack([x[:-1], u]), x[1:]


def _walker_split(experiment: str, column: int, n_samples: int, root: Path | None) -> Split:
    names = _ANGLES + _RATES + _VOLTAGES
    test_start = max(n_samples, _WALKER_TRAINING_ROWS)
    if root is None or n_samples > _WALKER_TRAINING_ROWS:
        X, targets = _simulate_walker(test_start + _WALKER_TEST_ROWS)
        y = targets[:, column]
    else:
        title = names[column].replace("_rate", "_omega").title()
        file = f"Walking robot/Simulation data/RK4_statespace/data/{column + 1}_{title}_5000.txt"
        X, y = _read(root / file, len(names), test_start + _WALKER_TEST_ROWS)
    row = np.arange(len(y))
    if experiment == "b2":
        row = row[1:][X[1:, column] == y[:-1]]  # elsewhere a new episode begins
        angles, voltages = X[:, : len(_ANGLES)], X[:, -len(_VOLTAGES) :]
        X, y = np.hstack([angles[row], angles[row - 1], voltages[row], voltages[row - 1]]), y[row]
        names = _ANGLES + _lagged(_ANGLES) + _VOLTAGES + _lagged(_VOLTAGES)
    train, test = row < n_samples, (row >= test_start) & (row < test_start + _WALKER_TEST_ROWS)
    return Split(X[train], y[train], X[test], y[test], names)


def _lagged(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{name}_previous" for name in names)


@functools.cache
def _simulate_walker(steps: int) -> Rows:
    x, u, x_next = stack_transitions(list(zip(*Walker().record(steps, seed=0), strict=True)))
    return np.hstack([x, u]), x_next


def _rig_split(experiment: str, column: int, n_samples: int, root: Path | None) -> Split:
    if root is None:
        rows, targets = _simulate_rig(experiment)
        test = np.arange(len(rows)) % 3 == 2
        X, y, X_test, y_test = rows[~test], targets[~test, column], rows[test], targets[test, column]
        if n_samples > len(y):
            raise ValueError(
                f"{experiment} has {len(y)} simulated training rows, so it cannot give {n_samples}"
            )
    else:
        stem = "rtrandom" if experiment == "c3-initial" else "refined"
        file = f"Inverted pendulum/Real data/data/{stem}2018_5s_8_x{column + 1}"
        X, y = _read(root / f"{file}_train.txt", 3, n_samples)
        X_test, y_test = _read(root / f"{file}_test.txt", 3, 1)
    return Split(X[:n_samples], y[:n_samples], X_test, y_test, Pendulum.state_names + Pendulum.input_names)


@functools.cache
def _simulate_rig(experiment: str) -> Rows:
    sensor_seed, input_seed, exploration_seed = np.random.default_rng(0).spawn(3)
    rig = task.make_rig(sensor_seed)
    runs = [task.record_random(rig, input_seed)]
    if experiment == "c3-refined":
        # The true model's policy, so that the data does not depend on the search that it tests.
        runs += task.record_swing_ups(rig, task.true_policy(), exploration_seed)
    x, u, x_next = stack_transitions(runs)
    return np.hstack([x, u]), x_next


def _find_root(folder: Path) -> Path:
    for parent in (folder, folder / "derner"):
        if (parent / "analytic-models").is_dir():
            return (parent / "analytic-models").resolve()
    raise ValueError(
        f"{folder / 'analytic-models'} is missing: name a clone of github.com/erik-derner/symbolic-regression"
    )


def _read(path: Path, n_inputs: int, min_rows: int) -> Rows:
    if not path.is_file():
        raise ValueError(f"{path} is missing: copy it from github.com/erik-derner/symbolic-regression")
    table = _parse(path, path.stat().st_mtime_ns)
    if table.shape[1] != n_inputs + 1:
        raise ValueError(f"{path} has {table.shape[1] - 1} inputs, but this experiment has {n_inputs}")
    if len(table) < min_rows:
        raise ValueError(f"{path} has {len(table)} rows, but {min_rows} are needed: ask for fewer samples")
    return table[:, :-1], table[:, -1]


@functools.cache
def _parse(path: Path, modified: int) -> np.ndarray:
    """A file holds the number of inputs, the number of rows, then the rows with the target last."""
    try:
        n_inputs, n_rows, *values = path.read_text(encoding="utf-8-sig").split()
        table = np.array(values, float).reshape(int(n_rows), int(n_inputs) + 1)
    except ValueError as error:
        raise ValueError(
            f"{path} is cut short or not in the authors' format ({error}): copy it again"
        ) from error
    if not np.isfinite(table).all():
        raise ValueError(f"{path} holds NaN or infinity, which the authors' files do not: copy it again")
    return table
