"""Angles that are logged within one turn, and so jump where they pass its end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import Fit
from srjax.dynamics.recordings.gaps import filled
from srjax.dynamics.recordings.recording import Recording
from srjax.model.diagnosis import Diagnosis
from srjax.model.inputs import Numeric, is_traced

TURNS = {2 * np.pi: "2π", 360.0: "360"}
_SLACK = 0.03  # of a turn, by which noise may pass its ends
_FASTEST = 0.35  # of a turn in a sample
_SMOOTH = 0.1  # of a turn, by which the change at a jump may differ from those beside it
_STRAY = 0.02  # the share of samples that may be outliers
_CLEARLY_BETTER = 0.8  # a ratio of errors

Turns = tuple[float | None, ...]  # for each output


def turns_of(recordings: Sequence[Recording]) -> Turns:
    """The turn within which each output is logged, if it jumps by one."""
    return tuple(
        next(
            (turn for turn in TURNS if _wraps([each.y[each.present[:, k], k] for each in recordings], turn)),
            None,
        )
        for k in range(recordings[0].y.shape[1])
    )


def unwrapped(recording: Recording, turns: Turns) -> Recording:
    if not any(turns):
        return recording
    y = recording.y.copy()
    for values, present, turn in zip(y.T, recording.present.T, turns, strict=True):
        if turn:
            values[present] = np.unwrap(values[present], period=turn)
    return filled(replace(recording, y=y))


def unwrapped_window(y: Numeric, turns: Turns) -> Any:
    """Of outputs (..., samples, outputs) with no missing value, which may be traced."""
    if not any(turns):
        return y
    xp = jnp if is_traced(y) else np
    return y - xp.cumsum(whole_turns(xp.diff(y, axis=-2, prepend=y[..., :1, :]), turns), axis=-2)


def whole_turns(change: Numeric, turns: Turns) -> Any:
    """The part of a change of the outputs that is an angle's jump at the end of its range."""
    sizes = np.array([turn or 0 for turn in turns or [None]])
    return sizes * (change / np.where(sizes, sizes, np.inf)).round()


def offer_waves(fit: Fit) -> Verdict:
    """Over many turns in degrees, a search would hardly hit on the one frequency that is right."""
    task = fit.task
    if not (task.is_free and fit.simulations.leave_a_pattern):
        return None
    latest = ((turn, task.lags.latest(k)) for k, turn in enumerate(task.data.turns) if turn)
    terms = [
        f"{wave}({f'{2 * np.pi / turn!r}*' * (turn != 2 * np.pi)}{task.columns(task.lags).quoted(column)})"
        for turn, column in latest
        for wave in ("sin", "cos")
        if column is not None and task.spec.has(wave)
    ]
    return Remedy(task.knowing(suggested_terms=terms), _is_clearly_better) if terms else None


def _is_clearly_better(tried: Fit, standing: Fit) -> bool:
    return bool(tried.misfit.error.mean() < _CLEARLY_BETTER * standing.misfit.error.mean())


def wrapping(recordings: Sequence[Recording], turns: Turns, names: Sequence[str]) -> list[Diagnosis]:
    found = []
    for k, turn in enumerate(turns):
        if turn:
            count = sum(
                (np.abs(np.diff(each.y[each.present[:, k], k])) > turn / 2).sum() for each in recordings
            )
            evidence = (
                f"{names[k]!r} jumps by {TURNS[turn]} in {count} place(s), as an angle does that wraps."
            )
            advice = (
                "It was unwrapped, so the model counts whole turns: take its predictions modulo "
                f"{TURNS[turn]} to compare them with the log."
            )
            found.append(Diagnosis("wrapping", evidence, advice))
    return found


def _wraps(parts: Sequence[Float[np.ndarray, " _"]], turn: float) -> bool:
    """It lies within a turn from 0 or about 0, and each jump continues its motion."""
    values, reach = np.concatenate(parts), (0.5 + _SLACK) * turn
    stray, centre = min(((np.abs(values - each) > reach).mean(), each) for each in (0, turn / 2))
    if stray > _STRAY:
        return False
    # A spike may happen to be a turn high, but then it leaves the range.
    changes = np.concatenate([np.diff(each[np.abs(each - centre) <= reach]) for each in parts]) / turn
    whole = np.round(changes)
    changes, at = changes - whole, np.flatnonzero(whole)
    if not len(at) or (np.abs(changes) > _FASTEST).mean() > _STRAY:
        return False
    beside = np.pad(changes, 1, "reflect")
    is_smooth = np.abs(changes[at] - (beside[at] + beside[at + 2]) / 2) < _SMOOTH
    # A switch between two levels that happen to be a turn apart never visits what lies between.
    return bool(is_smooth.mean() > 0.5 and np.abs(changes).sum() > 2 * np.abs(changes[at]).sum())
