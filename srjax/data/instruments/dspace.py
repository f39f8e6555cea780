"""The MATLAB export of dSPACE ControlDesk.

A recording is a structure with the time axes in ``X``, one for each raster, and the signals in ``Y``. Each
has ``Data``, ``Name`` and ``Unit``. A signal names its axis by ``XIndex``, from 1, and its block by ``Path``.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from srjax.data.instruments.channels import Channel, Raster, tabulate
from srjax.data.options import Options

READS = "variables"


def recognises(variables: dict[str, Any]) -> bool:
    return any(map(_is_recording, variables.values()))


def read(variables: dict[str, Any], options: Options, notes: list[str]) -> pd.DataFrame:
    recordings = {name: value for name, value in variables.items() if _is_recording(value)}
    signals = {
        path: (name, each)
        for name, value in recordings.items()
        for path, each in _parts(name, value, "Y").items()
    }
    names = _distinct({path: _spellings(*each) for path, each in signals.items()})
    rasters = []
    for recording, value in recordings.items():
        for index, axis in enumerate(_parts(recording, value, "X").values(), 1):
            time = Channel("time", _text(axis, "Unit") or "s", np.ravel(axis["Data"]))
            channels = [
                Channel(names[path], _text(signal, "Unit"), np.ravel(signal["Data"]))
                for path, (home, signal) in signals.items()
                if home == recording and signal.get("XIndex", 1) == index
            ]
            if odd := [each.name for each in channels if not _fits(each, time)]:
                notes.append(f"Left out, not having one real number for each time: {', '.join(odd)}.")
            rasters.append(Raster(time, [each for each in channels if _fits(each, time)]))
    return tabulate(rasters, options, notes)


def _is_recording(value: Any) -> bool:
    return isinstance(value, dict) and all(
        (parts := _parts("", value, field))
        and all(
            isinstance(each, dict) and "Data" in each and (field == "X" or "Name" in each)
            for each in parts.values()
        )
        for field in "XY"
    )


def _parts(name: str, recording: dict[str, Any], field: str) -> dict[str, Any]:
    """The axes or the signals, by their paths in the file."""
    parts = recording.get(field, [])
    if isinstance(parts, list):
        return {f"{name}.{field}.{index}": each for index, each in enumerate(parts)}
    return {f"{name}.{field}": parts}


def _fits(channel: Channel, time: Channel) -> bool:
    return channel.values.dtype.kind in "biuf" and len(channel.values) == len(time.values)


def _text(part: dict[str, Any], field: str) -> str:
    return text.strip() if isinstance(text := part.get(field), str) else ""


def _spellings(recording: str, signal: dict[str, Any]) -> list[str]:
    """The signal's name, then that with more and more of its path."""
    name = _text(signal, "Name").replace('"', "")
    path = [recording, *filter(None, re.split(r"/+", _text(signal, "Path").replace('"', "")))]
    return ["/".join(filter(None, [*path[start:], name])) for start in range(len(path), -1, -1)]


def _distinct(spellings: dict[str, list[str]]) -> dict[str, str]:
    """The shortest spelling that no other signal has. Many blocks call their output Out1."""
    counts = Counter(each for choices in spellings.values() for each in set(choices))
    return {
        key: next((each for each in choices if each and counts[each] == 1), choices[0])
        for key, choices in spellings.items()
    }
