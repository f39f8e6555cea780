"""A system's final fit. Each equation in turn takes the steps of a plain one, with all tuned together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from srjax.dynamics.identification.simulator import Simulator, Sketch, Solution
from srjax.dynamics.identification.system import Equations, System, decoded
from srjax.expressions.prefix import ONE, Operators, Prefix, encode
from srjax.expressions.tree import Variable
from srjax.fitting import criterion
from srjax.fitting.calibration.forms import written as filled
from srjax.fitting.final.drafts import Draft, Fitted
from srjax.fitting.final.estimate import Estimate
from srjax.fitting.final.fitter import final_grammar
from srjax.fitting.final.shortening import shortened
from srjax.fitting.final.simplifying import LONGEST_LAW, Simplifier
from srjax.fitting.final.snapping import affordable_error, snap
from srjax.fitting.final.writing import Language, equation_of, in_reading_order, terms_of
from srjax.fitting.parameters import Kind
from srjax.fitting.residuals import NEGLIGIBLE
from srjax.fitting.steps import Steps, within
from srjax.fitting.trajectory.data import Trajectory
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.search.time_shares import MOST

_FEWEST_ERRORS = 30
_NEEDLESS = 0.5  # of what a number may cost, so that snapping has the rest
_HIDDEN_REACH = 30.0  # times the range of its guesses, which a hidden state may take


@dataclass(frozen=True, eq=False)
class SystemFinisher:
    system: System
    simulator: Simulator
    operators: Operators
    data: Trajectory
    horizon: int
    count: float  # of independent errors

    def versions(self, equations: Equations) -> Steps[list[Equations]]:
        """Tuned, then simplified, then with simple numbers, as far as each succeeds and the time allows."""
        values = self.data.values
        (solution,) = yield from self._tuned([Sketch.of(equations)], Sketch.of(equations), values)
        if not math.isfinite(solution.score):
            return []
        versions = [solution.sketch.equations]
        limit = min(values * NEGLIGIBLE[self.system.flow.continuous] ** 2 / solution.triangle[-1, -1] ** 2, 1)
        count = max(self.count * (1 - limit) ** 2, min(self.count, _FEWEST_ERRORS))
        (solution,) = yield from self._tuned([solution.sketch], solution.sketch, count)
        if not math.isfinite(solution.score):
            return versions
        solutions = yield from within(MOST, self._in_turns(solution, count))
        versions += [each.sketch.equations for each in solutions[1:]]
        return versions + (yield from self._snapped(solutions[-1], count))

    def _in_turns(self, solution: Solution, count: float) -> Steps[list[Solution]]:
        """The solution, and then each simpler one."""
        solutions = [solution]
        for output in range(self.system.searched):
            if (simpler := (yield from self._simplified(solutions[-1], output, count))) is not solutions[-1]:
                solutions.append(simpler)
        return solutions

    def _tuned(self, sketches: Sequence[Sketch], anchor: Sketch, count: float) -> Steps[list[Solution]]:
        return self.simulator.tuned(sketches, anchor, self.data, self.horizon, count)

    def _simplified(self, solution: Solution, output: int, count: float) -> Steps[Solution]:
        space, anchor = self.system.space, solution.sketch
        required = tuple(Variable(space.sources.index(term)) for term in space.priors[output].required)
        language = Language(self.operators, space.feature_depth, space.columns[1:, : space.rows].T)
        known = {feature: c for c, feature in terms_of(anchor.equations[output])}

        def sketch_of(draft: Draft) -> Sketch:
            coefficients = tuple(known.get(each, 0.0) for each in draft.features)
            equation = Equation(
                anchor.equations[output].intercept * draft.has_intercept, coefficients, draft.features
            )
            parts = zip(anchor, (equation, draft.has_intercept, draft.pinned), strict=True)
            return Sketch._make((*old[:output], new, *old[output + 1 :]) for old, new in parts)

        def tuned(drafts: Sequence[Draft]) -> Steps[list[Fitted]]:
            sketches = [each for each in map(sketch_of, drafts) if self.simulator.holds(each.equations)]
            sound = [
                each
                for each in (yield from self._tuned(sketches, anchor, count))
                if math.isfinite(each.score)
            ]
            fits = [self._fitted(each, output, count) for each in sound]
            solutions.update(zip(fits, sound, strict=True))
            return fits

        first = self._fitted(solution, output, count)
        solutions = {first: solution}
        return solutions[
            (yield from Simplifier(language, required, space.max_features, tuned).simplified(first))
        ]

    def _fitted(self, solution: Solution, output: int | None, count: float) -> Fitted:
        """One equation's parameters, with those of the others free to follow. With None, all of them."""
        (kind, node, root), prefix, sketch = solution.places, solution.prefix, solution.sketch
        linear = np.flatnonzero(kind == Kind.COEFFICIENT)
        intercepts = linear[prefix.code[node[linear]] == ONE]
        edges = [*node[intercepts], len(prefix.code)]
        start, stop = (edges[0], edges[-1]) if output is None else edges[output : output + 2]
        own, triangle = (node >= start) & (node < stop), solution.triangle
        if output is None:  # Here the intercepts are features, and the model's own is absent.
            draft = Draft(0, tuple(map(Variable, linear.tolist())), has_intercept=False)
            kind, node, root = np.pad(solution.places, ((0, 0), (1, 0)), constant_values=-1)
            triangle = np.pad(triangle, ((0, 0), (1, 0)))
        else:
            features = sketch.equations[output].features
            draft = Draft(output, features, sketch.has_intercept[output], sketch.pinned[output])
            others = np.flatnonzero(~own & triangle[:, :-1].any(0))
            ordered = triangle[:, [*others, *np.flatnonzero(own), -1]]
            triangle = np.asarray(np.linalg.qr(ordered, mode="r"))[len(others) :, len(others) :]
            kind, node, root = kind[own], node[own] - start - 1, root[own] - start - 1
            start += 1
        kind = np.r_[Kind.INTERCEPT, kind[1:]]
        return Fitted(
            draft,
            Prefix(*(field[start:stop] for field in prefix)),
            self.simulator.grammar.operators,
            kind,
            node,
            np.asarray(np.searchsorted(node[kind == Kind.COEFFICIENT], root, side="right")),
            triangle,
            np.zeros(0),
            solution.score,
            float(criterion.parameter_loss(np.int32(0), np.float64(count))) + criterion.LINEAR_COST,  # type: ignore[arg-type]
            round(count),
            offset=0.0,
            mean=0.0,
            spread=1.0,
        )

    def _snapped(self, solution: Solution, count: float) -> Steps[list[Equations]]:
        """Numbers that agree become one, also between equations. A simulation has to confirm that."""
        fitted = self._fitted(solution, None, count)
        estimate = Estimate(fitted, ())
        allowance = affordable_error(fitted, estimate)
        # Doubt at the probes is relative, so on data in few places it favours a needless intercept.
        for k in range(1, 1 if self.system.template else fitted.linear):
            is_intercept = fitted.prefix.code[fitted.node[k]] == ONE and estimate.is_open[k]
            if is_intercept and abs(estimate.values[k]) < estimate.reach(allowance * _NEEDLESS)[k]:
                estimate.fix(k, 0.0)
        snap(estimate, allowance, fitted.kind)
        prefix = fitted.with_constants(estimate.values[fitted.linear :]).prefix
        prefix.scale[fitted.node[1 : fitted.linear]] = estimate.values[1 : fitted.linear]
        snapped = decoded(prefix, self.simulator.grammar.operators)
        errors = yield from self.simulator.errors(
            [solution.sketch.equations, snapped], self.data, self.horizon
        )
        before, after = np.log(errors[:, int(self.system.is_disturbed)] + 1e-20).mean(1)
        is_confirmed = after - before <= np.log((estimate.squared_error + allowance) / estimate.tuned_error)
        return [snapped] if is_confirmed else []


