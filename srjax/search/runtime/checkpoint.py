"""A fit's one checkpoint: the state of each lane of each search. docs/file-formats.md describes the format.

A resumed fit takes all its steps again, and its searches find their lanes here, by their seeds and problems.
"""

import glob
import hashlib
import io
import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from srjax.files import cause_of, require_writable, write_atomically
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Lane
from srjax.search.runtime.old_checkpoints import Fields, OldCheckpoint, OldCheckpoints, was_default
from srjax.search.runtime.search_order import Search

FORMAT, VERSION = "srjax-checkpoint", 5
_BY_MEMBERS = ("state.members.", "state.starts.factors.")  # Their lengths follow the number of members.
_UNREADABLE = OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile
_SHARED_WITH_FURTHER = "operators", "algorithm", "max_features", "max_depth", "n_runs", "random_state"
_SAVE_SECONDS, _SHARE_OF_SAVING = 2.0, 0.1  # between saves, unless they would take more of the time


class OtherDataError(ValueError):
    """The checkpoint is sound, but of other data."""


class Digests(NamedTuple):
    """Of a fit's data, computed when needed."""

    present: Callable[[], str]
    former: Callable[[], Iterable[str]]  # any of which a file up to version 4 may have


def digest_of(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array).astype("<f8").tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A resumed fit must have the same `settings` and data. It takes over the `seed`."""

    def __init__(
        self, path: str | os.PathLike[str], settings: Mapping[str, Any], data: Digests, seed: int
    ) -> None:
        suffix = f".{jax.process_index()}" if jax.process_count() > 1 else ""
        self.path, self.seed = Path(os.fspath(path) + suffix).expanduser(), seed
        self._pattern = glob.escape(Path(path).name) + ".[rh]*-*" + suffix  # refit-1, hidden-1-2
        if not self.path.parent.is_dir():
            raise ValueError(
                f"The checkpoint's folder {str(self.path.parent)!r} does not exist. Create it first."
            )
        self._identity = json.loads(json.dumps({"data": data.present(), **settings}))
        self._arrays: dict[str, Any] = {}
        self._lanes: dict[str, Lane] = {}
        self._old: OldCheckpoints | None = None
        self._due, self._has_warned, self._is_writable = time.monotonic() + _SAVE_SECONDS, False, False
        if self.path.exists():
            self._read(data)

    def follow(self, order: Search) -> None:
        """Put one run's fresh lanes where the file's were, and save them from now on."""
        try:
            former = self._old.claimed(order) if self._old else None
        except (LookupError, StopIteration, ValueError) as error:
            raise self._refusal("is damaged: its models cannot be read") from error
        for place, lane in enumerate(order.lanes):
            # In float32, since a fit may resume on a machine that rounds otherwise.
            problem = digest_of(np.asarray(each, np.float32) for each in _defining(lane.problem))
            texts = lane.seed, order.settings, problem
            key = "lane-" + hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]
            if key in self._lanes:  # An earlier search of this fit was the same.
                self._arrays[key] = _record(self._lanes[key])
            if key in self._arrays:
                record = self._arrays[key]
                self._restore(lane, {name: record[name] for name in record.dtype.names or ()})
            elif former:
                self._restore(lane, former[place])
            self._lanes[key] = lane

    def require_writable(self) -> None:
        """A finished fit can be read from anywhere, and a disk that fills up later costs only a warning."""
        if not self._is_writable:
            require_writable(self.path, "Name another checkpoint file, or none.")
            self._is_writable = True

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        started, content = time.monotonic(), io.BytesIO()
        header = {"format": FORMAT, "version": VERSION, "identity": self._identity, "seed": self.seed}
        header |= {"former": self._old.files[0].header} if self._old else {}
        records = {key: _record(lane) for key, lane in self._lanes.items()}
        entries: dict[str, Any] = self._arrays | records | {"header": json.dumps(header)}
        np.savez_compressed(content, **entries)
        try:
            write_atomically(self.path, content.getvalue())
        except (OSError, ValueError) as error:
            if not self._has_warned:
                warnings.warn(
                    f"Cannot write the checkpoint {self.path}: {cause_of(error)}. The search goes on, but a "
                    "resumed fit would start from the last state that could be saved.",
                    stacklevel=2,
                )
            self._has_warned = True
        self._due = started + max(_SAVE_SECONDS, (time.monotonic() - started) / _SHARE_OF_SAVING)

    def _restore(self, lane: Lane, saved: Fields) -> None:
        fields = []
        for name, fresh in _fields(lane).items():
            own = saved.get(name)
            if own is not None and name.startswith(_BY_MEMBERS) and own.ndim and own.size:
                # With n_members="auto", another device has another number.
                own = own.take(range(len(fresh)), 0, mode="wrap")
            if own is None or own.shape != fresh.shape:
                raise self._refusal(f"is damaged: its array {name!r} is missing or has the wrong shape")
            fields.append(own.astype(fresh.dtype))
        lane.seed, lane.generation = int(fields[0]), int(fields[1])
        lane.state = jax.tree.unflatten(jax.tree.structure(lane.state), fields[2:])

    def _read(self, data: Digests) -> None:
        try:
            header, self._arrays = _contents(self.path)
            kind, version, identity = header["format"], int(header["version"]), dict(header["identity"])
            self.seed = int(header["seed"]) if version == VERSION else self.seed
        except _UNREADABLE as error:
            raise self._refusal("is cut short, or is not a checkpoint of srjax") from error
        if kind != FORMAT:
            raise self._refusal("is not a checkpoint of srjax")
        if version > VERSION:
            raise self._refusal(f"has format version {version}, which needs a later srjax than this one")
        if former := header if version < VERSION else header.get("former"):
            self._old = OldCheckpoints([OldCheckpoint(former, self._arrays), *self._further(identity)])
        digest = identity.pop("data", None)
        if not (
            self._old.files[0].is_of(data.former)
            if self._old and version < VERSION
            else digest == self._identity["data"]
        ):
            raise OtherDataError(*self._refusal("belongs to a fit with other data").args)
        for name, saved in identity.items():
            if saved != (own := self._identity.get(name)) and not (version == 1 and was_default(saved, own)):
                raise self._refusal(f"belongs to a fit with {name}={saved!r}, not {own!r}")

    def _further(self, identity: Mapping[str, Any]) -> Iterator[OldCheckpoint]:
        """The files of an old fit's further searches. One that cannot be read only costs its search."""
        for path in sorted(self.path.parent.glob(self._pattern)):
            with suppress(*_UNREADABLE):
                header, arrays = _contents(path)
                if all(header["identity"][name] == identity[name] for name in _SHARED_WITH_FURTHER):
                    yield OldCheckpoint(header, arrays)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The file {str(self.path)!r} {reason}. It is unchanged; name another checkpoint file."
        )


def _contents(path: Path) -> tuple[dict[str, Any], Fields]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(str(arrays.pop("header"))), arrays


def _fields(lane: Lane) -> Fields:
    state = {
        "state" + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(lane.state)
    }
    fields = {"seed": np.int64(lane.seed), "generation": np.int64(lane.generation), **state}
    return {name: np.asarray(each) for name, each in fields.items()}


def _defining(problem: Problem) -> list[Any]:
    """Its arrays, without those that follow from the others."""
    data = problem.trajectory and problem.trajectory._replace(rounding=None, independent=None)  # type: ignore[arg-type]
    return jax.tree.leaves(problem._replace(trajectory=data))


def _record(lane: Lane) -> np.ndarray:
    """One entry of the archive for all its arrays, since entries are slow to write."""
    fields = _fields(lane)
    return np.array(tuple(fields.values()), [(name, each.dtype, each.shape) for name, each in fields.items()])
