"""The steps from one finding to its equation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from srjax.expressions.tree import Expression, Variable
from srjax.fitting.final.drafts import TUNING_ROWS, Draft, Fitted, Work
from srjax.fitting.final.estimate import Estimate
from srjax.fitting.final.fitter import Fitter
from srjax.fitting.final.shortening import shortened
from srjax.fitting.final.simplifying import Simplifier, may_be_a_law
from srjax.fitting.final.snapping import affordable_error, negligible_error, snap, tidy
from srjax.fitting.final.writing import Language, equation_of, in_reading_order, packed, reading_order
from srjax.fitting.steps import Steps, together
from srjax.model.equation import Equation

_LINEAR_MOVE = 1e-11  # relative change of a constant whose second-order effect is lost in rounding


class Finisher:
    """For one output. Without `simplifies`, features keep their form, as the paper's algorithms have it."""

    def __init__(self, fitter: Fitter, output: int) -> None:
        self.fitter, self.output = fitter, output
        self.table, self.space, self.operators = fitter.table, fitter.space, fitter.operators
        self.prior, self.simplifies = self.space.priors[output], fitter.powers
        self.required = tuple(Variable(self.space.sources.index(term)) for term in self.prior.required)

    def draft(self, found: Sequence[Expression], *, tunable: bool) -> Draft:
        """Short features come first, so that they are kept where others depend on them."""
        features = sorted(
            dict.fromkeys([*self.required, *found]),
            key=lambda feature: reading_order(self.space.in_user_units(feature), self.prior.required),
        )
        return Draft(self.output, tuple(features), pinned=frozenset() if tunable else None)

    def equations(self, found: Sequence[Expression], *, thorough: bool = True) -> Steps[list[Equation]]:
        """Forms of one equation, the best first. There is none if a feature is not finite on every row.

        Unless it is `thorough`, no other form is looked for.
        """
        reshapes = self.simplifies and thorough
        rows, tunes = len(self.table.X), self.fitter.tunes
        draft, work = self.draft(found, tunable=tunes), Work.TUNE if tunes else Work.SOLVE
        fitted = yield from self.fitter.fitted(draft, TUNING_ROWS if tunes else rows, work)
        if not fitted.is_finite:
            return []
        estimate = None
        if reshapes:
            fitted = yield from self._simplifier(fitted.rows).simplified(fitted)
            fitted, estimate = yield from self._snapped(fitted)
        if fitted.rows < rows:
            draft = replace(fitted.draft, has_intercept=True, pinned=None)
            fitted = yield from self.fitter.fitted(draft, rows, Work.SOLVE)
            if not fitted.is_finite:
                return []
            estimate = None
        estimate = estimate or self._settled(fitted, inner=False)
        forms, limit = [self._equation(fitted, estimate)], self.space.max_features
        if reshapes and may_be_a_law(fitted, estimate):
            forms.insert(0, shortened(forms[0], self._language, self.prior.required, limit))
        return [packed(in_reading_order(form, self.prior.required), limit) for form in forms]

    def in_search(self, found: Sequence[Expression]) -> Steps[Fitted]:
        """As it is, on the rows that the search saw."""
        return self.fitter.fitted(self.draft(found, tunable=False), len(self.space.table.X), Work.SCORE)

    def rmse_of(self, fitted: Fitted) -> float:
        if not fitted.is_finite:
            return np.inf
        return fitted.spread * float(np.sqrt(self._estimate(fitted).tuned_error) / abs(fitted.triangle[0, 0]))

    def _simplifier(self, rows: int) -> Simplifier:
        def tuned(drafts: Sequence[Draft]) -> Steps[list[Fitted]]:
            return together(self.fitter.fitted(each, rows, Work.TUNE) for each in drafts)

        return Simplifier(self._language_of_search, self.required, self.space.max_features, tuned)

    @cached_property
    def _language_of_search(self) -> Language:
        space = self.space
        return Language(self.operators, space.feature_depth, space.in_search_units(space.table).X)

    @cached_property
    def _language(self) -> Language:
        keep = self.space.sources[self.table.X.shape[1] :]
        return Language(self.operators, self.space.feature_depth, self.table.X[:TUNING_ROWS], keep)

    def _estimate(self, fitted: Fitted, *, inner: bool = False) -> Estimate:
        return Estimate(fitted, self._conditioning(fitted), inner=inner)

    def _conditioning(self, fitted: Fitted) -> list[tuple[float, float]]:
        """A whole term is reported without it."""
        features, conditioning = fitted.draft.features, self.space.conditioning
        return [conditioning[each.column] if isinstance(each, Variable) else (0.0, 1.0) for each in features]

    def _settled(self, fitted: Fitted, *, inner: bool) -> Estimate:
        estimate = self._estimate(fitted, inner=inner)
        keep = [k for k, feature in enumerate(fitted.draft.features, 1) if feature in self.required]
        allowance = affordable_error(fitted, estimate)
        # The simplifier's verdict on the intercept stands, unless it saw other rows or another intercept.
        is_new = fitted.start.pinned is None or any(offset for offset, _ in self._conditioning(fitted))
        if self.simplifies and is_new and abs(estimate.values[0]) < estimate.reach(allowance)[0]:
            estimate.fix(0, 0.0)
        tidy(estimate, negligible_error(fitted, estimate), fitted.linear, keep)
        if self.simplifies:
            snap(estimate, allowance, fitted.kind)
        return estimate

    def _snapped(self, fitted: Fitted) -> Steps[tuple[Fitted, Estimate | None]]:
        """Simple values for all numbers. They come from a linearisation, so a fit has to confirm them."""
        wished = self._settled(fitted, inner=True)
        constants, linear = wished.values[fitted.linear :], fitted.linear
        if (np.abs(constants - fitted.constants) <= _LINEAR_MOVE * np.abs(constants)).all():
            return fitted.with_constants(constants), wished
        draft = replace(fitted.with_constants(constants).draft, pinned=None)
        moved = yield from self.fitter.fitted(draft, fitted.rows, Work.SCORE)
        if not moved.is_finite or moved.linear != linear:
            return fitted, None
        estimate = self._estimate(moved)
        for k in np.flatnonzero(estimate.is_open & ~wished.is_open[:linear]).tolist():
            leader, sign = wished.leaders.get(k, (linear, 0.0))
            if leader < linear and estimate.is_open[leader]:
                estimate.tie(k, leader, sign)
            else:
                estimate.fix(k, wished.values[k])
        slack = affordable_error(fitted, wished) / 2
        is_confirmed = estimate.squared_error <= max(wished.squared_error, wished.tuned_error) + slack
        return (moved, estimate) if is_confirmed else (fitted, None)

    def _equation(self, fitted: Fitted, estimate: Estimate) -> Equation:
        intercept, *coefficients = estimate.values[: fitted.linear].tolist()
        terms = [
            (coefficient, self.space.in_user_units(feature))
            for k, (coefficient, feature) in enumerate(
                zip(coefficients, fitted.draft.features, strict=True), 1
            )
            if coefficient or (feature in self.required and not estimate.is_redundant[k])
        ]
        if self.simplifies:
            terms = [(coefficient, self._language.written(feature)) for coefficient, feature in terms]
        return equation_of(intercept, terms)
