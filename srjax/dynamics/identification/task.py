"""What a model class asks for, and the system that follows from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srjax.dynamics.identification.system import System
from srjax.dynamics.one_step import Bases, Columns, changes_of
from srjax.dynamics.recordings.derivatives import at_rates, rates_table
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording, hold_out, spread_of
from srjax.expressions.prefix import Operators
from srjax.expressions.tree import Expression, Variable, call, substitute
from srjax.fitting.calibration.template import Template
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table

Rows = tuple[np.ndarray, np.ndarray]  # the columns and the targets of a one-step fit

# An ODE's step times its fastest rate: where the data are so smooth that the integrator's error would show,
# and elsewhere.
_FINE_STEP, _COARSE_STEP, _SMOOTH = 0.15, 0.5, 1e-3
_COARSE_IF_DISTURBED = 3
_AFFORDABLE = 1300  # steps


@dataclass(frozen=True)
class Task:
    recordings: list[Recording]
    lags: Lags
    columns: Callable[[Lags], Columns]
    bases: Bases
    horizon: int | None
    validation_fraction: float
    widest: Lags | None = None  # the lags that a linear model may turn out to need
    holds: tuple[str, ...] = ()  # the ways in which an ODE's input may be held
    period: float | None = None  # of a discrete model's step, where it is known
    unseen: tuple[str, ...] = ()  # hidden states that are still to be found
    hidden: int = 0  # the last states among the lags and the columns
    template: Template | None = None
    is_disturbed: bool = False  # by a drift, or under feedback
    is_stiff: bool = False  # then it is fitted to the derivatives alone
    integrators: tuple[int, ...] = ()  # the outputs whose level no equation may read

    def rows(self, recordings: Sequence[Recording], lags: Lags) -> Rows:
        return rates_table(recordings) if self.holds else lags.table(recordings)

    def weights(self, recordings: Sequence[Recording], lags: Lags) -> np.ndarray | None:
        """Of those rows. All outputs share them, so they have the geometric mean of the outputs' own."""
        if not self.is_stiff and all(np.isin(each.emphasis, [0, 1]).all() for each in recordings):
            return None
        parts = []
        for each in recordings:
            logarithms = 2 * np.log(each.emphasis + ~each.present).sum(1) / each.present.sum(1).clip(1)
            # Rates that span decades matter by the change that they make within a sample.
            parts.append(np.exp(logarithms) * (np.gradient(each.t) ** 2 if self.is_stiff else 1))
        if self.holds:
            return at_rates(recordings, parts)
        return np.concatenate([each[lags.depth :] for each in parts])[lags.measured(recordings)]

    def split(self, lags: Lags) -> tuple[list[Recording], list[Recording]]:
        usable = [each for each in self.recordings if len(each) > lags.depth]
        return hold_out(usable, self.validation_fraction, lags.depth)

    def with_hidden(self, names: Sequence[str]) -> "Task":
        """The recordings still lack them."""
        old, (outputs, inputs) = self.columns(self.lags), map(len, (self.lags.outputs, self.lags.inputs))
        signals = (*old.outputs, *names, *old.names[outputs:])
        columns = replace(
            old, names=signals, signals=signals, outputs=(*old.outputs, *names), hidden=tuple(names)
        )
        lags, bases = Lags.of_state_space(outputs + len(names), inputs), (*self.bases, *[None] * len(names))
        return replace(self, lags=lags, columns=lambda _: columns, bases=bases, hidden=len(names))

    def moved(self, term: Expression, lags: Lags) -> Expression:
        """The same term in the columns of wider lags."""
        return substitute(term, [Variable(lags.columns.index(each)) for each in self.lags.columns])

    def system(self, lags: Lags, rows: Rows, old: SearchSpace, operators: Operators) -> System:
        """With the limits and the prior knowledge of the one-step search, whose space is `old`."""
        X, targets = rows
        bases = tuple(None if base is None else lags.latest(k) for k, base in enumerate(self.bases))
        table = Table.of(X, changes_of(X, targets, bases), np.ones(len(X)))
        subtracts = any(each.name in ("+", "-") for each in operators)
        priors = [self._prior(each, lags, subtracts) for each in old.priors]
        if self.template:
            priors = [
                *(priors[k] for k in self.template.owners),
                *[Prior(frozenset())] * len(self.template.names),
            ]
        space = SearchSpace(table, priors, old.max_features, old.max_depth, np.float64)
        spread, samples = spread_of(self.recordings), sum(map(len, self.recordings))
        system = System(lags, self.columns(lags), space, bases, spread, samples)
        system = replace(system, hidden=self.hidden, recordings=len(self.recordings), template=self.template)
        system = replace(system, is_disturbed=self.is_disturbed, integrators=self.integrators)
        if not self.holds:
            return system
        # The allowance for drift links neighbouring steps, and a disturbance dwarfs the integrator's error.
        coarseness = _COARSE_IF_DISTURBED if self.is_disturbed else 1
        return replace(system, hold=self.holds[0], max_step=coarseness * self._max_step(X, targets, spread))

    def _prior(self, prior: Prior, lags: Lags, subtracts: bool) -> Prior:
        """An output's latest change is suggested too, since friction and damping act on it."""
        old = {self.lags.columns[k] for k in prior.variables}
        limited = {signal for signal, _ in set(self.lags.columns) - old}
        allowed = {k for k, each in enumerate(lags.columns) if each in old or each[0] not in limited}
        latest = (lags.latest(output) for output, own in enumerate(lags.outputs) if 2 in own and subtracts)
        changes = [
            call("-", Variable(k), Variable(k + 1)) for k in latest if k is not None and {k, k + 1} <= allowed
        ]
        required, suggested = (
            tuple(self.moved(each, lags) for each in terms) for terms in (prior.required, prior.suggested)
        )
        return Prior(frozenset(allowed), required, (*suggested, *changes))

    def _max_step(self, X: np.ndarray, rates: np.ndarray, spread: np.ndarray) -> float:
        """From a linear model's eigenvalues and the states' own speed, so that it holds for every run."""
        scale = np.r_[spread, X.std(0)[len(spread) :] + 1e-300]
        slopes = np.linalg.lstsq((X - X.mean(0)) / scale, rates / spread, rcond=0.03)[0][: len(spread)]
        speed = np.quantile(np.abs(rates) / spread, 0.95, 0).max() / 2
        wiggles = np.vstack([spread, *(np.diff(each.y, 5, 0) for each in self.recordings)])
        rate = max(np.abs(np.linalg.eigvals(slopes)).max(), speed, 1e-300)
        if (np.median(np.abs(wiggles), 0) > _SMOOTH * spread).any():
            return float(_COARSE_STEP / rate)
        # A brief fast phase escapes those rates, so few samples get more steps in any case.
        periods = np.concatenate([np.diff(each.t) for each in self.recordings])
        return float(min(_FINE_STEP / rate, np.median(periods) / np.clip(_AFFORDABLE // len(periods), 1, 4)))
