"""The fifteen reference tasks on the authors' data, and how srjax and Operon are fitted to one."""

import time
from typing import Any, NamedTuple

import numpy as np

from srjax.experiments import datasets
from srjax.regressor import SymbolicRegressor


class Task(NamedTuple):
    experiment: str
    variable: str
    rows: int
    noise: float = 0.0

    def __str__(self) -> str:
        noise = f", noise {self.noise:g}" if self.experiment == "c2" else ""
        return f"{self.experiment.capitalize()}{noise}, {self.variable}"

    @property
    def on_walker(self) -> bool:
        return self.experiment == "b1"

    def load(self, data: str) -> datasets.Split:
        return datasets.load(*self, data=data)


TASKS = (
    Task("c2", "alpha", 1000),
    *(Task("c2", "alpha_dot", rows) for rows in (1000, 100, 20)),
    *(Task("c2", "alpha_dot", rows, 0.05) for rows in (100, 1000)),
    Task("c2", "alpha", 1000, 0.05),
    *(Task("c3-initial", variable, 46) for variable in ("alpha", "alpha_dot")),
    *(Task("c3-refined", variable, 302) for variable in ("alpha", "alpha_dot")),
    *(Task("b1", variable, rows) for rows in (100, 1000) for variable in ("left_hip_angle", "left_hip_rate")),
)


OPERON_EVALUATIONS = 500_000


class Trial(NamedTuple):
    seconds: float  # of the call to fit
    rmse: float  # on the test set; infinite if a prediction is not finite


def held_out_rmse(predicted: Any, split: datasets.Split) -> float:
    with np.errstate(all="ignore"):
        error = float(np.sqrt(np.mean((np.asarray(predicted, np.float64) - split.y_test) ** 2)))
    return error if np.isfinite(error) else np.inf


def srjax_for(task: Task, seed: int, **settings: Any) -> SymbolicRegressor:
    """Default settings, with Operon's operators, and `sign` on the pendulum."""
    operators = ("+", "-", "*", "sin", "cos", *(("square",) if task.on_walker else ("tanh", "sign")))
    return SymbolicRegressor(operators=operators, random_state=seed, verbose=False, **settings)


def try_srjax(task: Task, split: datasets.Split, seed: int, generations: int | None = None) -> Trial:
    estimator = srjax_for(task, seed, generations=generations)
    started = time.perf_counter()
    estimator.fit(split.X_train, split.y_train)
    return Trial(time.perf_counter() - started, held_out_rmse(estimator.predict(split.X_test), split))


class OperonFit(NamedTuple):
    estimator: Any
    tree: Any  # the chosen member of its front
    seconds: float

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.estimator.evaluate_model(self.tree, X)


def fit_operon(X: np.ndarray, y: np.ndarray, symbols: str, seed: int, evaluations: int) -> OperonFit:
    try:
        from pyoperon.sklearn import SymbolicRegressor as Operon
    except ImportError as error:
        raise SystemExit("This benchmark needs Operon. Install it with: pip install '.[peers]'") from error

    estimator = Operon(
        allowed_symbols=f"{symbols},constant,variable",
        max_length=60,
        max_depth=12,
        optimizer_iterations=5,
        max_evaluations=evaluations,
        generations=10_000,
        objectives=["r2", "length"],
        epsilon=1e-12,
        n_threads=2,
        random_state=seed + 1,
    )
    started = time.perf_counter()
    estimator.fit(X, y)
    seconds, rows = time.perf_counter() - started, len(y)

    # Operon's own choice from its front assumes unit noise, which would be unfair to it.
    def criterion(member: dict[str, Any]) -> float:
        return float(
            rows * np.log(member["mean_squared_error"]) + member["tree"].CoefficientsCount * np.log(rows)
        )

    return OperonFit(estimator, min(estimator.pareto_front_, key=criterion)["tree"], seconds)


def try_operon(task: Task, split: datasets.Split, seed: int, evaluations: int = OPERON_EVALUATIONS) -> Trial:
    symbols = "add,sub,mul,sin,cos," + ("square" if task.on_walker else "tanh")
    fit = fit_operon(split.X_train, split.y_train, symbols, seed, evaluations)
    return Trial(fit.seconds, held_out_rmse(fit.predict(split.X_test), split))
