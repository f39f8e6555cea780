"""Compiled execution of a tile of lanes, on one device or sharded over several."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from srjax.expressions.kernels import compiler_options
from srjax.expressions.precision import enable_x64
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Algorithm
from srjax.search.traces import traced_once

_FALLBACK_MEMORY = 2**31
_COMPILING = Lock()


def search_devices() -> list[Any]:
    """The user's default device if one is set, else all devices of this process."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def is_batched(devices: Sequence[Any]) -> bool:
    """Accelerators run lanes under vmap. A CPU runs one lane a thread, where branches skip real work."""
    return bool(devices[0].platform != "cpu")


def tile_function(algorithm: Algorithm, batched: bool) -> Callable[..., Any]:
    """Advance a tile of lanes. States, problems and seeds have a leading lane axis; columns are shared."""

    def advance_tile(states: Any, problems: Problem, seeds: Any, columns: Any, first: Any, last: Any) -> Any:
        def advance(state: Any, problem: Problem, seed: jax.Array) -> Any:
            key = jax.random.key(seed, impl="threefry2x32")
            return algorithm.advance(state, problem._replace(columns=columns), key, first, last)

        if batched:
            return jax.vmap(advance)(states, problems, seeds)
        only = jax.tree.map(lambda lanes: lanes[0], (states, problems, seeds))
        return jax.tree.map(lambda lane: lane[None], advance(*only))

    return advance_tile


@lru_cache(maxsize=32)
def _compiled(
    algorithm: Algorithm, batched: bool, mesh: Mesh, structure: Any, leaves: tuple[Any, ...]
) -> Any:
    function, arguments = tile_function(algorithm, batched), jax.tree.unflatten(structure, leaves)
    platform = mesh.devices[0].platform
    if mesh.size > 1:
        lanes, shared = PartitionSpec("lanes"), PartitionSpec()
        specs = (lanes, lanes, lanes, shared, shared, shared)
        function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=lanes, check_vma=False)
    elif folder := os.environ.get("_SRJAX_TRACES"):  # set by the command line
        function = traced_once(function, arguments, (algorithm, batched), platform, Path(folder))
    return jax.jit(function).lower(*arguments).compile(compiler_options(platform))


class TileRunner:
    """Runs tiles of `size` lanes, from and to the host. Up to `threads` calls at a time make sense."""

    def __init__(self, algorithm: Algorithm, lanes: int, columns: np.ndarray, devices: Sequence[Any]) -> None:
        self.algorithm, self.batched, self.columns = algorithm, is_batched(devices), columns
        devices = devices[:lanes]
        self.mesh = Mesh(np.array(devices), ("lanes",))
        self.size, self.threads = len(devices), 1
        if self.batched:
            memory = (devices[0].memory_stats() or {}).get("bytes_limit", _FALLBACK_MEMORY)
            tiles = -(-lanes // (len(devices) * max(1, memory // 2 // algorithm.lane_bytes)))
            self.size *= -(-lanes // (tiles * len(devices)))
        elif len(devices) == 1:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            self.threads = max(1, min(lanes, cores, _FALLBACK_MEMORY // algorithm.lane_bytes))

    def compile(self, state: Any, problem: Problem) -> None:
        with enable_x64(self.columns.dtype == np.float64), _COMPILING:
            leaves, structure = jax.tree.flatten(self._arguments([state], [problem], [0], 0, 0))
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves)
            self.advance_tile = _compiled(self.algorithm, self.batched, self.mesh, structure, shapes)

    def __call__(
        self, states: Sequence[Any], problems: Sequence[Problem], seeds: Sequence[int], first: int, last: int
    ) -> list[Any]:
        with enable_x64(self.columns.dtype == np.float64):
            advanced = jax.device_get(
                self.advance_tile(*self._arguments(states, problems, seeds, first, last))
            )
        return [jax.tree.map(lambda lanes, k=k: lanes[k], advanced) for k in range(len(states))]

    def _arguments(
        self, states: Sequence[Any], problems: Sequence[Problem], seeds: Sequence[int], first: int, last: int
    ) -> tuple[Any, ...]:
        lanes = [
            (state, problem._replace(columns=None), np.uint32(seed))
            for state, problem, seed in zip(states, problems, seeds, strict=True)
        ]
        # A short tile is filled with copies, so that every tile has the same shape.
        stacked = jax.tree.map(lambda *each: np.stack(each), *lanes, *lanes[-1:] * (self.size - len(lanes)))
        shared = (self.columns, np.int32(first), np.int32(last))
        return (
            *jax.device_put(stacked, NamedSharding(self.mesh, PartitionSpec("lanes"))),
            *jax.device_put(shared, NamedSharding(self.mesh, PartitionSpec())),
        )
