"""Compiled programs, kept on disk. Unlike JAX's own cache, it saves tracing too, and sets nothing."""

import hashlib
import io
import os
import pickle
import platform
import re
import secrets
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental import serialize_executable

from srjax.cache_folder import prune, usable_folder
from srjax.expressions.kernels import compiler_options
from srjax.expressions.operators import OPERATORS, Operator
from srjax.expressions.prefix import POWER
from srjax.files import write_atomically

_SOURCE = Path(__file__).parents[2]
_COMPILED_PARTS = ("expressions", "fitting", "search")
_HARMLESS = re.compile("cache|transfer_guard|_log|traceback")  # among JAX's settings


class CachedProgram:
    """`function` for arguments of these shapes on one device, or on several if they are sharded.

    Making one loads or traces it, and so holds Python's lock. `compiled` does not, and suits another thread.
    `identity` must differ for different functions.
    """

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], identity: object) -> None:
        self._devices = sorted(jax.tree.leaves(arguments)[0].sharding.device_set, key=lambda each: each.id)
        self._path = _path_of(identity, arguments, self._devices)
        self._stage = self._loaded() or jax.jit(self._named(function)).lower(*arguments)

    @property
    def results(self) -> Any:
        """Their shapes and types."""
        return self._stage.out_info

    def compiled(self) -> Any:
        if isinstance(self._stage, jax.stages.Lowered):
            self._stage = self._stage.compile(compiler_options(self._devices[0].platform))
            if self._path:
                with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                    stored = pickle.dumps(serialize_executable.serialize(self._stage))
                    write_atomically(self._path, zlib.compress(stored, 1))
                    prune(self._path.parent)
        return self._stage

    def _named(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """JAX's own cache must not have it: a CPU program read from there is saved without kernels."""

        def named(*arguments: Any) -> Any:
            return function(*arguments)

        named.__name__ = function.__name__.strip("_") + (f"_{secrets.token_hex(6)}" if self._path else "")
        return named

    def _loaded(self) -> Any:
        if not (self._path and self._path.exists()):
            return None
        _load_linear_algebra(self._devices[0].platform)
        # zlib's checksum finds a damaged file. Whatever else fails, compiling is the remedy.
        with suppress(Exception):
            code, takes, gives = pickle.loads(zlib.decompress(self._path.read_bytes()))
            program = serialize_executable.deserialize_and_load(
                code, takes, gives, backend=self._devices[0].client, execution_devices=self._devices
            )
            self._path.touch()
            return program
        return None


@cache
def _load_linear_algebra(platform: str) -> None:
    """JAX loads LAPACK only when it lowers a call to it, and a stored program that calls it first crashes."""
    jax.jit(jnp.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), "float32")).lower(
        lowering_platforms=(platform,)
    )


class _Description(pickle.Pickler):
    """It leaves out what causes no compilation, and refuses a user's operator, whose code it cannot see."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Operator):
            if value is not POWER and OPERATORS.get(value.name) is not value:
                raise pickle.PicklingError
            return str, (value.name,)
        if is_dataclass(value) and not isinstance(value, type):
            return tuple, (
                [type(value), *(getattr(value, each.name) for each in fields(value) if each.compare)],
            )
        return NotImplemented


def _path_of(identity: object, arguments: tuple[Any, ...], devices: list[Any]) -> Path | None:
    """Its name changes with anything that could change the code."""
    folder = usable_folder(lambda message: warnings.warn(message, stacklevel=2))
    if folder is None or len(devices) > 1 or jax.process_count() > 1:
        return None
    settings = sorted(
        (key, repr(value)) for key, value in jax.config.values.items() if not _HARMLESS.search(key)
    )
    shapes = str(jax.tree.map(lambda each: (each.shape, str(each.dtype)), arguments))
    device = devices[0].id, devices[0].device_kind, devices[0].client.platform_version
    text = io.BytesIO()
    description = _Description(text)
    description.fast = True  # equal objects give equal bytes, whether or not they are the same
    try:
        description.dump((identity, shapes, settings, device, os.environ.get("XLA_FLAGS"), _installation()))
    except pickle.PicklingError:
        return None
    return folder / f"program-{hashlib.sha256(text.getvalue()).hexdigest()}-cache"


@cache
def _installation() -> tuple[str, ...]:
    """The versions, srjax's code, and the processor: machines of a cluster may share a home folder."""
    files = sorted(file for part in _COMPILED_PARTS for file in (_SOURCE / part).rglob("*.py"))
    source = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    processor = [platform.node()]
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor = [
            line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))
        ] or processor
    return source, jax.__version__, jaxlib.__version__, platform.python_version(), *processor
