"""One search for one hole of a template, by the ordinary search on rows."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srjax.expressions.tree import Constant, Variable, substitute, walk
from srjax.fitting.calibration.targets import Target
from srjax.fitting.final.writing import as_equation, equation_of, terms_of
from srjax.fitting.losses import Loss
from srjax.fitting.space import Prior
from srjax.fitting.steps import Steps
from srjax.model.equation import Equation
from srjax.model.front import front_around
from srjax.model.model import Model
from srjax.model.scored import rmse_of
from srjax.model.simplify import simplify
from srjax.search.searching import searched
from srjax.search.spec import Seed
from srjax.search.task import RowTask

_COLUMN_STEP = 8  # as a search space pads its columns
_LEAST_NUISANCE = 2  # columns, for which a second search is compiled if the padding has no room
_FREE_FEATURES = 10  # up to which searches share their compiled code


def task_of_hole(
    whole: RowTask,
    X: Float[np.ndarray, "rows columns"],
    target: Target,
    prior: Prior,
    start: Equation | None,
    *,
    quick: bool,
) -> RowTask:
    """The target's nuisance columns are required terms, as far as the compiled search has room for them."""
    inputs, features = X.shape[1], whole.spec.max_features
    room = -(1 + inputs + len({*prior.required, *prior.suggested})) % _COLUMN_STEP
    room += _COLUMN_STEP * (room < min(_LEAST_NUISANCE, target.nuisance.shape[1]))
    X = np.hstack([X, target.nuisance[:, :room]])
    extra, names = tuple(map(Variable, range(inputs, X.shape[1]))), [f"x{k}" for k in range(X.shape[1])]
    return RowTask(
        replace(whole.spec, max_features=features + (bool(extra) and features < _FREE_FEATURES), loss=Loss()),
        X,
        target.values[:, None],
        target.weights,
        np.arange(len(X)),
        names,
        ["y"],
        places=(0,),
        priors=[replace(prior, required=(*prior.required, *extra))],
        template=None,
        start=Model([start], names, ["y"]) if start and start.features else None,
        factors=np.ones((len(X), 1)),
        outliers=np.zeros((len(X), 1), bool),
        is_brief=quick,
        least_rows=whole.space.rows if len(X) < whole.space.room else 0,
        nuisance=len(extra),
    )


def offers(task: RowTask, seed: Seed, title: str) -> Steps[list[tuple[Equation, bool]]]:
    """Equations of growing size, and whether each may be chosen: the search refuses the longest."""
    (fit,) = yield from searched(task, seed, title)
    front = front_around(fit.model, (yield from fit.rivals(fit.offers)), rmse_of)
    inputs = task.X.shape[1] - task.nuisance
    return [(_without(each.equations[0], inputs), each.size <= fit.model.size) for each in front]


def _without(equation: Equation, inputs: int) -> Equation:
    """The equation with 0 for the nuisance columns."""
    terms = []
    for coefficient, feature in terms_of(equation):
        last = max((node.column for node in walk(feature) if isinstance(node, Variable)), default=0)
        if last < inputs:
            terms.append((coefficient, feature))
        else:
            leaves = [Variable(k) if k < inputs else Constant(0.0) for k in range(last + 1)]
            rest = as_equation(simplify(substitute(feature, leaves)))
            terms += [(coefficient * value, each) for value, each in terms_of(rest)]
    return equation_of(equation.intercept, terms)
