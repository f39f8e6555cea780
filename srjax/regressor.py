"""The scikit-learn estimator."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from srjax.expressions.operators import Operator
from srjax.fitting.losses import Loss
from srjax.fitting.priors import ByOutput
from srjax.fitting.warning import report, warn
from srjax.model.diagnosis import Diagnosis
from srjax.model.front import Front
from srjax.model.labels import by_label, matched, names_of
from srjax.model.model import Model
from srjax.pickles import PickledEstimator, State
from srjax.search.pipeline import fit_rows
from srjax.search.results import Finished, Results
from srjax.search.runtime.checkpoint import Digests
from srjax.search.runtime.devices import as_text
from srjax.search.runtime.scheduler import run_jobs
from srjax.search.spec import Spec
from srjax.search.task import RowTask
from srjax.search.training_data import AS_FLOATS, check_finite, training_data

INTERRUPTED = "The search was interrupted. The model is the best that it had found."


class SymbolicRegressor(PickledEstimator, RegressorMixin, BaseEstimator):
    """Finds an equation ``b0 + b1 f1(x) + b2 f2(x) + ...`` for each output (Derner et al., 2020, equation 4).

    Args:
        algorithm: "exchange", or the paper's "sngp" or "mggp".
        operators: Names from ``+ - * / sin cos tanh sign abs square cube sqrt pow exp log min max``, and
            ``srjax.Operator`` objects. With "auto" the data choose among all of these names; for "sngp" and
            "mggp" it stands for ``+ - * sin cos tanh sign``.
        max_features: The most terms in an equation. The plain linear terms together count as one.
        max_depth: The most levels in a term: depth d allows d - 1 nested operators. Tuned factors and offsets
            take no level.
        population_size: None is the algorithm's own default.
        generations: None is the algorithm's own default.
        n_runs: Independent searches. Run i does not depend on how many there are.
        max_time: Seconds for the whole fit, not counting compilation.
        random_state: An integer gives the same equations every time, on one kind of machine.
        verbose: Show a progress bar on standard error.
        settings: The settings that only one algorithm has.
        required_terms: Terms that must appear, such as ``["sin(angle)"]``, or a dict of such lists by output.
        suggested_terms: Terms that the search may use as building blocks, likewise.
        allowed_variables: The names that an equation may use, likewise.
        warm_start: A ``Model`` to start from, or True for this estimator's last one. The result's training
            error is never above that model's.
        checkpoint: A file in which the search saves its progress, and from which it resumes.
        precision: "float64" or "float32", for the search. The final fit is always in float64.
        template: The form of the equation, such as ``"vmax*s/(K + s) + ?"``, or a dict of them by output.
            The search fills in each ``?``. Without one, only the parameters are fitted.
        parameters: For each named number of the template, a start or ``(start, lower, upper)``.
        loss: "squared", "robust", "relative", or a JAX function of the residual, measured less predicted.
            "auto" is squared, but leaves out a few outliers and names them.
        n_members: The models in a run's population. "auto" takes more on a GPU than on a CPU.
        device: Where the search runs: "cpu", "gpu", one of them such as "gpu:1", or a JAX device. "auto"
            takes the one that should finish first, compilation included.

    Attributes:
        model_: The chosen ``Model``.
        interrupted_: Whether Ctrl-C ended the search early.

    >>> X = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    >>> SymbolicRegressor(random_state=0, verbose=False).fit(X, 3 * X[:, 0] * np.sin(X[:, 1])).model_
    y = 3*x0*sin(x1)
    """

    _results: Results | Finished
    _target_shape: tuple[int, ...]
    _target_names: Sequence[str]

    def __init__(
        self,
        algorithm: str = "exchange",
        operators: str | Sequence[str | Operator] = "auto",
        max_features: int = 10,
        max_depth: int = 7,
        population_size: int | None = None,
        generations: int | None = None,
        n_runs: int = 1,
        max_time: float | None = None,
        random_state: Any = None,
        verbose: bool = True,
        *,
        settings: Any = None,
        required_terms: ByOutput = None,
        suggested_terms: ByOutput = None,
        allowed_variables: ByOutput = None,
        warm_start: bool | Model = False,
        checkpoint: str | os.PathLike[str] | None = None,
        precision: str = "float64",
        template: str | Mapping[str, str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        loss: str | Callable[[Any], Any] = "auto",
        n_members: int | str = "auto",
        device: Any = "auto",
    ) -> None:
        self.algorithm = algorithm
        self.operators = operators
        self.max_features = max_features
        self.max_depth = max_depth
        self.population_size = population_size
        self.generations = generations
        self.n_runs = n_runs
        self.max_time = max_time
        self.random_state = random_state
        self.verbose = verbose
        self.settings = settings
        self.required_terms = required_terms
        self.suggested_terms = suggested_terms
        self.allowed_variables = allowed_variables
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.precision = precision
        self.template = template
        self.parameters = parameters
        self.loss = loss
        self.n_members = n_members
        self.device = device

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> Self:
        """Search for the equations. Ctrl-C ends the search and keeps the best model so far.

        X is (rows, inputs), and y is (rows,) or (rows, outputs). Names default to those of pandas objects.
        """
        self._fit(X, y, sample_weight, input_names, output_names, checks=True)
        report(self.diagnoses_)  # last, so that a warning that is raised loses no fit
        if self.interrupted_:
            warn(INTERRUPTED)
        return self

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        input_names: Sequence[str] | None,
        output_names: Sequence[str] | None,
        *,
        checks: bool = False,
    ) -> None:
        """Without `checks` it is weighted least squares, whatever `loss` is."""
        spec = self._spec(getattr(self, "model_", None))
        # A probe takes what validation records, so that a refused fit leaves this estimator as it was.
        data = training_data(SymbolicRegressor(), X, y, sample_weight, input_names, output_names)
        spec = replace(spec, loss=spec.loss if checks else Loss()).placed(*data.Y.shape, is_dynamic=False)
        task = RowTask.of(spec, data.X, data.Y, data.weights, data.inputs, data.outputs)
        self._fit_task(task, checks=checks)
        self.__dict__.update(data.attributes)

    def _spec(self, earlier: Model | None) -> Spec:
        return Spec.of({name: getattr(self, name) for name in SymbolicRegressor._get_param_names()}, earlier)

    def _fit_task(self, task: RowTask, *, checks: bool) -> None:
        digests = Digests(task.digest, lambda: [task.first_rounds[0].digest()])
        runs, interrupted = run_jobs(task.spec, partial(fit_rows, task), digests)
        self._keep(
            Results(task, [(task, fits) for fits in runs], judges=checks and not interrupted), interrupted
        )

    def _keep(self, results: Results, interrupted: bool) -> None:
        self._results, self.model_, self.interrupted_ = results, results.model, interrupted
        self.n_features_in_, self._target_names = len(self.model_.input_names), self.model_.output_names
        self._target_shape = () if len(self._target_names) == 1 else (len(self._target_names),)
        self.__dict__.pop("feature_names_in_", None)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The outputs, shaped as y was. A DataFrame's columns are matched by name."""
        check_is_fitted(self)
        X = by_label(X, self.model_.input_names, "X")
        names, labels = list(self.model_.input_names), names_of(X)
        if labels and not hasattr(self, "feature_names_in_") and sorted(labels) == sorted(names):
            X = np.asarray(X)[:, [labels.index(name) for name in names]]
        rows = validate_data(self, X, reset=False, ensure_min_samples=0, **AS_FLOATS)
        check_finite("X", rows, names)
        return self.model_.predict(rows).reshape(len(rows), *self._target_shape)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², as in scikit-learn. The columns of y are matched by name too."""
        check_is_fitted(self)
        return super().score(X, matched(y, self._target_names, "y"), sample_weight)

    @property
    def parameters_(self) -> Any:
        """The template's parameters: a DataFrame by name, with the columns value and standard_error."""
        check_is_fitted(self)
        return self.model_.parameters

    @property
    def diagnoses_(self) -> tuple[Diagnosis, ...]:
        """The reasons for doubt that the fit warned of."""
        check_is_fitted(self)
        return self.model_.diagnoses

    @property
    def runs_(self) -> list[Model]:
        """The model that each run chose, with its own diagnoses."""
        check_is_fitted(self)
        return self._results.runs

    @property
    def front_(self) -> Front:
        """Models of growing size and falling training error, `model_` among them."""
        check_is_fitted(self)
        return self._results.front

    @property
    def fronts_(self) -> list[Front]:
        """A front of one-output models for each output."""
        check_is_fitted(self)
        return self._results.fronts

    def __sklearn_clone__(self) -> Self:
        twin = type(self)(**{**self.get_params(deep=False), "device": "auto"})
        return BaseEstimator.__sklearn_clone__(twin).set_params(device=self.device)

    def _pickled(self) -> State:
        """With the finished models, and without the training data."""
        state = super()._pickled()
        state["attributes"]["device"] = as_text(self.device)
        if not hasattr(self, "_results"):
            return state
        models = {name: getattr(self._results, name) for name in Finished._fields}
        return state | models | {"target_shape": self._target_shape, "target_names": self._target_names}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        if "runs" in state:
            self._results = Finished(*(state[name] for name in Finished._fields))
            self._target_shape, self._target_names = state["target_shape"], state["target_names"]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
