"""One job of a sweep: what identifies it, and its test errors over the runs."""

import dataclasses
import hashlib
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from sklearn.base import clone

from srjax.experiments.cells import Job, title
from srjax.model.model import Model
from srjax.regressor import SymbolicRegressor

_NO_EFFECT_ON_A_RUN = ("n_runs", "n_jobs", "random_state", "verbose")


@dataclasses.dataclass(frozen=True)
class Data:
    """A job's rows, with a column of targets for each of its cells."""

    X_train: np.ndarray
    Y_train: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray
    input_names: Sequence[str] | None

    @classmethod
    def of(cls, job: Job, splits: Sequence[Sequence[Any]]) -> "Data":
        shapes = "(X_train, y_train, X_test, y_test), where X is (rows, inputs) and y is (rows,)"
        arrays = [[np.asarray(array, float) for array in split[:4]] for split in splits]
        for cell, split in zip(job, arrays, strict=True):
            found = [array.shape for array in split]
            if [len(shape) for shape in found] != [2, 1, 2, 1] or not (
                found[0] == (*found[1], found[2][1]) and found[2][0] == found[3][0] > 0
            ):
                raise ValueError(f"The data of '{cell}' has the shapes {found}. Give {shapes}.")
            if not all(np.isfinite(array).all() for array in split):
                raise ValueError(f"The data of '{cell}' holds NaN or infinity. Drop or fill those rows.")
            if not (np.array_equal(split[0], arrays[0][0]) and np.array_equal(split[2], arrays[0][2])):
                raise ValueError(f"The variables of '{title(job)}' have different inputs. Fit them apart.")
        Y_train, Y_test = (np.column_stack([split[k] for split in arrays]) for k in (1, 3))
        names = getattr(splits[0], "input_names", None)
        return cls(arrays[0][0], Y_train, arrays[0][2], Y_test, names)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for array in (self.X_train, self.Y_train, self.X_test, self.Y_test):
            digest.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def settings_of(estimator: Any, data: Data) -> dict[str, Any]:
    """All that decides a run besides its seed, as JSON."""
    parameters = {
        name: _described(value)
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] not in _NO_EFFECT_ON_A_RUN
    }
    return {**parameters, "estimator": _described(estimator), "data digest": data.digest()}


def runs_of(estimator: Any, runs: int) -> int:
    """An estimator that takes no seed would only repeat itself."""
    return runs if _seed_parameters(estimator) else 1


def measure(job: Job, estimator: Any, data: Data, runs: int, seed: int) -> dict[str, Any]:
    started, cpu_started = time.perf_counter(), time.process_time()
    models = _fit(job, estimator, data, runs, seed)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    train = np.array([_rmse(model, data.X_train, data.Y_train) for model in models])
    test = np.array([_rmse(model, data.X_test, data.Y_test) for model in models])
    cells = []
    for k, cell in enumerate(job):
        equations = [
            Model([model.equations[k]], model.input_names, [model.output_names[k]]) if len(job) > 1 else model
            for model in models
            if isinstance(model, Model)
        ]
        measures = {
            "rmse": _finite_or_none(test[:, k]),
            "train_rmse": _finite_or_none(train[:, k]),
            "size": [equation.size for equation in equations],
            "equations": [str(equation) for equation in equations],
        }
        cells.append({**cell._asdict(), **measures})
    devices = dict(Counter(device.device_kind for device in jax.devices()))
    return {"runs": runs, "seconds": seconds, "cpu_seconds": cpu_seconds, "devices": devices, "cells": cells}


def _fit(job: Job, estimator: Any, data: Data, runs: int, seed: int) -> list[Any]:
    y = data.Y_train if len(job) > 1 else data.Y_train[:, 0]

    def fitted(state: int, **parameters: Any) -> Any:
        copy = clone(estimator).set_params(**dict.fromkeys(_seed_parameters(estimator), state), **parameters)
        if isinstance(copy, SymbolicRegressor):
            names = [
                f"next_{cell.variable}" if cell.variable in (data.input_names or ()) else cell.variable
                for cell in job
            ]
            copy.set_params(verbose=False)
            copy.fit(data.X_train, y, input_names=data.input_names, output_names=names)
        else:
            copy.fit(data.X_train, y)
        if getattr(copy, "interrupted_", False):
            raise KeyboardInterrupt  # a search that was cut short is not this cell's result
        return copy

    if "n_runs" in estimator.get_params():
        return list(fitted(seed, n_runs=runs).runs_)
    return [fitted(int(state)) for state in np.random.SeedSequence(seed).generate_state(runs)]


def _seed_parameters(estimator: Any) -> list[str]:
    return [name for name in estimator.get_params() if name.rpartition("__")[2] == "random_state"]


def _rmse(model: Any, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.sqrt(np.square(np.reshape(model.predict(X), Y.shape) - Y).mean(axis=0))


def _finite_or_none(errors: np.ndarray) -> list[float | None]:
    return [float(error) if np.isfinite(error) else None for error in errors]


def _described(value: Any) -> Any:
    """Never a default repr, whose memory address would differ in the next process."""
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: _described(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "get_params") or " at 0x" in repr(value):  # an estimator's parameters are listed anyway
        return getattr(value, "__qualname__", type(value).__qualname__)
    return repr(value)
