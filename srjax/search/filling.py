"""One run on a template: its holes are searched in turn, and each offer is calibrated with the parameters.

A hole's search sees the rest of the template as it stands, so where it begins matters. It begins twice: from
quadratic holes, which give the parameters about their values, and from constant ones.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srjax.expressions.tree import Expression, Variable, call, evaluate_numpy
from srjax.fitting.calibration.forms import Form
from srjax.fitting.calibration.rows import Calibrator, Filled
from srjax.fitting.calibration.starts import scattered
from srjax.fitting.calibration.targets import target_of
from srjax.fitting.space import Prior
from srjax.fitting.steps import Steps, optional, within
from srjax.model.equation import Equation
from srjax.search.holes import offers, task_of_hole
from srjax.search.spec import Seed
from srjax.search.task import RowTask
from srjax.search.time_shares import ONE_OF_SEVERAL, START

_STARTS, _STARTS_FOR_AN_OFFER = 16, 3
_MOST_TERMS, _ROWS_PER_TERM = 28, 4  # of a polynomial hole
_MOST_ROUNDS = 3
_PROGRESS = 4.0  # of the criterion, for which the other searches are repeated


class Postponed(NamedTuple):
    """An offer for the front alone, which is calibrated when that is asked for."""

    form: Form
    starts: Float[np.ndarray, "starts values"]


class Filling:
    """`choices` are the fits that may be chosen."""

    def __init__(self, task: RowTask, calibrator: Calibrator, priors: Sequence[Prior], seed: Seed) -> None:
        self.task, self.calibrator, self.priors, self.seed = task, calibrator, priors, seed
        self.template, self.random = calibrator.template, np.random.default_rng(seed.of_stream(0))
        first = self.template.columns + len(self.template.names)
        self.holes = range(len(self.template.owners))
        # The others are whole equations, for which one search is all it takes.
        self.inner = [k for k in self.holes if Variable(first + k) not in self.template.expressions]
        self.choices: list[Filled] = []
        self.flat: set[int] = set()  # holes that had no slope when they were last to be searched
        self.postponed: list[Postponed] = []

    @property
    def best(self) -> Filled:
        return min(self.choices, key=lambda fit: fit.score)

    def run(self, constants: Float[np.ndarray, " holes"]) -> Steps[None]:
        """From `constants`, at which the template is finite. What is found stays when the time is up."""
        plain = self._polynomial(constants, 0)
        self.choices.append((yield from self._from_scattered_starts(plain)))
        if self.task.start and (holes := self.template.holes_in(self.task.start.equations)):
            form = self.calibrator.form(holes)
            self._kept(
                (yield from self.calibrator.fitted(form, form.values(np.array([self.template.start]))))
            )
        if self.inner:
            linear = self._kept((yield from self._from_scattered_starts(self._polynomial(constants, 1))))
            yield from optional(self._draft(constants, plain, linear))
        yield from optional(self._refine())

    def _draft(
        self, constants: Float[np.ndarray, " holes"], plain: list[Equation], linear: Filled
    ) -> Steps[None]:
        polynomials = [linear]
        if (quadratic := self._polynomial(constants, 2)) != self._polynomial(constants, 1):
            polynomials.append(self._kept((yield from self._from_scattered_starts(quadratic))))
        form = self.calibrator.form(plain)
        # Not pinned: a constant hole says nothing of how it shares its scale with the parameters.
        point = yield from self.calibrator.descended(form, form.values(np.array([self.template.start])))
        values = point.values[0]
        far = Filled(values[: len(self.template.names)], form.holes(values), np.inf, np.inf, False)
        near = min(polynomials, key=lambda fit: fit.score)
        for fit, order in ((near, self.inner), (far, self.inner[::-1])):
            for hole in order:
                if not self.best.is_exact:
                    fit = (
                        yield from within(START, self._searched(fit, hole, jointly=True, quick=True))
                    ) or fit

    def _refine(self) -> Steps[None]:
        """With nuisance columns a search sees past the others' bias, and without them it has more moves."""
        searches = [(hole, jointly) for jointly in (False, True) for hole in self.holes]
        done: set[tuple[int, bool]] = set()
        for hole, jointly in searches * _MOST_ROUNDS:
            if (hole, jointly) in done or (jointly and self.best.is_exact):
                continue
            before = self.best
            yield from within(ONE_OF_SEVERAL, self._searched(before, hole, jointly=jointly, quick=False))
            if hole in self.inner and self.best.score < before.score - _PROGRESS:
                done = {each for each in done if each[0] not in self.inner}
            done.add((hole, jointly))

    def _searched(self, fit: Filled, hole: int, *, jointly: bool, quick: bool) -> Steps[Filled | None]:
        """The best fit with another filling of one hole."""
        target = target_of(self.calibrator, fit, hole, is_far=not np.isfinite(fit.score))
        self.flat = self.flat | {hole} if target is None else self.flat - {hole}
        if target is None or (jointly and not quick and not target.nuisance.size):
            return None
        target = target if jointly else target._replace(nuisance=target.nuisance[:, :0])
        start = None if quick else fit.holes[hole]
        task = task_of_hole(self.task, self.calibrator.rows.X, target, self.priors[hole], start, quick=quick)
        title = f"{'drafting' if quick else 'searching'} ? {hole + 1} of {len(self.holes)}"
        found = yield from offers(task, self.seed._replace(root=int(self.random.integers(2**32))), title)
        fits: list[Filled] = []
        for equation, may_be_chosen in dict.fromkeys(reversed(found)):
            form = self.calibrator.form([*fit.holes[:hole], equation, *fit.holes[hole + 1 :]])
            starts = form.values(np.vstack([fit.parameters, self._scattered(_STARTS_FOR_AN_OFFER)]))
            # Longer offers come first. Once one is too inaccurate to win at any length, so are the rest.
            if may_be_chosen and not (fits and fits[-1].loss > min(each.score for each in fits)):
                fits.append(self._kept((yield from self.calibrator.fitted(form, starts))))
            elif not quick:
                self.postponed.append(Postponed(form, starts))
        return min(
            (each for each in fits if np.isfinite(each.score)), key=lambda fit: fit.score, default=None
        )

    def _kept(self, fit: Filled) -> Filled:
        if fit.has_room(self.task.spec.max_features) and np.isfinite(fit.score):
            self.choices.append(fit)
        return fit

    def _polynomial(self, constants: Float[np.ndarray, " holes"], degree: int) -> list[Equation]:
        """Of that degree where the operators and the rows allow it, with coefficients of 0."""
        spec, X = self.task.spec, self.calibrator.rows.X
        most = min(_MOST_TERMS, len(X) // (_ROWS_PER_TERM * max(len(self.inner), 1)))
        holes = []
        for hole, prior in enumerate(self.priors):
            linear = [Variable(k) for k in sorted(prior.variables) if np.ptp(X[:, k])]
            options: list[list[Expression]] = [[], [*linear]]
            if spec.has("*") and spec.max_depth > 1:
                options.append(
                    [*linear, *(call("*", *pair) for pair in combinations_with_replacement(linear, 2))]
                )
            terms = [each for each in options[: degree * (hole in self.inner) + 1] if len(each) <= most][-1]
            features = tuple(dict.fromkeys([*prior.required, *terms]))
            holes.append(Equation(float(constants[hole]), (0.0,) * len(features), features))
        return holes

    def _from_scattered_starts(self, holes: Sequence[Equation]) -> Steps[Filled]:
        form, X = self.calibrator.form(holes), self.calibrator.rows.X
        starts = form.values(self._scattered(_STARTS))
        for hole, terms in zip(holes, form.terms, strict=True):
            # In every other start, each term moves its hole by about 1.
            for (place, _), feature in zip(terms, hole.features, strict=False):
                spread = np.std(evaluate_numpy(feature, X)) or 1.0
                starts[1::2, place] = self.random.normal(size=_STARTS // 2) / spread
        return self.calibrator.fitted(form, starts)

    def _scattered(self, count: int) -> Float[np.ndarray, "count named"]:
        return scattered(self.template.start, self.template.lower, self.template.upper, count, self.random)
