"""Reading the setting `hidden`."""

from collections.abc import Mapping, Sequence
from itertools import count, islice
from numbers import Integral
from typing import Any

MOST_HIDDEN = 30


def hidden_names(setting: Any, signals: Sequence[str], template: Any, most_chosen: int) -> tuple[str, ...]:
    """With "auto", the names of as many as may be chosen. A count takes the names that a template brings."""
    spare = (name for k in count() if (name := f"h{k}") not in signals)
    if isinstance(setting, str) and setting == "auto":
        if template is not None:
            raise ValueError(
                'hidden="auto" cannot go with a template, which fixes the states. List their names.'
            )
        return tuple(islice(spare, most_chosen))
    if setting is None or (
        isinstance(setting, Integral) and not isinstance(setting, bool) and int(setting) >= 0
    ):
        if (number := int(setting or 0)) > MOST_HIDDEN:
            raise ValueError(
                f"hidden is {number}, and the limit is {MOST_HIDDEN}. A NARX model takes long lags."
            )
        keys = template if isinstance(template, Mapping) else ()
        new = [key for key in keys if isinstance(key, str) and key.isidentifier() and key not in signals]
        names = tuple(islice(spare, number))
        return tuple(new) if len(new) == number and not set(new) <= set(names) else names
    if not (isinstance(setting, list | tuple) and all(isinstance(name, str) and name for name in setting)):
        raise ValueError(f'hidden must be a count, a list of names or "auto", but got {setting!r:.80}.')
    if len(setting) > MOST_HIDDEN:
        raise ValueError(f"hidden has {len(setting):,} names, and the limit is {MOST_HIDDEN}.")
    for place, name in enumerate(setting):
        if name in (*signals, *setting[:place]):
            raise ValueError(
                f"hidden names {name!r}, which another signal has. Give each hidden state a new name."
            )
    return tuple(setting)
