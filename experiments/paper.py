"""The experiments of Derner, Kubalík, Ancona and Babuška (Applied Soft Computing, 2020), as data.

published.csv holds the errors that their paper reports.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import pandas as pd
from sklearn.linear_model import LinearRegression

from srjax.baselines import DNNA, DNNB, LLR, LMNetwork
from srjax.experiments.cells import Cell, grid
from srjax.experiments.datasets import VARIABLES
from srjax.regressor import SymbolicRegressor
from srjax.search.sngp.settings import SNGPSettings


@dataclass(frozen=True)
class Experiment:
    title: str
    operators: tuple[str, ...]
    max_depth: int
    n_features: Mapping[str, tuple[int, ...]]  # by variable
    n_samples: tuple[int, ...]
    noise: tuple[float, ...] = (0.0,)
    settings: Mapping[str, Any] = field(default_factory=dict)  # by algorithm, where not its defaults


def _each(experiment: str, *n_features: int) -> dict[str, tuple[int, ...]]:
    return dict.fromkeys(VARIABLES[experiment], n_features)


_ROBOT = ("+", "-", "*", "sin", "cos")
_WALKER = (*_ROBOT, "square", "cube")
_PENDULUM = (*_ROBOT, "sign")
_SAMPLES = (20, 50, 100, 200, 500, 1000)
_WALKER_SAMPLES = (100, 200, 500, 1000, 2000, 5000)
_WALKER_SETTINGS = {"sngp": SNGPSettings(transformed_variables=20, tuning_steps=50)}

EXPERIMENTS = {
    "a": Experiment("Mobile robot", _ROBOT, 7, _each("a", 1, 2, 10), _SAMPLES),
    "b1": Experiment(
        "Walker, state space", _WALKER, 5, _each("b1", 1, 5, 10), _WALKER_SAMPLES, settings=_WALKER_SETTINGS
    ),
    "b2": Experiment(
        "Walker, input-output", _WALKER, 5, _each("b2", 1, 5, 10), _WALKER_SAMPLES, settings=_WALKER_SETTINGS
    ),
    "c1": Experiment(
        "Pendulum, Euler", _PENDULUM, 7, {"alpha": (1, 2, 10), "alpha_dot": (1, 4, 10)}, _SAMPLES
    ),
    "c2": Experiment(
        "Pendulum, Runge-Kutta with noise",
        _PENDULUM,
        7,
        _each("c2", 10),
        (20, 100, 1000),
        (0, 0.01, 0.05, 0.1),
    ),
    "c3-initial": Experiment("Real pendulum, random input", _PENDULUM, 7, _each("c3-initial", 10), (46,)),
    "c3-refined": Experiment("Real pendulum, with swing-ups", _PENDULUM, 7, _each("c3-refined", 10), (302,)),
}
WALKER = ("b1", "b2")

ALGORITHMS = ("exchange", "sngp", "mggp")
BASELINES = {"dnn-a": DNNA, "dnn-b": DNNB, "llr": LLR, "lm-net": LMNetwork, "linear": LinearRegression}
JOINT = ("dnn-a", "dnn-b")  # one network predicts the whole state
# The experiment, sample count and noise level at which the paper compares with each baseline.
COMPARISONS = {
    "dnn-a": ("b1", 1000, 0.0),
    "dnn-b": ("b1", 1000, 0.0),
    "llr": ("c2", 1000, 0.0),
    "lm-net": ("c2", 1000, 0.0),
}

_EXPERIMENT_GROUPS = {"c3": ("c3-initial", "c3-refined"), "all": tuple(EXPERIMENTS)}
_METHOD_GROUPS = {"baselines": tuple(BASELINES), "all": (*ALGORITHMS, *BASELINES)}


def published() -> pd.DataFrame:
    """The paper's 642 errors: the fields of a `Cell`, and `paper_rmse`."""
    with files("srjax.experiments").joinpath("published.csv").open() as file:
        return pd.read_csv(file, dtype={"n_features": "Int64"})


def select(
    experiments: Sequence[str],
    methods: Sequence[str] = ("exchange",),
    *,
    variable: Sequence[str] | None = None,
    n_features: Sequence[int] | None = None,
    n_samples: Sequence[int] | None = None,
    noise: Sequence[float] | None = None,
) -> list[Cell]:
    """The paper's cells, or those with the values given.

    A baseline of the paper runs where the paper compares with it. If nothing chosen is compared with it, a
    baseline that was asked for by name runs on all that was chosen, as linear regression always does.

    >>> len(select(["a", "c1", "c2", "c3"]))
    118
    """
    cells = []
    for name in _expanded("experiment", experiments, list(EXPERIMENTS), _EXPERIMENT_GROUPS):
        setup = EXPERIMENTS[name]
        for each, counts in setup.n_features.items():
            cells += grid(name, each, n_features=counts, n_samples=setup.n_samples, noise=setup.noise)
    picks = {"variable": variable, "n_features": n_features, "n_samples": n_samples, "noise": noise}
    for axis, values in picks.items():
        if values is not None:
            cells = _picked(cells, axis, values)
    chosen = []
    for method in _expanded("method", methods, _METHOD_GROUPS["all"], _METHOD_GROUPS):
        if method in ALGORITHMS:
            chosen += [cell._replace(method=method) for cell in cells]
        else:
            chosen += _baseline_cells(cells, method, anywhere=method in methods or method not in COMPARISONS)
    return chosen


def estimator(cell: Cell, **budget: int | None) -> Any:
    """The cell's regressor with the paper's settings. `budget` overrides those of a search."""
    if cell.method in BASELINES:
        return BASELINES[cell.method]()
    experiment = EXPERIMENTS[cell.experiment]
    regressor = SymbolicRegressor(cell.method, experiment.operators, max_depth=experiment.max_depth)
    return regressor.set_params(  # The paper leaves no row out.
        max_features=cell.n_features, settings=experiment.settings.get(cell.method), loss="squared", **budget
    )


def _baseline_cells(cells: Sequence[Cell], method: str, anywhere: bool) -> list[Cell]:
    compared = [
        cell for cell in cells if (cell.experiment, cell.n_samples, cell.noise) == COMPARISONS.get(method)
    ]
    return list(
        dict.fromkeys(
            cell._replace(variable=variable, method=method, n_features=None)
            for cell in compared or (cells if anywhere else [])
            for variable in (VARIABLES[cell.experiment] if method in JOINT else [cell.variable])
        )
    )


def _expanded(
    kind: str, names: Sequence[str], known: Sequence[str], groups: Mapping[str, Sequence[str]]
) -> list[str]:
    members = [member for name in names for member in groups.get(name.lower(), [name.lower()])]
    for member in members:
        if member not in known:
            raise ValueError(f"Unknown {kind} {member!r}. Choose from {', '.join([*known, *groups])}.")
    return list(dict.fromkeys(members))


def _picked(cells: Sequence[Cell], axis: str, values: Sequence[Any]) -> list[Cell]:
    present = list(dict.fromkeys(getattr(cell, axis) for cell in cells))
    for value in values:
        if value not in present:
            raise ValueError(
                f"No chosen cell has {axis} {value!r}. Choose from {', '.join(map(str, present))}."
            )
    return [cell for cell in cells if getattr(cell, axis) in values]
