"""From the user's `template` and `parameters` to a checked `Template`. Nothing here compiles."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice, product
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from srjax.expressions.operators import OPERATORS, Operator, resolve_operators
from srjax.expressions.tree import Call, Expression, Variable, evaluate_numpy, substitute, variables_of
from srjax.fitting.calibration.template import Template
from srjax.model.terms import parse_template
from srjax.model.text import format_equations

_LEFT_SIDE = re.compile(r".*\[k\+\d+\]|d.*/dt|.*'")  # such an alias names an output, and never a column
_FILLINGS = (0.0, 1.0, -1.0, 0.5, 2.0, 0.1, 10.0, -10.0, 1e-3)
_MOST_FILLINGS, _PROBED_ROWS = 1000, 256


def read_template(
    template: Any,
    parameters: Any,
    columns: Sequence[str],
    outputs: Sequence[str],
    operators: Iterable[str | Operator],
    *,
    aliases: Mapping[str, str] = {},
) -> Template | None:
    """None if there is no template. `aliases` are other spellings of the columns' and the outputs' names."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ValueError(
            f"parameters must be a dict such as {{'a': 1.0, 'K': (1.0, 0, 10)}}, but got {parameters!r:.80}."
        )
    if template is None:
        if parameters:
            raise ValueError(
                f"parameters names {_listed(parameters)}, but there is no template. "
                "Give a template that uses them, or leave parameters out."
            )
        return None
    operators = resolve_operators(operators) if operators else ()
    names = tuple(parameters or ())
    for name in names:
        _check_name(name, [*columns, *aliases], outputs, [*OPERATORS, *(each.name for each in operators)])
    numbers = [_start_and_bounds(*each) for each in (parameters or {}).items()]
    known = [*columns, *names]
    others = [a for a in aliases if aliases[a] in columns and a not in known and not _LEFT_SIDE.fullmatch(a)]
    leaves = [Variable(known.index(name)) for name in (*known, *(aliases[each] for each in others))]
    expressions: list[Expression] = []
    owners: list[int] = []
    for output, text in enumerate(_by_output(template, outputs, aliases)):
        tree = parse_template(text, [*known, *others], operators)
        holes = range(sum(column >= len(leaves) for column in variables_of(tree)))
        expressions.append(substitute(tree, leaves + [Variable(len(known) + len(owners) + k) for k in holes]))
        owners += [output for _ in holes]
    used = set().union(*map(variables_of, expressions))
    if unused := [name for k, name in enumerate(names, len(columns)) if k not in used]:
        raise ValueError(
            f"The template does not use the parameter(s) {_listed(unused)}. "
            "Write them into it, or remove them from parameters."
        )
    start, lower, upper = (tuple(each[k] for each in numbers) for k in range(3))
    labels = tuple(columns), tuple(outputs)
    return Template(tuple(expressions), len(columns), names, start, lower, upper, tuple(owners), *labels)


