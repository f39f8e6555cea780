"""A sweep's folder: one file for each finished fit, and the table that sums them up."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srjax.experiments.cells import Cell, Job, title
from srjax.files import cause_of, require_writable, write_atomically

FORMAT, VERSION = "srjax-sweep", 1
_FIELDS = {"conditions", "settings", "runs", "seconds", "cpu_seconds", "devices", "cells"}
_MEASURES = ("rmse", "rmse_q1", "rmse_q3", "runs", "size", "train_rmse", "seconds", "cpu_seconds")

Record = dict[str, Any]


class Folder:
    """Every file is replaced in one step, so sweeps may be killed, or share a folder at the same time."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._cells = self.path / "cells"
        self._unsaved: dict[Path, Record] = {}

    def create(self) -> None:
        try:
            self._cells.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"Cannot keep results in {self.path}: {error}. Name another folder.") from error
        for place in (self._cells / "cell.json", self.path / "results.csv"):
            require_writable(place, "Name another folder for the results.")

    def check(self, conditions: Mapping[str, Any]) -> None:
        """Refuse to add to results that were made under other conditions."""
        for path in self._files()[:1]:
            _require_same(_read(path)["conditions"], conditions, f"The results in {self.path} were", "folder")

    def saved_runs(self, job: Job, settings: Mapping[str, Any]) -> int:
        path = self._file(job)
        if not path.exists():
            return 0
        record = _read(path)
        _require_same(record["settings"], settings, f"{path} was", "file")
        return int(record["runs"])

    def save(self, job: Job, record: Record) -> None:
        self.check(record["conditions"])
        if self.saved_runs(job, record["settings"]) < record["runs"]:
            self._unsaved[self._file(job)] = {"format": FORMAT, "version": VERSION, **record}
        self._write_unsaved()

    def _write_unsaved(self) -> None:
        """A record that the disk does not take stays in the results, and is tried again with the next."""
        for path, document in list(self._unsaved.items()):
            if self._written(path, json.dumps(document, indent=1, allow_nan=False).encode()):
                del self._unsaved[path]

    def _written(self, path: Path, content: bytes) -> bool:
        try:
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, content)
        except OSError as error:
            warnings.warn(
                f"Cannot write in {self.path}: {cause_of(error)}. The sweep goes on, but a cell that is not "
                "saved when it ends will be fitted again the next time.",
                stacklevel=1,
            )
            return False
        return True

    def records(self) -> list[Record]:
        files = sorted({*self._files(), *self._unsaved})
        records = [self._unsaved.get(path) or _read(path) for path in files]
        for path, record in zip(files, records, strict=True):
            subject = f"{path} does not belong with {files[0].name}. It was"
            _require_same(record["conditions"], records[0]["conditions"], subject, "file")
        return records

    def publish(self, render: Callable[[list[Record]], Mapping[str, bytes]]) -> None:
        """Write the files that `render` makes of the records, again if another sweep saved one meanwhile."""
        self._write_unsaved()
        for _ in range(2):  # a sweep that saves later still will write these files itself
            records = self.records()
            for name, content in render(records).items():
                self._written(self.path / name, content)
            if self.records() == records:
                break

    def _files(self) -> list[Path]:
        return sorted(self._cells.glob("[!.]*.json"))

    def _file(self, job: Job) -> Path:
        # The digest keeps apart names that differ only in case or punctuation.
        digest = hashlib.sha256(json.dumps(job).encode()).hexdigest()[:8]
        return self._cells / f"{re.sub(r'[^a-z0-9_]+', '-', title(job).lower())[:120]}-{digest}.json"


def summarise(records: list[Record]) -> pd.DataFrame:
    """A row for each cell. Errors and size are medians over runs; a joint fit's time is split evenly."""
    rows = []
    for record in records:
        times = [round(record[name] / len(record["cells"]), 3) for name in ("seconds", "cpu_seconds")]
        for cell in record["cells"]:
            size = np.median(cell["size"]) if cell["size"] else np.nan
            errors = (_quantile(cell["rmse"], level) for level in (0.5, 0.25, 0.75))
            measures = (*errors, record["runs"], size, _quantile(cell["train_rmse"], 0.5), *times)
            rows.append((*(cell[name] for name in Cell._fields), *measures))
    table = pd.DataFrame(rows, columns=[*Cell._fields, *_MEASURES]).astype({"n_features": "Int64"})
    return table.sort_values(list(Cell._fields), ignore_index=True)


def _quantile(errors: list[float | None], level: float) -> float:
    """None is a run whose predictions were not finite. It counts, as the worst."""
    ranked = sorted(np.inf if error is None else error for error in errors)
    place = level * (len(ranked) - 1)
    low, high = ranked[int(np.floor(place))], ranked[int(np.ceil(place))]
    return float(high if high == np.inf else low + (high - low) * (place % 1))


def _read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    is_ours = isinstance(record, dict) and record.get("format") == FORMAT
    if is_ours and record.get("version") != VERSION:
        raise ValueError(f"{path} has format version {record.get('version')}, not {VERSION}. Upgrade srjax.")
    if not is_ours or not record.keys() >= _FIELDS:
        raise ValueError(f"{path} is damaged, or is not a sweep's result. Delete it to run its cell again.")
    return record


def _require_same(saved: Mapping[str, Any], wanted: Mapping[str, Any], subject: str, place: str) -> None:
    changes = [
        f"{name}={saved.get(name)!r} (not {wanted.get(name)!r})"
        for name in sorted({*saved, *wanted})
        if saved.get(name) != wanted.get(name)
    ]
    if changes:
        raise ValueError(
            f"{subject} made with other settings: {', '.join(changes)}. "
            f"Use those settings, name another output folder, or delete that {place}."
        )
