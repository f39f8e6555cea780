"""How often each loop's body and each branch of a program runs.

Every loop and conditional gets a label, `site7`, which changes nothing but the names in the compiled program.
Those names tie the GPU's code to counts that are taken on the CPU.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

Trips = Counter[tuple[str, int]]  # by label and branch; a loop's body is its branch 0


def label_in(name: str) -> str | None:
    """The label of the loop or conditional that has this name in a compiled program."""
    found = re.search(r"(site\d+)\)*/(?:while|cond)$", name)
    return found[1] if found else None


def labelled(function: Callable[..., Any], arguments: Sequence[Any]) -> Callable[..., Any]:
    """The same computation, with its results as a flat list."""
    numbers = itertools.count()

    def label(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in ("while", "cond", "scan"):
            return equation
        names = equation.source_info.name_stack.extend(f"site{next(numbers)}")
        return equation.replace(source_info=equation.source_info.replace(name_stack=names))

    program = jaxpr_as_fun(_rewritten(jax.make_jaxpr(function)(*arguments), label))
    return lambda *given: program(*jax.tree.leaves(given))


def count_trips(function: Callable[..., Any], arguments: Sequence[Any], labels: Collection[str]) -> Trips:
    """Run a labelled function, and count at the given labels."""
    trips: Trips = Counter()

    def counting(body: ClosedJaxpr, label: str, branch: int) -> ClosedJaxpr:
        return _retraced(body, lambda: jax.debug.callback(lambda: trips.update([(label, branch)])))

    def count(equation: JaxprEqn) -> JaxprEqn:
        kind, parameters = equation.primitive.name, dict(equation.params)
        label = label_in(f"{equation.source_info.name_stack}/{kind}")
        if label is None or label not in labels:
            return equation
        if kind == "while":
            parameters["body_jaxpr"] = counting(parameters["body_jaxpr"], label, 0)
        else:
            parameters["branches"] = tuple(
                counting(body, label, branch) for branch, body in enumerate(parameters["branches"])
            )
        return equation.replace(params=parameters)

    program = _rewritten(jax.make_jaxpr(function)(*arguments), count)
    jax.block_until_ready(jax.jit(jaxpr_as_fun(program))(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return trips


def _rewritten(program: ClosedJaxpr, change: Callable[[JaxprEqn], JaxprEqn]) -> ClosedJaxpr:
    """The program with `change` applied to its equations at every depth."""

    def nested(parameter: Any) -> Any:
        if type(parameter) is tuple:
            return tuple(map(nested, parameter))
        return _rewritten(parameter, change) if isinstance(parameter, ClosedJaxpr) else parameter

    equations = [
        change(each.replace(params={name: nested(value) for name, value in each.params.items()}))
        for each in program.eqns
    ]
    return _retraced(program.replace(jaxpr=program.jaxpr.replace(eqns=equations)))


def _retraced(program: ClosedJaxpr, before: Callable[[], None] = lambda: None) -> ClosedJaxpr:
    """Tracing again lets JAX work out which parts now have side effects."""

    def run(*arguments: Any) -> Any:
        before()
        return jaxpr_as_fun(program)(*arguments)

    return jax.make_jaxpr(run)(*program.in_avals)
