"""Changes of structure, each with the change of simulation cost that the linearised run predicts.

With the present parameters projected out, let r be the residual and g a new term's response, c = g.r and
d = g.g. Adding the term lowers the squared residual by c^2 / d. Dropping a term raises it by b.b, where b is
the part of that term's response that no other can take over. With t the part of g in that same space,
exchanging the two changes it by b.b - (c + b.t)^2 / (d + t.t).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular

from srjax.dynamics.derivatives import Site
from srjax.dynamics.edits import ONE, summands, times, total, with_node, with_term, without_term
from srjax.dynamics.rules import Rules, feature_complexity, levels, shape
from srjax.dynamics.shooting import Linearisation
from srjax.dynamics.vocabulary import Vocabulary, openings
from srjax.expressions.tree import Call, Constant, Expression, evaluate_numpy
from srjax.model.equation import Equation
from srjax.model.parameters import get_parameters

_PROBES = 16  # Random directions that estimate d for every term at once.
_SHORTLIST = 40
_RIDGE = 1e-8


@dataclass(frozen=True)
class Proposal:
    change: float
    output: int
    equation: Equation


@dataclass(frozen=True)
class _Removal:
    """Dropping one term: an orthonormal basis of what only it can do, and its response b in that basis."""

    index: int
    space: np.ndarray
    loss: np.ndarray
    complexity: float


class Proposer:
    """Proposals whose predicted cost, plus `penalty` for each unit of complexity, is lower than the run's."""

    def __init__(self, linear: Linearisation, rules: Rules, penalty: float) -> None:
        self._linear, self._rules, self._penalty = linear, rules, penalty
        self._equations = linear.run.model.equations
        motion = linear.project(linear.response([each.by_parameter for each in linear.derivatives]))
        norms = np.linalg.norm(motion, axis=0)
        if not np.isfinite(norms).all():
            raise np.linalg.LinAlgError("The sensitivities overflowed.")
        self._norms = np.where(norms > 0, norms, 1.0)
        basis, self._triangle = qr(
            np.vstack([motion / self._norms, _RIDGE * np.eye(len(norms))]), mode="economic"
        )
        self._basis = basis[: len(motion)]
        self._duals = solve_triangular(self._triangle, np.eye(len(norms))).T
        self._residual = self._unexplained(linear.residual)
        self._parameters = get_parameters(linear.run.model)
        self._firsts = np.cumsum([0, *(len(each.by_parameter) for each in linear.derivatives)])
        self._removals = [list(self._removals_of(output)) for output in range(len(self._equations))]

    def simplifications(self) -> Iterator[Proposal]:
        """Dropping a term, or setting a constant inside one to 0 or 1."""
        for output, equation in enumerate(self._equations):
            for removal in self._removals[output]:
                if (change := self._change(removal.loss @ removal.loss, -removal.complexity)) < 0:
                    yield Proposal(change, output, without_term(equation, removal.index))
            for parameter, site in self._inner_constants(output):
                spread = np.linalg.norm(self._duals[:, parameter]) / self._norms[parameter]
                for value in (0.0, 1.0):
                    loss = ((self._parameters[parameter] - value) / spread) ** 2
                    if self._change(loss, -2.0) < 0:
                        edited = with_node(equation, site.path, Constant(value), fold=True)
                        saved = _complexity(equation) - _complexity(edited)
                        if (
                            len(edited.features) == len(equation.features)
                            and (change := self._change(loss, -saved)) < 0
                        ):
                            yield Proposal(change, output, edited)

    def extensions(self, output: int, words: Vocabulary, random: np.random.Generator) -> Iterator[Proposal]:
        """Adding a term, exchanging one, or adding a linear term inside one."""
        linear, equation, rules = self._linear, self._equations[output], self._rules
        sites = linear.derivatives[output].sites
        inside = openings(sites) if {"+", "*"} <= set(rules.operators) else []
        inside = [site for site in inside if not site.is_given]
        own = list({site.node: site.value for site in sites if isinstance(site.node, Call)}.items())
        stems: list[Expression | Site] = [*words.stems, *(node for node, _ in own), *inside]
        X = linear.columns.T
        known = [*(evaluate_numpy(each, X) for each in words.stems), *(value for _, value in own)]
        values = np.stack(
            [np.broadcast_to(each, len(X)) for each in (*known, *(s.influence for s in inside))]
        )
        factors = np.stack([evaluate_numpy(each, X) for each in words.factors])
        prices = np.array(
            [1.0 if isinstance(each, Site) or each == ONE else feature_complexity(each) for each in stems]
        )
        prices = prices[:, None] + np.where(np.arange(len(factors)) > 0, 0.6, 0.0)
        has_room = rules.room_in(equation) > 0
        may_add = np.array([has_room or isinstance(each, Site) or each == ONE for each in stems])
        shortlist = self._screen(output, values, factors, prices, may_add, len(stems) - len(inside), random)

        motion = self._response(
            output, np.stack([values[stem] * factors[factor] for stem, factor in shortlist])
        )
        explained = self._basis.T @ motion
        c, sizes = self._residual @ motion, np.square(motion).sum(axis=0)
        d = np.square(motion - self._basis @ explained).sum(axis=0) + 1e-14 * sizes
        present = {shape(each) for each in equation.features}
        for index, (row, column) in enumerate(shortlist):
            stem, factor, gain = stems[row], words.factors[column], c[index] ** 2 / d[index]
            if isinstance(stem, Site):
                widened = total([*summands(stem.node), times(Constant(0.0), factor)])
                edited = with_node(equation, stem.path, widened)
                change = self._change(-gain, _complexity(edited) - _complexity(equation))
                if change < 0 and levels(edited.features[stem.path[0]]) <= rules.max_depth:
                    yield Proposal(change, output, edited)
                continue
            term = _product(stem, factor)
            if levels(term) > rules.max_depth or (shape(term) in present and term in equation.features):
                continue
            price = 1.0 if term == ONE else feature_complexity(term)
            options = [(self._change(-gain, price), with_term(equation, term))]
            for removal in self._removals[output]:
                b, t = removal.loss, removal.space.T @ explained[:, index]
                change = self._change(
                    b @ b - (c[index] + b @ t) ** 2 / (d[index] + t @ t), price - removal.complexity
                )
                if change < 0:
                    options.append((change, with_term(without_term(equation, removal.index), term)))
            options = [option for option in options if rules.permit(option[1])]
            change, edited = min(options, key=lambda option: option[0], default=(0.0, equation))
            if change < 0:
                yield Proposal(change, output, edited)

    def _screen(
        self,
        output: int,
        stems: np.ndarray,
        factors: np.ndarray,
        prices: np.ndarray,
        may_add: np.ndarray,
        whole_terms: int,
        random: np.random.Generator,
    ) -> list[tuple[int, int]]:
        """The stems and factors whose products look best, from one backward pass in place of one run each."""
        removals = self._removals[output]
        losses = np.array([np.linalg.norm(each.loss) for each in removals])
        lost = [
            self._basis @ (each.space @ each.loss) / max(size, 1e-300)
            for each, size in zip(removals, losses, strict=True)
        ]
        noise = random.choice([-1.0, 1.0], (len(self._residual), _PROBES)) / np.sqrt(_PROBES)
        probes = self._unexplained(self._linear.project(noise))
        back = self._linear.pull_back(np.column_stack([self._residual, probes, *lost]), output)
        products = np.stack([stems @ (factor[:, None] * back) for factor in factors], axis=1)
        c, t = products[..., :1], products[..., 1 + _PROBES :]
        d = np.square(products[..., 1 : 1 + _PROBES]).sum(axis=-1, keepdims=True) + 1e-14 * np.square(t).sum(
            -1, keepdims=True
        )
        added = np.where(may_add[:, None], -(c**2 / d)[..., 0] + self._penalty * prices, np.inf)
        refunds = np.array([each.complexity for each in removals])
        exchanged = (
            losses**2 - (c + losses * t) ** 2 / (d + t**2) + self._penalty * (prices[..., None] - refunds)
        )
        exchanged[whole_terms:] = np.inf
        scores = np.nan_to_num(np.fmin(added, exchanged.min(axis=-1, initial=np.inf)), nan=np.inf)
        best = np.argsort(scores, axis=None, kind="stable")[:_SHORTLIST]
        return [divmod(int(each), len(factors)) for each in best]

    def _removals_of(self, output: int) -> Iterator[_Removal]:
        equation, first = self._equations[output], self._firsts[output]
        inner = self._inner_constants(output)
        for index in range(-1 if equation.intercept else 0, len(equation.features)):
            if index >= 0 and self._rules.is_required(output, equation.features[index]):
                continue
            own = first + 1 + index
            space = np.linalg.qr(
                self._duals[:, [own, *(each for each, site in inner if site.path[0] == index)]]
            )[0]
            loss = space.T @ self._triangle[:, own] * (self._parameters[own] * self._norms[own])
            yield _Removal(
                index, space, loss, 1.0 if index < 0 else feature_complexity(equation.features[index])
            )

    def _inner_constants(self, output: int) -> list[tuple[int, Site]]:
        """Those that may be tuned, each with its place among the parameters."""
        sites = [site for site in self._linear.derivatives[output].sites if isinstance(site.node, Constant)]
        numbered = enumerate(sites, self._firsts[output + 1] - len(sites))
        return [(parameter, site) for parameter, site in numbered if not site.is_given]

    def _response(self, output: int, changes: np.ndarray) -> np.ndarray:
        each_output = [changes if each == output else changes[:0] for each in range(len(self._equations))]
        return self._linear.project(self._linear.response(each_output))

    def _unexplained(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def _change(self, of_squares: float, of_complexity: float) -> float:
        return float(np.log1p(max(of_squares, -1 + 1e-6)) + self._penalty * of_complexity)


def _complexity(equation: Equation) -> float:
    return sum(map(feature_complexity, equation.features))


def _product(stem: Expression, factor: Expression) -> Expression:
    if isinstance(stem, Call) and stem.operator.name == "/" and stem.operands[0] == ONE:
        return Call(stem.operator, (factor, stem.operands[1]))
    return times(stem, factor)
