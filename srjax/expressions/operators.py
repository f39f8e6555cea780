"""The operator table. An operator is declared here once, for the search and for every export."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srjax.expressions.approximations import fast_cos, fast_exp, fast_log, fast_sin
from srjax.pickles import Pickled, State

LANGUAGES = ("c", "casadi", "latex", "matlab", "python", "sympy")
LARGEST_WHOLE_POWER = 64


@dataclass(frozen=True)
class Operator(Pickled):
    """An elementwise function of one or two arguments that equations may use.

    Args:
        name: How it is called in equations and in model files.
        arity: 1 or 2.
        function: The JAX function. It must work elementwise and be differentiable by JAX.
        formats: How it is written in each export language, as in ``{"c": "erf({0})"}``. ``{0}`` and ``{1}``
            stand for the operands, and every other character stands for itself.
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
        if not callable(self.function):
            raise ValueError(f"Operator {self.name!r} needs a JAX function, but got {self.function!r}.")
        for language, template in self.formats.items():
            if not isinstance(template, str) or any(f"{{{i}}}" not in template for i in range(self.arity)):
                raise ValueError(
                    f"The {language!r} format of operator {self.name!r} is {template!r}. Give a text with "
                    + ("{0} for the operand." if self.arity == 1 else "{0} and {1} for the operands.")
                )

    def _pickled(self) -> State:
        """By name, so that a built-in operator is the same object after pickle or deepcopy."""
        return {"name": self.name} if OPERATORS.get(self.name) is self else super()._pickled()

    @classmethod
    def _unpickled(cls, state: State) -> "Operator":
        return cls(**state) if "function" in state else _built_in(state["name"])

    def in_search(self, *operands: jax.Array) -> jax.Array:
        """Apply the operator as the search does."""
        return jnp.asarray((self.approximation or self.function)(*operands), operands[0].dtype)

    def in_numpy(self, *operands: Any) -> Any:
        """Apply the operator to float64 NumPy values."""
        if self.numpy is not None:
            return self.numpy(*operands)
        with jax.enable_x64(True):
            return np.asarray(self.function(*map(jnp.asarray, operands)), np.float64)


def _arithmetic(
    symbol: str, function: Callable[..., Any], numpy: Callable[..., Any], **formats: str
) -> Operator:
    gap = " " if symbol in "+-" else ""
    defaults = dict.fromkeys(LANGUAGES, f"{{0}} {symbol} {{1}}") | {"text": f"{{0}}{gap}{symbol}{gap}{{1}}"}
    return Operator(symbol, 2, function, numpy=numpy, formats=defaults | formats)


def _power(name: str, exponent: int, function: Callable[..., Any]) -> Operator:
    formats = dict.fromkeys(LANGUAGES, f"{{0}}**{exponent}") | {
        "c": " * ".join(["{0}"] * exponent),
        "latex": f"{{0}}^{exponent}",
        "matlab": f"{{0}}.^{exponent}",
        "text": f"{{0}}^{exponent}",
    }
    return Operator(name, 1, function, numpy=function, formats=formats)


def _function(
    name: str,
    function: Callable[..., Any],
    numpy: np.ufunc,
    approximation: Callable[..., Any] | None = None,
    **formats: str,
) -> Operator:
    """An operator that each language calls by its name, except where `formats` says otherwise."""
    operands = ", ".join(["{0}", "{1}"][: numpy.nin])
    defaults = {
        "c": f"{name}({operands})",
        "casadi": f"casadi.{name}({operands})",
        "latex": rf"\{name}\left({operands}\right)",
        "matlab": f"{name}({operands})",
        "python": f"np.{numpy.__name__}({operands})",
        "sympy": f"sympy.{name}({operands})",
    }
    return Operator(
        name, numpy.nin, function, numpy=numpy, approximation=approximation, formats=defaults | formats
    )


def _extremum(name: str, comparison: str, function: Callable[..., Any], numpy: np.ufunc) -> Operator:
    return _function(
        name,
        function,
        numpy,
        c=f"{{0}} {comparison} {{1}} || isnan({{0}}) ? {{0}} : {{1}}",
        casadi=f"casadi.f{name}({{0}}, {{1}})",
        matlab=f"{name}({{0}}, {{1}}) + 0 ./ ~(isnan({{0}}) | isnan({{1}}))",
        sympy=f"sympy.{name.title()}({{0}}, {{1}})",
    )


@jax.custom_jvp
def _real_power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    return jnp.power(base, exponent)


