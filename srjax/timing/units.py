"""Units of time, as a column's name or its numbers tell them."""

import re

import numpy as np
from jaxtyping import Float

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0}
_SPELLINGS = {
    spelling: unit
    for unit, words in {
        "ns": "nsec nanos nanosecond",
        "us": "µs μs usec micros microsecond",
        "ms": "msec millis millisecond",
        "s": "sec second",
        "min": "minute",
        "h": "hr hour",
        "day": "",
    }.items()
    for word in [unit, *words.split()]
    for spelling in ([word] if word.endswith("s") or word == "h" else [word, f"{word}s"])
}
_UNIX_SECONDS = 9.5e8, 4.1e9  # the years 2000 to 2100
# A capital T is usually a temperature or a torque.
_TIME_NAME = re.compile(
    r"(?:[^(\[]*[.:]\s*)?%?(?:t|tout|(?i:(?:elapsed[ _]?)?time(?:[ _]?stamp)?|date[ _]?time|elapsed|"
    r"seconds|millis|year|zeit|temps))"
    r"(?:[ _/](?:s|sec|secs|seconds|ms|us|µs|ns|min|minutes|h|hours|days)| ?\[.*\]| ?\(.*\))?"
)


def is_time_name(name: str) -> bool:
    """Also with a unit, or with the name of a group as in ``log.time``."""
    return bool(_TIME_NAME.fullmatch(name))


def time_unit(text: str) -> str | None:
    """The key in `SECONDS` for any spelling, or None if it is no unit of time."""
    return _SPELLINGS.get(text.lower() if len(text) > 2 else text)  # S and mS are siemens, and H is henry


def unit_in(name: str) -> str | None:
    """``ms`` for ``t [ms]``, ``t(ms)``, ``t_ms``, ``t/ms`` and ``millis``."""
    return time_unit(re.split(r"[ _/(\[.]", name.rstrip(" )]"))[-1])


def unix_unit(times: Float[np.ndarray, " rows"]) -> str | None:
    """The unit in which these numbers would count from 1970 until our days."""
    known = times[np.isfinite(times)]
    for unit in ("s", "ms", "us", "ns") if known.size else ():
        if _UNIX_SECONDS[0] < known.min() * SECONDS[unit] and known.max() * SECONDS[unit] < _UNIX_SECONDS[1]:
            return unit
    return None
