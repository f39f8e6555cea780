"""The searches that are counted: 30 runs with no settings, on 1,000 noisy rows or on a recording."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.calibration import shooter_for
from srjax.dynamics.identification.search import Setup
from srjax.dynamics.identification.shooting import WHOLE, Trials
from srjax.dynamics.one_step import Bases, Columns
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.task import Task
from srjax.expressions.host import host
from srjax.fitting.calibration.forms import Form
from srjax.fitting.steps import Call
from srjax.model.equation import Equation
from srjax.regressor import SymbolicRegressor
from srjax.search.runtime.devices import Hardware
from srjax.search.runtime.lanes import TileRunner
from srjax.search.runtime.search_order import Search
from srjax.search.searching import found
from srjax.search.spec import Seed, Spec
from srjax.search.task import RowTask
from srjax.systems import Pendulum

RUNS, ROWS, VARIABLES = 30, 1000, 3
SYSTEMS, SAMPLES, PERIOD = ("state-space", "ode", "hidden-state", "narx", "template"), 512, 0.02
_STARTS = 16  # of each run's calibration
_PHYSICS = {
    "template": {"x0": "x1", "x1": "(k*x2 - c*x1 - g*sin(x0))/m"},
    "parameters": dict.fromkeys("kcgm", 1),
}
_WITH_A_HOLE = {"template": {"x0": "x1", "x1": "(x2 - c*x1 + ?)/m"}, "parameters": dict.fromkeys("cm", 1)}


def data() -> tuple[Float[np.ndarray, "rows variables"], Float[np.ndarray, " rows"]]:
    """No short formula fits them, so that no run ends at once."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (ROWS, VARIABLES))
    y = np.tanh(X @ rng.normal(size=(VARIABLES, 8)) + rng.normal(size=8)) @ rng.normal(size=8)
    return X, y + rng.normal(0, 0.01 * y.std(), ROWS)


def recording(
    samples: int,
) -> tuple[Float[np.ndarray, "samples states"], Float[np.ndarray, "samples inputs"]]:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-3, 3, (samples // 8, 1)), 8, 0)
    x = np.asarray(Pendulum(period=PERIOD).simulate([0.0, 0.0], u[:-1]))
    return x + rng.normal(0, 0.01 * x.std(0), x.shape), u


def first_call(
    name: str,
    *,
    batched: bool = True,
    samples: int = SAMPLES,
    precision: str = "float64",
    memory: int = 2**34,
) -> tuple[TileRunner, tuple[Any, ...]]:
    """The search as `fit` plans it with so many bytes, and its `tile_function`'s first arguments."""
    hardware = Hardware((host(),), batched, memory)
    if name in SYSTEMS:
        known = _WITH_A_HOLE if name == "template" else {}
        task = _task(name, _spec(device=hardware, precision=precision, **known), samples)
        setup = Setup(task, [Equation(1.0, (), ())] * 3 if task.template else None)
        steps = [setup.searched(Seed(0, run), setup.linear) for run in range(RUNS)]
    else:
        (X, y), spec = data(), _spec(algorithm=name, device=hardware, precision=precision)
        rows = RowTask.of(spec, X, y[:, None], np.ones(ROWS), [f"x{k}" for k in range(VARIABLES)], ["y"])
        steps = [found(rows, Seed(0, run), "") for run in range(RUNS)]  # type: ignore[misc]
    orders = [order for order in map(next, steps) if isinstance(order, Search)]
    algorithm, lanes = orders[0].algorithm, [order.lanes[0] for order in orders]
    runner = TileRunner(algorithm, RUNS, lanes[0].problem, hardware)
    states, problems, seeds = zip(
        *((each.state, each.problem, each.seed) for each in lanes[: runner.size]), strict=True
    )
    return runner, runner.arguments(states, problems, seeds, 0, getattr(algorithm, "epoch", algorithm.chunk))


def calibration_step(samples: int = SAMPLES) -> Call:
    """One run's share of a step of Levenberg-Marquardt, for the template of an ODE with a hidden state."""
    task = _task("ode", _spec(**_PHYSICS), samples)
    assert task.template is not None
    recordings = [replace(each, y=each.y[:, :1]) for each in task.recordings]
    shooter = replace(
        shooter_for(Form.of(task.template, []), recordings, task.lags, "zero", None), batched=True
    )
    trials = Trials(np.ones((_STARTS, 4)), shooter.guessed(np.zeros((_STARTS, 1, 1))), np.zeros(_STARTS))
    runs = shooter.runs(WHOLE)
    return shooter.sweeps(shooter.point(trials, runs), trials.paths, runs)


def _task(name: str, spec: Spec, samples: int) -> Task:
    (x, u), lags = recording(samples), Lags.of_state_space(2, 1)
    holds = ("zero",) * (name in ("ode", "template"))
    bases: Bases = (None, None) if holds else (0, 1)
    if name == "narx":
        x, lags, bases = x[:, :1], Lags(((1, 2, 3, 4),), ((1, 2, 3, 4),)), (0,)
    names = tuple(f"x{k}" for k in range(len(lags.columns)))
    recordings = [Recording(x, u, PERIOD * np.arange(samples))]
    columns = Columns(names, names, names[: len(bases)], "")
    task = Task(
        spec, Dataset(recordings, (), ()), recordings, lags, lambda _: columns, bases, None, 0, holds=holds
    )
    return replace(task, hidden=int(name == "hidden-state"))  # The velocities then serve as guesses.


def _spec(**settings: Any) -> Spec:
    return SymbolicRegressor(**settings)._spec(None)
