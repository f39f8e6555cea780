"""The operator table. An operator is declared here once, for the search and for every export."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.trigonometry import fast_cos, fast_sin


@dataclass(frozen=True)
class Operator:
    """An elementwise function of one or two arguments that equations may use.

    Args:
        name: How it is called in equations and in model files.
        arity: 1 or 2.
        function: The JAX function. It must work elementwise and be differentiable by JAX.
        formats: How it is written in each export language, as in ``{"c": "erf({0})"}``.
        numpy: The same function for NumPy arrays. Optional: it only saves time.
        approximation: A cheaper JAX function that stands in during the search. Optional.

    >>> softplus = Operator("softplus", 1, jax.nn.softplus, formats={"c": "log1p(exp({0}))"})
    """

    name: str
    arity: int
    function: Callable[..., Any]
    _: KW_ONLY
    formats: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    numpy: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    approximation: Callable[..., Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.arity not in (1, 2):
            raise ValueError(f"Operator {self.name!r} has arity {self.arity!r}. Use 1 or 2.")

    def __reduce_ex__(self, protocol: Any) -> Any:
        # By name, so that a built-in operator is the same object after pickle or deepcopy.
        if OPERATORS.get(self.name) is self:
            return _built_in, (self.name,)
        return super().__reduce_ex__(protocol)

    def in_search(self, *operands: jax.Array) -> jax.Array:
        """Apply the operator as the search does."""
        return jnp.asarray((self.approximation or self.function)(*operands), operands[0].dtype)

    def in_numpy(self, *operands: Any) -> Any:
        """Apply the operator to float64 NumPy values."""
        if self.numpy is not None:
            return self.numpy(*operands)
        with jax.enable_x64(True):
            return np.asarray(self.function(*map(jnp.asarray, operands)), np.float64)


OPERATORS: Mapping[str, Operator] = {
    operator.name: operator
    for operator in (
        Operator("+", 2, jnp.add, numpy=np.add),
        Operator("-", 2, jnp.subtract, numpy=np.subtract),
        Operator("*", 2, jnp.multiply, numpy=np.multiply),
        Operator("/", 2, jnp.divide, numpy=np.divide),
        Operator("sin", 1, jnp.sin, numpy=np.sin, approximation=fast_sin),
        Operator("cos", 1, jnp.cos, numpy=np.cos, approximation=fast_cos),
        Operator("tanh", 1, jnp.tanh, numpy=np.tanh),
        Operator("sign", 1, jnp.sign, numpy=np.sign),
        Operator("abs", 1, jnp.abs, numpy=np.abs),
        Operator("square", 1, jnp.square, numpy=np.square),
        Operator("cube", 1, lambda x: x * x * x, numpy=lambda x: x * x * x),
        Operator("sqrt", 1, jnp.sqrt, numpy=np.sqrt),
        Operator("exp", 1, jnp.exp, numpy=np.exp),
        Operator("log", 1, jnp.log, numpy=np.log),
        Operator("min", 2, jnp.minimum, numpy=np.minimum),
        Operator("max", 2, jnp.maximum, numpy=np.maximum),
    )
}


def _built_in(name: str) -> Operator:
    return OPERATORS[name]


def resolve_operators(choices: Iterable[str | Operator]) -> tuple[Operator, ...]:
    """Turn a user's list of names and operators into checked operators, without repeats."""
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise ValueError(f"operators must be a list such as ('+', '*', 'sin'), but got {choices!r}.")
    resolved: dict[str, Operator] = {}
    for choice in choices:
        if isinstance(choice, str) and choice in OPERATORS:
            choice = OPERATORS[choice]
        elif not isinstance(choice, Operator):
            raise ValueError(
                f"Unknown operator {choice!r}. Choose from {' '.join(OPERATORS)}, or pass a srjax.Operator."
            )
        elif OPERATORS.get(choice.name) is not choice:
            _check_custom(choice)
        if resolved.setdefault(choice.name, choice) != choice:
            raise ValueError(f"Two different operators are named {choice.name!r}. Rename one.")
    if not resolved:
        raise ValueError(f"operators is empty. Choose at least one of {' '.join(OPERATORS)}.")
    return tuple(resolved.values())


def _check_custom(operator: Operator) -> None:
    name = operator.name
    if name in OPERATORS:
        raise ValueError(f"The name {name!r} belongs to a built-in operator. Give yours another.")
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise ValueError(f"Operator name {name!r} must consist of ASCII letters, digits and underscores.")
    operands = (jax.ShapeDtypeStruct((2, 3), jnp.float32),) * operator.arity
    try:
        result, _ = jax.eval_shape(lambda *x: jax.jvp(operator.in_search, x, x), *operands)
    except Exception as error:
        raise ValueError(
            f"JAX cannot trace operator {name!r} with {operator.arity} array argument(s). Write it with "
            f"jax.numpy, and use jnp.where in place of `if`. The cause: {type(error).__name__}: "
            + str(error).partition("\n")[0]
        ) from error
    if result.shape != (2, 3):
        raise ValueError(
            f"Operator {name!r} turned shape (2, 3) into {result.shape}. It must work element by element."
        )
