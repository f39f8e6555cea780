"""The equations on all steps of a path at once: what they read, what they predict, and its Jacobian."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from srjax.expressions.interpreter import ByLevel, Interpreter, Workspace
from srjax.expressions.kernels import computed_once, transposed
from srjax.expressions.machine import Machine
from srjax.expressions.population import put, repeat
from srjax.expressions.prefix import Prefix, leaf_code, pick, positions
from srjax.expressions.tree import evaluate_jax, variables_of
from srjax.fitting.parameters import Structure
from srjax.fitting.runge_kutta import runge_kutta_step
from srjax.fitting.space import PROBES
from srjax.fitting.trajectory.data import Flow, Path, Trajectory

Columns = Float[Array, "columns points"]
Values = Float[Array, "equations points"]
_TermGradients = list[dict[int, Float[Array, " points"]]]  # of each term, by its variables


class Linearisation(NamedTuple):
    columns: Columns
    values: Values
    feedback: Float[Array, "steps states entries"]  # the derivatives of each prediction by the earlier ones
    mixing: Float[Array, "steps states equations"] | None  # and by the values, where that is no identity

    def forcing(
        self, changes: Float[Array, "vectors points"], equation: Int[Array, "#vectors"]
    ) -> Float[Array, "steps states vectors"]:
        """What each change of an equation's values does within a step."""
        is_own = equation == jnp.arange(len(self.values))[:, None]
        into = is_own if self.mixing is None else jnp.where(is_own, self.mixing[..., None], 0).sum(2)
        return into * transposed(changes[:, : len(self.feedback)])[:, None]


