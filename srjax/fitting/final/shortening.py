"""Exact rewriting of a whole equation, as far as the user's limits allow."""

from collections.abc import Collection, Sequence

from srjax.expressions.tree import Expression, Variable
from srjax.fitting import criterion
from srjax.fitting.final.writing import Language, Term, as_equation, equation_of, terms_of
from srjax.model.equation import Equation
from srjax.model.rewriting import length_of, shortest_form

_CLEARLY_SHORTER = 3 / 4


def shortened(
    equation: Equation, language: Language, required: Collection[Expression], max_features: int
) -> Equation:
    """The same function with fewer nodes. Required terms stay features of their own."""
    fixed = [term for term in terms_of(equation) if term[1] in required]
    rest = equation_of(equation.intercept, [term for term in terms_of(equation) if term[1] not in required])
    if all(isinstance(feature, Variable) for feature in rest.features):
        return equation

    def joined(parts: Sequence[Equation]) -> Equation:
        terms: list[Term] = [*fixed, *(term for part in parts for term in terms_of(part))]
        return equation_of(sum(part.intercept for part in parts), terms)

    def has_room(candidate: Equation) -> bool:
        return feature_count(candidate.features) <= max(max_features, feature_count(equation.features))

    whole = _shortest(rest, language)
    if whole and has_room(joined([whole])) and not _only_brackets_terms(whole, rest):
        return joined([whole])
    singles = [equation_of(0.0, [term]) for term in terms_of(rest)]
    apart = joined(
        [equation_of(rest.intercept, []), *(_shortest(each, language) or each for each in singles)]
    )
    return apart if has_room(apart) else equation


def feature_count(features: Sequence[Expression]) -> int:
    linear = sum(isinstance(each, Variable) for each in features)
    return int(criterion.feature_count(linear, len(features) - linear))  # type: ignore[arg-type]


def _shortest(equation: Equation, language: Language) -> Equation | None:
    if all(isinstance(feature, Variable) for feature in equation.features):
        return equation
    form = shortest_form(equation.expression(), language.X, language.operators, language.keep)
    split = as_equation(form, language.keep)
    terms = [(coefficient, language.written(feature)) for coefficient, feature in terms_of(split)]
    return equation_of(split.intercept, terms) if all(language.permits(each) for _, each in terms) else None


def _only_brackets_terms(new: Equation, old: Equation) -> bool:
    """Dynamic models and people read a sum term by term, so merging must save a number or many nodes."""
    if len(new.features) >= len(old.features):
        return False
    (nodes, numbers), (old_nodes, old_numbers) = (length_of(each.expression()) for each in (new, old))
    return numbers >= old_numbers and nodes > _CLEARLY_SHORTER * old_nodes