def written(system: System, equations: Equations, operators: Operators, *, shortens: bool) -> Model:
    forms, template = readable(system, equations, operators, shortens=shortens), system.template
    if template:
        holes = len(template.owners)
        values = np.clip([each.intercept for each in forms[holes:]], template.lower, template.upper)
        forms = filled(template, values, np.full(len(values), np.nan), forms[:holes])
    return Model(forms, system.columns.names, system.columns.outputs)


def readable(system: System, equations: Equations, operators: Operators, *, shortens: bool) -> list[Equation]:
    """For the user: in their units and operators, and in reading order."""
    space, forms, codes = system.space, [], final_grammar(operators, True).operators
    X = _with_any_hidden_values(system, space.table.X) if system.hidden else space.table.X
    language = Language(operators, space.feature_depth, X, space.sources[X.shape[1] :])
    for equation, prior in zip(system.in_user_units(equations), space.priors, strict=True):
        terms = [(c, language.written(f)) for c, f in terms_of(equation) if c or f in prior.required]
        equation = equation_of(equation.intercept, terms)
        if shortens and len(encode(equation.features, codes, None).code) <= LONGEST_LAW:
            equation = shortened(equation, language, prior.required, space.max_features)
        forms.append(in_reading_order(equation, prior.required))
    return forms


def _with_any_hidden_values(
    system: System, X: Float[np.ndarray, "rows columns"]
) -> Float[np.ndarray, "_ columns"]:
    """The rows hold only guesses of hidden states, so a limit that none of them reaches may still act."""
    far, hidden = X.copy(), slice(system.measured, len(system.spread))
    steps = np.random.default_rng(0).uniform(-1, 1, X[:, hidden].shape)
    far[:, hidden] += _HIDDEN_REACH * np.ptp(X[:, hidden], axis=0) * steps
    return np.vstack([X, far])
