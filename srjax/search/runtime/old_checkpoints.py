"""Checkpoints up to version 4, which hold a fit's first search on rows and its first on trajectories."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from srjax.expressions.operators import BASIC_OPERATORS
from srjax.search.algorithm import Algorithm, Lane

Fields = dict[str, np.ndarray]  # of one lane, by name

_ON_TRAJECTORIES = "trajectory."
_FORMER_DEFAULTS = {"tournament_size": 10, "elite_fraction": 0.15}  # of MGGP, in version 1
_PADDING = {"code": 0, "scale": 1, "shift": 0, "exponent": 1, "path": 0}


class OldCheckpoint:
    def __init__(self, header: dict[str, Any], arrays: Fields) -> None:
        self.header, self._arrays = header, arrays
        self._claims: set[tuple[bool, int]] = set()

    def is_of(self, digests: Callable[[], Iterable[str]]) -> bool:
        """With no search on rows, its digest is of guesses of hidden states, which cannot be made again.

        Its models then count as untried ones, and its arrays stay in the file.
        """
        return "seed" not in self._arrays or self.header["identity"].get("data") in digests()

    def claimed(
        self, algorithm: Algorithm, lanes: Sequence[Lane], run: int, settings: Mapping[str, Any]
    ) -> list[Fields] | None:
        """Its lanes for a search, if that is the run's first of its kind."""
        claim = lanes[0].problem.trajectory is not None, run
        if claim in self._claims:
            return None
        self._claims.add(claim)
        if claim[0]:
            return self._on_trajectories(lanes[0], run, settings)
        if "seed" not in self._arrays:
            return None
        saved = [self._lane("", run * len(lanes) + output) for output in range(len(lanes))]
        if self.header["version"] == 1 and (migrated := getattr(algorithm, "migrated", None)):
            for lane, fields in zip(lanes, saved, strict=True):
                fields |= _named(migrated(lane.problem, fields, self.header["identity"]["operators"]))
        return saved

    def _on_trajectories(self, lane: Lane, run: int, settings: Mapping[str, Any]) -> list[Fields] | None:
        """None if it had not begun, or had another horizon or split."""
        saved = json.loads(str(self._arrays.get(_ON_TRAJECTORIES + "settings", "{}")))
        runs = saved.pop("runs", [])
        if run not in runs or saved != json.loads(json.dumps(settings)):
            return None
        fields, fresh = self._lane(_ON_TRAJECTORIES, runs.index(run)), _named(lane.state)
        fields.setdefault("state.path", fresh["state.path"])  # which version 3 lacks
        if "seed" not in self._arrays:
            fields |= {"state.is_stale": np.array(True), "state.path": fresh["state.path"]}
            fields |= {"state.status.finished": np.array(False)}
        for name in fields.keys() & fresh.keys():  # Hidden states and templates now have room to spare.
            if (padding := _PADDING.get(name.rpartition(".")[2])) is not None:
                spare = [(0, 0)] * (fields[name].ndim - 1) + [
                    (0, fresh[name].shape[-1] - fields[name].shape[-1])
                ]
                fields[name] = np.pad(fields[name], spare, constant_values=padding)
        return [fields]

    def _lane(self, prefix: str, place: int) -> Fields:
        starts = tuple(prefix + each for each in ("seed", "generation", "state"))
        own = {name: array for name, array in self._arrays.items() if name.startswith(starts)}
        return {name.removeprefix(prefix): np.asarray(array[place]) for name, array in own.items()}


def was_default(saved: Any, own: Any) -> bool:
    """Whether a setting differs from that of a version 1 file only because its default has changed."""
    if isinstance(saved, dict) and isinstance(own, dict) and _FORMER_DEFAULTS.keys() <= saved.keys():
        return all(value in (own.get(name), _FORMER_DEFAULTS.get(name)) for name, value in saved.items())
    return bool(saved == list(BASIC_OPERATORS) and own == "auto")


def _named(state: Any) -> Fields:
    leaves = jax.tree.leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
