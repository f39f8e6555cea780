"""The plain regression inside every dynamic model, and the prior knowledge that its regressor carries."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import get_tags

from srjax.dynamics.simulation import Predictor
from srjax.expressions.tree import Expression, Variable
from srjax.fitting.calibration.reading import read_template
from srjax.fitting.calibration.template import Template
from srjax.fitting.losses import Loss
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.regressor import SymbolicRegressor
from srjax.search.run import Searched, operators_for, planner

Bases = tuple[int | None, ...]  # for each output, the column that its equation gives the change from


@dataclass(frozen=True)
class Columns:
    """What a regression reads and predicts.

    Attributes:
        names: The name of each column, such as "y[k-2]".
        signals: The name of the signal that each column samples, such as "y".
        outputs: The name of each target.
        change: How the change of an output is written, as in "{0}[k] - {0}[k-1]".
        are_rates: Whether the targets are such changes already, being derivatives.
        hidden: The outputs that no sensor shows.
        spellings: Other ways in which a template may write a signal, as in "{0}[k+1]".
    """

    names: tuple[str, ...]
    signals: tuple[str, ...]
    outputs: tuple[str, ...]
    change: str
    are_rates: bool = False
    hidden: tuple[str, ...] = ()
    spellings: tuple[str, ...] = ()

    @property
    def aliases(self) -> dict[str, str]:
        return {form.format(name): name for form in self.spellings for name in (*self.outputs, *self.signals)}

    def regressed(self, bases: Sequence[int | None]) -> list[str]:
        """What a regression with these bases predicts. Only the signal itself may bear the signal's name."""
        pairs = zip(self.outputs, bases, strict=True)
        return [
            self.change.format(name) if self.are_rates or base is not None else name for name, base in pairs
        ]

    def quoted(self, column: int) -> str:
        """Its name, for the text of a term."""
        return "`{}`".format(self.names[column].replace("`", "``"))

    def expand(self, allowed: Any) -> Any:
        """`allowed_variables` with each signal's name replaced by those of its columns."""
        if isinstance(allowed, Mapping):
            return {output: self.expand(names) for output, names in allowed.items()}
        if allowed is None or isinstance(allowed, str):
            return allowed
        pairs = list(zip(self.names, self.signals, strict=True))
        return [
            column for name in allowed for column in [c for c, signal in pairs if signal == name] or [name]
        ]

    def allowed(self, regressor: Any, output: int) -> list[int]:
        """The columns that the equation of `output` may use."""
        allowed = self.expand(getattr(regressor, "allowed_variables", None))
        names = allowed.get(self.outputs[output]) if isinstance(allowed, Mapping) else allowed
        return [index for index, name in enumerate(self.names) if names is None or name in names]


def is_symbolic(regressor: Any) -> bool:
    """Whether it finds equations. None stands for the default SymbolicRegressor."""
    return regressor is None or hasattr(regressor, "required_terms")


def has_knowledge(regressor: Any) -> bool:
    """Whether the user has told a symbolic regressor something of the equations' form."""
    settings = "template", "required_terms", "suggested_terms", "allowed_variables", "warm_start"
    return any(getattr(regressor, each) for each in settings)


def fresh_copy(regressor: Any, earlier: Any = None) -> Any:
    """A regressor to fit, so that the user's stays as it is. `earlier` is the one from the last fit."""
    if regressor is None:
        return SymbolicRegressor()
    if isinstance(regressor, type) or not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
        raise ValueError(f"regressor must be a scikit-learn regressor or None, but got {regressor!r}.")
    if is_symbolic(regressor) and regressor.warm_start is True and type(earlier) is type(regressor):
        return earlier.set_params(**regressor.get_params())
    return clone(regressor, safe=False)


def loss_of(regressor: Any) -> Loss:
    """Another library's regressor has a loss of its own, and gets every sample."""
    return Loss.of(regressor.loss if is_symbolic(regressor) else "squared")


def fit_regression(
    regressor: Any,
    X: np.ndarray,
    targets: np.ndarray,
    columns: Columns,
    bases: Bases,
    weights: np.ndarray | None = None,
    *,
    independent: bool = False,
) -> tuple[Any, Predictor]:
    """Fit `regressor` in place, to the change from column `bases[i]` where that is given.

    `independent` rows get a plain fit's checks. Those of a recording have had theirs, and their weights.
    """
    if is_symbolic(regressor):
        given, names = _posed(regressor, X, targets, columns, bases, weights)
        if independent or loss_of(regressor).reweights:
            regressor._fit_by_loss(*given, **names, checks=independent)
        else:
            regressor._fit(*given, **names)
        return regressor, predictor_of(with_bases(regressor.model_, columns, bases))
    if len(bases) > 1 and not _predicts_several(regressor):
        from sklearn.multioutput import MultiOutputRegressor  # slow, and seldom needed

        regressor = MultiOutputRegressor(regressor)
    regressor.fit(X, _regressed(X, targets, bases))
    return regressor, Predictor(regressor, bases)


