"""Changes of a model's form that the data allow. The criterion judges each, after tuning the rest anew."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from srjax.expressions.tree import (
    Call,
    Constant,
    Expression,
    Variable,
    evaluate_numpy,
    fixed_exponent,
    fold,
    walk,
)
from srjax.fitting import criterion
from srjax.fitting.final.drafts import Draft, Fitted
from srjax.fitting.final.estimate import Estimate
from srjax.fitting.final.shortening import feature_count, shortened
from srjax.fitting.final.snapping import affordable_error, simple_exponent
from srjax.fitting.final.stand_ins import stand_ins
from srjax.fitting.final.writing import Language, as_equation, equation_of, terms_of
from srjax.fitting.parameters import Kind
from srjax.fitting.steps import Steps, optional
from srjax.model.equation import Equation
from srjax.model.simplify import simplify

_ROUNDS, _ROUNDS_IF_NO_LAW = 6, 2
LONGEST_LAW = 28  # nodes of a prefix array, which print as about twice as many
_TRIALS = 4  # single changes that a round tries if all together fail, and stand-ins for functions
# Times the squared error of rounding. The criterion is blind down there, but a user is not.
_NEAR_ROUNDING = 1e4


class _Wish(NamedTuple):
    """A value for one parameter. A coefficient of 0 takes the constants of its feature along."""

    rank: tuple[bool, float]
    parameter: int
    value: float


@dataclass(frozen=True, eq=False)
class Simplifier:
    language: Language  # in the search's units
    required: tuple[Expression, ...]
    max_features: int
    tuned: Callable[[Sequence[Draft]], Steps[list[Fitted]]]

    def simplified(self, fitted: Fitted) -> Steps[Fitted]:
        tried: set[Draft] = set()
        for done in range(_ROUNDS):
            estimate = Estimate(fitted, ())
            if done >= _ROUNDS_IF_NO_LAW and not may_be_a_law(fitted, estimate):
                break
            for proposals in self._proposals(fitted, estimate):
                drafts = [
                    each for each in dict.fromkeys(proposals) if each not in tried and each != fitted.draft
                ]
                tried.update(drafts)
                trials = (yield from optional(self.tuned(drafts))) if drafts else []
                if trials is None:
                    return fitted
                if better := [each for each in trials if _is_no_worse(each, fitted, estimate)]:
                    fitted = min(better, key=lambda each: each.score)
                    break
            else:
                break
        return fitted

    def _proposals(self, fitted: Fitted, estimate: Estimate) -> Iterator[list[Draft]]:
        """Groups of drafts, of which a later one is needed only if those before it fail."""
        intercept, *coefficients = estimate.values[: fitted.linear].tolist()
        equation = Equation(intercept, tuple(coefficients), fitted.draft.features)
        # In x^a*x^b the data say nothing about a or b alone, so it must be rewritten before it is snapped.
        if estimate.is_redundant[fitted.linear :].any() and may_be_a_law(fitted, estimate):
            yield self._rewritten([equation], fitted, estimate)
        together, wishes = estimate.copy(), []
        while wish := min(self._wishes(fitted, together), default=None):
            _grant(wish, fitted, together)
            wishes.append(wish)
        yield [self._granted(fitted, wishes, together.values[fitted.linear :], estimate)] if wishes else []
        singles = sorted(self._wishes(fitted, estimate))[:_TRIALS] if wishes else []
        yield [self._granted(fitted, [wish], fitted.constants, estimate) for wish in singles]
        yield self._rewritten(islice(self._with_stand_ins(equation), _TRIALS), fitted, estimate)

    def _wishes(self, fitted: Fitted, estimate: Estimate) -> Iterator[_Wish]:
        """An exponent has a choice of values, so it waits until other changes have narrowed it."""
        allowance = affordable_error(fitted, estimate)
        reaches, values = estimate.reach(allowance).tolist(), estimate.values.tolist()
        for k in np.flatnonzero(estimate.is_open).tolist():
            kind, value, reach = fitted.kind[k], values[k], reaches[k]
            if kind == Kind.COEFFICIENT:
                if (
                    share := self._share_of_dropping(k, fitted, estimate, allowance * (value / reach) ** 2)
                ) < 1:
                    yield _Wish((False, share), k, 0.0)
                continue
            simple: float | None = 0.0
            if kind == Kind.EXPONENT:
                simple = simple_exponent(value, reach)
            elif kind == Kind.SCALE and abs(abs(value) - 1) < reach:
                simple = math.copysign(1.0, value)
            if simple is not None and abs(simple - value) < reach:
                yield _Wish((simple != 0, ((simple - value) / reach) ** 2), k, simple)

    def _share_of_dropping(self, k: int, fitted: Fitted, estimate: Estimate, least_harm: float) -> float:
        """The error that the loss of a term adds, as a share of what that may add."""
        feature = fitted.draft.features[k - 1]
        if feature in self.required:
            return math.inf
        constants = int(np.count_nonzero(fitted.owner[fitted.linear :] == k))
        saving = fitted.parameter_loss * (1 + constants) + criterion.CONSTANT_COST * constants
        if not isinstance(feature, Variable):
            end = fitted.node[k + 1] if k + 1 < fitted.linear else len(fitted.prefix.code)
            saving += criterion.TERM_COST + criterion.NODE_COST * (end - fitted.node[k])
        elif sum(isinstance(each, Variable) for each in fitted.draft.features) == 1:
            saving += criterion.LINEAR_COST
        allowance = affordable_error(fitted, estimate, saving)
        if not least_harm < allowance:
            return math.inf
        without = estimate.copy()
        _grant(_Wish((False, 0.0), k, 0.0), fitted, without)
        return (without.squared_error - estimate.squared_error) / allowance

    def _granted(
        self, fitted: Fitted, wishes: Sequence[_Wish], constants: np.ndarray, estimate: Estimate
    ) -> Draft:
        constants, gone, pinned = constants.copy(), set(np.flatnonzero(estimate.is_redundant).tolist()), set()
        for _, k, value in wishes:
            if k < fitted.linear:
                gone.add(k)
            else:
                constants[k - fitted.linear] = value
                pinned.add(abs(value))
        draft = fitted.with_constants(constants).draft
        features = [_pruned(each) for k, each in enumerate(draft.features, 1) if k not in gone]
        varying = tuple(dict.fromkeys(each for each in features if not isinstance(each, Constant)))
        has_intercept = (draft.has_intercept and 0 not in gone) or Constant in map(type, features)
        return Draft(draft.output, varying, has_intercept, frozenset({*(draft.pinned or ()), *pinned}))

    def _rewritten(self, equations: Iterable[Equation], fitted: Fitted, estimate: Estimate) -> list[Draft]:
        """A draft of each equation that the user's limits allow."""
        draft, drafts = fitted.draft, []
        for equation in equations:
            if may_be_a_law(fitted, estimate):
                equation = shortened(equation, self.language, self.required, self.max_features)
            new = [each for each in equation.features if each not in draft.features]
            has_room = feature_count(equation.features) <= max(
                self.max_features, feature_count(draft.features)
            )
            if has_room and all(self.language.permits(self.language.written(each)) for each in new):
                has_intercept = draft.has_intercept or equation.intercept != 0
                drafts.append(replace(draft, features=equation.features, has_intercept=has_intercept))
        return drafts

    def _with_stand_ins(self, equation: Equation) -> Iterator[Equation]:
        terms = terms_of(equation)
        for k, (coefficient, feature) in enumerate(terms):
            for node in walk(feature):
                for stand_in in stand_ins(node, self.language.X):
                    new = as_equation(simplify(_replaced(feature, node, stand_in)))
                    parts = [(coefficient * factor, part) for factor, part in terms_of(new)]
                    intercept = equation.intercept + coefficient * new.intercept
                    yield equation_of(intercept, [*terms[:k], *terms[k + 1 :], *parts])


