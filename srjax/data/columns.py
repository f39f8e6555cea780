"""The names and units of columns, and choosing one by name or number."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from srjax.data.numbers import is_missing, is_number

_NAMES_SHOWN = 20
_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:s|m|g|A|V|W|N|J|K|Pa|Hz|rad|Nm|bar|mol|[lLΩ]|[oO]hm|Wh|Ah)"
    r"|[°º]?[CF]|deg ?[CF]?|[°%#1-]"
    r"|(?i:sec|seconds?|min|h|hr|rpm|rev|psi|ppm|dB|volts?|amps?|degrees?|radians?|counts?|ticks|ft|in|lbf?))"
    r"(?:\^?-?\d|[²³])?"
)
UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:[/*·. ]{_SYMBOL}){{0,4}}")


def distinct_names(given: Iterable[object], notes: list[str]) -> list[str]:
    """Trim names, call an unnamed column x0, x1, ... by its place, and number the repeats."""
    wanted = [" ".join(unicodedata.normalize("NFC", str(name)).split()) for name in given]
    taken, names = set(wanted), dict[str, None]()
    for index, name in enumerate(wanted):
        if not name or name in names:
            stem, count = name or f"x{index}", 1
            unique = stem
            while unique in taken:
                count += 1
                unique = f"{stem}_{count}"
            if name:
                notes.append(f"Several columns are named {name!r}. Column {index} is now {unique!r}.")
            taken.add(name := unique)
        names[name] = None
    return list(names)


def find_column(names: Sequence[str], choice: str | int) -> str:
    """The column meant by a number from 0 or by a name, also in another case or without its unit or group."""
    wanted = unicodedata.normalize("NFC", str(choice).strip())
    if isinstance(choice, str) and wanted in names:
        return wanted
    if wanted.isdecimal():
        if int(wanted) >= len(names):
            raise ValueError(f"There is no column {wanted}: the columns count from 0 to {len(names) - 1}.")
        return names[int(wanted)]
    for shorten in (str, own_name, lambda name: name.lstrip("%")):
        for simplify in (without_unit, lambda name: without_unit(name).casefold()):
            matches = [name for name in names if simplify(shorten(name)) == simplify(wanted)]
            # Not for single letters, where t is a time and T a temperature; nor across units.
            if len(matches) == 1 and _is_spelling(wanted, shorten(matches[0])):
                return matches[0]
    raise no_such("column", wanted, names)


def own_name(name: str) -> str:
    """``x`` for ``field.x``, and ``Time(s)`` for ``Run 1:Time(s)``: a name without that of its group."""
    return re.sub(r"^[^(\[]*[.:]\s*(?=[^\W\d])", "", name)


def _is_spelling(wanted: str, name: str) -> bool:
    forms = (name, without_unit(name))
    return wanted in forms or (len(wanted) > 1 and wanted.casefold() in map(str.casefold, forms))


def without_unit(name: str) -> str:
    """``angle`` for ``angle [rad]``, ``angle (rad)`` or ``angle(rad)``, but ``der(x)`` stays whole."""
    opening = {"]": "[", ")": "("}.get(name[-1:], "\n")
    stem, _, unit = name[:-1].rpartition(opening)
    is_unit = stem.endswith(" ") or (UNIT.fullmatch(unit) and not unit.isdecimal())
    return (stem.rstrip() or name) if is_unit else name


def no_such(kind: str, wanted: str, names: Sequence[str]) -> ValueError:
    folded = {without_unit(name).casefold(): name for name in names} | {
        name.casefold(): name for name in names
    }
    near = dict.fromkeys(folded[match] for match in difflib.get_close_matches(wanted.casefold(), folded))
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN])) + (", ..." if len(names) > _NAMES_SHOWN else "")
    return ValueError(f"There is no {kind} {wanted!r}.{hint} The {kind}s are {listed}.")


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def numbers_in(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A column as float64, or an error that says what keeps it from being numbers."""
    column = frame[name]
    if holds_numbers(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    fault = frame.attrs.get("faults", {}).get(name)
    if fault is None:
        cells = (str(cell) for cell in column)
        example = next((cell for cell in cells if not is_number(cell) and not is_missing(cell)), None)
        fault = f"it holds {example!r}" if example else "it is stored as text"
    raise ValueError(f"Column {name!r} cannot be used: {fault}. Correct the file, or choose another column.")
