"""A fit's one clock, which stands still while code is compiled, and its one handler of Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import jax
import numpy as np

from srjax.search.runtime import hosts

_GRACE = 1.0  # seconds after Ctrl-C, in which the models so far may still be tuned and simplified


class Clock:
    """Several processes must take the same turns, so between searches they go by the time last agreed on."""

    def __init__(self, started: float | None = None) -> None:
        self._started = time.monotonic() if started is None else started
        self._ctrl_c = np.inf  # when it came
        self._agreed = (0.0, np.inf) if jax.process_count() > 1 else None

    def now(self) -> float:
        return time.monotonic() - self._started

    def agreed(self) -> float:
        return self._agreed[0] if self._agreed else self.now()

    def agree(self) -> None:
        if self._agreed:
            now, ctrl_c = hosts.from_each(np.array([self.now(), self._ctrl_c])).T
            self._agreed = now.max(), ctrl_c.min()

    @property
    def saw_ctrl_c(self) -> bool:
        """In this process."""
        return self._ctrl_c < np.inf

    @property
    def is_interrupted(self) -> bool:
        return bool(self._interruption < np.inf)

    def has_passed(self, deadline: float) -> bool:
        return self.agreed() >= min(deadline, self._interruption + _GRACE)

    @property
    def _interruption(self) -> float:
        return self._agreed[1] if self._agreed else self._ctrl_c

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = time.monotonic()
        try:
            yield
        finally:
            self._started += time.monotonic() - before

    @contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """The first one is noted, so that it breaks no job in two. A second one is raised as usual."""
        usual = signal.getsignal(signal.SIGINT)
        if not callable(usual) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def handler(number: int, frame: FrameType | None) -> None:
            try:
                usual(number, frame)
            except KeyboardInterrupt:
                if self.saw_ctrl_c:
                    raise
                self._ctrl_c = self.now()

        signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
