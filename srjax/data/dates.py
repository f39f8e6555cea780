"""Columns of timestamps and clock times."""

import re

import pandas as pd

from srjax.data.options import spell

CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?"
NUMERIC_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}"
_DATE = re.compile(
    rf"(?:{NUMERIC_DATE}|\d{{1,2}}[- ][a-z]{{3,9}}[- ]\d{{2,4}}|[a-z]{{3,9}} \d{{1,2}},? \d{{4}})"
    rf"(?:(?:T|,? +){CLOCK}(?: ?[ap]m)?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?)?",
    re.IGNORECASE,
)
_FULL_CLOCK = re.compile(r"\d{1,3}:\d\d:\d\d(?:[.,]\d+)?")


def is_moment(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or _FULL_CLOCK.fullmatch(cell))


def parse_moments(cells: pd.Series, date_format: str | None) -> pd.Series:
    """Timestamps, or durations for clock times without a date. ``cells`` has None for missing values."""
    first = cells.dropna().iloc[0]
    if date_format is not None and matches_format(first, date_format):
        return _convert(cells, date_format)
    cells = cells.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if _FULL_CLOCK.fullmatch(first):
        return pd.to_timedelta(cells)
    if re.match(r"\d{4}[-/.]", first):
        return _convert(cells, "ISO8601")
    readings = []
    for layout in _layouts(cells.dropna().iloc[0]):
        try:
            readings.append(_convert(cells, layout))
        except ValueError:
            continue
    if not readings:
        raise ValueError(
            f"dates like {first!r} need their layout, as in {spell('date_format', '%d/%m/%Y %H:%M')}"
        )
    if not readings[0].equals(readings[-1]):
        raise ValueError(
            f"{first!r} may have the day or the month first; give {spell('date_format', _layouts(first)[0])} "
            "or its like"
        )
    return readings[0]


def matches_format(cell: str, date_format: str) -> bool:
    return bool(pd.notna(pd.to_datetime(cell, format=date_format, errors="coerce")))


def _layouts(cell: str) -> list[str]:
    """The formats that a date may have, the day-first one first."""
    date, gap, clock = re.split(r"(?:(T|,? +)(\d+:.*))?$", cell, maxsplit=1)[:3]
    if clock:
        twelve_hours = re.search(r"( ?)[ap]m", clock, re.IGNORECASE)
        zone = re.search(r"( ?)(?:Z|UTC|[+-][\d:]+)$", clock)
        layout = "%I:%M" if twelve_hours else "%H:%M"
        layout += ":%S" * bool(re.match(r"\d+:\d+:", clock)) + ".%f" * ("." in clock)
        clock = (
            gap + layout + (f"{twelve_hours[1]}%p" if twelve_hours else "") + (f"{zone[1]}%z" if zone else "")
        )
    first, between, second, before_year, year = re.split(r"(\W+)", date)
    if first.isalpha():
        orders = [("%b", "%d"), ("%B", "%d")]
    elif second.isalpha():
        orders = [("%d", "%b"), ("%d", "%B")]
    else:  # nobody puts the month first between points
        orders = [("%d", "%m")] if between == "." else [("%d", "%m"), ("%m", "%d")]
    ending = before_year + ("%Y" if len(year) == 4 else "%y") + (clock or "")
    return [between.join(order) + ending for order in orders]


def _convert(cells: pd.Series, layout: str) -> pd.Series:
    try:
        # Through UTC, so that a change of offset inside a recording does not disturb its intervals.
        return pd.to_datetime(cells, format=layout, utc=True).dt.tz_localize(None)
    except (ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0].partition(". You might")[0]
        raise ValueError(f"its dates cannot all be read ({cause})") from None
