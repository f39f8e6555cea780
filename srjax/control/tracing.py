"""A user's function, frozen as it is now, in either precision.

JAX (0.10 to 0.12) converts a NumPy constant once, and keeps the result for as long as any trace holds it.
A function that was traced in float64 then fails in float32, and the other way round. So a trace here neither
takes such a constant from an earlier one, nor leaves one behind.
"""

import gc
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


class Traced:
    def __init__(self, program: ClosedJaxpr) -> None:
        self.program = program

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return jaxpr_as_fun(self.program)(*arguments)[0]


def traced(name: str, function: Callable[..., Any], sizes: tuple[int, ...], shape: tuple[int, ...]) -> Traced:
    """In JAX's current precision, for vectors of these `sizes`: x first, then u."""
    trace, dtype = partial(_trace, name, function, sizes, shape), jax.dtypes.canonicalize_dtype(float)
    program = trace()
    if _has_foreign_constants(program, dtype):
        del program
        _forget_traces()
        program = trace()
    if dtype != np.float64:
        return Traced(_with_copies(program))
    if any(_calls_back_in_float64(each) for each in _programs(program)):
        with jax.enable_x64(False):
            narrow = traced(name, function, sizes, shape)
        return Traced(_trace(name, lambda *x: narrow(*(each.astype("f4") for each in x)), sizes, shape))
    held = list(map(weakref.ref, _numpy_constants(program)))
    with jax.enable_x64(False):
        if not (held and _has_foreign_constants(trace(), np.float32)):
            return Traced(program)
    program = _with_copies(program)
    gc.collect()
    if any(each() is not None for each in held):  # by a function under the user's own jit
        _forget_traces()
    return Traced(program)


def _trace(
    name: str, function: Callable[..., Any], sizes: tuple[int, ...], shape: tuple[int, ...]
) -> ClosedJaxpr:
    def checked(*arguments: jax.Array) -> jax.Array:
        result = jnp.asarray(function(*arguments), float)
        if result.size != np.prod(shape):
            wanted = f"one value for each of the {shape[0]} states" if shape else "one number"
            raise ValueError(f"it returned shape {result.shape} instead of {wanted}")
        return result.reshape(shape)

    dtype = jax.dtypes.canonicalize_dtype(float)
    try:
        return jax.make_jaxpr(checked)(*(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must be a JAX function: use jax.numpy for numpy and math, jnp.where for if, and a "
            f"model's .step for its .predict ({type(error).__name__})"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = " and ".join(
            f"{letter} of shape ({size},)" for letter, size in zip("xu", sizes, strict=False)
        )
        raise ValueError(f"{name} failed on {shapes}: {error}") from error


def _programs(value: Any) -> Iterator[ClosedJaxpr]:
    """A program, and those of its loops, branches and calls."""
    for program in value if isinstance(value, tuple) else [value]:
        if isinstance(program, ClosedJaxpr):
            yield program
            for setting in (each for step in program.jaxpr.eqns for each in step.params.values()):
                yield from _programs(setting)


def _is_numpy(constant: Any) -> bool:
    return not isinstance(constant, jax.Array) and np.ndim(constant) > 0


def _numpy_constants(program: ClosedJaxpr) -> list[Any]:
    return [constant for each in _programs(program) for constant in each.consts if _is_numpy(constant)]


def _has_foreign_constants(program: ClosedJaxpr, dtype: Any) -> bool:
    sizes = {each.dtype.itemsize for each in _numpy_constants(program) if each.dtype.kind in "fi"}
    return bool(sizes - {np.dtype(dtype).itemsize})


def _calls_back_in_float64(program: ClosedJaxpr) -> bool:
    """A callback may run in a thread that knows only float32."""
    calls = (step for step in program.jaxpr.eqns if "callback" in step.primitive.name)
    return any(each.aval.dtype == np.float64 for step in calls for each in step.outvars)


def _with_copies(value: Any) -> Any:
    """A program with NumPy constants of its own."""
    if not any(map(_numpy_constants, _programs(value))):
        return value
    if isinstance(value, tuple):
        return tuple(map(_with_copies, value))
    steps = [
        step.replace(params={key: _with_copies(each) for key, each in step.params.items()})
        for step in value.jaxpr.eqns
    ]
    return ClosedJaxpr(
        value.jaxpr.replace(eqns=steps),
        [np.array(each) if _is_numpy(each) else each for each in value.consts],
    )


def _forget_traces() -> None:
    """What the user has compiled is then compiled again."""
    jax.clear_caches()
    gc.collect()
