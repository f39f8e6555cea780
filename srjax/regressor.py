"""The scikit-learn estimator."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from srjax.expressions.host import host
from srjax.expressions.operators import Operator
from srjax.expressions.prefix import Operators
from srjax.fitting.calibration.reading import read_template
from srjax.fitting.calibration.rows import Rows
from srjax.fitting.calibration.template import Template
from srjax.fitting.diagnoses import wild_rows
from srjax.fitting.losses import Loss
from srjax.fitting.priors import ByOutput, read_priors
from srjax.fitting.space import SearchSpace
from srjax.fitting.table import Table
from srjax.fitting.warning import gathered, report
from srjax.model.diagnosis import Diagnosis
from srjax.model.front import Front
from srjax.model.labels import by_label, matched, names_of
from srjax.model.model import Model
from srjax.pickles import PickledEstimator, State
from srjax.search.algorithm import Request
from srjax.search.calibrated import TOO_FEW_ROWS, Calibrated
from srjax.search.results import Finished, Results, alone
from srjax.search.rounds import Round, Rounds
from srjax.search.run import Conduct, Searched, SearchResult, declares, operators_for, planner, search
from srjax.search.runtime import hosts
from srjax.search.runtime.devices import Hardware, as_text, hardware_for
from srjax.search.runtime.fitter import Fitter
from srjax.search.settings import check_memory, check_numbers, identity
from srjax.search.training_data import AS_FLOATS, TrainingData, check_finite, training_data
from srjax.search.workload import workload

INTERRUPTED = "The search was interrupted. The model is the best that it had found."
_OF_THE_DATA = (wild_rows.CAUSE, TOO_FEW_ROWS)  # causes that concern every model of a fit
_Sides = tuple[Sequence[str], Sequence[str]]  # the names of a model's inputs and outputs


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
        max_time: Seconds after which the search stops, not counting compilation.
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
            "auto" is squared, but leaves out a few wild rows and names them.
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

    _results: Results | Calibrated | Finished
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
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> Self:
        """Search for the equations. Ctrl-C ends the search and keeps the best model so far.

        X is (rows, inputs), and y is (rows,) or (rows, outputs). Names default to those of pandas objects.
        """
        with gathered() as diagnoses:
            self._fit_by_loss(X, y, sample_weight, input_names, output_names)
        report(diagnoses)  # last, so that a warning that is raised loses no fit
        if self.interrupted_:
            warnings.warn(INTERRUPTED, stacklevel=2)
        return self

    def _fit_by_loss(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        input_names: Any,
        output_names: Any,
        *,
        left_sides: Sequence[str] = (),
        aliases: Mapping[str, str] = {},
        checks: bool = True,
    ) -> Searched:
        """As `_fit`, under `loss`. Without `checks`, no row is wild and the model is not judged."""
        data = self._checked(X, y, sample_weight, input_names, output_names)
        template = self._template(data, aliases)
        fit = self._fitting(data, template, left_sides, is_prelude=False)
        rounds = Rounds(data, Loss.of(self.loss), fit, self.max_time, together=bool(template), checks=checks)
        self._keep(data, rounds.searched, rounds.results)
        self.model_ = rounds.results.model._diagnosed(rounds.diagnoses)
        report(rounds.diagnoses)
        return rounds.searched

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        input_names: Any,
        output_names: Any,
        *,
        left_sides: Sequence[str] = (),
        is_prelude: bool = False,
        aliases: Mapping[str, str] = {},
    ) -> Searched:
        """Weighted least squares, whatever `loss` is, and with no checks.

        `left_sides` name the models' outputs. A prelude to a search on trajectories may end early.
        """
        data = self._checked(X, y, sample_weight, input_names, output_names)
        fit = self._fitting(data, self._template(data, aliases), left_sides, is_prelude)
        searched, results = fit(Round.plain(data, self.max_time))
        self._keep(data, searched, results)
        return searched

    def _keep(self, data: TrainingData, searched: Searched, results: Results | Calibrated) -> None:
        self._results, self.model_, self.interrupted_ = results, results.model, searched.outcome.interrupted
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(data.attributes)

    def _template(self, data: TrainingData, aliases: Mapping[str, str]) -> Template | None:
        given = self.template, self.parameters, data.inputs, data.outputs
        template = read_template(*given, self._operators(), aliases=aliases)
        return template if template and template.says_anything else None

    def _fitting(
        self, data: TrainingData, template: Template | None, left_sides: Sequence[str], is_prelude: bool
    ) -> Callable[[Round], tuple[Searched, Results | Calibrated]]:
        names = data.inputs, left_sides or data.outputs
        if template:
            return lambda order: self._calibrated(data, template, names, order)
        return lambda order: self._searched(data, names, is_prelude, order)

    def _searched(
        self, data: TrainingData, names: _Sides, is_prelude: bool, order: Round
    ) -> tuple[Searched, Results | Calibrated]:
        start = self._start(data.inputs, len(data.outputs))
        if len(order.outputs) < len(data.outputs):
            (output,) = order.outputs
            start, names = start and alone(start, output), (names[0], [names[1][output]])
        table, searched = self._planned(data, start, order, is_prelude)
        request, space, conduct, _ = searched
        has_start = declares(self.algorithm, "has_start") if is_prelude else None
        if has_start and request.batched:  # It ends long before a GPU would have compiled it.
            request, conduct = (
                replace(request, batched=False),
                replace(conduct, hardware=Hardware.of([host()])),
            )
        reshapes = declares(self.algorithm, "RESHAPES", False)
        fitter = Fitter(table, space, request.operators, powers=reshapes)
        outcome = search(
            planner(self.algorithm)(request),
            space,
            conduct,
            runs=self.n_runs,
            seed=self._seed(),
            start=start,
            while_compiling=fitter.compile_in_background,
            suffices=has_start,
            title="searching" if order.is_first else "searching again",
        )
        return searched._replace(outcome=outcome), Results(outcome.findings, fitter, *names, start)

    def _calibrated(
        self, data: TrainingData, template: Template, names: _Sides, order: Round
    ) -> tuple[Searched, Results | Calibrated]:
        if not isinstance(self.warm_start, bool | np.bool_) or self.warm_start:
            raise ValueError(
                "A template starts from its parameters, and not from a model. Set warm_start=False, and give "
                "parameters=dict(fitted.parameters_['value']) to go on from an earlier fit."
            )
        if template.owners and self.algorithm != "exchange":
            raise ValueError(f"Only algorithm='exchange' fills a template's '?', not {self.algorithm!r}.")
        setup = self._setup(data, order, is_dynamic=False)
        rows, counted = (Rows.of(data.X, data.Y, each) for each in (order.weights, order.counted))
        results = Calibrated(template, rows, setup, names, order.loss, counted)
        outcome = replace(setup.outcome, interrupted=results.interrupted, seconds=results.seconds)
        return setup._replace(outcome=outcome), results

    def _prepared(self, X: Any, y: Any, input_names: Any, output_names: Any) -> Searched:
        """The checked setup of a search that has not run, whatever the template. It fits nothing."""
        data = self._checked(X, y, None, input_names, output_names)
        return self._setup(data, Round.plain(data, self.max_time), is_dynamic=True)

    def _operators(self) -> Operators:
        planner(self.algorithm)  # which refuses an unknown one
        return operators_for(self.algorithm, self.operators)

    def _setup(self, data: TrainingData, order: Round, *, is_dynamic: bool) -> Searched:
        searched, seed = self._planned(data, None, order, is_dynamic)[1], self._seed()
        seed = int(hosts.from_first(np.uint32(seed))) if jax.process_count() > 1 else seed
        seeds = [int(np.random.SeedSequence([seed, k, 0]).generate_state(1)[0]) for k in range(self.n_runs)]
        return searched._replace(
            outcome=SearchResult([[[] for _ in seeds] for _ in data.outputs], False, seeds)
        )

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, input_names: Any, output_names: Any
    ) -> TrainingData:
        self._check_numbers()
        # A probe takes what validation records, so that a refused fit leaves this estimator as it was.
        return training_data(SymbolicRegressor(), X, y, sample_weight, input_names, output_names)

    def _planned(
        self, data: TrainingData, start: Model | None, order: Round, is_dynamic: bool
    ) -> tuple[Table, Searched]:
        plan, operators = planner(self.algorithm), operators_for(self.algorithm, self.operators)
        table = Table.of(data.X, data.Y[:, order.outputs], order.weights.max(1))
        priors = read_priors(
            self.required_terms,
            self.suggested_terms,
            self.allowed_variables,
            X=data.X,
            input_names=data.inputs,
            output_names=list(data.outputs),
            operators=operators,
            max_features=self.max_features,
        )
        own = [priors[k] for k in order.outputs]
        space = SearchSpace(table, own, self.max_features, self.max_depth, self.precision, order.least_rows)
        members = None if isinstance(self.n_members, str) else int(self.n_members)
        work = workload(self.n_runs, len(data.Y), data.Y.shape[1], members, is_dynamic=is_dynamic)
        hardware = hardware_for(self.device, work)
        request = Request(
            operators,
            int(self.max_features),
            int(self.max_depth),
            self.population_size and int(self.population_size),
            self.generations and int(self.generations),
            self.settings,
            has_required_terms=any(prior.required for prior in priors),
            has_warm_start=start is not None,
            variables=len(space.sources),
            columns=len(space.columns),
            rows=space.rows,
            batched=hardware.batched,
            members=members,
            is_prelude=is_dynamic,
        )
        conduct = Conduct(
            hardware, self.max_time, self.verbose, self.checkpoint, cache(lambda: identity(self, table))
        )
        check_memory(plan(request))  # The plan refuses impossible settings.
        return table, Searched(request, space, order.conducted(conduct), SearchResult([], False, []))

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**32, dtype=np.uint32))

    def predict(self, X: Any) -> np.ndarray:
        """The outputs, shaped as y was. A DataFrame's columns are matched by name."""
        check_is_fitted(self)
        X = by_label(X, self.model_.input_names, "X")
        names, labels = list(self.model_.input_names), names_of(X)
        if labels and not hasattr(self, "feature_names_in_") and sorted(labels) == sorted(names):
            X = np.asarray(X)[:, [labels.index(name) for name in names]]
        X = validate_data(self, X, reset=False, ensure_min_samples=0, **AS_FLOATS)
        check_finite("X", X, names)
        return self.model_.predict(X).reshape(len(X), *self._target_shape)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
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
        """The model that each run chose."""
        check_is_fitted(self)
        found = [each for each in self.diagnoses_ if each.cause in _OF_THE_DATA]
        return [run._diagnosed(found) for run in self._results.runs] if found else self._results.runs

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

    def _check_numbers(self) -> None:
        check_numbers(self)
        Loss.of(self.loss)

    def _start(self, inputs: Sequence[str], outputs: int) -> Model | None:
        if isinstance(self.warm_start, bool | np.bool_):
            start = getattr(self, "model_", None) if self.warm_start else None
        elif isinstance(self.warm_start, Model):
            start = self.warm_start
        else:
            raise ValueError(f"warm_start must be True, False or a srjax.Model, but got {self.warm_start!r}.")
        if start and (list(start.input_names) != list(inputs) or len(start.equations) != outputs):
            raise ValueError(
                f"The warm start has {len(start.equations)} output(s) and the inputs "
                f"{list(start.input_names)}, but the data have {outputs} and {list(inputs)}. "
                "Pass the same columns, or set warm_start=False."
            )
        return start
