"""The models that the search on trajectories starts from."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.system import Equations, System
from srjax.dynamics.linear.floor import changes_by
from srjax.dynamics.linear.output_error import Transfer
from srjax.dynamics.linear.ridges import bends_of
from srjax.dynamics.recordings.orders import AMPLE
from srjax.dynamics.recordings.regression import affine_fit
from srjax.dynamics.task import Task
from srjax.expressions.tree import Expression, Variable, evaluate_numpy, variables_of
from srjax.fitting.final.writing import terms_of
from srjax.model.equation import Equation

_SIZES = 6
_RIDGE_DEPTH = 5


def linear_models(system: System, orders: Sequence[tuple[int, int]]) -> list[Equations]:
    """On the allowed variables, for each pair of the most lags of an output and of an input."""
    space, lags = system.space, system.lags
    models = []
    for order in orders:
        columns = {k for k, each in enumerate(lags.columns) if each in lags.first(*order).columns}
        wanted = [columns.issuperset(variables_of(each)) for each in space.sources] & np.array(
            system.is_plain
        )
        features = []
        for output, prior in enumerate(space.priors):
            has_room = sum(not isinstance(each, Variable) for each in prior.required) < space.max_features
            allowed = space.limits(output)[0][1 : 1 + len(wanted)] & wanted & has_room
            features.append(list(map(Variable, np.flatnonzero(allowed).tolist())))
        models.append(least_squares(system, features))
    return models


def searched_models(system: System, found: Sequence[Sequence[Sequence[Expression]]]) -> list[Equations]:
    """`found` has the features of each output's models, by size, up to the best. That comes first."""
    choices = dict.fromkeys(
        tuple(tuple(own[round(share * (len(own) - 1))]) for own in found)
        for share in np.linspace(1, 0.15, _SIZES)
    )
    return [
        least_squares(
            system, [system.space.terms_of(Equation(0.0, (1.0,) * len(each), each)) for each in choice]
        )
        for choice in choices
    ]


def bent_models(task: Task, system: System, linear: Sequence[Transfer]) -> list[Equations]:
    """The linear model with a knee in a filtered input, still to be tuned. That takes ample data."""
    is_single, spec = len(system.lags.outputs) == len(system.lags.inputs) == 1, task.spec
    is_allowed = (
        task.is_free and spec.has("abs", "+") and spec.max_depth > _RIDGE_DEPTH and spec.max_features > 1
    )
    if not (is_single and is_allowed and system.samples >= AMPLE):
        return []
    (plain,) = changes_by(linear, system.lags, system.bases)
    models = []
    for bend in bends_of(linear[0], max(task.recordings, key=len), system.lags):
        terms = dict.fromkeys((*plain.features, *bend.features), 0.0)
        for coefficient, term in (*terms_of(plain), *terms_of(bend)):
            terms[term] += coefficient
        equation = Equation(plain.intercept + bend.intercept, tuple(terms.values()), tuple(terms))
        models.append(system.in_search_units([equation]))
    return models


def least_squares(system: System, features: Sequence[Sequence[Expression]]) -> Equations:
    """One step ahead, with the required terms."""
    space, equations = system.space, []
    X = space.columns[1:, : len(space.table.X)].T
    for output, (own, y) in enumerate(zip(features, space.table.Y.T, strict=True)):
        required = map(Variable, (np.flatnonzero(space.limits(output)[1]) - 1).tolist())
        values = {each: evaluate_numpy(each, X) for each in (*required, *own)}
        values = {key: each for key, each in values.items() if _varies(each)}
        matrix = np.array(list(values.values())).reshape(len(values), len(X)).T
        *coefficients, intercept = affine_fit(matrix, y[:, None], space.table.weights)[:, 0].tolist()
        equations.append(Equation(intercept, tuple(coefficients), tuple(values)))
    return tuple(equations)


def _varies(values: Float[np.ndarray, " rows"]) -> bool:
    """By an amount that can be scaled to 1. The squares of a steep power may underflow or overflow."""
    with np.errstate(all="ignore"):
        return bool(np.ptp(values) > 0 and 0 < values.std() < np.inf)
