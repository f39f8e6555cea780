"""The models that a fit by simulation error starts from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from srjax.dynamics.lags import Lags
from srjax.dynamics.one_step import Columns, with_base
from srjax.dynamics.revision import tidied
from srjax.dynamics.rules import Rules
from srjax.expressions.tree import Expression, Variable, evaluate_numpy
from srjax.model.equation import Equation
from srjax.model.model import Model

_SIZES = 10


def linear_models(
    X: np.ndarray, targets: np.ndarray, lags: Lags, columns: Columns, rules: Rules
) -> list[Model]:
    """Least squares on the allowed columns and the required terms: with all lags, then with fewer."""
    signals = lags.outputs + lags.inputs
    ranks = np.array([signals[signal].index(lag) for signal, lag in lags.columns])
    usable = np.ptp(X, axis=0) > 0
    models = []
    for order in sorted(
        {ranks.max() + 1, *(each for each in (2, 3, 5) if each <= ranks.max())}, reverse=True
    ):
        equations = []
        for output, y in enumerate(targets.T):
            variables = [
                Variable(each) for each in rules.allowed[output] if usable[each] and ranks[each] < order
            ]
            equation = _least_squares(tuple(dict.fromkeys([*variables, *rules.required[output]])), X, y)
            if not rules.permit(equation):  # the required terms take all the room
                equation = _least_squares(tuple(dict.fromkeys(rules.required[output])), X, y)
            equations.append(equation)
        models.append(Model(equations, columns.names, columns.outputs))
    return models


def _least_squares(features: tuple[Expression, ...], X: np.ndarray, y: np.ndarray) -> Equation:
    values = np.array([evaluate_numpy(each, X) for each in features]).reshape(len(features), len(X)).T
    mean, spread = values.mean(axis=0), np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
    coefficients = np.linalg.lstsq((values - mean) / spread, y - y.mean(), rcond=1e-12)[0] / spread
    return Equation(float(y.mean() - mean @ coefficients), tuple(coefficients.tolist()), features)


def searched_models(
    regressor: Any, bases: Sequence[int | None], columns: Columns, rules: Rules
) -> list[Model]:
    """The regressor's choice, each of its runs, and members of its fronts from small to large."""
    fronts = [sorted(front, key=lambda model: model.size) for front in regressor.fronts_]
    choices = [model.equations for model in (regressor.model_, *regressor.runs_)]
    for share in np.linspace(0, 1, _SIZES):
        choices.append(tuple(front[round(share * (len(front) - 1))].equations[0] for front in fronts))
    return [
        Model(
            [tidied(with_base(each, bases[i]), rules, i) for i, each in enumerate(equations)],
            columns.names,
            columns.outputs,
        )
        for equations in dict.fromkeys(choices)
    ]


def found_features(regressor: Any) -> list[list[Expression]]:
    """For each output, the features on its front, those of the small models first."""
    return [
        [
            feature
            for model in sorted(front, key=lambda model: model.size)
            for feature in model.equations[0].features
        ]
        for front in regressor.fronts_
    ]


def one_step_errors(model: Model, X: np.ndarray, targets: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean(np.square(model.predict(X).reshape(targets.shape) - targets), axis=0))
    return np.where(np.isnan(errors), np.inf, errors)
