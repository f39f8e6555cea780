"""Rows that share their time.

A simulator writes an event twice: as things were just before it, and just after. A clock that is too coarse
repeats itself as well, but on rows that are different samples.
"""

from typing import NamedTuple

import numpy as np

_MOST_EVENTS = 0.2  # with a larger share of repeated times, the states must show that they are events


class Events(NamedTuple):
    superseded: np.ndarray  # the rows whose place the next row takes
    resets: np.ndarray  # the rows at which the state has jumped, so that no trajectory leads to them


def find_events(times: np.ndarray, states: np.ndarray, *, continuous: bool) -> Events | None:
    """The events among times (rows,) and states (rows, n), or None if the clock is too coarse to tell.

    A discrete model can use every sample of a coarse clock, so it gives up a row only where that is safe.
    """
    repeats = np.diff(times) == 0
    rows = np.flatnonzero(repeats)
    if not rows.size:
        return Events(rows, rows)
    changes = np.abs(np.diff(states, axis=0))
    ordinary = np.fmax.reduce(changes[~repeats], axis=0, initial=0.0)
    unmoved = states.size > 0 and (changes[rows] <= 1e-6 * ordinary).all()
    if not unmoved and not (continuous and len(rows) <= max(1, _MOST_EVENTS * len(repeats))):
        return None
    jumps = (changes[rows] > ordinary).any(axis=1)
    return Events(rows[~jumps], rows[jumps] + 1)
