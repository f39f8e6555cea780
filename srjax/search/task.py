"""A fit on rows as a value: the data with their weights, and what is known of the form."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from srjax.fitting.calibration.reading import read_template
from srjax.fitting.calibration.template import Template
from srjax.fitting.diagnoses.outliers import Inspector
from srjax.fitting.final.fitter import Fitter
from srjax.fitting.priors import read_priors
from srjax.fitting.problem import Problem
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table
from srjax.model.model import Model
from srjax.search.algorithm import Algorithm, Request, declares, planned
from srjax.search.runtime.checkpoint import digest_of
from srjax.search.spec import Spec

Weights = Float[np.ndarray, "rows outputs"]
Mask = Bool[np.ndarray, "rows outputs"]


@dataclass(frozen=True, eq=False)
class RowTask:
    """Seeds that have the same task share what is computed from it."""

    spec: Spec
    X: Float[np.ndarray, "rows inputs"]
    Y: Float[np.ndarray, "rows outputs"]
    given: Float[np.ndarray, " rows"]  # the user's weights, all positive
    numbers: Int[np.ndarray, " rows"]  # of the rows, as the user counts them
    inputs: Sequence[str]
    outputs: Sequence[str]  # as the left-hand sides are written
    places: tuple[int, ...]  # of the outputs among the user's
    priors: Sequence[Prior]
    template: Template | None
    start: Model | None
    factors: Weights  # that the loss puts on the weights
    outliers: Mask
    is_prelude: bool = False  # to a search on trajectories
    is_brief: bool = False  # It only has to give a start, as a prelude does.
    least_rows: int = 0  # are padded to, so that leaving rows out compiles nothing
    nuisance: int = 0  # as for `SearchSpace`

    @classmethod
    def of(
        cls,
        spec: Spec,
        X: Float[np.ndarray, "any inputs"],
        Y: Float[np.ndarray, "any outputs"],
        weights: Float[np.ndarray, " any"],
        inputs: Sequence[str],
        outputs: Sequence[str],
        aliases: Mapping[str, str] = {},
    ) -> "RowTask":
        """The user's knowledge is read here, by these names."""
        template, priors = template_of(spec, inputs, outputs, aliases), priors_of(spec, X, inputs, outputs)
        numbers = np.flatnonzero(weights)
        kept = slice(None) if len(numbers) == len(X) else numbers
        shape, places = (len(numbers), len(outputs)), tuple(range(len(outputs)))
        known = priors, template, start_of(spec, inputs, len(outputs))
        plain = np.broadcast_to(1.0, shape), np.broadcast_to(False, shape)
        return cls(spec, X[kept], Y[kept], weights[kept], numbers, inputs, outputs, places, *known, *plain)

    def reweighted(self, places: Sequence[int], factors: Weights, outliers: Mask) -> "RowTask":
        """For some of the user's outputs."""
        key = *places, hashlib.sha256(factors.tobytes() + outliers.tobytes()).digest()
        if key not in self._reweighted:
            self._reweighted[key] = replace(
                self,
                Y=self.Y[:, places],
                outputs=[self.outputs[k] for k in places],
                places=tuple(places),
                priors=[self.priors[k] for k in places],
                factors=factors,
                outliers=outliers,
                least_rows=self.space.room,
            )
        return self._reweighted[key]

    @cached_property
    def _reweighted(self) -> dict[tuple[object, ...], "RowTask"]:
        return {}

    @cached_property
    def first_rounds(self) -> list["RowTask"]:
        """One search has one set of weights. A template's outputs stay together, as they share parameters."""
        if self.spec.loss.by_measurement is None:
            return [self]
        factors, places = self.spec.loss.first_weights(self.Y), list(self.places)
        are_together = self.template or (factors == factors[:, :1]).all()
        groups = [places] if are_together else [[k] for k in places]
        return [self.reweighted(each, factors[:, each], self.outliers[:, each]) for each in groups]

    @property
    def counted(self) -> Weights:
        """The user's weights, and 0 for outliers."""
        return self.given[:, None] * ~self.outliers

    @cached_property
    def table(self) -> Table:
        return Table.of(self.X, self.Y, (self.counted * self.factors).max(1))

    def digest(self) -> str:
        return digest_of((*self.table.X.T, *self.table.Y.T, self.table.weights))

    @cached_property
    def space(self) -> SearchSpace:
        limits = self.spec.max_features, self.spec.max_depth, self.spec.precision
        return SearchSpace(self.table, self.priors, *limits, self.least_rows, self.nuisance)

    @cached_property
    def problems(self) -> list[Problem]:
        return [self.space.problem(output) for output in range(len(self.outputs))]

    @cached_property
    def request(self) -> Request:
        spec = self.spec
        # A prelude ends long before a GPU would have compiled it.
        stays_on_cpu = self.is_prelude and declares(spec.algorithm, "has_start")
        return Request(
            spec.operators,
            spec.max_features,
            spec.max_depth,
            spec.population_size,
            spec.generations,
            spec.settings,
            has_required_terms=any(prior.required for prior in self.priors),
            has_warm_start=self.start is not None and self.template is None,
            variables=len(self.space.sources),
            columns=len(self.space.columns),
            rows=self.space.rows,
            batched=spec.hardware.batched and not stays_on_cpu,
            members=spec.n_members,
            is_prelude=self.is_prelude,
        )

    @cached_property
    def algorithm(self) -> Algorithm:
        return planned(self.spec.algorithm, self.request)

    @cached_property
    def fitter(self) -> Fitter:
        reshapes = declares(self.spec.algorithm, "RESHAPES", False)
        return Fitter(self.table, self.space, self.spec.operators, powers=reshapes)

    @cached_property
    def inspectors(self) -> list[Inspector]:
        pairs = zip(self.Y.T, self.priors, strict=True)
        return [Inspector(self.X, y, self.given, prior.variables) for y, prior in pairs]


def template_of(
    spec: Spec, inputs: Sequence[str], outputs: Sequence[str], aliases: Mapping[str, str]
) -> Template | None:
    """A warm start gives the parameters their starts."""
    template = read_template(spec.template, spec.parameters, inputs, outputs, spec.operators, aliases=aliases)
    if template is None or not template.says_anything:
        return None
    return template.started_at(spec.start.equations) if spec.start else template


def priors_of(
    spec: Spec, X: Float[np.ndarray, "rows inputs"], inputs: Sequence[str], outputs: Sequence[str]
) -> list[Prior]:
    return read_priors(
        spec.required_terms,
        spec.suggested_terms,
        spec.allowed_variables,
        X=X,
        input_names=inputs,
        output_names=list(outputs),
        operators=spec.operators,
        max_features=spec.max_features,
    )


def start_of(spec: Spec, inputs: Sequence[str], outputs: int) -> Model | None:
    start = spec.start
    if start and (list(start.input_names) != list(inputs) or len(start.equations) != outputs):
        raise ValueError(
            f"The warm start has {len(start.equations)} output(s) and the inputs "
            f"{list(start.input_names)}, but the data have {outputs} and {list(inputs)}. "
            "Pass the same columns, or set warm_start=False."
        )
    return start
