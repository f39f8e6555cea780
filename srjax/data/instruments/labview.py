"""LabVIEW measurement files (.lvm).

A header of tags is followed by segments, each with its own tags, a row of names that begins with ``X_Value``,
and samples. There is one X column, one for each channel, or an empty one. A tag has a value for each channel.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from srjax.data.cells import Cells, Row
from srjax.data.columns import numbers_in
from srjax.data.instruments.channels import Channel, Raster, tabulate
from srjax.data.layout import filled_width
from srjax.data.numbers import is_missing, is_number, parse_number
from srjax.data.options import spell
from srjax.data.table import Sheet

READS = "cells"
_X = "X_Value"


@dataclass
class _Segment:
    line: int
    tags: dict[str, list[str]] = field(default_factory=dict)

    def tag(self, name: str, channel: int) -> str:
        # With an X column for each channel, the values stand in every other cell.
        values = self.tags.get(name, [])
        place = channel * (2 if self.tags[_X].count(_X) else 1)
        return values[place] if place < len(values) else ""

    def number(self, name: str, channel: int, default: float) -> float:
        value = parse_number(self.tag(name, channel).replace(",", "."), ".")
        return default if value is None else value

    def start(self, channel: int) -> pd.Timestamp:
        clock = re.sub(r"(\.\d{9})\d+", r"\1", self.tag("Time", channel).replace(",", "."))
        return pd.to_datetime(f"{self.tag('Date', channel)} {clock}", format="mixed", errors="coerce")


def recognises(sheet: Sheet) -> bool:
    return bool(sheet.tagged("Writer_Version") and sheet.tagged("LabVIEW Measurement")) or bool(
        sheet.tagged("Delta_X") and sheet.tagged("***End_of_Header***")
    )


def read(sheet: Sheet) -> pd.DataFrame:
    segments: list[_Segment] = []
    if (declared := sheet.tagged("Decimal_Separator")) and declared.cells[1:2] == [","]:
        sheet = replace(sheet, options=replace(sheet.options, decimal=sheet.options.decimal or ","))
    if not (samples := list(_samples(sheet, segments))):
        raise ValueError("It has a header, but no samples.")
    names = [_X, *(first := segments[0]).tags[_X]]
    heading = ["segment", *(f"x{place + 1}" for place in range(len(names)))]
    cells = sheet.table_of(Cells.of(samples), heading, [])
    segment_of = cells["segment"].to_numpy(int)

    def column(place: int) -> np.ndarray:
        return numbers_in(cells, heading[place + 1])

    places = [place for place, name in enumerate(names) if name not in ("", _X, "Comment")]
    lengths = [np.isfinite(column(place)).sum() for place in places]
    rasters: dict[bytes, Raster] = {}
    for channel, place in enumerate(places):
        # A single X column holds the times of the longest channel.
        shared = first.tag("Delta_X", channel) == first.tag("Delta_X", int(np.argmax(lengths)))
        if names[place - 1] == _X:
            written = column(place - 1)
        else:
            written = column(0) if shared else np.full(len(cells), np.nan)
        rows = np.isfinite(written) | np.isfinite(column(place)) | (lengths[channel] == max(lengths))
        if lengths[channel]:
            times = _times(written[rows], segment_of[rows], segments, channel, sheet.notes)
            axis = Channel(_X, first.tag("X_Unit_Label", channel) or "s" * _is_time(first), times)
            values = Channel(
                _unescaped(names[place]), _unescaped(first.tag("Y_Unit_Label", channel)), column(place)[rows]
            )
            rasters.setdefault(times.tobytes(), Raster(axis, [])).channels.append(values)
    frame = tabulate(list(rasters.values()), sheet.options, sheet.notes)
    if not _is_time(first):
        del frame.attrs["time"]
    comments = cells[heading[names.index("Comment") + 1]] if "Comment" in names else None
    if comments is not None and comments.notna().any() and len(cells) == len(frame):
        frame["Comment"] = comments.map(lambda cell: _unescaped(cell) if isinstance(cell, str) else cell)
    return frame


def _samples(sheet: Sheet, segments: list[_Segment]) -> Iterator[Row]:
    """The rows of samples, each led by the number of its segment. It fills `segments` as it goes."""
    pending, in_special_block = _Segment(0), False
    for row in sheet.below(0).rows():
        tag, *values = row.cells
        if in_special_block or tag == "***Start_Special***":
            in_special_block = tag != "***End_Special***"
        elif tag and not (is_number(tag) or is_missing(tag)):
            pending.line, pending.tags[tag] = pending.line or row.line, values[: filled_width(values)]
        elif any(row.cells):
            if pending.line:
                segments.append(_completed(pending, segments, row))
                pending = _Segment(0)
            yield Row(row.line, [str(len(segments) - 1), *row.cells])


def _completed(segment: _Segment, earlier: list[_Segment], sample: Row) -> _Segment:
    unnamed = [f"x{place}" for place in range(1, filled_width(sample.cells))]
    names = segment.tags.setdefault(_X, earlier[0].tags[_X] if earlier else unnamed)
    if earlier and names != earlier[0].tags[_X]:
        raise ValueError(
            f"The segment at line {segment.line} has other channels than the first. Save each set of "
            f"channels in its own file, or read from there with {spell('skip_rows', segment.line - 1)}."
        )
    return segment


def _times(
    written: np.ndarray, segment_of: np.ndarray, segments: list[_Segment], channel: int, notes: list[str]
) -> np.ndarray:
    """One channel's times. A segment that starts again from zero is placed by the stamp in its header."""
    numbers, firsts = np.unique(segment_of, return_index=True)
    parts: list[np.ndarray] = []
    for number, times in zip(numbers, np.split(written, firsts[1:]), strict=True):
        segment = segments[number]
        step = segment.number("Delta_X", channel, 1.0)
        if np.isnan(times).all():
            times = segment.number("X0", channel, 0.0) + step * np.arange(len(times))
        if parts and times[0] <= parts[-1][-1] and _is_time(segment):
            shift = (segment.start(channel) - segments[0].start(channel)) / pd.Timedelta(seconds=1)
            if not times[0] + shift > parts[-1][-1]:
                shift = parts[-1][-1] + step - times[0]
                if (note := "Its segments do not say when they began, and were put end to end.") not in notes:
                    notes.append(note)
            times = times + shift
        parts.append(times)
    return np.concatenate(parts)


def _is_time(segment: _Segment) -> bool:
    return segment.tag("X_Dimension", 0) in ("", "Time")


def _unescaped(text: str) -> str:
    """A separator, line break or backslash inside text is written as a backslash and its code."""
    return re.sub(r"\\(09|0A|0D|2C|5C)", lambda code: chr(int(code[1], 16)), text)
