"""The one loop that runs every algorithm: compiled chunks of generations, over the lanes of all seeds."""

import sys
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from srjax.expressions.host import host
from srjax.search.algorithm import Algorithm, Lane, finished
from srjax.search.runtime import hosts
from srjax.search.runtime.calls import compile_in_background
from srjax.search.runtime.checkpoint import Checkpoint
from srjax.search.runtime.clock import Clock
from srjax.search.runtime.devices import Hardware
from srjax.search.runtime.lanes import TileRunner
from srjax.search.runtime.search_order import Search

_POLL_SECONDS = 0.1  # a blocking wait would hide Ctrl-C on Windows


class Driver:
    """Compiling and computing happen in other threads, so this one is always free to stop."""

    def __init__(
        self, hardware: Hardware, clock: Clock, checkpoint: Checkpoint | None, verbose: bool
    ) -> None:
        self._hardware, self._clock, self._checkpoint = hardware, clock, checkpoint
        self._verbose = verbose and jax.process_index() == 0
        self._sizes: dict[Hashable, int] = {}  # An accelerator's program is for so many lanes.

    def run(self, orders: Sequence[Search], deadline: float) -> None:
        """They are of one kind."""
        lanes = [lane for order in orders for lane in order.lanes]
        if self._checkpoint:
            for order in orders:
                self._checkpoint.follow(order)
        own = [lane for lane in hosts.own_share(lanes) if _left(orders[0].algorithm, [lane])]
        if own and not self._is_over(deadline):
            self._advance(orders[0], own, deadline)
        hosts.gather(lanes)
        self._clock.agree()

    def _is_over(self, deadline: float) -> bool:
        return self._clock.saw_ctrl_c or self._clock.now() >= deadline

    def _advance(self, order: Search, lanes: list[Lane], deadline: float) -> None:
        hardware = self._hardware if order.batched == self._hardware.batched else Hardware.of([host()])
        size = self._sizes.setdefault(order.kind, len(lanes)) if order.batched else len(lanes)
        runner = TileRunner(order.algorithm, size, lanes[0].problem, hardware)
        with ExitStack() as stack:
            if self._checkpoint:
                self._checkpoint.require_writable()
                stack.callback(self._checkpoint.save)
            total = _left(order.algorithm, lanes)
            bar = stack.enter_context(_progress_bar(f"compiling for {hardware.name}", total, self._verbose))
            workers = ThreadPoolExecutor(runner.threads, thread_name_prefix="srjax")
            stack.callback(workers.shutdown, wait=False, cancel_futures=True)
            meanwhile = partial(compile_in_background, order.upcoming())
            compiling = workers.submit(runner.compile, lanes[0].state, lanes[0].problem, meanwhile)
            with self._clock.paused():
                while not wait([compiling], _POLL_SECONDS).done:
                    if self._clock.saw_ctrl_c:
                        return
                    bar.update(0)
            compiling.result()
            bar.set_description_str(f"{order.title} on {hardware.name}", refresh=False)
            bar.unpause()
            self._take_turns(order.algorithm, runner, lanes, workers, bar, deadline)

    def _take_turns(
        self,
        algorithm: Algorithm,
        runner: TileRunner,
        lanes: list[Lane],
        workers: ThreadPoolExecutor,
        bar: tqdm,
        deadline: float,
    ) -> None:
        """So all tiles have come about equally far, whenever the time is up."""
        waiting = deque(_tiles(lanes, runner.size))
        running: dict[Future[list[Any]], tuple[list[Lane], int]] = {}
        while (waiting or running) and not self._clock.saw_ctrl_c:
            while waiting and len(running) < runner.threads:
                tile = waiting.popleft()
                first = tile[0].generation
                last = min(first + algorithm.chunk, algorithm.generations)
                arguments = zip(*((lane.state, lane.problem, lane.seed) for lane in tile), strict=True)
                running[workers.submit(runner, *arguments, first, last)] = tile, last  # type: ignore[call-arg]
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                tile, last = running.pop(future)
                before = _left(algorithm, tile)
                for lane, state in zip(tile, future.result(), strict=True):
                    suffices = lane.suffices and lane.suffices(state, last)
                    vars(lane).update(state=finished(state) if suffices else state, generation=last)
                if _left(algorithm, tile):
                    waiting.append(tile)
                if self._verbose:
                    error = np.median([lane.state.status.error for lane in lanes])
                    bar.set_postfix_str(f"relative RMSE {np.sqrt(error):.2g}", refresh=False)
                    bar.update(before - _left(algorithm, tile))
            if self._is_over(deadline):
                waiting.clear()
            if self._checkpoint:
                self._checkpoint.save_if_due()


def _left(algorithm: Algorithm, lanes: Iterable[Lane]) -> int:
    """Generations."""
    unfinished = (lane for lane in lanes if not lane.state.status.finished)
    return sum(max(algorithm.generations - lane.generation, 0) for lane in unfinished)


def _tiles(lanes: list[Lane], size: int) -> Iterable[list[Lane]]:
    """Lanes of one tile must be at the same generation, which those from a checkpoint need not be."""
    for generation in sorted({lane.generation for lane in lanes}):
        level = [lane for lane in lanes if lane.generation == generation]
        yield from (level[start : start + size] for start in range(0, len(level), size))


def _progress_bar(title: str, total: int, verbose: bool) -> tqdm:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=title,
        disable=not verbose,
        mininterval=0.1 if watched else 10,
        miniters=0,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}",
    )
