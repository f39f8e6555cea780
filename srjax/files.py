"""Writing files so that nothing is lost. Nothing slow is imported here."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

File = str | os.PathLike[str]


def write_atomically(path: File, content: bytes) -> None:
    """Whenever this is stopped, the file holds either all of its old content or all of the new."""
    with _draft(path, content) as (draft, target):
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)


def require_writable(path: File, remedy: str) -> None:
    """Refuse, before the work is done, a place that cannot take the result. Only a real write can tell."""
    try:
        with _draft(path, b"\n"):
            pass
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {cause_of(error)}. {remedy}") from None


def cause_of(error: Exception) -> str:
    """The reason for a failed write, as part of a sentence."""
    text = (getattr(error, "strerror", None) or str(error)).removesuffix(".")
    return text[:1].lower() + text[1:]


@contextlib.contextmanager
def _draft(path: File, content: bytes) -> Iterator[tuple[Path, Path]]:
    """A temporary file with the content, and the file beside it that it may replace."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():  # Renaming would replace a pipe or device itself.
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"The folder {target.parent} does not exist", os.fspath(path))
    # Renaming ignores the file's own permissions, and so does the superuser.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "The file is read-only, and was left as it is", os.fspath(path))
    draft = target.with_name(f".srjax-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft, target
    except OSError as error:
        if error.errno is not None:
            error.filename, error.filename2 = os.fspath(path), None  # the user never named the draft
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