def _real_power_jvp(operands: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """A negative base has only whole exponents, so its slope by the exponent counts as 0, and not as NaN."""
    base, exponent = operands
    value = _real_power(base, exponent)
    by_base = exponent * _real_power(base, jnp.where(exponent == 0, 0, exponent - 1))
    by_exponent = value * jnp.log(jnp.where(base > 0, base, 1))
    return value, by_base * tangents[0] + by_exponent * tangents[1]


_real_power.defjvp(_real_power_jvp)


def _pow(base: Any, exponent: Any) -> jax.Array:
    if isinstance(exponent, float) and is_small_whole(exponent):  # as products, which are much faster
        return jnp.power(base, int(exponent))
    return _real_power(base, exponent)


def is_small_whole(exponent: float) -> bool:
    """Whether a power is treated as a repeated product."""
    return abs(exponent) <= LARGEST_WHOLE_POWER and float(exponent).is_integer()


# The formats "<language> whole" and "<language> fraction" are for an exponent that is such a number.
POW = Operator(
    "pow",
    2,
    _pow,
    numpy=np.power,
    formats={
        "c": "pow({0}, {1})",
        "casadi": "casadi.power({0}, {1})",
        "latex": "{0}^{{1}}",
        "matlab": "({0} + 0 ./ ({0} >= 0 | {1} == round({1}))).^{1}",
        "matlab fraction": "({0} + 0 ./ ({0} >= 0)).^{1}",
        "matlab whole": "{0}.^{1}",
        "python": "np.power({0}, {1})",
        "python whole": "{0}**{1}",
        "sympy": "{0}**{1}",
        "text": "{0}^{1}",
    },
)

# Where NumPy gives NaN, so must the exports. C's fmin and MATLAB's min skip a NaN, and MATLAB's sqrt and log
# turn complex: `0 ./ condition` is 0 where the condition holds, and NaN elsewhere.
OPERATORS: Mapping[str, Operator] = {
    operator.name: operator
    for operator in (
        _arithmetic("+", jnp.add, np.add),
        _arithmetic("-", jnp.subtract, np.subtract),
        _arithmetic("*", jnp.multiply, np.multiply, latex=r"{0} \cdot {1}", matlab="{0} .* {1}"),
        _arithmetic("/", jnp.divide, np.divide, latex=r"\frac{{0}}{{1}}", matlab="{0} ./ {1}"),
        _function("sin", jnp.sin, np.sin, fast_sin),
        _function("cos", jnp.cos, np.cos, fast_cos),
        _function("tanh", jnp.tanh, np.tanh),
        _function(
            "sign",
            jnp.sign,
            np.sign,
            c="{0} > 0.0 ? 1.0 : {0} < 0.0 ? -1.0 : {0}",
            latex=r"\operatorname{sign}\left({0}\right)",
        ),
        _function(
            "abs",
            jnp.abs,
            np.abs,
            c="fabs({0})",
            casadi="casadi.fabs({0})",
            latex=r"\left|{0}\right|",
            python="np.abs({0})",
            sympy="sympy.Abs({0})",
        ),
        _power("square", 2, lambda x: x * x),
        _power("cube", 3, lambda x: x * x * x),
        _function("sqrt", jnp.sqrt, np.sqrt, latex=r"\sqrt{{0}}", matlab="sqrt({0} + 0 ./ ({0} >= 0))"),
        _function("exp", jnp.exp, np.exp, fast_exp),
        _function(
            "log",
            jnp.log,
            np.log,
            fast_log,
            latex=r"\ln\left({0}\right)",
            matlab="log({0} + 0 ./ ({0} >= 0))",
        ),
        _extremum("min", "<", jnp.minimum, np.minimum),
        _extremum("max", ">", jnp.maximum, np.maximum),
        POW,
    )
}
# Users had operators named pow before it was built in, and still may. So compare with POW, not its name.
RESERVED_NAMES = frozenset(OPERATORS) - {POW.name}

# What the simplifier may assume. An operator that is in none of these sets is left as it stands.
ODD = frozenset({"sin", "tanh", "sign"})
EVEN = frozenset({"cos", "abs"})
DEFINED_EVERYWHERE = frozenset(
    {"+", "-", "*", "sin", "cos", "tanh", "sign", "abs", "square", "cube", "min", "max"}
)
ALREADY_ROUNDED = frozenset({"*", "/", "sin", "cos", "tanh", "square", "cube", "sqrt", "exp", "log"})


def _built_in(name: str) -> Operator:
    return OPERATORS[name]


# What "auto" stands for where nothing guards against poles: all are defined everywhere.
BASIC_OPERATORS = ("+", "-", "*", "sin", "cos", "tanh", "sign")


def resolve_operators(
    choices: Iterable[str | Operator], auto: Iterable[str] = OPERATORS
) -> tuple[Operator, ...]:
    """Turn a user's list of names and operators into checked operators, without repeats."""
    if isinstance(choices, str) and choices == "auto":
        choices = auto
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise ValueError(
            f"operators must be 'auto' or a list such as ('+', '*', 'sin'), but got {choices!r}."
        )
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
    if name in RESERVED_NAMES:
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
