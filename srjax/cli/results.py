"""Which files a command may replace: those that it wrote for the same job, and that nobody has changed.

A CSV file or a picture cannot say who made it, so a digest of each result and its job is kept on record.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import platformdirs

from srjax.files import require_writable, write_atomically


@dataclass(frozen=True)
class Job:
    task: Sequence[str]  # the command, and what it makes
    sources: Sequence[str]  # the files that it makes that from
    force: bool

    @property
    def unfinished(self) -> "Job":
        return replace(self, task=[*self.task, "interrupted"])

    def check(self, path: str, also_read: Iterable[str | None] = ()) -> None:
        """Refuse, before the work is done, a file that cannot be written or must not be replaced."""
        target = Path(path).expanduser()
        if target.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        for other in (Path(each).expanduser() for each in (*self.sources, *also_read) if each):
            if other.resolve() == target.resolve() or (
                other.exists() and target.exists() and target.samefile(other)
            ):
                raise ValueError(
                    f"Writing {path} would overwrite a file that this command reads. Rename either."
                )
        require_writable(path, "Choose another place with --output.")
        if not self.may_replace(path):
            from srjax.model.storage import FORMAT  # slow, and seldom needed

            with target.open("rb") as file:
                is_foreign = self.task[0] == "fit" and FORMAT.encode() not in file.read(200)
            what = "a srjax model" if is_foreign else "an unchanged result of this same job"
            raise ValueError(f"{path} exists, and is not {what}. Choose another name, or give --force.")

    def may_replace(self, path: str) -> bool:
        return self.force or self.has_written(path) or self.unfinished.has_written(path)

    def has_written(self, path: str) -> bool:
        """Or whether there is nothing to lose."""
        target = Path(path).expanduser()
        if not (target.is_file() and target.stat().st_size):
            return True
        with contextlib.suppress(OSError):
            return self._entry(target) in _record().read_text("ascii", "replace")
        return False

    def write(self, path: str, content: bytes) -> None:
        write_atomically(path, content)
        with contextlib.suppress(OSError):  # Without the record, the next run asks for --force.
            _record().parent.mkdir(parents=True, exist_ok=True)
            with _record().open("a") as file:
                file.write(self._entry(Path(path).expanduser()))

    def _entry(self, target: Path) -> str:
        """The sources count from the result's folder, so that a project can move."""
        paths = [*map(Path, self.sources), target.parent]
        *sources, folder = (os.path.splitdrive(each.expanduser().resolve())[1] for each in paths)
        job = json.dumps([self.task, sorted(os.path.relpath(each, folder) for each in sources)])
        with target.open("rb") as file:
            return hashlib.file_digest(file, lambda: hashlib.sha256(job.encode())).hexdigest() + "\n"


def _record() -> Path:
    return platformdirs.user_state_path("srjax", appauthor=False) / "results"