def search_rows(
    regressor: Any,
    X: np.ndarray,
    targets: np.ndarray,
    columns: Columns,
    bases: Bases,
    weights: np.ndarray | None,
) -> Searched:
    """The prelude to a search on trajectories."""
    given, names = _posed(regressor, X, targets, columns, bases, weights)
    return regressor._fit(*given, **names, is_prelude=True)


def _posed(
    regressor: Any,
    X: np.ndarray,
    targets: np.ndarray,
    columns: Columns,
    bases: Bases,
    weights: np.ndarray | None,
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    regressor.set_params(allowed_variables=columns.expand(regressor.allowed_variables))
    given = X, _regressed(X, targets, bases), weights, list(columns.names), list(columns.outputs)
    return given, {"left_sides": columns.regressed(bases), "aliases": columns.aliases}


def template_of(regressor: Any, columns: Columns) -> Template | None:
    planner(regressor.algorithm)  # which refuses an unknown one
    given = regressor.template, regressor.parameters, columns.names, columns.outputs
    template = read_template(
        *given, operators_for(regressor.algorithm, regressor.operators), aliases=columns.aliases
    )
    return template if template and template.says_anything else None


def refuse_warm_start(regressor: Any) -> None:
    if not isinstance(regressor.warm_start, bool | np.bool_) or regressor.warm_start:
        raise ValueError(
            "A fit with hidden states or a template cannot start from an earlier model. Set "
            "warm_start=False. Known numbers can be the starts of a template's parameters."
        )


def prepared(regressor: Any, X: np.ndarray, targets: np.ndarray, columns: Columns) -> Searched:
    """The regressor's checked settings, for a search on trajectories that has no one-step search before it.

    Hidden states are allowed everywhere, unless `allowed_variables` says where.
    """
    allowed = columns.expand(regressor.allowed_variables)
    lists = allowed if isinstance(allowed, Mapping) else dict.fromkeys(columns.outputs, allowed)
    lists = {output: names for output, names in lists.items() if isinstance(names, list)}
    if lists and not any(name in columns.hidden for names in lists.values() for name in names):
        allowed = {output: [*names, *columns.hidden] for output, names in lists.items()}
    twin = copy.copy(regressor).set_params(allowed_variables=allowed)
    return twin._prepared(X, targets, list(columns.names), list(columns.outputs))


def changes_of(X: np.ndarray, targets: np.ndarray, bases: Bases) -> np.ndarray:
    pairs = zip(targets.T, bases, strict=True)
    return np.stack([y if base is None else y - X[:, base] for y, base in pairs], 1)


def _regressed(X: np.ndarray, targets: np.ndarray, bases: Bases) -> np.ndarray:
    return changes_of(X, targets, bases)[:, 0 if len(bases) == 1 else slice(None)]


def with_bases(model: Model, columns: Columns, bases: Sequence[int | None]) -> Model:
    return Model(
        list(map(with_base, model.equations, bases)), columns.names, columns.outputs, rmse=model.rmse
    )


def _predicts_several(regressor: Any) -> bool:
    return not hasattr(regressor, "__sklearn_tags__") or get_tags(regressor).target_tags.multi_output


def predictor_of(model: Model) -> Predictor:
    return Predictor(model, (None,) * len(model.equations))


def with_base(equation: Equation, base: int | None) -> Equation:
    """The equation of a value, from that of its change since column `base`."""
    if base is None:
        return equation
    terms: dict[Expression, float] = {Variable(base): 1.0}
    for feature, coefficient in zip(equation.features, equation.coefficients, strict=True):
        terms[feature] = terms.get(feature, 0.0) + coefficient
    if abs(terms[Variable(base)]) < 1e-11:  # The change cancels the base, up to rounding.
        del terms[Variable(base)]
    return Equation(equation.intercept, tuple(terms.values()), tuple(terms))


def choose_bases(
    increments: bool | str,
    regressor: Any,
    X: np.ndarray,
    targets: np.ndarray,
    columns: Columns,
    latest: Sequence[int | None],
    angles: int = 0,
) -> tuple[int | None, ...]:
    """For each output, the column to fit increments of: "auto" takes it where the output moves slowly.

    The first outputs may be `angles`, of which only the change has a meaning.
    """
    if increments not in ("auto", True, False):
        raise ValueError(f'increments must be "auto", True or False, but got {increments!r}.')
    if getattr(regressor, "template", None) is not None:  # It gives the next value itself.
        return (None,) * len(latest)

    def wanted(output: int, column: int) -> bool:
        slow = np.std(targets[:, output] - X[:, column]) < 0.3 * np.std(targets[:, output])
        chosen = slow and is_symbolic(regressor) if increments == "auto" else increments
        return output < angles or bool(chosen) and column in columns.allowed(regressor, output)

    return tuple(
        column if column is not None and wanted(i, column) else None for i, column in enumerate(latest)
    )
