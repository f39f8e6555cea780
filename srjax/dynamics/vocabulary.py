"""The terms that a revision may try: each is a stem times a factor, so all are scored by matrix products."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from srjax.dynamics.derivatives import Site
from srjax.dynamics.edits import ONE
from srjax.dynamics.lags import Lags
from srjax.dynamics.rules import Rules, shape
from srjax.expressions.tree import Call, Constant, Expression, Variable, call, walk

_MOST_FOUND = 80
_MOST_PRODUCTS = 30
_MOST_COUPLED = 8
_SCALE_FREE = ("sign", "abs", "square", "cube", "sqrt", "log")


@dataclass(frozen=True)
class Vocabulary:
    stems: list[Expression]
    factors: list[Expression]


def vocabulary(
    rules: Rules, output: int, lags: Lags, X: np.ndarray, found: Iterable[Expression]
) -> Vocabulary:
    """Simple functions of the columns of X, the suggested terms, and the parts of the features `found`."""
    operators, allowed = rules.operators, [each for each in rules.allowed[output] if np.ptp(X[:, each]) > 0]
    variables: list[Expression] = [Variable(column) for column in allowed]
    atoms = [(Variable(column), X[:, column]) for column in allowed]
    stems = [ONE, *variables, *rules.suggested[output]]
    newest = [
        each
        for each in allowed
        if each - 1 not in allowed or lags.columns[each - 1][0] != lags.columns[each][0]
    ]
    if "-" in operators:
        # The difference of an output's latest samples is its rate, on which friction and damping depend.
        for column in newest:
            if column + 1 in allowed and column + 1 not in newest:
                rate = call("-", Variable(column), Variable(column + 1))
                stems += [rate, *_functions_of(rate, X[:, column] - X[:, column + 1], rules)]
        # Coupling acts through the difference of two states, such as a relative angle.
        states = [each for each in newest if lags.columns[each][0] < len(lags.outputs)]
        for first, second in combinations(states if len(states) <= _MOST_COUPLED else [], 2):
            gap = call("-", Variable(first), Variable(second))
            stems += [Call(operator, (gap,)) for operator in operators.values() if operator.arity == 1]
    for atom, values in atoms:
        stems += _functions_of(atom, values, rules)
    if "*" in operators:
        pairs = list(combinations_with_replacement(variables, 2))
        stems += [call("*", *pair) for pair in pairs if len(pairs) <= _MOST_PRODUCTS or pair[0] == pair[1]]
    parts = {shape(node): node for feature in found for node in walk(feature) if isinstance(node, Call)}
    known = set(map(shape, stems))
    stems += [node for key, node in parts.items() if key not in known][:_MOST_FOUND]
    return Vocabulary(stems, [ONE, *variables] if "*" in operators else [ONE])


def _functions_of(atom: Expression, values: np.ndarray, rules: Rules) -> Iterator[Expression]:
    spread, affine = float(np.std(values)), {"+", "*"} <= set(rules.operators)
    for name, operator in rules.operators.items():
        if operator.arity == 1:
            yield Call(operator, (atom,))
            if name not in _SCALE_FREE and affine and spread > 0:
                scaled = call("*", Constant(1 / spread), atom)
                yield Call(operator, (call("+", scaled, Constant(-float(np.mean(values)) / spread)),))
        elif name in ("min", "max"):
            yield from (
                call(name, atom, Constant(float(each))) for each in np.quantile(values, [0.1, 0.5, 0.9])
            )
        elif name == "/":
            yield call("/", ONE, atom)
            if affine and spread > 0:
                yield call("/", ONE, call("+", atom, Constant(spread - float(values.min()))))
                yield call("/", ONE, call("+", call("*", atom, atom), Constant(float(np.mean(values**2)))))


def openings(sites: Sequence[Site]) -> list[Site]:
    """The nodes to which a linear term can be added: the arguments of functions, and factors."""
    parents = {site.path: site.node.operator.name for site in sites if isinstance(site.node, Call)}
    constant_factors = {site.path[:-1] for site in sites if isinstance(site.node, Constant)}

    def is_open(site: Site) -> bool:
        parent = parents.get(site.path[:-1], "+")
        scaled = parent == "*" and site.path[:-1] in constant_factors
        return parent not in ("+", "-") and not scaled

    return list(filter(is_open, sites))
