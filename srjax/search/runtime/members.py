"""One epoch of an algorithm that has members: side by side on a device, or on the cores of a CPU."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from srjax.expressions.prefix import pick
from srjax.fitting.problem import Problem
from srjax.search.algorithm import HasMembers
from srjax.search.runtime.cache import CachedProgram


def of_lane(
    lane: Int[Array, ""] | int,
    states: PyTree,
    problems: Problem,
    seeds: Any,
    first: Int[Array, ""],
    last: Int[Array, ""],
) -> tuple[Any, Problem, PRNGKeyArray, Int[Array, ""], Int[Array, ""]]:
    """An algorithm's arguments, from those of a tile."""
    state, problem, seed = jax.tree.map(
        lambda lanes: lanes[lane] if isinstance(lane, int) else pick(lanes, lane), (states, problems, seeds)
    )
    return state, problem, jax.random.key(seed, impl="threefry2x32"), first, last


def epoch_function(algorithm: HasMembers, abreast: int | None) -> Callable[..., Any]:
    """For a tile. Its members go `abreast` at a time, which bounds the memory, or with None one by one.

    All lanes' members are one axis, since each further `vmap` traces the whole generation again.
    """

    def advance_tile(*tile: PyTree) -> Any:
        lanes, members = len(tile[2]), algorithm.members

        def member(slot: Int[Array, ""]) -> Any:
            return algorithm.advance_member(*of_lane(slot // members, *tile), slot % members)

        def ended(lane: Int[Array, ""], outcomes: PyTree) -> Any:
            arguments = of_lane(lane, *tile)
            state, following = arguments[0], algorithm.end_epoch(*arguments, outcomes)
            return jax.tree.map(partial(jnp.where, state.status.finished), state, following)

        slots: Any = np.arange(lanes * members, dtype=np.int32)
        if abreast is None:
            outcomes = lax.map(member, slots)
        elif abreast >= len(slots):
            outcomes = jax.vmap(member)(slots)
        else:
            groups = -(-len(slots) // abreast)
            outcomes = lax.map(jax.vmap(member), np.resize(slots, (groups, -(-len(slots) // groups))))
            outcomes = jax.tree.map(lambda each: lax.collapse(each, 0, 2)[: len(slots)], outcomes)
        outcomes = jax.tree.map(lambda each: each.reshape(lanes, members, *each.shape[1:]), outcomes)
        return jax.vmap(ended)(slots[:lanes], outcomes)

    return advance_tile


class MemberThreads:
    """As an `epoch_function` for one lane, with a thread for each member. XLA would use one core."""

    def __init__(
        self,
        algorithm: HasMembers,
        arguments: tuple[Any, ...],
        meanwhile: Callable[[], None],
    ) -> None:
        def advance_member(*arguments: Any) -> Any:
            return algorithm.advance_member(*of_lane(0, *arguments[:-1]), arguments[-1])

        def end_epoch(*arguments: Any) -> Any:
            outcomes = jax.tree.map(lambda *each: jnp.stack(each), *arguments[-1])
            state = algorithm.end_epoch(*of_lane(0, *arguments[:-1]), outcomes)
            return jax.tree.map(lambda lane: lane[None], state)

        _, problem, _, scalar, _ = arguments
        self.algorithm, self.x64 = algorithm, problem.columns.dtype == np.float64
        member = CachedProgram(advance_member, (*arguments, scalar), (algorithm, "member"))
        outcome = jax.tree.map(
            lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=scalar.sharding),
            member.results,
        )
        with ThreadPoolExecutor(1, thread_name_prefix="srjax") as worker:
            compiling = worker.submit(self._as_traced, member.compiled)
            ending = CachedProgram(end_epoch, (*arguments, [outcome] * algorithm.members), (algorithm, "end"))
            meanwhile()
            self._end_epoch, self._advance_member = ending.compiled(), compiling.result()

    def __call__(self, *tile: PyTree, threads: int) -> Any:
        places = np.arange(self.algorithm.members, dtype=np.int32)
        with ThreadPoolExecutor(threads, thread_name_prefix="srjax") as workers:
            outcomes = list(workers.map(partial(self._as_traced, self._advance_member, *tile), places))
        return self._as_traced(self._end_epoch, *tile, outcomes)

    def _as_traced(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """JAX's settings belong to a thread. Transfers are meant, and on a CPU they cost nothing."""
        with jax.enable_x64(self.x64), jax.transfer_guard("allow"):
            return jax.block_until_ready(function(*arguments))
