"""The two things that an equation can be in a loop: a value function, and a control law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from srjax.control.symbolic.formula import Formula, Numbers, Trials, columns_of, table_of
from srjax.control.symbolic.teacher import Controller, Mix, States, Teacher
from srjax.expressions.tree import Constant, call
from srjax.model.equation import Equation
from srjax.model.model import Model

_MIXES = Mix(0.8, 0.0, 0.2), Mix(0.5, 0.1, 0.5), Mix(0.3, 0.3, 1.0), Mix(0.0, 0.5, 1.0)
# Of the blend of actions, relative to the mean gap between the best and the worst. Each has the power of that
# gap by which rows are weighted.
_TEMPERATURES = (0.0, 1.0), (0.1, 0.5), (1.0, 0.0), (0.03, 0.0), (0.3, 0.0)
_FIDELITY = 0.05  # of a value function's RMSE counts against its return


class Lesson(NamedTuple):
    """Rows for one search."""

    x: States
    y: Float[np.ndarray, "rows outputs"]
    weights: Float[np.ndarray, " rows"]


class Role(ABC):
    searches: ClassVar[int]
    heats: ClassVar[tuple[tuple[int, int], ...]]  # of a contest: how many formulas get how many generations
    revisions: ClassVar[int]  # further contests
    has_gain: ClassVar[bool]
    features: ClassVar[int]  # the most terms that the default search proposes

    def __init__(
        self, teacher: Teacher, states: Sequence[str], outputs: Sequence[str], max_size: int
    ) -> None:
        self.teacher, self.states, self.outputs, self.max_size = teacher, states, outputs, max_size
        self.columns = columns_of(teacher.problem.grid)
        periodic = teacher.problem.grid.periodic
        self.column_names = [
            each
            for k, name in enumerate(states)
            for each in ([f"cos_{name}", f"sin_{name}"] if k in periodic else [name])
        ]
        self.typical = self.lesson(1)
        self._X = table_of(self.columns, self.typical.x)

    @abstractmethod
    def lesson(self, number: int) -> Lesson:
        """Each is different, since a good fit to one of them need not control well."""

    @abstractmethod
    def controller(self, equation: Callable[[Array], Array]) -> Controller: ...

    @abstractmethod
    def _finished(self, equations: Sequence[Equation]) -> Sequence[Equation]: ...

    @property
    @abstractmethod
    def _unit(self) -> Float[np.ndarray, " outputs"]:
        """A change of the equations' values that would alter the controller a lot."""

    def written(self, formula: Formula) -> Model:
        equations = [each.substituted(self.columns) for each in formula.equations]
        return Model(self._finished(equations), self.states, self.outputs)

    def drift(self, formula: Formula, trials: Trials) -> np.ndarray | float:
        """What each trial loses by leaving its meaning, in units of the return."""
        return 0.0

    def fits(self, formula: Formula, spare: int = 0) -> bool:
        model = self.written(formula)
        return model.size + spare <= self.max_size and bool(np.isfinite(model.predict(self.typical.x)).all())

    def first_steps(self, formula: Formula) -> tuple[Numbers, Float[np.ndarray, "numbers values"]]:
        """The arguments of its `Tuner`."""
        jacobian = formula.jacobian(self._X) / self._unit
        return formula.numbers, jacobian.reshape(len(jacobian), self.typical.y.size)


class ValueFunction(Role):
    # A step of its loop tries every action, so it can afford less tuning than a law.
    searches, heats, revisions, has_gain, features = 6, ((10, 6), (4, 10), (2, 12)), 0, False, 6

    def lesson(self, number: int) -> Lesson:
        x = self.teacher.rows(_MIXES[number % len(_MIXES)])
        return Lesson(x, self.teacher.table.value(x)[:, None], np.ones(len(x)))

    def controller(self, equation: Callable[[Array], Array]) -> Controller:
        return self.teacher.greedy(lambda x: equation(self.teacher.problem.rounded_grid.confine(x))[..., 0])

    def drift(self, formula: Formula, trials: Trials) -> np.ndarray | float:
        """Many functions choose the same actions, and of those it should be one that gives the values."""
        errors = formula.values(self._X, trials) - self.typical.y
        return _FIDELITY * np.nan_to_num(errors.std((1, 2)), nan=np.inf)

    def _finished(self, equations: Sequence[Equation]) -> Sequence[Equation]:
        """The level makes no difference in the loop, so it is that of the table."""
        ((x, y, _), (equation,)) = self.typical, equations
        gap = np.mean(y - table_of([equation.expression()], x))
        return [replace(equation, intercept=equation.intercept + float(np.nan_to_num(gap)))]

    @property
    def _unit(self) -> Float[np.ndarray, " outputs"]:
        return (self.typical.y.std(0) + 1e-300) / 3


class Law(Role):
    searches, heats, revisions, has_gain, features = 10, ((40, 12), (12, 30), (4, 60)), 2, True, 4

    def lesson(self, number: int) -> Lesson:
        """The best action alone would teach each flicker between actions that are equally good."""
        (temperature, power), actions = (
            _TEMPERATURES[number // 2 % len(_TEMPERATURES)],
            self.teacher.table.actions,
        )
        x = self.teacher.rows(_MIXES[number % 2])
        scores = self.teacher.scores(x)
        usable = np.isfinite(scores).any(1)
        x, scores = x[usable], scores[usable]
        gaps = scores.max(1) - scores.min(1, where=np.isfinite(scores), initial=np.inf)
        scale = gaps.mean() or 1.0
        blend = softmax((scores - scores.max(1, keepdims=True)) / (scale * max(temperature, 1e-6)), axis=1)
        return Lesson(x, blend @ actions, (gaps / scale + 1e-3) ** power)

    def controller(self, equation: Callable[[Array], Array]) -> Controller:
        return lambda x: jnp.clip(equation(x), *self.teacher.table.limits.T.astype(x.dtype))

    def _finished(self, equations: Sequence[Equation]) -> Sequence[Equation]:
        return [
            Equation(
                0.0, (1.0,), (call("max", Constant(low), call("min", Constant(high), each.expression())),)
            )
            for each, (low, high) in zip(equations, self.teacher.table.limits.tolist(), strict=True)
        ]

    @property
    def _unit(self) -> Float[np.ndarray, " outputs"]:
        return 2 * np.ptp(self.teacher.table.limits, axis=1) + 1e-300
