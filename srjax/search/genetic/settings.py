"""Checks of an algorithm's own settings."""

from collections.abc import Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypeVar

from srjax.search.algorithm import Request

Settings = TypeVar("Settings")
_MOST_COUNTED = 10_000_000  # of a setting that counts steps
_MOST_SIZE = 1_000  # of one that sizes an array


def own_settings(name: str, kind: type[Settings], request: Request) -> Settings:
    """The algorithm's settings, after refusing what it has no means to honour."""
    if request.settings is not None and not isinstance(request.settings, kind):
        raise ValueError(
            f"algorithm={name!r} takes settings=srjax.{kind.__name__}(...), but got {request.settings!r}. "
            "Choose the algorithm that they belong to, or leave them out."
        )
    for asked, setting in (
        (request.has_required_terms, "required_terms"),
        (request.has_warm_start, "warm_start"),
    ):
        if asked:
            raise ValueError(
                f"algorithm={name!r} does not support {setting}. Leave it out, or use algorithm='exchange'."
            )
    if request.members and not request.is_prelude:
        raise ValueError(
            f"n_members belongs to algorithm='exchange'. For {name!r}, set population_size instead."
        )
    return request.settings or kind()


def check_fields(settings: Any, least: dict[str, int], probabilities: Sequence[Sequence[str]]) -> None:
    """Check a frozen dataclass and make its numbers plain ones.

    The fields in `least` are whole numbers. Each group of `probabilities` shares a total of at most 1.
    """
    kind, shares = type(settings).__name__, [name for group in probabilities for name in group]
    for name in (field.name for field in fields(settings)):
        value = getattr(settings, name)
        if name in least:
            most = _MOST_COUNTED if name in ("epoch_length", "tuning_steps") else _MOST_SIZE
            wanted = f"a whole number of at least {least[name]}, up to the limit of {most:,}"
            valid = isinstance(value, Integral) and least[name] <= int(value) <= most
        else:
            wanted = "a number from 0 to 1" if name in shares else "a finite number of at least 0"
            valid = isinstance(value, Real) and 0 <= float(value) <= (1 if name in shares else 1e30)
        if not valid or isinstance(value, bool):
            raise ValueError(f"{kind}: {name} must be {wanted}, but got {value!r}.")
        object.__setattr__(settings, name, int(value) if name in least else float(value))
    for group in probabilities:
        if (total := sum(getattr(settings, name) for name in group)) > 1 + 1e-9:
            raise ValueError(f"{kind}: {' and '.join(group)} add up to {total:g}. Lower them to at most 1.")
