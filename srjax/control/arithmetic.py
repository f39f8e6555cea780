"""A traced function as a list of operations on single numbers. A file can hold that, and it runs no code.

Each entry is a number, as in "0.5", or an operation on earlier entries, as in "mul 0 3". The arguments come
before the first. True and false are 1 and 0.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Int

MOST_OPERATIONS = 10_000
_UNARY = "neg abs sign floor ceil sqrt rsqrt square exp exp2 expm1 log log1p logistic erf is_finite"
_WAVES = "sin cos tan asin acos atan sinh cosh tanh"
_BINARY = "add sub mul div rem pow atan2 min max lt le gt ge eq ne"
_OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(lax, name)) for name in f"{_UNARY} {_WAVES}".split()},
    **{name: (2, getattr(lax, name)) for name in _BINARY.split()},
    "round": (1, jnp.round),
    "where": (3, lambda test, yes, no: jnp.where(test != 0, yes, no)),
}
_ALIASES = {"and": "min", "or": "max", "xor": "ne", "add_any": "add", "lt_to": "lt", "le_to": "le"}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}
# These only move their operands' entries, by indices that must be known.
_MOVES = "reshape squeeze slice concatenate broadcast_in_dim transpose rev pad split stack unstack tile copy"
_INDEXED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}


class NotArithmeticError(ValueError):
    """The function does something else, or too much."""


class Arithmetic(NamedTuple):
    operations: list[str]
    results: list[int]


def arithmetic_of(program: ClosedJaxpr) -> Arithmetic:
    """Call it in the precision of the trace."""
    sizes = [each.shape[0] for each in program.in_avals]
    writer = _Writer(sum(sizes))
    arguments = [_Entries(each) for each in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])]
    try:
        (result,) = writer.run(program, arguments)
    except (KeyError, TypeError, AttributeError) as error:  # JAX's primitives change between its versions.
        raise NotArithmeticError(f"has a part that is not understood ({error!r:.80})") from error
    results = writer.entries(result).ravel().tolist()
    return Arithmetic(list(writer.operations), results)


def function_of(arithmetic: Arithmetic, arguments: int) -> Callable[..., jax.Array]:
    """A JAX function of vectors that hold so many numbers in all. Raises if the list is not sound."""
    if len(arithmetic.operations) > MOST_OPERATIONS:
        raise ValueError(f"a function has more than the limit of {MOST_OPERATIONS:,} operations")
    steps: list[Any] = []
    for place, (name, *operands) in enumerate(map(str.split, arithmetic.operations), arguments):
        places = list(map(int, operands))
        if places and (
            _OPERATIONS.get(name, [0])[0] != len(places) or not 0 <= min(places) <= max(places) < place
        ):
            raise ValueError(f"{name!r:.40} is no operation on {len(places)} earlier entries")
        steps.append((_OPERATIONS[name][1], places) if places else (lambda value=float(name): value, []))
    if not all(type(each) is int and 0 <= each < arguments + len(steps) for each in arithmetic.results):
        raise ValueError("a function's results are not among its entries")

    def function(*vectors: jax.Array) -> jax.Array:
        values = list(jnp.concatenate(vectors))
        for operation, places in steps:
            values.append(jnp.asarray(operation(*(values[k] for k in places)), values[0].dtype))
        return jnp.stack([values[k] for k in arithmetic.results])

    return function


class _Entries(NamedTuple):
    """An array whose values depend on the arguments. Any other is a NumPy array."""

    places: Int[np.ndarray, "..."]


class _Writer:
    def __init__(self, arguments: int) -> None:
        self.arguments, self.operations = arguments, dict[str, int]()

    def entries(self, value: Any) -> Int[np.ndarray, "..."]:
        if isinstance(value, _Entries):
            return value.places
        return np.vectorize(lambda each: self._place(repr(float(each))), [int])(value)

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, constants = (
            (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
        )
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def value(variable: Any) -> Any:
            found = variable.val if isinstance(variable, Literal) else known[variable]
            return found if isinstance(found, _Entries) else np.asarray(found, variable.aval.dtype)

        for step in jaxpr.eqns:
            results = self._step(step, list(map(value, step.invars)))
            known.update(
                zip(step.outvars, results if step.primitive.multiple_results else [results], strict=True)
            )
        return list(map(value, jaxpr.outvars))

    def _place(self, text: str) -> int:
        if len(self.operations) >= MOST_OPERATIONS:
            raise NotArithmeticError(f"takes more than the limit of {MOST_OPERATIONS:,} operations")
        return self.operations.setdefault(text, self.arguments + len(self.operations))

    def _apply(self, name: str, *operands: Any) -> _Entries:
        def written(*places: int) -> int:
            return self._place(" ".join([name, *map(str, places)]))

        return _Entries(np.vectorize(written, [int])(*map(self.entries, operands)))

    def _step(self, step: Any, operands: list[Any]) -> Any:
        name, settings = step.primitive.name, step.params
        varies = [isinstance(each, _Entries) for each in operands]
        if name == "scan":
            return self._scan(operands, **settings)
        if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"):
            return self.run(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if not any(varies) and "callback" not in name:
            return step.primitive.bind(*operands, **settings)
        if name == "cond":
            branches = [self.run(each, operands[1:]) for each in settings["branches"]]
            return [self._chosen(operands[0], each) for each in zip(*branches, strict=True)]
        if name in ("dynamic_slice", "gather") and any(varies[1:]):
            return self._looked_up(step, operands, varies.index(True, 1))
        if name == "cumsum" or (name == "scatter-add" and not varies[1]):
            return self._summed(step, operands, [0, 2][: len(operands)])
        moved = range(len(operands)) if name in _MOVES.split() else _INDEXED.get(name, ())
        if moved and not any(each for k, each in enumerate(varies) if k not in moved):
            places = [
                self.entries(each).astype(float) if k in moved else each for k, each in enumerate(operands)
            ]
            return jax.tree.map(
                lambda each: _Entries(np.asarray(each).astype(int)), step.primitive.bind(*places, **settings)
            )
        return self._computed(name, operands, settings, step.outvars[0].aval.dtype.kind)

    def _looked_up(self, step: Any, operands: list[Any], place: int) -> Any:
        """By one index that depends on the arguments: each value that it may have is tried."""
        index, table = step.invars[place].aval, step.invars[0].aval
        if index.size != 1:
            raise NotArithmeticError("looks several values up at once")
        starts = (np.full(index.shape, k, index.dtype) for k in range(max(table.shape)))
        cases = [self._step(step, [*operands[:place], each, *operands[place + 1 :]]) for each in starts]
        number = _Entries(operands[place].places.reshape(()))
        return self._chosen(self._apply("min", number, len(cases) - 1), cases)

    def _summed(self, step: Any, operands: list[Any], linear: list[int]) -> _Entries:
        """For a primitive that adds up entries of some operands. Its Jacobian says which."""

        def applied(values: dict[int, jax.Array]) -> Any:
            return step.primitive.bind(
                *(values.get(k, each) for k, each in enumerate(operands)), **step.params
            )

        places = {k: self.entries(operands[k]) for k in linear}
        jacobian = jax.jacfwd(applied)({k: np.zeros(each.shape) for k, each in places.items()})
        shape, terms = step.outvars[0].aval.shape, np.concatenate([each.ravel() for each in places.values()])
        counts = np.hstack([np.reshape(jacobian[k], (-1, places[k].size)) for k in linear]).astype(int)
        return _Entries(
            np.reshape(
                [self._reduced("add", _Entries(terms.repeat(each)), [0]).places for each in counts], shape
            )
        )

    def _computed(self, name: str, operands: list[Any], settings: dict[str, Any], kind: str) -> _Entries:
        if name == "stop_gradient" or (name == "convert_element_type" and kind == "f"):
            return operands[0]  # type: ignore[no-any-return]
        if name == "convert_element_type":
            return self._apply("ne", *operands, 0) if kind == "b" else self._whole(*operands)
        if name == "div" and kind != "f":
            return self._whole(self._apply(name, *operands))
        if name in _OPERATIONS or (name in _ALIASES and kind in "bf"):
            return self._apply(_ALIASES.get(name, name), *operands)
        if name == "integer_pow":
            return self._apply("pow", *operands, settings["y"])
        if name == "not":
            return self._apply("eq", *operands, 0)
        if name == "clamp":
            return self._apply("min", self._apply("max", *operands[:2]), operands[2])
        if name == "select_n":
            return self._chosen(operands[0], operands[1:])
        if name.removeprefix("reduce_") in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name.removeprefix("reduce_")], operands[0], settings["axes"])
        if name == "dot_general":
            return self._product(*map(self.entries, operands), *settings["dimension_numbers"])
        raise NotArithmeticError(f"uses {name}, which is no plain arithmetic")

    def _whole(self, x: Any) -> _Entries:
        return self._apply("sub", x, self._apply("rem", x, 1))

    def _chosen(self, index: Any, cases: Sequence[Any]) -> Any:
        chosen = cases[0]
        for number, case in enumerate(cases[1:], 1):
            chosen = self._apply("where", self._apply("eq", index, number), case, chosen)
        return chosen

    def _reduced(self, name: str, array: _Entries, axes: Sequence[int]) -> _Entries:
        places = np.moveaxis(array.places, axes, range(len(axes)))
        parts = map(_Entries, places.reshape(-1, *places.shape[len(axes) :]))
        return reduce(lambda total, part: self._apply(name, total, part), parts)

    def _product(self, a: np.ndarray, b: np.ndarray, summed: Any, shared: Any) -> _Entries:
        count = len(summed[0]) + len(shared[0])
        a, b = (np.moveaxis(each, [*summed[k], *shared[k]], range(count)) for k, each in enumerate((a, b)))
        left = a.reshape(a.shape + (1,) * (b.ndim - count))
        right = b.reshape(b.shape[:count] + (1,) * (a.ndim - count) + b.shape[count:])
        return self._reduced(
            "add", self._apply("mul", _Entries(left), _Entries(right)), range(len(summed[0]))
        )

    def _scan(
        self, operands: list[Any], *, jaxpr: Any, length: int, reverse: bool, **settings: Any
    ) -> list[Any]:
        if "ft_in" in settings:  # from JAX 0.11
            fixed, count, _ = map(len, settings["ft_in"].unpack())
        else:
            fixed, count = settings["num_consts"], settings["num_carry"]
        carry, series, outputs = operands[fixed : fixed + count], operands[fixed + count :], []
        for k in range(length)[:: -1 if reverse else 1]:
            now = [_Entries(each.places[k]) if isinstance(each, _Entries) else each[k] for each in series]
            results = self.run(jaxpr, [*operands[:fixed], *carry, *now])
            carry = results[:count]
            outputs.append(list(map(self.entries, results[count:])))
        return [
            *carry,
            *(_Entries(np.stack(each[:: -1 if reverse else 1])) for each in zip(*outputs, strict=True)),
        ]
