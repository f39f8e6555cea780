"""Choosing among a search's findings and the linear models, and finishing the chosen one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from srjax.dynamics.identification.finishing import SystemFinisher
from srjax.dynamics.identification.scoring import Candidate, Scorer
from srjax.dynamics.identification.stability import Stability
from srjax.dynamics.identification.system import Equations, System
from srjax.expressions.prefix import Operators
from srjax.fitting.steps import Steps, optional, together

_TUNED, _MIXED = 6, 2  # findings that are tuned on all the data, and mixtures of them for each output
_ALIKE = 1.1  # a ratio of errors
_TIDY = 0.06  # of the loss, which simple numbers and forms may cost: 3% of the error
_NEEDED = 20.0  # in the score of one output: what an input must be worth to the linear model
_WITHOUT_NEED = 0.7  # of the linear model's error, with which another may do without such an input
_CLOSE = 3.0  # a model that is at most so many times worse is preferred to one that diverges under stress
_CLOSE_WITH_HIDDEN = 1.25  # since that stress is so hard that a true law may fail it


@dataclass(frozen=True, eq=False)
class Contender:
    """What a run's search on trajectories found. It may have rivals in other searches and runs."""

    scorer: Scorer
    operators: Operators
    horizon: int
    candidates: Sequence[Candidate]  # the chosen one first
    floor: Candidate | None = None  # the best linear one
    needed: Mapping[int, int] = field(
        default_factory=dict
    )  # inputs that it needs, and the output that does most

    @property
    def system(self) -> System:
        return self.scorer.system

    @property
    def chosen(self) -> Candidate:
        return self.candidates[0]

    @property
    def count(self) -> float:
        return self.scorer.count(self.candidates)

    @classmethod
    def of(
        cls,
        scorer: Scorer,
        operators: Operators,
        horizon: int,
        found: Sequence[Equations],
        linear: Sequence[Equations],
    ) -> Steps["Contender"]:
        """With no time left, the models are compared as they are."""
        candidates = yield from together(
            scorer.scored(each, horizon) for each in dict.fromkeys([*found, *linear])
        )
        contender = cls(scorer, operators, horizon, candidates)
        promising = [each.equations for each in contender._ranked(candidates)[:_TUNED]]
        contender = yield from contender._with([*promising, *found[:2], *linear])
        # The check may have shown those to be optimistic.
        following = sorted(contender.candidates, key=lambda each: each.score(contender.count))[:_TUNED]
        contender = yield from contender._with(each.equations for each in following if not each.is_checked)
        contender = yield from contender._with_floor()
        system = scorer.system
        for output in range(
            system.measured if system.measured > 1 and not (system.hidden or system.template) else 0
        ):
            contender = (yield from optional(contender._with_other_equations(output))) or contender
        return (yield from contender._decided())

    def finished(self) -> Steps["Contender"]:
        """With the chosen model simplified, as far as that costs neither stability nor accuracy."""
        scorer, chosen, count = self.scorer, self.chosen, self.count
        finisher = SystemFinisher(
            self.system, scorer.simulator, self.operators, scorer.data, self.horizon, count
        )
        least = yield from scorer.stress.of(chosen.equations)
        for equations in reversed((yield from optional(finisher.versions(chosen.equations))) or []):
            each = (yield from scorer.checked(equations, self.horizon))[0]
            is_accurate = (
                each.score(count) <= chosen.score(count) + _TIDY * count or each.error < _ALIKE * chosen.error
            )
            is_accurate &= self._meets_floor(each)
            if is_accurate and (yield from scorer.stress.of(equations)) >= least:
                return replace(self, candidates=[each, *self.candidates])
        return self

    def _ranked(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        count = self.count
        return sorted(
            candidates, key=lambda each: (not self._meets_floor(each), not each.is_checked, each.score(count))
        )

    def _with(self, models: Iterable[Equations]) -> Steps["Contender"]:
        """With those too, cross-validated and tuned on all the data."""
        checks = (optional(self.scorer.checked(each, self.horizon)) for each in dict.fromkeys(models))
        added = [each for own in (yield from together(checks)) for each in own or ()]
        return replace(
            self, candidates=list({each.equations: each for each in (*self.candidates, *added)}.values())
        )

    def _with_floor(self) -> Steps["Contender"]:
        """An input is needed if the linear model, tuned anew without it, is clearly worse."""
        system, count = self.system, self.count
        linear = (
            each for each in self._ranked(self.candidates) if not any(system.are_nonlinear(each.equations))
        )
        floor = yield from self._first_stable(list(linear))
        if floor is None or not np.isfinite(floor.loss):
            return self
        inputs = (
            sorted(system.inputs_of(floor.equations))
            if len(system.lags.inputs) > 1 and not system.template
            else []
        )
        checks = (
            optional(self.scorer.checked(system.without(floor.equations, k), self.horizon)) for k in inputs
        )
        fewer = [own[-1] if own else None for own in (yield from together(checks))]
        needed: dict[int, int] = {}
        for k, each in zip(inputs, fewer, strict=True):
            rises = (
                np.log((each.errors + self.scorer.negligible) / (floor.errors + self.scorer.negligible))
                if each
                else [0]
            )
            needed |= {k: int(np.argmax(rises))} if count * np.max(rises) > _NEEDED else {}
        return replace(self, candidates=[*self.candidates, *filter(None, fewer)], floor=floor, needed=needed)

    def _meets_floor(self, candidate: Candidate) -> bool:
        if self.floor is None:
            return True
        negligible = self.scorer.negligible
        loses = (candidate.errors + negligible > _ALIKE**2 * (self.floor.errors + negligible)).any()
        read = self.system.inputs_of(candidate.equations)
        outputs = [output for k, output in self.needed.items() if k not in read]
        return not loses and bool((candidate.errors < _WITHOUT_NEED**2 * self.floor.errors)[outputs].all())

    def _decided(self) -> Steps["Contender"]:
        ranking = self._ranked(self.candidates)
        chosen = yield from self._first_stable([each for each in ranking if self._meets_floor(each)])
        return replace(self, candidates=sorted(ranking, key=lambda each: each is not chosen))

    def _first_stable(self, ranking: Sequence[Candidate]) -> Steps[Candidate | None]:
        """If the plant is not stable, no model that comes close is."""
        best, most, close = None, -1, _CLOSE_WITH_HIDDEN if self.system.hidden else _CLOSE
        for each in ranking:
            wanted = Stability.STABLE if each.error <= close * ranking[0].error else Stability.FRAGILE
            if (
                most < wanted
                and (stability := min((yield from self.scorer.stress.of(each.equations)), wanted)) > most
            ):
                best, most = each, stability
        return best

    def _with_other_equations(self, output: int) -> Steps["Contender"]:
        """The best model with the others' equations for one output, so that each stands on its own merit."""
        count = self.count
        best = min(self.candidates, key=lambda each: (not each.is_checked, each.score(count))).equations

        def with_that_of(other: Candidate) -> Equations:
            return (*best[:output], other.equations[output], *best[output + 1 :])

        models = {each.equations[output].features: with_that_of(each) for each in reversed(self.candidates)}
        mixtures = yield from together(
            self.scorer.scored(each, self.horizon)
            for each in models.values()
            if each[output].features != best[output].features and self.scorer.simulator.holds(each)
        )
        promising = [each.equations for each in sorted(mixtures, key=lambda each: each.score(count))[:_MIXED]]
        return (yield from self._with([*promising, *([with_that_of(self.floor)] if self.floor else [])]))


def best_of(contenders: Sequence[Contender], margin: float = 0.0) -> Steps[int]:
    """The place of the best, which must beat the first by `margin`. All are scored on the same terms."""
    if len(contenders) == 1:
        return 0
    horizon, count = max(each.horizon for each in contenders), min(each.count for each in contenders)
    checks = yield from together(each.scorer.checked(each.chosen.equations, horizon) for each in contenders)
    stability = np.array(
        (yield from together(each.scorer.stress.of(each.chosen.equations) for each in contenders))
    )
    scores = np.array([each.score(count) for each, *_ in checks])
    scores += 2 * count * np.log(_CLOSE_WITH_HIDDEN) * (stability < Stability.STABLE)
    scores[0] -= margin
    return int(np.lexsort([np.nan_to_num(scores, nan=np.inf), stability == Stability.DIVERGES])[0])
