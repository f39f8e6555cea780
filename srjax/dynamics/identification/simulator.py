"""The host's side of the programs that simulate and tune a system's models exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srjax.dynamics.identification.system import Equations, System, decoded, encoded
from srjax.expressions.interpreter import Sequential
from srjax.expressions.prefix import Operators, Prefix
from srjax.fitting.final.fitter import final_grammar
from srjax.fitting.parameters import Kind
from srjax.fitting.steps import Call, Steps, called
from srjax.fitting.trajectory.data import Trajectory
from srjax.fitting.trajectory.program import EncodedSystem, Simulated, SystemTuner, TunedSystem
from srjax.model.equation import Equation
from srjax.search.exchange.systems import SystemExchange


class Sketch(NamedTuple):
    """Equations to tune. An intercept of exactly 0 stays so, as do inner constants of the pinned sizes."""

    equations: Equations
    has_intercept: tuple[bool, ...]
    pinned: tuple[frozenset[float], ...]

    @classmethod
    def of(cls, equations: Equations) -> "Sketch":
        return cls(equations, (True,) * len(equations), (frozenset(),) * len(equations))


@dataclass(frozen=True, eq=False)
class Solution:
    """Parameters come in the order intercepts and coefficients, by equation; then inner constants."""

    sketch: Sketch  # with the tuned numbers
    prefix: Prefix
    places: np.ndarray  # (3, parameters): kinds, nodes and roots
    triangle: np.ndarray
    score: float
    optimism: np.ndarray  # of each state, by cross-validation


class Simulator:
    def __init__(self, system: System, search: SystemExchange, operators: Operators) -> None:
        self.plain, self.measured = system.plain_columns, system.measured
        self.equations = system.flow.equations(system.measured + system.flow.hidden)
        self.grammar, self.nodes = final_grammar(operators, True), search.nodes + 16
        interpreter = Sequential(self.grammar.operators, True)
        self.program = SystemTuner(
            self.grammar, interpreter, search.climber.parameters, system.flow, search.climber.grammar.caution
        )

    def upcoming(self, data: Trajectory) -> list[Call]:
        blank = Sketch.of((Equation(0.0, (), ()),))
        return [self._tuning(blank, blank, data, 1, 1), self._simulation(blank.equations, data, 1)]

    def errors(self, models: Sequence[Equations], data: Trajectory, horizon: int) -> Steps[np.ndarray]:
        """(models, 2, measured): mean squares over the variances, and what is left of them beside the drift.

        A model that diverges has infinite ones.
        """
        results = yield from called(self._simulation(each, data, horizon) for each in models)
        return np.array([each.squares for each in results])[..., : self.measured]

    def simulated(self, equations: Equations, data: Trajectory, horizon: int) -> Steps[Simulated]:
        (result,) = yield from called([self._simulation(equations, data, horizon)])
        return Simulated._make(result)

    def tuned(
        self, sketches: Sequence[Sketch], anchor: Sketch, data: Trajectory, horizon: int, count: float
    ) -> Steps[list[Solution]]:
        results = yield from called(self._tuning(each, anchor, data, horizon, count) for each in sketches)
        return list(map(self._solution, sketches, results))

    def holds(self, equations: Equations) -> bool:
        prefix = encoded(equations, self.grammar.operators, None)
        numbers = np.count_nonzero([abs(prefix.scale) != 1, prefix.shift != 0, prefix.exponent % 0.5 != 0])
        plain_terms = sum(abs(c) == 1 for each in equations for c in (each.intercept, *each.coefficients))
        return len(prefix.code) <= self.nodes and int(numbers + plain_terms) < self.program.parameters

    def _simulation(self, equations: Equations, data: Trajectory, horizon: int) -> Call:
        return Call(
            self.program,
            "simulated",
            (self._encoded(Sketch.of(equations)), data, np.int32(horizon), self.plain),
        )

    def _tuning(self, sketch: Sketch, anchor: Sketch, data: Trajectory, horizon: int, count: float) -> Call:
        models = self._encoded(sketch), self._encoded(anchor)
        return Call(self.program, "tuned", (*models, data, np.int32(horizon), np.float64(count), self.plain))

    def _encoded(self, sketch: Sketch) -> EncodedSystem:
        prefix = encoded(sketch.equations, self.grammar.operators, self.nodes)
        constants, at = np.array(prefix[1:]), 0
        mask = np.zeros(constants.shape, bool)
        for equation, values in (
            zip(sketch.equations, sketch.pinned, strict=True) if any(sketch.pinned) else ()
        ):
            own = slice(at, at := at + len(encoded((equation,), self.grammar.operators, None).code))
            mask[:, own] = np.isin(np.abs(constants[:, own]), list(values))
        has_intercept = np.pad(sketch.has_intercept, (0, self.equations - len(sketch.equations)))
        return EncodedSystem._make([prefix.code, constants, mask, has_intercept])

    def _solution(self, sketch: Sketch, tuned: TunedSystem) -> Solution:
        constants, places, triangle, score, optimism = map(np.asarray, tuned)
        code = encoded(sketch.equations, self.grammar.operators, None).code
        prefix = Prefix(code, *constants[:, : len(code)])
        used = np.flatnonzero(places[0] != Kind.ABSENT)[1:]
        sketch = sketch._replace(equations=decoded(prefix, self.grammar.operators))
        return Solution(sketch, prefix, places[:, used], triangle[:, [*used, -1]], float(score), optimism)
