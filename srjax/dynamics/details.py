"""What a dynamic model's file holds beside its equations, checked. docs/file-formats.md lists the keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from srjax.counts import require_count
from srjax.dynamics.diagnoses.wrapping import TURNS
from srjax.dynamics.noise import MOST_ENTRIES, WINDOW, Noise
from srjax.dynamics.recordings.lags import PerSignal
from srjax.dynamics.recordings.recording import Dataset
from srjax.model.labels import decode_labels
from srjax.timing.clock import Clock
from srjax.timing.units import SECONDS

Details = dict[str, Any]


def encode_clock(clock: Clock) -> Details:
    origin = None if clock.origin is None else clock.origin.isoformat()
    return {"clock": {"unit": clock.unit, "origin": origin, "interval": clock.interval}} if clock.unit else {}


def decode_signals(details: Details, outputs: Sequence[str]) -> Dataset:
    """With no recordings. `outputs` are the measured ones."""
    inputs, turns = details.get("inputs"), details.get("turns", [None] * len(outputs))
    if not (isinstance(inputs, list) and all(isinstance(name, str) for name in inputs)):
        raise ValueError("its inputs are not a list of names.")
    if not (
        isinstance(turns, list)
        and len(turns) == len(outputs)
        and all(each in (None, *TURNS) for each in turns)
    ):
        raise ValueError("its turns are not 2π, 360 or null for each output.")
    names = (
        decode_labels(outputs, details.get("output_labels")),
        decode_labels(inputs, details.get("input_labels")),
    )
    return Dataset([], *names, _clock(details), positive(details, "period"), turns=tuple(turns))


def decode_lags(details: Details, key: str, count: int, least: int) -> PerSignal:
    lists = details.get(key)
    if not (
        isinstance(lists, list) and len(lists) == count and all(isinstance(each, list) for each in lists)
    ):
        raise ValueError(f"its {key} are not one list for each signal.")
    return tuple(tuple(require_count(lag, f"each of its {key}", least) for lag in each) for each in lists)


def encode_noise(noise: Noise) -> Details:
    return {name: np.asarray(value).tolist() for name, value in noise._asdict().items()}


def decode_noise(details: Details, outputs: int, lead: int) -> Noise | None:
    if (data := details.get("noise")) is None:
        return None
    sensor, disturbance = (numbers(data, name, (outputs,), "noise") for name in ("sensor", "disturbance"))
    smoother = numbers(data, "smoother", (outputs, lead, lead), "noise")
    if sensor.min() <= 0 or outputs * lead > MOST_ENTRIES:
        raise ValueError("the sensor or the smoother of its noise is out of range.")
    return Noise(sensor, disturbance, smoother, require_count(data.get("window"), "its window", most=WINDOW))


def numbers(data: Any, name: str, shape: tuple[int, ...], owner: str) -> np.ndarray:
    values = np.array(data.get(name) if isinstance(data, dict) else None, object)
    if values.shape != shape or not all(type(x) in (int, float) and abs(x) < 1e300 for x in values.flat):
        raise ValueError(f"the {name} of its {owner} is missing, or is not {shape} finite numbers.")
    return values.astype(float)


def positive(details: Details, key: str) -> float | None:
    value = details.get(key)
    if value is not None and not (type(value) in (int, float) and 0 < value < 1e300):
        raise ValueError(f"its {key} is not a positive number.")
    return None if value is None else float(value)


def _clock(details: Details) -> Clock:
    if (clock := details.get("clock")) is None:
        # Only an ODE of format 1 has a step, but lacks this key.
        return Clock(reads_unix=details.get("unix_in_seconds", "max_step" not in details) is True)
    if not (
        isinstance(clock, dict)
        and clock.get("unit") in [*SECONDS]
        and isinstance(clock.get("origin"), str | None)
    ):
        raise ValueError(f"its clock lacks a unit out of {', '.join(SECONDS)}, or its origin is no text.")
    origin = clock.get("origin")
    instant = origin and (pd.Timedelta if "P" in origin else pd.Timestamp)(origin)
    return Clock(clock["unit"], None if not origin else instant, positive(clock, "interval"))
