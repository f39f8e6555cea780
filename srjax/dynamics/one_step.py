"""The plain regression inside every dynamic model, and the prior knowledge that its regressor carries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils import get_tags

from srjax.dynamics.simulation import Predictor
from srjax.expressions.tree import Expression, Variable
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.regressor import SymbolicRegressor
from srjax.search.spec import Spec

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

    def allowed(self, allowed_variables: Any, output: int) -> list[int]:
        """The columns that the equation of `output` may use."""
        allowed = self.expand(allowed_variables)
        names = allowed.get(self.outputs[output]) if isinstance(allowed, Mapping) else allowed
        return [index for index, name in enumerate(self.names) if names is None or name in names]


def is_symbolic(regressor: BaseEstimator) -> bool:
    """Whether it finds equations. None stands for the default SymbolicRegressor."""
    return regressor is None or isinstance(regressor, SymbolicRegressor)


def fresh_copy(regressor: BaseEstimator) -> Any:
    """A regressor to fit, so that the user's stays as it is."""
    if regressor is None:
        return SymbolicRegressor()
    if isinstance(regressor, type) or not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
        raise ValueError(f"regressor must be a scikit-learn regressor or None, but got {regressor!r}.")
    return clone(regressor, safe=False)


def fit_foreign(regressor: BaseEstimator, X: np.ndarray, targets: np.ndarray, bases: Bases) -> Predictor:
    """Fit another library's regressor, to the change from column `bases[i]` where that is given."""
    if len(bases) > 1 and not _predicts_several(regressor):
        from sklearn.multioutput import MultiOutputRegressor  # slow, and seldom needed

        regressor = MultiOutputRegressor(regressor)
    regressor.fit(X, changes_of(X, targets, bases)[:, 0 if len(bases) == 1 else slice(None)])
    return Predictor(regressor, bases)


def changes_of(X: np.ndarray, targets: np.ndarray, bases: Bases) -> np.ndarray:
    pairs = zip(targets.T, bases, strict=True)
    return np.stack([y if base is None else y - X[:, base] for y, base in pairs], 1)


def with_bases(model: Model, columns: Columns, bases: Sequence[int | None]) -> Model:
    return Model(
        list(map(with_base, model.equations, bases)), columns.names, columns.outputs, rmse=model.rmse
    )


def _predicts_several(regressor: BaseEstimator) -> bool:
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
    spec: Spec,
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
    if spec.template is not None:  # It gives the next value itself.
        return (None,) * len(latest)

    def wanted(output: int, column: int) -> bool:
        slow = np.std(targets[:, output] - X[:, column]) < 0.3 * np.std(targets[:, output])
        chosen = slow if increments == "auto" else increments
        return output < angles or bool(chosen) and column in columns.allowed(spec.allowed_variables, output)

    return tuple(
        column if column is not None and wanted(i, column) else None for i, column in enumerate(latest)
    )