def may_be_a_law(fitted: Fitted, estimate: Estimate) -> bool:
    """A long model that is not exact stays long whatever is done, and rewriting it outlasts the search."""
    is_exact = estimate.squared_error < fitted.rows * criterion.exact_error(np.float64)
    return is_exact or len(fitted.prefix.code) <= LONGEST_LAW


def _grant(wish: _Wish, fitted: Fitted, estimate: Estimate) -> None:
    estimate.fix(wish.parameter, wish.value)
    if fitted.kind[wish.parameter] == Kind.COEFFICIENT:
        for k, value in enumerate(fitted.constants.tolist(), fitted.linear):
            if fitted.owner[k] == wish.parameter and estimate.is_open[k]:
                estimate.fix(k, value)


def _is_no_worse(trial: Fitted, fitted: Fitted, estimate: Estimate) -> bool:
    if not (trial.is_finite and trial.score <= fitted.score and trial.score < math.inf):
        return False
    exact = _NEAR_ROUNDING * fitted.rounding
    return estimate.squared_error > exact or Estimate(trial, ()).squared_error <= _NEAR_ROUNDING * exact


def _pruned(feature: Expression) -> Expression:
    """Without what a factor of 0 or an exponent of 0 or 1 leaves behind."""

    def branch(node: Call, operands: list[Expression]) -> Expression:
        node = Call(node.operator, tuple(operands))
        if all(isinstance(each, Constant) for each in operands):
            return Constant(float(evaluate_numpy(node, np.zeros(1))))
        if node.operator.name == "*" and Constant(0.0) in operands:
            return Constant(0.0)
        exponent = fixed_exponent(node)
        return Constant(1.0) if exponent == 0 else operands[0] if exponent == 1 else node

    return fold(feature, lambda leaf: leaf, branch)


def _replaced(tree: Expression, old: Expression, new: Expression) -> Expression:
    if tree is old:
        return new
    if not isinstance(tree, Call):
        return tree
    return Call(tree.operator, tuple(_replaced(each, old, new) for each in tree.operands))