def finite_holes(template: Template, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " holes"]:
    """A number for each hole that makes the template finite at its start, and lets most numbers matter."""
    first = template.columns + len(template.names)
    points = np.zeros((len(X), first + len(template.owners)), order="F")
    points[:, : template.columns], points[:, template.columns : first] = X, template.start
    beyond = 2 * float(np.abs(points).max())  # as log(? - x) needs
    options = (*_FILLINGS, beyond, -beyond)
    for output, expression in enumerate(template.expressions):
        holes = [first + k for k, owner in enumerate(template.owners) if owner == output]
        numbers = [column for column in variables_of(expression) if column >= template.columns]
        # Each option for all holes at once comes early, since there may be too many combinations to try.
        mixed = list(islice(product(options, repeat=len(holes)), _MOST_FILLINGS))
        fillings = dict.fromkeys([*product(options[:2], repeat=len(holes))] if len(holes) < 6 else [])
        fillings |= dict.fromkeys([*((each,) * len(holes) for each in options), *mixed])
        best, most, nearest, fewest = None, -1, (0.0,) * len(holes), len(X) + 1
        sample = points[:: -(-len(X) // _PROBED_ROWS)].copy()
        for filling in fillings:
            sample[:, holes] = filling
            if best is not None and _effective(expression, sample, numbers) <= most:
                continue
            points[:, holes] = filling
            if not (faults := int((~np.isfinite(evaluate_numpy(expression, points))).sum())):
                best, most = filling, _effective(expression, sample, numbers)
            elif faults < fewest:
                nearest, fewest = filling, faults
            if most == len(numbers):
                break
        points[:, holes] = nearest if best is None else best
        if best is None:
            raise _not_finite(template, output, points)
    return points[0, first:].copy()


def _effective(expression: Expression, points: Float[np.ndarray, "rows leaves"], numbers: list[int]) -> int:
    """How many of the numbers have a slope, at a point that is not at the edge of the domain."""
    values, count = evaluate_numpy(expression, points), 0
    for column in numbers:
        step = np.eye(points.shape[1])[column] * 1e-4 * (abs(points[0, column]) or 1.0)
        up, down = (evaluate_numpy(expression, points + sign * step) for sign in (1, -1))
        with np.errstate(all="ignore"):
            count += bool((np.abs(up - down) > np.abs(up + down - 2 * values)).any())
    return count


def _not_finite(template: Template, output: int, points: Float[np.ndarray, "rows leaves"]) -> ValueError:
    part = template.expressions[output]
    rows = np.flatnonzero(~np.isfinite(evaluate_numpy(part, points)))
    point = points[rows[:1]]
    while isinstance(part, Call) and (
        faulty := [each for each in part.operands if not np.isfinite(evaluate_numpy(each, point)[0])]
    ):
        part = faulty[0]
    names = [*(template.column_names or (f"x{k}" for k in range(template.columns))), *template.names]
    values = ", ".join(f"{names[k]} = {point[0, k]:.6g}" for k in variables_of(part) if k < len(names))
    text = format_equations([part], [*names, *"?" * len(template.owners)], ["y"], 10**6).partition(" = ")[2]
    name = template.output_names[output] if template.output_names else output
    return ValueError(
        f"The template of {name!r} is not finite at its start: {text.replace('`?`', '?'):.200} is "
        f"{evaluate_numpy(part, point)[0]} in row {rows[0]} (counting from 0)"
        + (f", where {values}" if values else "")
        + f". Change the starts in parameters or the template, or leave out the {len(rows)} such row(s)."
    )


def _by_output(template: Any, outputs: Sequence[str], aliases: Mapping[str, str]) -> list[Any]:
    if not isinstance(template, Mapping):
        if isinstance(template, str) and len(outputs) > 1:
            raise ValueError(
                f"The template is one text, but there are {len(outputs)} outputs: {_listed(outputs)}. "
                f"Give a dict by output, such as {{{outputs[0]!r}: {template!r:.80}}}."
            )
        return [template] * len(outputs)
    texts: dict[Any, Any] = {}
    for key, text in template.items():
        name = key if key in outputs else aliases.get("".join(str(key).split()), aliases.get(key))
        if name not in outputs:
            near = get_close_matches(str(key), outputs)
            advice = f"Did you mean {_listed(near)}?" if near else f"The outputs are {_listed(outputs)}."
            raise ValueError(f"The template has an entry for {key!r}, which is not an output. {advice}")
        if name in texts:
            raise ValueError(f"The template has two entries for the output {name!r}. Remove {key!r}.")
        texts[name] = text
    return [texts.get(name, "?") for name in outputs]


def _check_name(name: Any, columns: Sequence[str], outputs: Sequence[str], functions: Sequence[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(
            f"The parameter name {name!r:.80} must be a text of letters, digits and underscores that does "
            "not begin with a digit. Rename it."
        )
    taken = {"a column": columns, "an output": outputs, "a function": functions, "a constant": ["pi"]}
    for kind, names in taken.items():
        if name in names:
            raise ValueError(f"The parameter {name!r} has the name of {kind}. Rename the parameter.")


def _start_and_bounds(name: str, given: Any) -> tuple[float, float, float]:
    given = given.tolist() if hasattr(given, "tolist") else given
    entries: list[Any] = list(given) if isinstance(given, tuple | list) else [given, None, None]
    if len(entries) == 3:
        defaults = (math.nan, -math.inf, math.inf)
        entries = [default if each is None else each for each, default in zip(entries, defaults, strict=True)]
    are_numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in entries)
    if not (len(entries) == 3 and are_numbers and math.isfinite(entries[0]) and not np.isnan(entries).any()):
        raise ValueError(
            f"The parameter {name!r} is {given!r:.80}. Give a finite start, or (start, lower, upper), "
            "in which a bound may be None."
        )
    start, lower, upper = map(float, entries)
    if lower > upper:
        raise ValueError(
            f"The parameter {name!r} has the lower bound {lower:g} above its upper bound {upper:g}. "
            "The order is (start, lower, upper)."
        )
    if not lower <= start <= upper:
        raise ValueError(
            f"The parameter {name!r} starts at {start:g}, outside its bounds {lower:g} to {upper:g}. "
            "Move the start or widen the bounds. The order is (start, lower, upper)."
        )
    return start, lower, upper


def _listed(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))
