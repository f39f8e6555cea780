"""JAX's own cache, for the small programs that the library does not keep, such as a model's simulation."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator

from srjax.cache_folder import cache_folder, prune, usable_folder


def use_compile_cache() -> None:
    """Point JAX at the cache, before it is imported. The user's own JAX settings win."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = usable_folder(lambda message: print(f"warning: {message}", file=sys.stderr))
        if folder is None:
            os.environ["SRJAX_CACHE"] = "off"  # or the library would warn again
            return
        prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    else:
        os.environ.setdefault("SRJAX_CACHE", "off")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@contextlib.contextmanager
def cache_turned_off() -> Iterator[None]:
    before, os.environ["SRJAX_CACHE"] = os.environ.get("SRJAX_CACHE"), "off"
    try:
        yield
    finally:
        del os.environ["SRJAX_CACHE"]
        os.environ.update({} if before is None else {"SRJAX_CACHE": before})


def discard_damaged(warning: str) -> bool:
    """If JAX warns of an entry that a killed process left half written, delete it. JAX never replaces one."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '(\w+)", warning)
    with contextlib.suppress(OSError, RuntimeError):
        if damaged and os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(cache_folder()):
            for entry in cache_folder().glob(f"{damaged[1]}-*-cache"):
                entry.unlink(missing_ok=True)
            return True
    return False
