"""A system as the compiled programs see it: its columns, its recordings end to end, and its equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from srjax.dynamics.one_step import Columns, with_base
from srjax.dynamics.recordings.holds import input_changes
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.orders import AMPLE
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.machine import Code, Machine
from srjax.expressions.pointwise import Sources
from srjax.expressions.prefix import ONE, Operators, Prefix, decode, encode
from srjax.expressions.tree import (
    Constant,
    Expression,
    Variable,
    call,
    evaluate_numpy,
    substitute,
    variables_of,
)
from srjax.fitting.calibration.template import Template
from srjax.fitting.final.writing import equation_of, terms_of
from srjax.fitting.problem import Problem
from srjax.fitting.space import PROBES, SearchSpace
from srjax.fitting.trajectory.data import Flow, Trajectory
from srjax.model.equation import Equation

Equations = tuple[Equation, ...]  # one for each state, in the search's units, and without their bases

# Padding to a few shapes lets most data sets share compiled code.
SEARCH_SHAPES = (256, 512, *(size << doublings for doublings in range(6) for size in (768, 1024)))
FINAL_SHAPES = (1024, 4096, 8192, 16384, 32768)
_DEPTHS = (1, 5, 10, 20)
_COLUMNS = (8, 24, 48)
_PIECES = (2, 8, 32)
_HIDDEN, _HOLES, _PARAMETERS = (2, 4, 7), (2, 4), (8, 16, 32)
_MOST_SUBSTEPS = 12

_EXCERPTS, _SHORTEST_EXCERPT = 8, 256  # of recordings that are too long: how many, and their steps at least
# The fewest and the most that are counted. Errors that drift hold few independent values, but a missing term
# makes them drift too. And with very many, every patch would pay.
_INDEPENDENT_ERRORS = 400, 1000
_INDEPENDENT_IF_SLOW = 100, 300  # where patches pay more easily
_MOST_DRIFT = 0.995  # Below 1, so that the level of the outputs still counts.


@dataclass(frozen=True, eq=False)
class System:
    lags: Lags
    columns: Columns
    space: SearchSpace
    bases: tuple[int | None, ...]
    spread: np.ndarray  # of each state
    resolution: np.ndarray  # of each measured one
    samples: int
    hold: str | None = None  # of an ODE's inputs; None in discrete time
    max_step: float = np.inf
    hidden: int = 0  # the last states. The recordings hold guesses of them, from which the runs start
    may_hide: bool = False  # It shares the programs of those that have hidden states, even if it has none.
    recordings: int = 1
    is_disturbed: bool = False  # known to be, so that its models are judged by their prediction error
    integrators: tuple[int, ...] = ()  # the outputs whose level no equation reads
    template: Template | None = None  # then the equations are its holes, and then its parameters
    machine: Machine = Machine.beside(())  # for that template, and for finished models

    @cached_property
    def flow(self) -> Flow:
        lead, variables = self.lags.lead, len(self.lags.columns)
        least = max(lead, 10 // len(self.spread)) if lead > 1 else 1
        hidden = _room(self.hidden, _HIDDEN) if self.hidden or self.may_hide else 0
        flow = Flow(
            _room(least, _DEPTHS), self.hold is not None, tuple(self.space.sources[variables:]), hidden
        )
        # Runs from noisy lags would reward spare ones, which average that noise.
        if hidden or flow.depth > 1:
            needed = self.recordings if self.samples <= SEARCH_SHAPES[2] else self.recordings + _EXCERPTS - 1
            flow = replace(flow, pieces=min(_room(needed, _PIECES), _PIECES[-1]))
        if self.template is None:
            return flow
        holes, parameters = (
            _room(len(self.template.owners), _HOLES),
            _room(len(self.template.names), _PARAMETERS),
        )
        return replace(flow, template=self.machine, holes=holes, parameters=parameters)

    @property
    def _spare(self) -> int:
        """States that only fill the room."""
        return self.flow.hidden - self.hidden

    def room_for_terms(self, linear: Equations) -> int:
        """For those of the linear model, whatever the count of hidden states or the template."""
        flow, each = self.flow, 1 + len(self.lags.columns) + self._spare
        if flow.template:
            return flow.holes * each + flow.parameters
        return (
            (self.measured + flow.hidden) * each
            if flow.hidden
            else sum(1 + len(own.features) for own in linear)
        )

    @property
    def is_slow(self) -> bool:
        """Whether its models can mimic a drifting disturbance, by a hidden state or by an integrator."""
        return bool(self.flow.hidden or (self.integrators and self.flow.depth > 1))

    @property
    def measured(self) -> int:
        return len(self.spread) - self.hidden

    @property
    def searched(self) -> int:
        """How many of the equations may have terms."""
        return len(self.template.owners if self.template else self.space.priors)

    @property
    def most_drift(self) -> float:
        return most_drift(self.samples, self.is_disturbed)

    @cached_property
    def width(self) -> int:
        """Columns, with the spare ones."""
        needed = max(1 + len(self.space.sources) + self._spare, _COLUMNS[-1] if self.flow.depth > 1 else 0)
        return next((each for each in _COLUMNS if each >= needed), -(-needed // 32) * 32)

    def padded(self, by_column: np.ndarray) -> np.ndarray:
        return np.pad(by_column, [*[(0, 0)] * (by_column.ndim - 1), (0, self.width - by_column.shape[-1])])

    def room_for(self, recordings: Sequence[Recording], choices: Sequence[int], most: int) -> int:
        """The steps of a trajectory that holds the recordings, or as much of them as it may."""
        needed = sum(self._substeps(each).sum() + 1 for each in recordings)
        affordable = [each for each in choices if each <= max(most, choices[0], 512)]
        return next((each for each in affordable if each >= needed), affordable[-1])

    def trajectory(self, recordings: Sequence[Recording], room: int) -> Trajectory:
        """Of recordings that are too long in all, it holds stretches that are spread evenly."""
        lead, states, spare = self.lags.depth, len(self.spread) + self._spare, (0, self._spare)
        tables = [self._table(each) for each in recordings if len(each) > lead]
        tables = _spread_evenly(tables, room, min(room, max(_SHORTEST_EXCERPT, room // _EXCERPTS)))
        width = (tables[0].shape[1] - 2 - states) // 2
        packed, age, used = np.zeros((room, tables[0].shape[1])), np.full(room, -1, np.int32), 0
        for table in tables:
            if len(part := table[: room - used]) > lead:
                packed[used : used + len(part)] = part
                age[used + lead : used + len(part)] = np.cumsum(part[lead:, -1]) - part[lead:, -1]
                used += len(part)
        fields: list[Any] = [
            np.ascontiguousarray(packed[:, :width]),
            *(
                np.ascontiguousarray(each) if self.hold else None
                for each in (packed[:, width : 2 * width], packed[:, -2])
            ),
            packed[:, -1:] * packed[:, 2 * width : -2],
            age,
            np.int32(used),
            np.int32(self.lags.lead),
            *self._sources(width),
            np.pad([base is not None and self.template is None for base in self.bases], spare),
            np.pad(self.spread, spare, constant_values=1),
            np.float64(self.most_drift),
            np.pad(np.square(self.resolution / self.spread[: self.measured]) / 12, (0, self.flow.hidden)),
            np.array(_INDEPENDENT_IF_SLOW if self.is_slow else _INDEPENDENT_ERRORS, float),
            self.template and self._code(self.template),
        ]
        return Trajectory(*fields)

    def longest_horizon(self, data: Trajectory) -> int:
        return int(data.age.max()) + 1

    def problem(self, data: Trajectory) -> Problem:
        space, equations = self.space, range(len(self.space.priors))
        allowed, required = self.padded(np.array(list(map(space.limits, equations)))).swapaxes(0, 1)
        required[:, 0] = True  # the intercepts
        room = self.flow.equations(self.measured + self.flow.hidden)
        allowed, required = (np.pad(each, ((0, room - len(each)), (0, 0))) for each in (allowed, required))
        columns = self.padded(space.columns.T[np.arange(data.age.size + PROBES) % space.rows]).T
        count = np.float64(data.values)
        limits = np.int32(space.max_features), np.int32(space.max_depth)
        fields: list[Any] = [
            columns,
            np.zeros(1),
            None,
            None,
            count,
            allowed[: room - self.flow.parameters],
            required,
            self.plain_columns,
            None,
            *limits,
        ]
        return Problem(*fields)._replace(trajectory=data, searched=np.int32(self.searched))

    @cached_property
    def is_plain(self) -> list[bool]:
        """For each source: whether it is a variable, or a change that stands in for an integrator's lags."""
        changes = {call("-", Variable(k - 1), Variable(k)) for k in self.lags.later_columns(self.integrators)}
        return [isinstance(each, Variable) or each in changes for each in self.space.sources]

    @cached_property
    def plain_columns(self) -> np.ndarray:
        return self.padded(np.array([False, *self.is_plain]))

    def are_nonlinear(self, equations: Equations) -> list[bool]:
        """Apart from the terms that are required."""
        return [
            not all(
                isinstance(each, Variable)
                and (self.is_plain[each.column] or self.space.sources[each.column] in prior.required)
                for each in equation.features
            )
            for equation, prior in zip(equations, self.space.priors, strict=True)
        ]

    def gaps_in(self, equations: Equations) -> int:
        """The breaks in the lags that each equation reads of a signal. An output's own begin at 1."""
        gaps = 0
        for output, equation in enumerate(equations if self.flow.depth > 1 and not self.template else ()):
            read = {
                self.lags.columns[k]
                for k in variables_of(substitute(equation.expression(), self.space.sources))
            }
            read |= {(output, 1)} if self.bases[output] is not None else {(output, 0)}
            ranks = {(signal, self._rank(signal, lag)) for signal, lag in read}
            gaps += sum((signal, rank - 1) not in ranks for signal, rank in ranks) - len(dict(ranks))
        return gaps

    def _rank(self, signal: int, lag: int) -> int:
        """Among the lags that are offered, which the user may have given with breaks."""
        return sum(each <= lag for each in (self.lags.outputs + self.lags.inputs)[signal])

    def inputs_of(self, equations: Equations) -> set[int]:
        return {k for each in equations for feature in each.features for k in self._inputs_in(feature)}

    def without(self, equations: Equations, k: int) -> Equations:
        """The terms that read input k, unless they are required."""
        sources = self.space.sources
        return tuple(
            equation_of(
                each.intercept,
                [
                    (coefficient, feature)
                    for coefficient, feature in terms_of(each)
                    if k not in self._inputs_in(feature) or substitute(feature, sources) in prior.required
                ],
            )
            for each, prior in zip(equations, self.space.priors, strict=True)
        )

    def _inputs_in(self, feature: Expression) -> set[int]:
        columns = variables_of(substitute(feature, self.space.sources))
        return {k for each in columns if (k := self.lags.columns[each][0] - len(self.spread)) >= 0}

    def has_a_clock(self, equations: Equations) -> bool:
        """Whether a hidden state acts that no signal acts on. With no input, only one that counts time."""
        if self.template or not self.hidden:
            return False
        states, has_input = len(self.spread), bool(self.lags.inputs)
        reads = [set(variables_of(substitute(each.expression(), self.space.sources))) for each in equations]
        undriven = {k for k in range(self.measured, states) if has_input or not reads[k]}
        while driven := {k for k in undriven if reads[k] - undriven}:
            undriven -= driven
        return any(reads[k] & undriven for k in range(states) if k not in undriven)

    def one_step_error(self, equations: Equations) -> float:
        """The largest of the states' relative mean squares."""
        table = self.space.in_search_units(self.space.table)
        misses = np.array([evaluate_numpy(each.expression(), table.X) for each in equations]).T - table.Y
        return float(np.square(misses / self.spread).mean(0).max())

    def in_user_units(self, equations: Equations) -> list[Equation]:
        """With their bases. A whole term is reported without its conditioning."""
        converted = []
        for equation, base in zip(
            equations, [None] * len(equations) if self.template else self.bases, strict=True
        ):
            intercept, terms = equation.intercept, []
            for coefficient, feature in terms_of(equation):
                offset, factor = (
                    self.space.conditioning[feature.column] if isinstance(feature, Variable) else (0, 1)
                )
                intercept += coefficient * factor * offset
                terms.append((coefficient * factor, self.space.in_user_units(feature)))
            converted.append(with_base(equation_of(intercept, terms), base))
        return converted

    def in_search_units(self, equations: Sequence[Equation]) -> Equations:
        """From the user's, without bases. A variable that is not allowed counts at its mean."""
        space, converted = self.space, []
        for output, equation in enumerate(equations):
            allowed, required = (each[1:] for each in space.limits(output))
            terms: dict[Expression, float] = {Variable(k): 0.0 for k in np.flatnonzero(required).tolist()}
            intercept = equation.intercept
            for coefficient, feature in terms_of(equation):
                if feature not in space.sources:
                    terms[space.converted(feature)] = coefficient
                elif allowed[column := space.sources.index(feature)]:
                    offset, factor = space.conditioning[column]
                    intercept -= coefficient * offset
                    terms[Variable(column)] = coefficient / factor
                else:
                    intercept += coefficient * evaluate_numpy(feature, space.table.X).mean()
            converted.append(Equation(float(intercept), tuple(terms.values()), tuple(terms)))
        return tuple(converted)

    def _substeps(self, recording: Recording) -> np.ndarray:
        return np.ceil(np.diff(recording.t) / self.max_step - 1e-6).clip(1, _MOST_SUBSTEPS).astype(int)

    def _table(self, recording: Recording) -> np.ndarray:
        """A row for each step: signals, changes, weights, the period, and whether it ends at a sample."""
        recording = replace(recording, y=np.pad(recording.y, ((0, 0), (0, self._spare))))
        signals, states = np.hstack([recording.y, recording.u]), recording.y.shape[1]
        width = 4 * -(-(signals.shape[1] + len(self.flow.terms)) // 4)
        counts = np.r_[1, self._substeps(recording)]
        sample = np.repeat(np.arange(len(recording)), counts)
        table, done = (
            np.zeros((len(sample), 2 * width + states + 2)),
            np.arange(len(sample)) - (np.cumsum(counts) - counts)[sample],
        )
        table[:, : signals.shape[1]], table[:, -1] = signals[sample], done + 1 == counts[sample]
        table[:, 2 * width :][:, : self.measured] = recording.root_weights[sample, : self.measured]
        if self.hold:
            before, inputs = np.maximum(sample - 1, 0), slice(states, signals.shape[1])
            changes = np.pad(input_changes(recording.u, self.hold), ((1, 0), (0, 0)))
            change = changes[sample] / counts[sample, None]
            table[:, inputs], table[:, width:][:, inputs] = (
                recording.u[before] + change * done[:, None],
                change,
            )
            # Between samples, the states are only the first guess of a path.
            to_go = 1 - (done + 1) / counts[sample]
            table[:, :states] += to_go[:, None] * (recording.y[before] - recording.y[sample])
            table[:, -2] = (recording.t[sample] - recording.t[before]) / counts[sample]
        return table

    def _sources(self, width: int) -> tuple[Sources, np.ndarray]:
        """Where each column is on the tape, and among what is fed back. Spare ones hold ones."""
        states, depth, terms = len(self.spread) + self._spare, self.flow.depth, range(len(self.flow.terms))
        columns = [(k + self._spare * (k >= len(self.spread)), lag) for k, lag in self.lags.columns]
        now = 0 if self.hold else width
        address = [
            *(signal - lag * now for signal, lag in columns),
            *(width - 1 - k for k in terms),
        ]
        entry = [(depth - lag) * states + signal if signal < states else -1 for signal, lag in columns]
        offset, factor = np.array(self.space.conditioning).T

        def padded(values: Any, spare: Any) -> Any:
            return np.pad(values, (1, self.width - 1 - len(values)), constant_values=spare)

        sources = Sources(
            padded(np.array(address, np.int32), -now), padded(factor, 0), padded(offset * factor, 1)
        )
        return sources, padded(np.array([*entry, *(depth * states + k for k in terms)], np.int32), -1)

    def _code(self, template: Template) -> Code:
        """Its leaves are the columns, the holes and then the parameters, which it holds within bounds."""
        holes, parameters = len(template.owners), []
        for place, bounds in enumerate(zip(template.lower, template.upper, strict=True)):
            value: Expression = Variable(self.width + holes + place)
            for name, bound in zip(("max", "min"), bounds, strict=True):
                value = call(name, value, Constant(bound)) if np.isfinite(bound) else value
            parameters.append(value)
        leaves = [*map(Variable, range(1, 1 + template.columns)), *parameters]
        leaves += map(Variable, range(self.width, self.width + holes))
        states = [
            *(substitute(each, leaves) for each in template.expressions),
            *[Constant(0.0)] * self._spare,
        ]
        return self.machine.assembled(states, self.width + self.flow.holes + self.flow.parameters)


def most_drift(samples: int, is_disturbed: bool) -> float:
    """Few samples are easily misled by a drifting disturbance. With many, slow errors are the model's."""
    return _MOST_DRIFT if is_disturbed else float(np.clip(1 - samples / AMPLE, 0, 0.9))


def _room(needed: int, choices: Sequence[int]) -> int:
    return next((each for each in choices if each >= needed), needed)


def _spread_evenly(tables: list[np.ndarray], room: int, steps: int) -> list[np.ndarray]:
    """Unlike `shooting.excerpts`, this counts an ODE's steps between samples, since those fill the room."""
    total = sum(map(len, tables))
    if total <= room:
        return tables
    pieces = [
        table[np.flatnonzero(table[start:, -1])[0] + start :][:steps]
        for table in tables
        for start in np.linspace(
            0, max(len(table) - steps, 0), max(len(table) // steps, 1) + (steps < len(table))
        ).astype(int)
    ]
    count = min(len(pieces), -(-room * len(pieces) // sum(map(len, pieces))))
    return [pieces[k] for k in ((np.arange(count) + 0.5) * len(pieces) / count).astype(int)]


def encoded(equations: Equations, operators: Operators, nodes: int | None) -> Prefix:
    trees: list[Any] = [
        tree
        for each in equations
        for tree in (Constant(each.intercept), *(call("*", Constant(c), f) for c, f in terms_of(each)))
    ]
    return encode(trees, operators, nodes)


def decoded(prefix: Prefix, operators: Operators) -> Equations:
    arities, roots, pending = [0, *(each.arity for each in operators)], [], 0
    for node, code in enumerate(np.trim_zeros(prefix.code, "b").tolist()):
        roots += [node] * (pending == 0)
        pending += arities[max(code, 0)] - (pending > 0)
    terms = list(
        zip(prefix.scale[roots].tolist(), decode(prefix, operators, root_constants=False), strict=True)
    )
    starts = [*np.flatnonzero(prefix.code[roots] == ONE).tolist(), len(roots)]
    return tuple(
        Equation(terms[start][0], *(tuple(term[k] for term in terms[start + 1 : stop]) for k in (0, 1)))  # type: ignore[arg-type]
        for start, stop in pairwise(starts)
    )
