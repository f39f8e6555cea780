"""BLAS without threads. On our small matrices they gain nothing, and on a busy machine they cost much."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

import scipy.linalg  # noqa: F401  (its BLAS, which JAX uses too, must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

# The limit holds for the whole process, so among fits in several threads the last to leave lifts it.
_LOCK, _LIMIT = Lock(), ExitStack()
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context, or a decorator. Keep a user's own regressor outside it."""
    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
