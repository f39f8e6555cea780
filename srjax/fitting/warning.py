"""Warnings about a fitted model, and gathering those of one fit so that they can stay with it."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from srjax.model.diagnosis import Diagnosis

_GATHERED: ContextVar[list[Diagnosis] | None] = ContextVar("diagnoses", default=None)


class FitWarning(UserWarning):
    """A fitted model, or a number in it, should not be trusted. The message says why, and what to try."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line that called srjax, however deep within it this is."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("srjax.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def report(diagnoses: Iterable[Diagnosis]) -> None:
    """To the fit that is gathering them, or else as warnings."""
    for diagnosis in diagnoses:
        if (found := _GATHERED.get()) is None:
            warn(str(diagnosis), FitWarning)
        elif diagnosis not in found:
            found.append(diagnosis)


@contextmanager
def gathered() -> Iterator[list[Diagnosis]]:
    """A fit may be tried several times, and only the one that stands has anything to say."""
    token = _GATHERED.set(found := list[Diagnosis]())
    try:
        yield found
    finally:
        _GATHERED.reset(token)
