"""Columns of dates and clock times. pandas reads them; this tells which is the day, and which the hour."""

import re

import numpy as np
import pandas as pd

from srjax.data.options import spell
from srjax.timing.clock import without_wraps

_CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_ZONE = r"(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?"
_NUMERIC_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}"
_DATE = rf"{_NUMERIC_DATE}|\d\d?[- ][A-Za-z]{{3,9}}[- ]\d{{2,4}}|[A-Za-z]{{3,9}} \d\d?,? \d{{4}}"
STAMP = rf"(?:{_NUMERIC_DATE}(?:T| +))?{_CLOCK}{_ZONE}"
_MOMENT = re.compile(rf"({_DATE})(?:(?:[T/_-]|,? +)({_CLOCK}{_ZONE}))?|{_CLOCK}")
_ORDERS = "Ymd", "mdY", "dmY", "mdy", "dmy", "ymd"


def is_moment(cell: str) -> bool:
    return bool(_MOMENT.fullmatch(cell))


def matches_format(cell: str, date_format: str | None) -> bool:
    return date_format is not None and pd.notna(pd.to_datetime(cell, format=date_format, errors="coerce"))


def parse_moments(cells: pd.Series, date_format: str | None, notes: list[str]) -> pd.Series:
    """Timestamps, or durations for clock times without a date. `cells` has None for missing values."""
    first = cells.dropna().iloc[0]
    try:
        if date_format is not None and matches_format(first, date_format):
            # Spreadsheets write midnight as the bare date.
            midnight = pd.Timestamp(0).strftime(re.sub(r"^.*%[dmYybB]", "", date_format))
            return _in_utc(cells.mask(cells.str.fullmatch(_DATE).eq(True), cells + midnight), date_format)
        cells = cells.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        if re.fullmatch(_CLOCK, first):
            return _clock_times(cells, notes)
        if not (parts := cells.str.extract(f"^(?:{_MOMENT.pattern})$"))[0].notna().equals(cells.notna()):
            raise ValueError(f"{cells[parts[0].isna()].dropna().iloc[0]!r} is none")
        clocks = parts[1].fillna("00:00")
        ends_day = clocks.str.startswith("24:")  # as a logger may be set to write midnight
        stamps = _iso_dates(parts[0], notes) + " " + clocks.mask(ends_day, "00" + clocks.str[2:])
        return _in_utc(stamps, "mixed") + pd.to_timedelta(ends_day.astype(int), unit="D")
    except (ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0].partition(". You might")[0]
        raise ValueError(f"its dates cannot all be read ({cause})") from None


def _in_utc(cells: pd.Series, layout: str) -> pd.Series:
    """So that a change of offset inside a recording does not disturb its intervals."""
    return pd.to_datetime(cells, format=layout, utc=True).dt.tz_localize(None)


def _clock_times(cells: pd.Series, notes: list[str]) -> pd.Series:
    first = cells.dropna().iloc[0]
    if first[-1] in "Mm":
        return _in_utc("1970-01-01 " + cells, "mixed") - pd.Timestamp(0)
    if first.count(":") == 2:
        return pd.to_timedelta(cells)
    times = pd.to_timedelta("0:" + cells)
    seconds, known = np.array(times.dt.total_seconds()), times.notna().to_numpy()
    if seconds[known].max() < 24 * 60 and not (seconds[known] % 1).any():
        notes.append(
            f"Times such as {first!r} were read as hours and minutes. For minutes and seconds, give "
            f"{spell('date_format', '%M:%S')}."
        )
        return 60 * times
    seconds[known] = without_wraps(seconds[known], 3600)
    return pd.Series(pd.to_timedelta(seconds.round(6), unit="s"))


def _iso_dates(dates: pd.Series, notes: list[str]) -> pd.Series:
    """In the order of day, month and year that fits all of them, and that keeps them in sequence."""
    days = dates.dropna().unique()
    mark = re.sub(r"\d", "", days[0])[0]
    # Nobody puts the month first between points.
    layouts = [mark.join(f"%{each}" for each in order) for order in _ORDERS if mark != "." or order[0] != "m"]
    readings: dict[tuple[str, ...], str] = {}
    for layout in ["mixed"] if re.search("[A-Za-z]", days[0]) else layouts:
        if (found := pd.to_datetime(days, format=layout, errors="coerce")).notna().all():
            readings.setdefault(tuple(found.strftime("%Y-%m-%d")), layout)
    if not readings:
        raise ValueError(f"they need their layout, as in {spell('date_format', '%d/%m/%Y %H:%M')}")
    fitting = [each for each in readings if list(each) in (sorted(each), sorted(each)[::-1])] or [*readings]
    spans = [np.ptp(np.array(each, "datetime64[D]")) for each in fitting]
    best = fitting[int(np.argmin(spans))]
    if len(fitting) > 1:
        doubt = (
            f"{days[0]!r} may have the day or the month first; give {spell('date_format', readings[best])}"
        )
        if len(days) == dates.count():  # A log with several rows a day goes on to the next.
            raise ValueError(f"{doubt} or its like")
        if spans.count(min(spans)) > 1:
            notes.append(f"{doubt} or its like. It was read as {best[0]}, which changes no interval.")
    return dates.map(dict(zip(days, best, strict=True)))