@dataclass(frozen=True)
class Predictor:
    """One model on the data."""

    prefix: Prefix
    structure: Structure
    interpreter: Interpreter
    flow: Flow
    data: Trajectory
    gains: Float[Array, "steps states"]

    def linearised(self, path: Path, workspace: Workspace) -> tuple[Linearisation, Workspace]:
        data, signals = self.data, self._signals(path)
        if self.flow.continuous:  # The middle of each step is accurate enough to steer Newton's method.
            signals = self._within_steps((before(signals[:, : path.shape[1]]) + path) / 2, 0.5)
        cells = self._cells(computed_once(signals))
        # A step that only copies a measurement may read anything, so another stands in for it.
        cells = computed_once(jnp.where(data.live, cells, pick(cells.T, data.live.argmax())[:, None]))
        columns, term_gradients = self._columns(jnp.concatenate([cells, self._probes(cells)], 1))
        workspace = self.swept(columns, workspace)
        values = self.values(workspace)
        feedback, mixing = computed_once(self._jacobians(workspace, term_gradients, columns, values))
        return Linearisation(columns, values, feedback, mixing), workspace

    def swept_along(self, path: Path, workspace: Workspace) -> tuple[Linearisation, Path, Workspace]:
        """With each step's prediction from the path before it."""
        start = before(self._signals(path)[:, : path.shape[1]])
        if self.flow.continuous:
            workspace, predicted = self._integrated(start, workspace)
        linear, workspace = self.linearised(path, workspace)
        if not self.flow.continuous:
            predicted = self._outputs(linear.columns, linear.values) + jnp.where(self.data.adds, start, 0)
        return linear, predicted, workspace

    def _integrated(self, start: Path, workspace: Workspace) -> tuple[Workspace, Path]:
        def rate(workspace: Workspace, x: Path, share: Float[Array, ""]) -> tuple[Workspace, Path]:
            cells = jnp.pad(self._cells(self._within_steps(x, share)), ((0, 0), (0, PROBES)))
            columns = self._columns(cells)[0]
            blank = self.interpreter.on_columns(columns, workspace)
            filled = self.interpreter.forward(self.prefix, self.structure.schedule, blank)
            rates = self._outputs(columns, self.values(filled))
            return workspace if self.interpreter.batched else filled, rates

        periods = self.data.periods[:, None]  # type: ignore[index]
        return runge_kutta_step(rate, workspace, start, periods, unroll=False)

    def swept(self, columns: Columns, workspace: Workspace) -> Workspace:
        blank = self.interpreter.on_columns(columns, workspace)
        return self.interpreter.sweep(self.prefix, self.structure.schedule, blank)

    def values(self, workspace: Workspace) -> Values:
        structure = self.structure
        place = jnp.where(structure.shape.is_root, structure.equation, -1)  # type: ignore[arg-type]
        count = self.flow.equations(len(self.data.adds))
        values = workspace.values
        if isinstance(self.interpreter, ByLevel):  # The roots come first.
            values = values[: len(self.data.entry) + self.interpreter.widths[0]]
        return self._sums(values, structure.schedule.value_row, self.prefix.scale, place, count)

    def _signals(self, path: Path) -> Float[Array, "steps signals"]:
        """With each prediction drawn towards its measurement."""
        signals, states = jnp.asarray(self.data.signals), path.shape[1]
        measured = signals[:, :states]
        x = jnp.where(self.gains < 1, path + self.gains * (measured - path), measured)
        return jnp.concatenate([x, signals[:, states:]], 1)

    def _within_steps(self, x: Path, share: Float[Array, ""] | float) -> Float[Array, "steps signals"]:
        inputs = self.data.signals + share * self.data.changes  # type: ignore[operator]
        return jnp.concatenate([x, inputs[:, x.shape[1] :]], 1)

    def _cells(self, signals: Float[Array, "steps signals"]) -> Float[Array, "columns steps"]:
        """The signal that each column reads, at its lag."""
        steps, width = signals.shape
        lag, signal = jnp.divmod(self.data.sources.address, width)
        by_signal = computed_once(jnp.pad(signals.T.ravel(), (steps, 0)))
        starts = (1 + signal) * steps + lag
        return computed_once(jax.vmap(lambda at: lax.dynamic_slice_in_dim(by_signal, at, steps))(starts))

    def _probes(self, cells: Float[Array, "columns steps"]) -> Float[Array, "columns probes"]:
        """As those of a table."""
        base, plus, minus = cells[:, probe_origins(cells.shape[1])].swapaxes(0, 1)
        low, high = cells.min(1, keepdims=True), cells.max(1, keepdims=True)
        # Lags are no physical state: nothing keeps their run on one side of zero.
        keeps_sign = (self.flow.depth == 1) | (self.data.entry < 0)[:, None]
        least = jnp.where(keeps_sign & (low >= 0), low / 2, -jnp.inf)
        most = jnp.where(keeps_sign & (high <= 0), high / 2, jnp.inf)
        return jnp.clip(base + (plus - minus) / 2, least, most)

    def _columns(self, cells: Columns) -> tuple[Columns, _TermGradients]:
        sources, width, gradients = self.data.sources, self.data.signals.shape[1], []
        for place, term in enumerate(self.flow.terms):
            values, pull_back = jax.vjp(
                lambda variables, term=term: evaluate_jax(term, variables),
                {v: cells[1 + v] for v in variables_of(term)},
            )
            cells = jnp.where((sources.address == width - 1 - place)[:, None], values, cells)
            gradients += pull_back(jnp.ones_like(values))
        return cells * sources.factor[:, None] + sources.offset[:, None], gradients

    @property
    def _template(self) -> Machine:
        assert self.flow.template is not None
        return replace(self.flow.template, batched=self.interpreter.batched)

    def _leaves(self, columns: Columns, values: Values) -> Float[Array, "leaves points"]:
        """Those of a template, which reads the columns in the user's units."""
        _, factor, offset = self.data.sources
        return jnp.concatenate(
            [(columns - offset[:, None]) / jnp.where(factor == 0, 1, factor)[:, None], values]
        )

    def _outputs(self, columns: Columns, values: Values) -> Path:
        if self.flow.template:
            values = self._template.values(self.data.template, self._leaves(columns, values))  # type: ignore[arg-type]
        return values[:, :-PROBES].T

    def _jacobians(
        self, workspace: Workspace, term_gradients: _TermGradients, columns: Columns, values: Values
    ) -> tuple[Float[Array, "steps states entries"], Float[Array, "steps states equations"] | None]:
        data, flow, (steps, states) = self.data, self.flow, self.gains.shape
        jacobian, mixing = _by_step(self._jacobian_of_values(workspace, term_gradients, len(values))), None
        identity = jnp.eye(states)
        if flow.template:
            direct, outer = map(_by_step, self._jacobian_of_template(columns, values))
            jacobian = direct + _times(outer, jacobian)
        if flow.continuous:
            # The series of the matrix exponential and of its integral over the step.
            h = data.periods[:, None, None]  # type: ignore[index]
            mixing = jnp.broadcast_to(identity, jacobian.shape)
            for order in (4, 3, 2):
                mixing = identity + _times(h / order * jacobian, mixing)
            mixing *= h
            jacobian = identity + _times(jacobian, mixing)
        else:
            jacobian += jnp.eye(states, jacobian.shape[-1], jacobian.shape[-1] - states) * data.adds[:, None]
        if flow.template:
            mixing = outer if mixing is None else _times(mixing, outer)
        kept = jnp.pad(1 - self.gains, ((flow.depth, 0), (0, 0)))
        kept = jnp.concatenate([kept[lag : lag + steps] for lag in range(flow.depth)], 1)
        return jacobian * kept[:, None], mixing

    def _jacobian_of_values(
        self, workspace: Workspace, term_gradients: _TermGradients, equations: int
    ) -> Float[Array, "equations entries points"]:
        """By the past states: directly, and through the terms that the user gave."""
        data, prefix, structure = self.data, self.prefix, self.structure
        entries, column = self.flow.depth * len(data.adds), jnp.maximum(leaf_code(prefix.code), 0)
        entry, room = jnp.where(prefix.code < 0, pick(data.entry, column), -1), entries + len(term_gradients)
        factor = prefix.scale * pick(data.sources.factor, column)
        factor *= jnp.where(structure.shape.level > 0, pick(prefix.scale, structure.shape.root), 1)
        place = jnp.where(entry >= 0, structure.equation * room + entry, -1)  # type: ignore[operator]
        rows = structure.schedule.adjoint_row
        by_entry = self._sums(workspace.adjoints, rows, factor, place, equations * room, at_cusps=True)
        by_entry = by_entry.reshape(equations, room, -1)
        jacobian = by_entry[:, :entries]
        for k, by_variable in enumerate(term_gradients):
            for variable, slope in by_variable.items():
                is_own = (jnp.arange(entries) == data.entry[1 + variable])[:, None]
                jacobian += jnp.where(is_own, (by_entry[:, entries + k] * _finite(slope))[:, None], 0)
        return jacobian

    def _jacobian_of_template(
        self, columns: Columns, values: Values
    ) -> tuple[Float[Array, "states entries points"], Float[Array, "states equations points"]]:
        """By the past states, and by the equations' values."""
        _, jacobian = self._template.linearised(self.data.template, self._leaves(columns, values))  # type: ignore[arg-type]
        is_own = jnp.arange(self.flow.depth * len(self.data.adds))[:, None] == self.data.entry
        by_column, by_value = jnp.split(jacobian, [len(columns)], 1)
        return jnp.where(is_own[..., None], by_column[:, None], 0).sum(2), by_value

    def _sums(
        self,
        vectors: Float[Array, "vectors points"],
        rows: Int[Array, " nodes"],
        factor: Float[Array, " nodes"],
        place: Int[Array, " nodes"],
        count: int,
        at_cusps: bool = False,
    ) -> Float[Array, "{count} points"]:
        """For each place, the sum of the nodes' vectors that go there, each times its factor."""
        usable = _finite if at_cusps else jnp.asarray
        if self.interpreter.batched:
            holds = (place == jnp.arange(count)[:, None, None]) & (rows == jnp.arange(len(vectors))[:, None])
            weights, is_used = computed_once((jnp.where(holds, factor, 0).sum(2), holds.any(2)))
            return jnp.where(is_used[..., None], weights[..., None] * usable(vectors), 0).sum(1)
        order = positions(place >= 0, len(place))

        def add(k: Int[Array, ""], sums: Float[Array, "places points"]) -> Float[Array, "places points"]:
            node = pick(order, k)
            at, vector = pick(place, node), pick(vectors, pick(rows, node))
            return put(sums, at, pick(sums, at) + pick(factor, node) * usable(vector))

        return repeat((place >= 0).sum(dtype=jnp.int32), add, jnp.zeros((count, vectors.shape[1])))


def probe_origins(rows: int) -> Int[np.ndarray, "3 probes"]:
    """The three points that each probe is made from."""
    return np.random.default_rng(0).integers(rows, size=(3, PROBES))


def before(values: Float[Array, "steps ..."]) -> Float[Array, "steps ..."]:
    """Those of the step before."""
    return lax.pad(values, jnp.zeros((), values.dtype), [(1, -1, 0), *[(0, 0, 0)] * (values.ndim - 1)])


def _by_step(jacobian: Float[Array, "rows columns points"]) -> Float[Array, "steps rows columns"]:
    return jacobian[..., :-PROBES].transpose(2, 0, 1)


def _finite(jacobian: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A cusp, as of a square root at zero, must not spoil the whole linearisation."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _times(a: Float[Array, "steps rows n"], b: Float[Array, "steps n columns"]) -> Array:
    return (a[..., None] * b[:, None]).sum(2)
