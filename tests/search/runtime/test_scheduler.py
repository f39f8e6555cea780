"""The scheduler, on jobs that take no real time."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from srjax.expressions.host import host
from srjax.fitting.steps import Call, called, once, optional, together, within
from srjax.search.runtime import calls, clock
from srjax.search.runtime.devices import Hardware
from srjax.search.runtime.scheduler import Scheduler


@dataclass(frozen=True)
class Doubling:
    def doubled(self, x):
        return 2 * x

    def bytes_of(self, x):
        return 1


def doubled(x, times=1, batched=False):
    for _ in range(times):
        (x,) = yield from called([Call(Doubling(), "doubled", (np.float64(x),))], batched=batched)
    return float(x)


@pytest.fixture
def run(monkeypatch):
    """A second passes with each call of a compiled program."""

    def run(steps, seconds=np.inf):
        watch = clock.Clock()
        return Scheduler(watch, None, calls.Caller(watch, Hardware((host(),), True), 30)).run(steps, seconds)

    run.calls, results = [], calls._results
    monkeypatch.setattr(calls, "_results", lambda *given: run.calls.append(None) or results(*given))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: len(run.calls)))
    return run


def test_an_accelerator_gets_one_call_for_all_jobs_though_they_are_out_of_step(run):
    def job(k):
        return (yield from doubled((yield from doubled(k, k % 3)), 2, batched=True))

    assert run(together(map(job, range(30)))) == [k * 2 ** (k % 3 + 2) for k in range(30)]
    assert len(run.calls) == sum(k % 3 for k in range(30)) + 2


def test_shared_work_is_done_once(run):
    def job(k):
        yield from doubled(0, k)
        return (yield from once("key", doubled(1, 2)))

    assert run(together(map(job, range(4)))) == [4] * 4 and len(run.calls) == 6 + 2


def test_optional_work_ends_with_its_share_of_the_time_and_the_rest_goes_on(run):
    def job():
        endless = yield from within(0.3, optional(together([doubled(1, 10**6)])))
        return endless, len(run.calls), (yield from optional(doubled(1, 3))), (yield from doubled(1, 30))

    assert run(job(), seconds=20) == (None, 6, 8, 2**30)


def test_shared_work_outlives_the_branch_that_asked_first(run):
    def later():
        yield from doubled(0)
        return (yield from once("key", doubled(7)))

    assert run(together([within(0.1, optional(once("key", doubled(1, 5)))), later()]), seconds=20) == [
        None,
        32,
    ]
