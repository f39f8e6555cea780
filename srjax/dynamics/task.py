"""A dynamic fit as a value: the recordings with their weights, and what is fixed, searched or hidden.

A remedy is another such value. Seeds that have the same task share what is computed from it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from srjax.dynamics.one_step import Bases, Columns, changes_of
from srjax.dynamics.recordings.derivatives import at_rates, rates_table
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset, Recording, hold_out
from srjax.expressions.tree import Variable
from srjax.fitting.calibration.template import Template
from srjax.fitting.losses import Loss
from srjax.fitting.space import Prior
from srjax.model.diagnosis import Diagnosis
from srjax.model.model import Model
from srjax.search.runtime.checkpoint import Digests, digest_of
from srjax.search.spec import Spec
from srjax.search.task import RowTask, priors_of, template_of

Rows = tuple[np.ndarray, np.ndarray]  # the columns and the targets of a one-step fit


@dataclass(frozen=True, eq=False)
class Task:
    spec: Spec
    data: Dataset  # with the names, and what was found of the data before any fit
    recordings: list[Recording]  # with their inputs shifted by any dead time
    lags: Lags
    columns: Callable[[Lags], Columns]
    bases: Bases
    horizon: int | None
    validation_fraction: float
    validation: Sequence[Recording] = ()  # the user's, by which models are chosen. It is shifted likewise
    is_one_step: bool = False
    widest: Lags | None = None  # the lags that a linear model may turn out to need
    holds: tuple[str, ...] = ()  # the ways in which an ODE's input may be held
    period: float | None = None  # of a discrete model's step, where it is known
    unseen: tuple[str, ...] = ()  # hidden states that are still to be found
    chooses: bool = False  # how many of those there are
    hidden: int = 0  # the last states among the lags and the columns
    # What remedies set:
    is_disturbed: bool = False  # by a drift, or under feedback
    is_stiff: bool = False  # then it is fitted to the derivatives alone
    integrators: tuple[int, ...] = ()  # the outputs whose level no equation may read
    outliers: frozenset[tuple[int, int, int]] = frozenset()  # as in `data`, but shown by a model
    left_out: tuple[Diagnosis, ...] = ()  # what else a model showed not to belong to the law
    causes: tuple[Diagnosis, ...] = ()  # which explain all else that is wrong with its model

    @cached_property
    def template(self) -> Template | None:
        columns = self.columns(self.lags)
        return template_of(self.spec, columns.names, columns.outputs, columns.aliases)

    @cached_property
    def disturbed(self) -> "Task":
        return replace(self, is_disturbed=True)

    @property
    def is_free(self) -> bool:
        """Whether the equations' form is left to a search on trajectories."""
        return not self.is_one_step and not self.spec.has_knowledge

    def knowing(self, **settings: object) -> "Task":
        return replace(self, spec=replace(self.spec, **settings))  # type: ignore[arg-type]

    def with_hidden(self, names: Sequence[str]) -> "Task":
        """The recordings still lack them."""
        old, (outputs, inputs) = self.columns(self.lags), map(len, (self.lags.outputs, self.lags.inputs))
        signals = (*old.outputs, *names, *old.names[outputs:])
        columns = replace(
            old, names=signals, signals=signals, outputs=(*old.outputs, *names), hidden=tuple(names)
        )
        lags, bases = Lags.of_state_space(outputs + len(names), inputs), (*self.bases, *[None] * len(names))
        return replace(self, lags=lags, columns=lambda _: columns, bases=bases, hidden=len(names))

    def split(self, lags: Lags) -> tuple[list[Recording], list[Recording]]:
        usable = [each for each in self.recordings if len(each) > lags.depth]
        return hold_out(usable, 0 if self.validation else self.validation_fraction, lags.depth)

    def rows(self, recordings: Sequence[Recording], lags: Lags) -> Rows:
        return rates_table(recordings) if self.holds else lags.table(recordings)

    @cached_property
    def training_rows(self) -> Rows:
        return self.rows(self.split(self.lags)[0], self.lags)

    @cached_property
    def all_rows(self) -> Rows:
        return self.rows(self.recordings, self.lags)

    @cached_property
    def prelude(self) -> RowTask:
        """The brief search one step ahead, whose models start that on trajectories."""
        return self._on_rows(self.split(self.lags)[0], self.training_rows, is_prelude=True)

    @cached_property
    def whole_prelude(self) -> RowTask:
        return self._on_rows(self.recordings, self.all_rows, is_prelude=True)

    @cached_property
    def one_step(self) -> RowTask:
        return self._on_rows(self.recordings, self.all_rows, is_prelude=False)

    def priors(self, X: np.ndarray) -> list[Prior]:
        columns = self.columns(self.lags)
        return priors_of(self._spec_by_column, X, columns.names, columns.outputs)

    @property
    def digests(self) -> Digests:
        arrays = [
            each
            for own in (*self.recordings, *self.validation)
            for each in (own.y, own.u, own.t, own.root_weights)
        ]
        arrays += [each.y_dot for each in self.recordings if each.y_dot is not None]
        return Digests(lambda: digest_of(arrays), self._former_digests)

    def _former_digests(self) -> Iterator[str]:
        """Those of the first search's rows. Up to version 3, a slow solver gave an ODE's last digits."""
        if self.hidden:
            return
        yield (self.one_step if self.is_one_step else self.prelude).digest()
        if self.holds:
            part = self.recordings if self.is_one_step else self.split(self.lags)[0]
            yield self._on_rows(part, rates_table(part, "qr"), is_prelude=False).digest()

    @cached_property
    def _spec_by_column(self) -> Spec:
        """A signal's name stands for all its lags. Hidden states are allowed, unless it says where."""
        columns = self.columns(self.lags)
        allowed = columns.expand(self.spec.allowed_variables)
        lists = allowed if isinstance(allowed, Mapping) else dict.fromkeys(columns.outputs, allowed)
        lists = {output: names for output, names in lists.items() if isinstance(names, list)}
        if (
            self.hidden
            and lists
            and not any(name in columns.hidden for own in lists.values() for name in own)
        ):
            allowed = {output: [*names, *columns.hidden] for output, names in lists.items()}
        start = self.spec.start and _on_columns(self.spec.start, columns.names)
        return replace(self.spec, allowed_variables=allowed, start=start)

    def _on_rows(self, recordings: Sequence[Recording], rows: Rows, *, is_prelude: bool) -> RowTask:
        """The recordings have had their outliers left out, and have the weights of a relative loss."""
        loss = self.spec.loss
        loss = replace(loss, drops_outliers=False) if loss.reweights and not is_prelude else Loss()
        spec = replace(self._spec_by_column, loss=loss)
        task = row_task(
            spec, rows, self._weights(recordings, len(rows[0])), self.columns(self.lags), self.bases
        )
        return replace(task, is_prelude=is_prelude, is_brief=is_prelude)

    def _weights(self, recordings: Sequence[Recording], rows: int) -> np.ndarray:
        """All outputs share them, so they have the geometric mean of the outputs' own."""
        if not self.is_stiff and all(np.isin(each.root_weights, [0, 1]).all() for each in recordings):
            return np.ones(rows)
        parts = []
        for each in recordings:
            logarithms = 2 * np.log(each.root_weights + ~each.present).sum(1) / each.present.sum(1).clip(1)
            # Rates that span decades matter by the change that they make within a sample.
            parts.append(np.exp(logarithms) * (np.gradient(each.t) ** 2 if self.is_stiff else 1))
        if self.holds:
            return at_rates(recordings, parts)
        return np.concatenate([each[self.lags.depth :] for each in parts])[self.lags.measured(recordings)]


def _on_columns(model: Model, names: Sequence[str]) -> Model:
    """A fitted NARX model has only the lags that it reads."""
    if not set(model.input_names) < set(names):
        return model
    moved = [Variable(names.index(each)) for each in model.input_names]
    equations = [each.substituted(moved) for each in model.equations]
    return Model(equations, names, model.output_names)


def row_task(spec: Spec, rows: Rows, weights: np.ndarray, columns: Columns, bases: Bases) -> RowTask:
    """Of the change from column `bases[i]`, where that is given."""
    X, targets = rows
    task = RowTask.of(
        spec, X, changes_of(X, targets, bases), weights, columns.names, columns.outputs, columns.aliases
    )
    return replace(task, outputs=columns.regressed(bases))
