"""Choosing among a search's findings and the linear models, and finishing the chosen one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srjax.dynamics.identification.finishing import SystemFinisher
from srjax.dynamics.identification.scoring import Candidate, Scorer
from srjax.dynamics.identification.stability import Stability
from srjax.dynamics.identification.system import Equations, System
from srjax.expressions.prefix import Operators
from srjax.fitting.steps import Steps, optional, together

_TUNED = 6  # findings, on all the data
_ALIKE = 1.1  # a ratio of errors
_TIDY = 0.06  # of the loss, which simple numbers and forms may cost: 3% of the error
_NEEDED = 10.0  # in the score: what an input must be worth to the linear model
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
    needed: frozenset[int] = frozenset()  # the inputs that it cannot do without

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
        contender = yield from contender._decided()
        if mixtures := contender._mixtures():
            contender = yield from (yield from contender._with(mixtures))._decided()
        return contender

    def finished(self) -> Steps["Contender"]:
        """With the chosen model simplified, as far as that costs neither stability nor accuracy."""
        scorer, chosen, count = self.scorer, self.chosen, self.count
        finisher = SystemFinisher(
            self.system, scorer.simulator, self.operators, scorer.data, self.horizon, count
        )
        least = yield from scorer.stress.of(chosen.equations)
        for equations in reversed((yield from optional(finisher.versions(chosen.equations))) or []):
            each = (yield from scorer.checked(equations, self.horizon))[0]
            is_accurate = each.score(count) <= chosen.score(count) + _TIDY * count and self._meets_floor(each)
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
        needed = (
            k
            for k, each in zip(inputs, fewer, strict=True)
            if each and each.score(count) > floor.score(count) + _NEEDED
        )
        return replace(
            self, candidates=[*self.candidates, *filter(None, fewer)], floor=floor, needed=frozenset(needed)
        )

    def _meets_floor(self, candidate: Candidate) -> bool:
        if self.floor is None:
            return True
        negligible = self.scorer.negligible
        loses = (candidate.errors + negligible > _ALIKE**2 * (self.floor.errors + negligible)).any()
        lacks = self.needed - self.system.inputs_of(candidate.equations)
        return not loses and (not lacks or candidate.error < _WITHOUT_NEED * self.floor.error)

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

    def _mixtures(self) -> list[Equations]:
        """So that each output's equation stands on its own merit, and is not carried by the others."""
        system, chosen = self.system, self.chosen.equations
        if len(chosen) == 1 or system.hidden or system.template:
            return []
        own = [min(self.candidates, key=lambda each: each.errors[k]).equations[k] for k in range(len(chosen))]
        mixtures = [tuple(own)]
        for others in (own, *([self.floor.equations] if self.floor else [])):
            mixtures += [(*chosen[:k], others[k], *chosen[k + 1 :]) for k in range(len(chosen))]
        if self.floor:  # The best of all may have lost to it in one output alone.
            best, linear = min(self.candidates, key=lambda each: each.loss), self.floor
            pairs = zip(best.equations, linear.equations, best.errors <= linear.errors, strict=True)
            mixtures.append(tuple(ours if wins else theirs for ours, theirs, wins in pairs))
        return [each for each in mixtures if each != chosen]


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
