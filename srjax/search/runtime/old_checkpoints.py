"""Checkpoints up to version 4. A file holds a search on rows, one on trajectories, or both.

A fit's further searches have files beside its own.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srjax.expressions.operators import BASIC_OPERATORS
from srjax.search.runtime.search_order import Search

Fields = dict[str, np.ndarray]  # of one lane, by name

_ON_TRAJECTORIES = "trajectory."
_FORMER_DEFAULTS = {"tournament_size": 10, "elite_fraction": 0.15}  # of MGGP, in version 1
_PADDING = {"code": 0, "scale": 1, "shift": 0, "exponent": 1, "path": 0}


class OldCheckpoints:
    """The fit's own file comes first."""

    def __init__(self, files: Sequence["OldCheckpoint"]) -> None:
        self.files = files
        self._latest: dict[int, OldCheckpoint] = {}  # that a run's search on rows came from

    def claimed(self, order: Search) -> list[Fields] | None:
        """The lanes that the files hold of a search. Each is given out once."""
        first, *further = self.files
        if order.rows_digest is None:
            files = [self._latest.get(order.run, first), *(each for each in further if not each.has_rows)]
            return next(filter(None, (each.on_trajectories(order) for each in files)), None)
        if order.run in self._latest:
            digest = order.rows_digest()
            first = next((each for each in further if each.header["identity"].get("data") == digest), first)
        self._latest[order.run] = first
        return first.on_rows(order)


class OldCheckpoint:
    def __init__(self, header: dict[str, Any], arrays: Fields) -> None:
        self.header, self._arrays, self.has_rows = header, arrays, "seed" in arrays
        self._claims: set[tuple[str, int]] = set()

    def is_of(self, digests: Callable[[], Iterable[str]]) -> bool:
        """With no search on rows, its digest is of guesses of hidden states, which cannot be made again.

        Its models then count as untried ones, and its arrays stay in the file.
        """
        return not self.has_rows or self.header["identity"].get("data") in digests()

    def on_rows(self, order: Search) -> list[Fields] | None:
        algorithm, lanes, run = order.algorithm, order.lanes, order.run
        if not self.has_rows or not self._claim("", run):
            return None
        saved = [self._lane("", run * len(lanes) + output) for output in range(len(lanes))]
        if self.header["version"] == 1 and (migrated := getattr(algorithm, "migrated", None)):
            for lane, fields in zip(lanes, saved, strict=True):
                fields |= _named(migrated(lane.problem, fields, self.header["identity"]["operators"]))
        return saved

    def on_trajectories(self, order: Search) -> list[Fields] | None:
        """None if it had not begun, or had another horizon or split."""
        saved = json.loads(str(self._arrays.get(_ON_TRAJECTORIES + "settings", "{}")))
        runs = saved.pop("runs", [])
        if order.run not in runs or saved != json.loads(json.dumps(order.settings)):
            return None
        if not self._claim(_ON_TRAJECTORIES, order.run):
            return None
        fields, fresh = self._lane(_ON_TRAJECTORIES, runs.index(order.run)), _named(order.lanes[0].state)
        fields.setdefault("state.path", fresh["state.path"])  # which version 3 lacks
        if not self.has_rows:
            fields |= {"state.is_stale": np.array(True), "state.path": fresh["state.path"]}
            fields |= {"state.status.finished": np.array(False)}
        for name in fields.keys() & fresh.keys():  # Hidden states and templates now have room to spare.
            if (padding := _PADDING.get(name.rpartition(".")[2])) is not None:
                spare = [(0, 0)] * (fields[name].ndim - 1) + [
                    (0, fresh[name].shape[-1] - fields[name].shape[-1])
                ]
                fields[name] = np.pad(fields[name], spare, constant_values=padding)
        return [fields]

    def _claim(self, prefix: str, run: int) -> bool:
        is_new = (prefix, run) not in self._claims
        self._claims.add((prefix, run))
        return is_new

    def _lane(self, prefix: str, place: int) -> Fields:
        starts = tuple(prefix + each for each in ("seed", "generation", "state"))
        own = {name: array for name, array in self._arrays.items() if name.startswith(starts)}
        names = (name.removeprefix(prefix).replace("state.rung.", "state.stage.") for name in own)
        return {name: np.asarray(array[place]) for name, array in zip(names, own.values(), strict=True)}


def was_default(saved: Any, own: Any) -> bool:
    """Whether a setting differs from that of a version 1 file only because its default has changed."""
    if isinstance(saved, dict) and isinstance(own, dict) and _FORMER_DEFAULTS.keys() <= saved.keys():
        return all(value in (own.get(name), _FORMER_DEFAULTS.get(name)) for name, value in saved.items())
    return bool(saved == list(BASIC_OPERATORS) and own == "auto")


def _named(state: PyTree) -> Fields:
    leaves = jax.tree.leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
