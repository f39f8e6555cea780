"""Compiled execution of a tile of lanes, on one device or sharded over several."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from srjax.fitting.problem import Problem
from srjax.search.algorithm import Algorithm, HasMembers, stacked
from srjax.search.runtime.cache import CachedProgram
from srjax.search.runtime.devices import Hardware, cores
from srjax.search.runtime.members import MemberThreads, epoch_function, of_lane

_COMPILING = Lock()
_SPECS = 3 * (PartitionSpec("lanes"),) + 2 * (PartitionSpec(),)  # of a tile function's arguments


def tile_function(algorithm: Any, abreast: int | None) -> Callable[..., Any]:
    """Advance a tile of lanes. States, problems and seeds have a leading lane axis.

    `abreast` is the room for members under `vmap`, and None on a CPU.
    """
    if isinstance(algorithm, HasMembers):
        return epoch_function(algorithm, abreast)

    def advance_tile(*tile: PyTree) -> Any:
        def advance(lane: PyTree) -> Any:
            return algorithm.advance(*of_lane(lane, *tile))

        if abreast:
            return jax.vmap(advance)(np.arange(len(tile[2]), dtype=np.int32))
        return jax.tree.map(lambda lane: lane[None], advance(0))

    return advance_tile


class _Program:
    """Compiled on first use."""

    def __init__(
        self, algorithm: Algorithm, abreast: int | None, mesh: Mesh, structure: Any, leaves: Any
    ) -> None:
        self.algorithm, self.abreast, self.mesh = algorithm, abreast, mesh
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
        self.arguments = tuple(map(self._placed, shapes, _SPECS))
        self._advance: Callable[..., Any] | None = None

    def compiled(self, meanwhile: Callable[[], None]) -> Callable[..., Any]:
        """`meanwhile` is called once tracing is done, which holds Python's lock as compiling does not."""
        if self._advance:
            meanwhile()
        elif isinstance(self.algorithm, HasMembers) and not self.abreast and self.mesh.size == 1:
            self._advance = MemberThreads(self.algorithm, self.arguments, meanwhile)
        else:
            function = self._sharded(tile_function(self.algorithm, self.abreast))
            program = CachedProgram(function, self.arguments, (self.algorithm, self.abreast))
            meanwhile()
            self._advance = program.compiled()
        return self._advance

    def _placed(self, shapes: PyTree, spec: PartitionSpec) -> Any:
        return jax.tree.map(lambda each: each.update(sharding=NamedSharding(self.mesh, spec)), shapes)

    def _sharded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if self.mesh.size == 1:
            return function
        return jax.shard_map(function, mesh=self.mesh, in_specs=_SPECS, out_specs=_SPECS[0], check_vma=False)


_shared_program = lru_cache(maxsize=32)(_Program)


class TileRunner:
    """Runs tiles of `size` lanes, from and to the host. Up to `threads` calls at a time make sense."""

    def __init__(self, algorithm: Algorithm, lanes: int, problem: Problem, hardware: Hardware) -> None:
        """`problem` is any lane's."""
        self.algorithm, devices = algorithm, hardware.devices[:lanes]
        self.mesh, self.x64 = Mesh(np.array(devices), ("lanes",)), problem.columns.dtype == np.float64
        self.size, self.threads, self.threads_in_lane, self.abreast = len(devices), 1, 1, None
        room, members = max(1, hardware.memory // algorithm.member_bytes), getattr(algorithm, "members", 1)
        if hardware.batched:
            tiles = -(-lanes // (len(devices) * max(1, room // members)))
            each = -(-lanes // (tiles * len(devices)))
            self.size, self.abreast = len(devices) * each, min(room, each * members)
        elif len(devices) == 1:
            workers = min(cores(), room)
            self.threads, self.threads_in_lane = min(lanes, workers), -(-workers // lanes)

    def compile(self, state: PyTree, problem: Problem, meanwhile: Callable[[], None]) -> None:
        with jax.enable_x64(self.x64), _COMPILING:
            leaves, structure = jax.tree.flatten(self.arguments([state], [problem], [0], 0, 0))
            shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            program = _shared_program(self.algorithm, self.abreast, self.mesh, structure, shapes)
            self.advance_tile = program.compiled(meanwhile)
        if isinstance(self.advance_tile, MemberThreads):
            self.advance_tile = partial(self.advance_tile, threads=self.threads_in_lane)

    def __call__(
        self, states: Sequence[Any], problems: Sequence[Problem], seeds: Sequence[int], first: int, last: int
    ) -> list[Any]:
        tile, *fixed, _, _ = self.arguments(states, problems, seeds, first, last)
        stride = getattr(self.algorithm, "epoch", last - first)
        # These transfers are meant, and `device_put` would take as long as an epoch.
        with jax.enable_x64(self.x64), jax.transfer_guard("allow"):
            for start in range(first, last, stride):
                if not np.asarray(tile.status.finished).all():
                    tile = self.advance_tile(
                        tile, *fixed, np.int32(start), np.int32(min(start + stride, last))
                    )
            tile = jax.tree.map(np.asarray, tile)
        return [jax.tree.map(lambda lanes, k=k: lanes[k], tile) for k in range(len(states))]

    def arguments(
        self, states: Sequence[Any], problems: Sequence[Problem], seeds: Sequence[int], first: int, last: int
    ) -> tuple[Any, ...]:
        """Those of a `tile_function`."""
        lanes = list(zip(states, problems, map(np.uint32, seeds), strict=True))
        # A short tile is filled with copies, so that every tile has the same shape.
        tile = stacked(lanes + lanes[-1:] * (self.size - len(lanes)))
        return *tile, np.int32(first), np.int32(last)
