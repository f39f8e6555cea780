"""What a dynamic estimator is once it is fitted: a front to one immutable system, and those of its runs."""

from collections.abc import Sequence
from typing import Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from srjax.dynamics.fitted import Dynamics
from srjax.model.model import Model


class FittedState:
    regressor_: BaseEstimator
    interrupted_: bool
    _fitted: Dynamics
    _runs: Sequence[Dynamics]

    def _become(self, dynamics: Dynamics, runs: Sequence[Dynamics]) -> Self:
        self._fitted, self._runs = dynamics, runs
        self.output_names_, self.input_names_ = dynamics.signals.output_names, dynamics.signals.input_names
        self.model_, self.horizon_ = dynamics.model and self._named(dynamics.model), dynamics.horizon
        for name in ("front_", "runs_"):
            vars(self).pop(name, None)
        return self

    def _named(self, model: Model) -> Model:
        """One of its models, as it is printed."""
        return model

    def _require_fit(self) -> Dynamics:
        if not hasattr(self, "_fitted"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted

    def _equations(self) -> Model:
        self._require_fit()
        if self.model_ is None:
            raise ValueError(
                f"A {type(self.regressor_).__name__} has no equations to save, export or plot. Use pickle to "
                "store this model, or fit with a SymbolicRegressor."
            )
        return self.model_
