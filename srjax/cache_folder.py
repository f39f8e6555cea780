"""The folder for compiled code. What is stored there gets executed, so only its owner may write to it."""

import contextlib
import os
import stat
import sys
from collections.abc import Callable
from pathlib import Path

import platformdirs

MAX_BYTES = 500 * 2**20


def usable_folder(warn: Callable[[str], None]) -> Path | None:
    """None if the user has turned the cache off, or if it cannot be written or trusted."""
    if os.environ.get("SRJAX_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home folder, or a read-only one: compile each time
        return None
    if doubt := _doubt_about(folder):
        warn(
            f"Going without the cache, since it holds code that gets executed and {doubt}. "
            "To use one, set XDG_CACHE_HOME to a folder that only you can write to."
        )
        return None
    return folder if os.access(folder, os.W_OK) else None


def cache_folder() -> Path:
    # Resolved, so that the folder that is checked is the one that is used.
    return platformdirs.user_cache_path("srjax", appauthor=False).resolve()


def _doubt_about(folder: Path) -> str | None:
    """How another user could have put code into the folder, or could swap it for one of their own."""
    if sys.platform == "win32":  # modes mean nothing there, and the folder lies in the user's own profile
        return None
    is_closed = not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in (*folder.parents, folder, *folder.glob("*")):
        try:
            status = path.lstat()
        except OSError:  # pruned meanwhile
            continue
        is_above = folder.is_relative_to(path) and path != folder
        if status.st_uid not in (os.geteuid(), *[0] * is_above):
            return f"{path} belongs to another user"
        shared = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP and not _is_private(status.st_gid)
        )
        # In a sticky folder such as /tmp, nobody can move what is not theirs.
        is_shielded = status.st_mode & stat.S_ISVTX if is_above else is_closed and path != folder
        if shared and not is_shielded:
            return f"other users can write to {path}"
    return None


def _is_private(group: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their files."""
    import grp
    import pwd

    try:
        user, entry = pwd.getpwuid(os.geteuid()), grp.getgrgid(group)
    except KeyError:
        return False
    return entry.gr_name == user.pw_name and set(entry.gr_mem) <= {user.pw_name}


def prune(folder: Path, limit: int = MAX_BYTES) -> None:
    """Delete the oldest entries beyond `limit` bytes."""
    with contextlib.suppress(OSError):  # another fit may be pruning too
        for entry in sorted(folder.glob("*-cache"), key=lambda each: -each.stat().st_mtime):
            if (limit := limit - entry.stat().st_size) < 0:
                entry.unlink()
