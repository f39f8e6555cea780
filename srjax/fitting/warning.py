"""Warnings about a fitted model, and gathering those of one fit so that they can stay with it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from srjax.model.diagnosis import Diagnosis

_GATHERED: ContextVar[list[Diagnosis] | None] = ContextVar("diagnoses", default=None)


class FitWarning(UserWarning):
    """A fitted model, or a number in it, should not be trusted. The message says why, and what to try."""


def report(diagnoses: Iterable[Diagnosis], stacklevel: int = 2) -> None:
    """To the fit that is gathering them, or else as warnings."""
    for diagnosis in diagnoses:
        if (found := _GATHERED.get()) is None:
            warnings.warn(str(diagnosis), FitWarning, stacklevel=stacklevel + 1)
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
