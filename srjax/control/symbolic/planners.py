"""Value iteration whose result is an equation: the value function, or the control law itself."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from srjax.control.arguments import Reward, Step, is_x64
from srjax.control.grid import Grid, make_grid
from srjax.control.observer import fitted_models
from srjax.control.policy import Policy
from srjax.control.problem import ControlProblem
from srjax.control.symbolic.contest import winner
from srjax.control.symbolic.formula import Formula, table_of
from srjax.control.symbolic.roles import Law, Role, ValueFunction
from srjax.control.symbolic.teacher import LANES, Teacher
from srjax.control.value_iteration import solved
from srjax.counts import require_count
from srjax.fitting.final.writing import as_equation
from srjax.fitting.warning import report
from srjax.model.diagnosis import Diagnosis
from srjax.model.model import Model
from srjax.model.scored import measured
from srjax.regressor import SymbolicRegressor

# Each is finite wherever its operands are, and none jumps, which would make an actuator chatter.
_OPERATORS = "+", "-", "*", "tanh", "abs", "square", "min", "max"
_DEPTH = 5
# With cells narrower than this share of a state's size, float32 cannot place a state to 1/1000 of a cell.
_FLOAT32_CELL = 1e-4
_MOST_EFFORT = 100
_LAW_NODES = 40  # for each input
_POOR = 0.15  # a loss against the table, as a share of the returns' range


def symbolic_v_iteration(
    step: Step,
    reward: Reward,
    grid: Sequence[ArrayLike],
    actions: ArrayLike,
    discount: float = 0.95,
    periodic: Sequence[int] = (),
    *,
    max_size: int = 60,
    starts: ArrayLike | None = None,
    state_names: Sequence[str] | None = None,
    regressor: SymbolicRegressor | None = None,
    effort: float = 1.0,
    seed: int | None = 0,
) -> Policy:
    """A `Policy` whose value function is an equation, its `model_`.

    The search proposes equations for the table of `fuzzy_v_iteration`, whose arguments come first here. They
    are then tuned and chosen by their return in closed loop on `step`, and not by their fit to the table.

    Args:
        max_size: The most nodes in the equation.
        starts: States that the plant starts from, which count for half of the return. By default, those nodes
            of the grid at which it rests. The other half is from anywhere.
        state_names: By default those of the model whose `step` it is, or x0, x1, ...
        regressor: A `SymbolicRegressor` with the search's settings. Its seed is replaced.
        effort: Multiplies the number of searches and the tuning.
        seed: The same seed gives the same equation, on one kind of machine.
    """
    _check_settings(max_size, regressor, effort)
    table = _table(step, reward, make_grid(grid, periodic), actions, discount)
    names = _names("state_names", state_names, step, "x", len(table.grid))
    with jax.enable_x64(table._problem.x64):
        role = ValueFunction(Teacher(table, starts, np.random.default_rng(seed)), names, ["V"], max_size)
        model = _found(role, regressor, effort)
    nodes = table._problem.grid.nodes(np.arange(table.values.size))
    values = np.nan_to_num(model.predict(nodes), nan=role.teacher.worst).reshape(table.values.shape)
    return Policy(
        ControlProblem(step, reward, table._problem.grid, actions, discount), values, table.convergence, model
    )


def symbolic_policy(
    step: Step,
    reward: Reward,
    grid: Sequence[ArrayLike],
    actions: ArrayLike,
    discount: float = 0.95,
    periodic: Sequence[int] = (),
    *,
    max_size: int | None = None,
    starts: ArrayLike | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    regressor: SymbolicRegressor | None = None,
    effort: float = 1.0,
    seed: int | None = 0,
) -> Model:
    """The control law `u = law(x)` as a `Model`, which needs neither `step` nor a table to run.

    Each input is `max(low, min(high, f(x)))`, with the range of `actions` as its limits, and may lie between
    the listed actions. A periodic state enters by its sine and cosine, so it need not be wrapped.

    The arguments are those of `symbolic_v_iteration`. `max_size` is by default 40 nodes for each input.
    """
    _check_settings(_LAW_NODES if max_size is None else max_size, regressor, effort)
    table = _table(step, reward, make_grid(grid, periodic), actions, discount)
    states = _names("state_names", state_names, step, "x", len(table.grid))
    inputs = _names("input_names", input_names, step, "u", table.actions.shape[1])
    with jax.enable_x64(table._problem.x64):
        teacher = Teacher(table, starts, np.random.default_rng(seed))
        return _found(Law(teacher, states, inputs, max_size or _LAW_NODES * len(inputs)), regressor, effort)


def _table(step: Step, reward: Reward, grid: Grid, actions: ArrayLike, discount: float) -> Policy:
    """Equations are tried in many closed loops, for which float32 is quicker, if it resolves the grid."""
    is_fine = any((np.diff(axis) < _FLOAT32_CELL * np.abs(axis[1:])).any() for axis in grid.axes)
    return solved(ControlProblem(step, reward, grid, actions, discount, x64=is_x64() or is_fine))


def _found(role: Role, regressor: SymbolicRegressor | None, effort: float) -> Model:
    teacher = role.teacher
    search = regressor or SymbolicRegressor(
        operators=_OPERATORS, max_features=role.features, max_depth=_DEPTH, verbose=False
    )
    proposed = [each for k in range(ceil(role.searches * effort)) for each in _proposals(role, search, k)]
    if not (formulas := list({each.equations: each for each in proposed if role.fits(each)}.values())):
        raise ValueError(f"No equation has at most {role.max_size} nodes: raise max_size")
    starts = teacher.starts(LANES)
    _, reached, formula = winner(role, formulas, starts, effort)
    x, y, _ = role.lesson(0)
    model, possible = (
        measured(role.written(formula.without_idle_terms()), x, y, np.ones(y.shape)),
        teacher.own_runs(starts).returns.mean(),
    )
    if possible - reached <= _POOR * teacher.value_range:
        return model
    evidence = f"In closed loop the equation's mean return is {reached:.4g}, and the table's {possible:.4g}."
    diagnoses = [Diagnosis("poor-control", evidence, "Raise max_size or effort, or use the table or MPC.")]
    report(diagnoses)
    return model._diagnosed(diagnoses)


def _proposals(role: Role, regressor: SymbolicRegressor, number: int) -> list[Formula]:
    """The front of one search."""
    x, y, weights = role.lesson(number)
    search = clone(regressor).set_params(
        random_state=int(role.teacher.random.integers(2**32)), checkpoint=None
    )
    search._fit(table_of(role.columns, x), y, weights, role.column_names, list(role.outputs))
    if search.interrupted_:
        raise KeyboardInterrupt
    formulas = [
        Formula(list(map(as_equation, model._simplified)), len(role.columns)) for model in search.front_
    ]
    return [each.amplified(1.0, np.zeros(y.shape[1])) for each in formulas]  # which frees each intercept


def _check_settings(max_size: int, regressor: Any, effort: float) -> None:
    require_count(max_size, "max_size")
    if not isinstance(regressor, SymbolicRegressor | None) or getattr(regressor, "template", None):
        raise ValueError(
            f"regressor must be a SymbolicRegressor without a template, or None, not {regressor!r}"
        )
    if not 0 < effort <= _MOST_EFFORT:
        raise ValueError(f"effort must be a positive number, and the limit is {_MOST_EFFORT}, not {effort!r}")


def _names(what: str, given: Sequence[str] | None, step: Step, letter: str, count: int) -> list[str]:
    if given is None:
        models = fitted_models(step)
        given = getattr(models[0], f"{what}_") if models else [f"{letter}{k}" for k in range(count)]
    if isinstance(given, str) or len(set(given)) != count or len(given) != count:
        raise ValueError(f"{what} must be a list of {count} different name(s), not {given!r}")
    return list(map(str, given))
