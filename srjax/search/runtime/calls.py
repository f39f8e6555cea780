"""Running a batch of calls: spread over the CPU's cores, or under `vmap` on an accelerator.

Exact simulations and final fits stay on the CPU, wherever the search ran. Their steps come one after another,
and to compile them for a GPU would take longer than they do.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from operator import itemgetter
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from srjax.expressions.host import host, on_one
from srjax.fitting.steps import Call
from srjax.search.algorithm import stacked
from srjax.search.runtime.cache import CachedProgram
from srjax.search.runtime.clock import Clock
from srjax.search.runtime.devices import Hardware

_COMPILING = Lock()


class Caller:
    def __init__(self, clock: Clock, hardware: Hardware | None = None, runs: int = 1) -> None:
        """An accelerator's programs have room for a call of each of the `runs`."""
        self._clock, self._hardware, self._runs = clock, hardware, runs

    def on_cores(
        self, calls: Sequence[tuple[Call, Callable[[], bool]]], workers: ThreadPoolExecutor
    ) -> list[Any]:
        """Each call comes with a test of whether it is too late for it. Its result is then None."""
        with self._clock.paused():
            executables = [_for_host(call) for call, _ in calls]

        def result(executable: Compiled, entry: tuple[Call, Callable[[], bool]]) -> Any:
            call, is_late = entry
            return None if is_late() else _results(executable, call.arguments)

        return list((workers.map if len(calls) > 1 else map)(result, executables, calls))

    def side_by_side(self, calls: Sequence[Call]) -> list[Any]:
        assert self._hardware is not None
        places, results = defaultdict(list), dict[int, Any]()
        for place, call in enumerate(calls):
            places[call.program, call.method, shapes_of(call.arguments)].append(place)
        for own in places.values():
            program, method, arguments = calls[own[0]]
            room = max(self._hardware.memory // program.bytes_of(*arguments), 1)  # type: ignore[attr-defined]
            size = min(self._runs, room)
            for tile in (own[start : start + size] for start in range(0, len(own), size)):
                given = stacked([calls[k].arguments for k in tile + tile[-1:] * (size - len(tile))])
                with self._clock.paused():
                    executable = _executable(program, method, given, self._hardware.devices[0], batched=True)
                answer = _results(executable, given)
                results |= {k: jax.tree.map(itemgetter(row), answer) for row, k in enumerate(tile)}
        return [results[place] for place in range(len(calls))]


def compile_in_background(calls: Sequence[Call]) -> None:
    """A failure shows when a program is first needed."""
    worker = ThreadPoolExecutor(1, thread_name_prefix="srjax")
    for call in calls:
        worker.submit(_for_host, call)
    worker.shutdown(wait=False)


def shapes_of(arrays: PyTree) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _for_host(call: Call) -> Any:
    return _executable(call.program, call.method, call.arguments, host(), batched=False)


def _executable(
    program: Hashable, method: str, arguments: tuple[Any, ...], device: Any, *, batched: bool
) -> Any:
    stage = _stage(program, method, shapes_of(arguments), device, batched)
    if not stage:
        with _COMPILING, jax.enable_x64(True):
            if not stage:  # The background may have compiled it meanwhile.
                sharding = on_one(device)
                shapes = jax.tree.map(
                    lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding), arguments
                )
                function = jax.vmap(getattr(program, method)) if batched else getattr(program, method)
                stage.append(CachedProgram(function, shapes, (program, method, batched)).compiled())
    return stage[0]


@lru_cache(maxsize=128)
def _stage(*key: Hashable) -> list[Any]:
    """It gets the executable."""
    return []


def _results(executable: Compiled, arguments: tuple[Any, ...]) -> Any:
    # These transfers are meant, and `device_put` would take longer than the call.
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        return jax.tree.map(np.asarray, executable(*arguments))
