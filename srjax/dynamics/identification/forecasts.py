"""A model's own data as a test: long free runs from several places, each started as a user would start it.

A start that is solved for with hindsight lets a slow mode, which the inputs hardly move, follow any drift.
Here a start is estimated from a short window, and so such a mode costs what it would cost in a forecast.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from srjax.dynamics.noise import PRIOR_WIDTH, WINDOW
from srjax.dynamics.recordings.gaps import runs_of
from srjax.fitting.residuals import EXACT
from srjax.fitting.trajectory.data import Trajectory
from srjax.fitting.trajectory.program import Simulated

CUTS = (0.0, 0.5), (0.25, 0.75)  # where the runs of each test begin, as shares of a recording
_WINDOWS_PER_RUN = 3  # at least
_MOST_STATES = 1024  # that the prior is made from


def restarted(data: Trajectory, run: Simulated, cuts: Sequence[float]) -> Trajectory:
    """For `run`'s model to simulate freely. What precedes a start is given, and so not scored.

    With lags or hidden states `run` has its start solved for. Otherwise it is a filter's, and the estimate.
    """
    age, signals, live = np.array(data.age), np.array(data.signals), np.asarray(data.live)
    pieces, states, lead = runs_of(live), len(data.adds), 1
    if run.feedback is not None:
        is_read = run.feedback[live].any((0, 1)).reshape(-1, states).any(1)
        lead = len(is_read) - int(is_read.argmax()) if is_read.any() else 1
    steps = live.sum() / max(data.present[live].any(1).sum(), 1)  # from one sample to the next
    window = min(round(WINDOW * steps), int(np.diff(pieces).max()) // (3 * _WINDOWS_PER_RUN))
    window += int(data.lead)  # the same for all models, whatever their own lags
    pieces = pieces[np.diff(pieces)[:, 0] >= _WINDOWS_PER_RUN * window]
    if not len(pieces) or window == data.lead:
        return data
    firsts = (pieces[:, :1] + (np.diff(pieces) - window) * np.array(cuts)).astype(int)
    for (start, _), first in zip(pieces, firsts[:, 0], strict=True):
        age[start:first] = -1
    rows = firsts.reshape(-1, 1) + np.arange(window)
    age[rows] = -1
    signals[rows, :states] = run.path[rows] if run.feedback is None else _estimated(data, run, rows, lead)
    return data._replace(age=age, signals=signals)  # type: ignore[arg-type]


def _estimated(
    data: Trajectory, run: Simulated, rows: Int[np.ndarray, "starts rows"], lead: int
) -> Float[np.ndarray, "starts rows states"]:
    """The most probable path through each window, to first order. It is a path like the model's others."""
    spread, live = np.asarray(data.spread), np.asarray(data.live)
    path, states = np.asarray(run.path), len(spread)
    ends = np.flatnonzero(live & np.roll(live, lead - 1))
    usual = path[ends[:: -(-len(ends) // _MOST_STATES), None] + np.arange(1 - lead, 1)]
    mean = usual.mean(0)
    root = _triangle((usual - mean).reshape(len(usual), -1)).T * PRIOR_WIDTH / len(usual) ** 0.5

    # The last column is the path's change if it began at the mean, and the others those around that.
    motion = np.zeros((*rows.shape, states, root.shape[1] + 1))
    motion[:, :lead, :, :-1] = root.reshape(lead, states, -1)
    motion[:, :lead, :, -1] = mean - path[rows[:, :lead]]
    for k in range(lead, rows.shape[1]):
        feedback = np.asarray(run.feedback)[rows[:, k], :, -lead * states :]
        motion[:, k] = feedback @ motion[:, k - lead : k].reshape(len(rows), lead * states, -1)
    weights = np.asarray(data.root_weights)[rows] / spread / np.sqrt(run.squares[1] + EXACT**2)
    misses = np.asarray(data.states)[rows] - path[rows] - motion[..., -1]
    table = np.concatenate([motion[..., :-1], misses[..., None]], -1) * weights[..., None]
    prior = np.broadcast_to(
        np.eye(root.shape[1], root.shape[1] + 1), (len(rows), root.shape[1], root.shape[1] + 1)
    )
    triangle = _triangle(np.concatenate([table.reshape(len(rows), -1, table.shape[-1]), prior], 1))
    solution = np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:])
    return np.asarray(path[rows] + motion[..., -1] + (motion[..., :-1] @ solution[:, None])[..., 0])


def _triangle(table: Float[np.ndarray, "... rows columns"]) -> Float[np.ndarray, "... _ columns"]:
    return np.asarray(np.linalg.qr(table, mode="r"))
