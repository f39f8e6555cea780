"""The scheduler: it advances all jobs side by side, and runs their orders in batches.

Searches and an accelerator's calls wait until no job has other work, so that seeds take them together. No job
can tell what else is in a batch, so a seed's result does not depend on the others.
"""

import hashlib
import json
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.steps import Calls, Fork, Order, Steps, together
from srjax.search.runtime import hosts
from srjax.search.runtime.calls import Caller
from srjax.search.runtime.checkpoint import Checkpoint, Digests
from srjax.search.runtime.clock import Clock
from srjax.search.runtime.devices import cores
from srjax.search.runtime.driver import Driver
from srjax.search.runtime.search_order import Search
from srjax.search.spec import Seed, Spec

Result = TypeVar("Result")


@dataclass(eq=False)
class _Branch:
    """A job, or a part of one."""

    steps: Steps[Any]
    deliver: Callable[[Any], None]  # its result
    deadline: float
    optional: tuple["_Branch", ...]  # those that it is part of, from the outermost to itself
    has_ended: bool = False

    def end(self, result: Any) -> None:
        self.has_ended = True
        self.deliver(result)


def run_jobs(spec: Spec, job: Callable[[Seed], Steps[Result]], data: Digests) -> tuple[list[Result], bool]:
    """The result of each seed's job, and whether Ctrl-C cut them short."""
    root, checkpoint = spec.seed, None
    if jax.process_count() > 1:
        identity = json.dumps([spec.identity, data.present()])
        hosts.require_same(hashlib.sha256(identity.encode()).digest(), "fit")
    if spec.checkpoint is not None:
        checkpoint = Checkpoint(spec.checkpoint, spec.identity, data, root)
        root = checkpoint.seed
    root = int(hosts.from_first(np.uint32(root)))
    clock = Clock(spec.started)
    driver = Driver(spec.hardware, clock, checkpoint, spec.verbose)
    jobs = together(job(Seed(root, run)) for run in range(spec.n_runs))
    with clock.catching_ctrl_c():
        results = Scheduler(clock, driver, Caller(clock, spec.hardware, spec.n_runs)).run(
            jobs, spec.max_time or np.inf
        )
    return results, clock.is_interrupted


def run(steps: Steps[Result]) -> Result:
    """For work after a fit, which has no search and no limit."""
    clock = Clock()
    return Scheduler(clock, None, Caller(clock)).run(steps, np.inf)


class Scheduler:
    def __init__(self, clock: Clock, driver: Driver | None, caller: Caller) -> None:
        self._clock, self._driver, self._caller = clock, driver, caller
        self._ready: deque[tuple[_Branch, Any]] = deque()  # each with the reply to its last order
        self._calls: list[tuple[_Branch, Calls]] = []
        self._searches: list[tuple[_Branch, Search]] = []
        self._shared: dict[Hashable, list[Any]] = {}
        self._askers: dict[Hashable, list[_Branch]] = {}

    def run(self, steps: Steps[Result], seconds: float) -> Result:
        results: list[Result] = []
        self._ready.append((_Branch(steps, results.append, seconds, ()), None))
        with ExitStack() as stack:
            stack.enter_context(single_threaded_blas())
            stack.enter_context(np.errstate(all="ignore"))  # Many models that are tried are not finite.
            workers = stack.enter_context(ThreadPoolExecutor(cores(), thread_name_prefix="srjax"))
            while not results:
                if self._ready:
                    self._advance(*self._ready.popleft())
                elif self._calls:
                    self._run_calls(workers)
                else:
                    self._run_searches()
        return results[0]

    def _advance(self, branch: _Branch, reply: Any) -> None:
        if self._is_dropped(branch):
            return
        try:
            order: Order = branch.steps.send(reply)
        except StopIteration as stop:
            branch.end(stop.value)
            return
        if isinstance(order, Calls):
            self._calls.append((branch, order))
        elif isinstance(order, Search):
            self._searches.append((branch, order))
        elif isinstance(order, Fork):
            (self._fork if order.key is None else self._share)(branch, order)

    def _fork(self, parent: _Branch, order: Fork) -> None:
        results: dict[int, Any] = {}

        def deliver(place: int, result: Any) -> None:
            results[place] = result
            if len(results) == len(order.branches):
                self._ready.append((parent, [results[k] for k in range(len(results))]))

        now = min(self._clock.agreed(), parent.deadline)
        deadline = parent.deadline if order.share == 1 else now + order.share * (parent.deadline - now)
        for place, steps in enumerate(order.branches):
            branch = _Branch(steps, partial(deliver, place), deadline, parent.optional)
            branch.optional += (branch,) * order.is_optional
            self._ready.append((branch, None))

    def _share(self, asker: _Branch, order: Fork) -> None:
        """It is part of no optional branch, since another seed may depend on it."""

        def deliver(result: Any) -> None:
            self._shared[order.key] = [result]
            self._ready.extend((each, [result]) for each in self._askers.pop(order.key))

        if order.key in self._shared:
            self._ready.append((asker, self._shared[order.key]))
        elif order.key in self._askers:
            self._askers[order.key].append(asker)
        else:
            self._askers[order.key] = [asker]
            self._ready.append((_Branch(order.branches[0], deliver, asker.deadline, ()), None))

    def _is_late(self, branch: _Branch) -> bool:
        return any(each.has_ended or self._clock.has_passed(each.deadline) for each in branch.optional)

    def _is_dropped(self, branch: _Branch) -> bool:
        """An optional branch whose time is up ends with None, and all its parts with it."""
        for each in branch.optional:
            if not each.has_ended and self._clock.has_passed(each.deadline):
                each.end(None)
            if each.has_ended:
                return True
        return False

    def _run_calls(self, workers: ThreadPoolExecutor) -> None:
        orders = [each for each in self._calls if not each[1].batched]
        if orders:
            self._calls = [each for each in self._calls if each[1].batched]
            calls = [
                (call, partial(self._is_late, branch)) for branch, order in orders for call in order.calls
            ]
            results = iter(self._caller.on_cores(calls, workers))
        else:
            orders, self._calls = self._calls, []
            results = iter(self._caller.side_by_side([call for _, order in orders for call in order.calls]))
        self._ready.extend((branch, [next(results) for _ in order.calls]) for branch, order in orders)

    def _run_searches(self) -> None:
        """Searches that need different programs share the time evenly."""
        assert self._driver is not None
        groups = defaultdict(list)
        for branch, order in self._searches:
            groups[order.kind].append((branch, order))
        self._searches = []
        for done, group in enumerate(groups.values()):
            wanted = [(branch, order) for branch, order in group if self._may_search(branch)]
            if wanted:
                now = self._clock.agreed()
                left = min(branch.deadline for branch, _ in wanted) - now
                self._driver.run([order for _, order in wanted], now + left / (len(groups) - done))
            self._ready.extend(
                (branch, None)
                for branch, _ in wanted
                if not self._clock.is_interrupted or self._stays(branch)
            )

    def _may_search(self, branch: _Branch) -> bool:
        is_over = self._clock.is_interrupted or self._clock.has_passed(branch.deadline)
        return not self._is_dropped(branch) and (not is_over or self._stays(branch))

    def _stays(self, branch: _Branch) -> bool:
        """When its search cannot run. An optional branch must not pass off the first models as a result."""
        if branch.optional and not self._is_dropped(branch):
            branch.optional[-1].end(None)
        return not branch.optional
