"""JAX's cache of compiled code, in the user's cache folder."""

import contextlib
import os
import re
import sys
from pathlib import Path

MAX_BYTES = 500 * 2**20


def use_compile_cache(*, traces: bool = False) -> None:
    """Point JAX at the cache, before it is imported. The user's own JAX settings win."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = cache_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is stored there gets executed
        except (OSError, RuntimeError):  # no home folder, or a read-only one: compile each time
            return
        if not os.access(folder, os.W_OK):
            return
        prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        if traces:
            os.environ["_SRJAX_TRACES"] = str(folder)  # for search/traces.py
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def cache_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or (os.name == "nt" and os.environ.get("LOCALAPPDATA")):
        return Path(base, "srjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "srjax"


def discard_damaged(warning: str) -> bool:
    """If JAX warns of an entry that a killed process left half written, delete it. JAX never replaces one."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '(\w+)", warning)
    with contextlib.suppress(OSError, RuntimeError):
        if damaged and os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(cache_folder()):
            for entry in cache_folder().glob(f"{damaged[1]}-*-cache"):
                entry.unlink(missing_ok=True)
            return True
    return False


def prune(folder: Path, limit: int = MAX_BYTES) -> None:
    """Delete the oldest entries beyond `limit` bytes."""
    with contextlib.suppress(OSError):  # another fit may be pruning too
        for entry in sorted(folder.glob("*-cache"), key=lambda each: -each.stat().st_mtime):
            if (limit := limit - entry.stat().st_size) < 0:
                entry.unlink()
