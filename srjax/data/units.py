"""Units as files write them, and the units of time."""

import re
from typing import Any

import numpy as np

_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:s|m|g|A|V|W|N|J|K|Pa|Hz|rad|Nm|bar|mol|[lLΩ]|[oO]hm|Wh|Ah)"
    r"|[°º]?[CF]|deg ?[CF]?|[°%1-]"
    r"|(?i:sec|seconds?|min|h|hr|rpm|rev|psi|ppm|dB|volts?|amps?|degrees?|radians?|counts?|ticks|ft|in|lbf?))"
    r"(?:\^?-?\d|[²³])?"
)
UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:[/*·. ]{_SYMBOL}){{0,4}}")

_SECONDS = {
    spelling: seconds
    for spellings, seconds in {
        "ns nsec nanos nanosecond": 1e-9,
        "us µs μs usec micros microsecond": 1e-6,
        "ms msec millis millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "day": 86_400.0,
    }.items()
    for word in spellings.split()
    for spelling in ([word] if word.endswith("s") or word == "h" else [word, f"{word}s"])
}
_UNIX_SECONDS = 9.5e8, 4.1e9  # the years 2000 to 2100


def seconds_in(unit: str) -> float | None:
    """How long a unit of time is, or None if it is no such unit."""
    return _SECONDS.get(unit.lower() if len(unit) > 2 else unit)  # S and mS are siemens, and H is henry


def unit_in(name: str) -> str:
    """``ms`` for ``t [ms]``, ``t(ms)``, ``t_ms`` and ``t/ms``. Without a unit, the name's last word."""
    return re.split(r"[ _/(\[.]", name.rstrip(" )]"))[-1]


def unix_tick(times: Any) -> float | None:
    """The seconds in a unit of times that count milliseconds, microseconds or nanoseconds since 1970."""
    known = times[np.isfinite(times)]
    for tick in (1e-3, 1e-6, 1e-9) if len(known) > 1 else ():
        if _UNIX_SECONDS[0] < known.min() * tick and known.max() * tick < _UNIX_SECONDS[1]:
            return tick
    return None
