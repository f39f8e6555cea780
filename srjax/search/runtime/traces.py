"""Traced programs kept on disk for the command line. JAX's own cache saves compiling, but not tracing."""

import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import jaxlib

from srjax.files import write_atomically

_SOURCE = Path(__file__).parents[2]


def traced_once(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    identity: Any,
    platform: str,
    folder: Path,
    *,
    like: Any = None,
) -> Callable[..., Any]:
    """`function` for arguments of these shapes. Its result is laid out as `like`, or as its first argument.

    `identity` must pickle differently for different functions. That holds for built-in operators, but a
    user's own pickles by name, whatever its code, so the library cannot use this by default.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    path = folder / f"trace-{_digest(identity, platform, str(structure), str(shapes))}-cache"

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    try:
        trace = zlib.decompress(path.read_bytes())  # its checksum finds a damaged file
    except (OSError, zlib.error):
        trace = bytes(jax.export.export(jax.jit(flat), platforms=[platform])(*shapes).serialize())
        with suppress(OSError):
            write_atomically(path, zlib.compress(trace))
    exported = jax.export.deserialize(bytearray(trace))
    # JAX 0.7 loads LAPACK only when it lowers a call to it, and a stored trace that calls it first crashes.
    jax.jit(jnp.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), "float32")).lower(
        lowering_platforms=("cpu",)
    )

    def replay(*arguments: Any) -> Any:
        results = exported.call(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(arguments[0] if like is None else like), results)

    return replay


def _digest(*identity: Any) -> str:
    """Changes with anything that could change a trace: srjax's code, JAX's version and its settings."""
    settings = sorted(each for each in os.environ.items() if each[0].startswith("JAX_"))
    digest = hashlib.sha256(pickle.dumps((identity, settings, jax.__version__, jaxlib.__version__)))
    for file in sorted(_SOURCE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
