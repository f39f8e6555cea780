"""Prior knowledge, from the user's texts and names to a checked `Prior` for each output."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from srjax.expressions.prefix import Operators
from srjax.expressions.tree import Expression, Variable, evaluate_numpy, variables_of
from srjax.fitting.space import Prior
from srjax.model.terms import parse_term

ByOutput = Sequence[str] | Mapping[str, Sequence[str]] | None


class WholeTerm(str):
    """A suggested term that is on offer although its variables are not allowed by themselves."""

    def __reduce__(self) -> Any:
        return str, (str(self),)  # A pickle names no class of ours.

    def __deepcopy__(self, memo: object) -> "WholeTerm":
        return self


def read_priors(
    required: ByOutput,
    suggested: ByOutput,
    allowed: ByOutput,
    *,
    X: np.ndarray,
    input_names: Sequence[str],
    output_names: Sequence[str],
    operators: Operators,
    max_features: int,
) -> list[Prior]:
    def terms(texts: Sequence[str] | None) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(_term(text, X, input_names, operators) for text in texts or ()))

    priors = []
    for output, must, may, names in zip(
        output_names,
        _by_output("required_terms", required, output_names),
        _by_output("suggested_terms", suggested, output_names),
        _by_output("allowed_variables", allowed, output_names),
        strict=True,
    ):
        columns = (
            range(len(input_names))
            if names is None
            else [_place("allowed_variables", n, input_names) for n in names]
        )
        whole = terms([text for text in may or () if isinstance(text, WholeTerm)])
        offered = tuple(term for term in terms(may) if term in whole or {*variables_of(term)} <= {*columns})
        prior = Prior(frozenset(columns), terms(must), offered)
        for column in set().union(*map(variables_of, prior.required)) - prior.variables:
            raise ValueError(
                f"A required term of {output!r} uses {input_names[column]!r}, which allowed_variables "
                "leaves out. Allow the variable, or drop the term."
            )
        needed = len({"linear" if isinstance(term, Variable) else term for term in prior.required})
        if needed > max_features:
            raise ValueError(
                f"The required terms of {output!r} need {needed} features, "
                f"but max_features={max_features}. Raise it."
            )
        priors.append(prior)
    return priors


def _by_output(setting: str, value: Any, outputs: Sequence[str]) -> list[Sequence[str] | None]:
    def texts(each: Any) -> Sequence[str] | None:
        items = list(each) if isinstance(each, Iterable) and not isinstance(each, str) else [each]
        if each is not None and (isinstance(each, str) or not all(isinstance(item, str) for item in items)):
            raise ValueError(
                f"{setting} must be a list of texts, or a dict of such lists by output, but got {value!r}."
            )
        return None if each is None else items

    if not isinstance(value, Mapping):
        return [texts(value)] * len(outputs)
    for name in value:
        _place(setting, name, outputs)
    return [texts(value.get(name)) for name in outputs]


def _place(setting: str, name: str, names: Sequence[str]) -> int:
    if name not in names:
        choices = get_close_matches(str(name), names) or names
        raise ValueError(
            f"{setting} names {name!r}, which is unknown. Did you mean {' or '.join(map(repr, choices))}?"
        )
    return list(names).index(name)


def _term(text: str, X: np.ndarray, names: Sequence[str], operators: Operators) -> Expression:
    term = parse_term(text, names, operators)
    if len(rows := np.flatnonzero(~np.isfinite(evaluate_numpy(term, X)))):
        raise ValueError(
            f"The term {text!r} is not finite in row {rows[0]}. Change the term, or leave the row out."
        )
    return term
