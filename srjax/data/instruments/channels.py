"""From channels that each have their own times to one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from srjax.data.columns import distinct_names, find_column
from srjax.data.options import Options, check_size, spell


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray


class Raster(NamedTuple):
    """Channels that were sampled together."""

    time: Channel
    channels: list[Channel]


def tabulate(rasters: Sequence[Raster], options: Options, notes: list[str]) -> pd.DataFrame:
    """The longest raster, or the one that `options.variables` names. A row never mixes different times."""
    rasters = _merged([each for each in _chosen(rasters, options.variables) if each.channels])
    if not rasters or not len(rasters[0].time.values):
        raise ValueError("It has no samples.")
    (time, channels), *others = rasters
    if left_out := [each.name for raster in others for each in raster.channels]:
        if options.variables is not None:
            raise ValueError(
                f"{left_out[0]} is sampled at other times than {channels[0].name}. Read them apart."
            )
        notes.append(
            f"Left out, being sampled at other times than {channels[0].name}: {', '.join(left_out)}. To read "
            f"such signals, give {spell('variables', left_out[:1])}."
        )
    check_size(len(time.values), 1 + len(channels))
    columns = dict(
        zip(distinct_names((each.name for each in (time, *channels)), notes), (time, *channels), strict=True)
    )
    frame = pd.DataFrame({name: pd.Series(each.values, dtype=np.float64) for name, each in columns.items()})
    frame.attrs = {
        "time": frame.columns[0],
        "units": {name: each.unit for name, each in columns.items() if each.unit},
    }
    return frame


def _chosen(rasters: Sequence[Raster], variables: Sequence[str] | None) -> list[Raster]:
    if variables is None:
        return list(rasters)
    names = list(dict.fromkeys(each.name for time, channels in rasters for each in (time, *channels)))
    wanted = {find_column(names, each) for each in variables}
    return [Raster(time, [each for each in channels if each.name in wanted]) for time, channels in rasters]


def _merged(rasters: Sequence[Raster]) -> list[Raster]:
    """The longest first. One that merely ends sooner than another becomes part of it."""
    merged: list[Raster] = []
    for time, channels in sorted(rasters, key=lambda each: -len(each.time.values)):
        home = next((each for each in merged if _begins_with(each.time.values, time.values)), None)
        if home is None:
            merged.append(home := Raster(time, []))
        home.channels.extend(channels)
    return merged


def _begins_with(times: np.ndarray, start: np.ndarray) -> bool:
    # One converter that serves several channels reads them within a fraction of a period.
    slack = 0.5 * np.nanmedian(np.abs(np.diff(times))) if len(times) > 1 else 0.0
    return bool(np.allclose(times[: len(start)], start, rtol=0, atol=slack, equal_nan=True))
