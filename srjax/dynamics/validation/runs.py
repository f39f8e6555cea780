"""A model's runs along recordings. They go in batches, since each new shape would be compiled."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.simulation import finish_runs

# From the past (runs, depth, states), the inputs and the times, to the states that follow.
Advance = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
States = Float[np.ndarray, "samples states"]

_PADDING = 16  # times its own length, at most, that a run is continued to share a batch
_SAMPLES_PER_CHUNK = 2**21


def free_runs(advance: Advance, depth: int, recordings: Sequence[Recording]) -> list[States]:
    """Each begins with its recording's first `depth` samples."""
    runs, waiting = {}, sorted(range(len(recordings)), key=lambda k: -len(recordings[k]))
    while waiting:
        longest = len(recordings[waiting[0]])
        batch = [k for k in waiting if _PADDING * len(recordings[k]) >= longest]
        padded = [recordings[k][np.arange(longest).clip(max=len(recordings[k]) - 1)] for k in batch]
        y, u, t = (np.stack([getattr(each, name) for each in padded]) for name in "yut")
        for k, past, rest in zip(batch, y[:, :depth], advance(y[:, :depth], u, t), strict=True):
            runs[k] = finish_runs(past[None], rest[None, : len(recordings[k]) - depth], ())
        waiting = waiting[len(batch) :]
    return [runs[k] for k in range(len(recordings))]


def one_step(advance: Advance, depth: int, recordings: Sequence[Recording]) -> list[States]:
    """For all but the first `depth` samples of each."""
    joined = Recording(*(np.concatenate([getattr(each, name) for each in recordings]) for name in "yut"))
    counts = np.array([len(each) - depth for each in recordings])
    starts = np.arange(counts.sum()) + np.repeat(depth * np.arange(len(counts)), counts)
    predicted = np.concatenate([runs[:, 0] for runs in _runs_from(advance, depth, joined, starts, 1)])
    return np.split(predicted, np.cumsum(counts)[:-1])


def ahead(advance: Advance, depth: int, recording: Recording, steps: int) -> States:
    """Each sample from those `steps` before it. Until there are such, it is a free run."""
    steps = min(steps, len(recording) - depth)
    parts, starts = [recording.y[:depth]], np.arange(len(recording) - depth - steps + 1)
    for runs in _runs_from(advance, depth, recording, starts, steps):
        parts += [runs[0, :-1]] * (len(parts) == 1) + [runs[:, -1].copy()]
    return np.concatenate(parts)


def _runs_from(
    advance: Advance, depth: int, recording: Recording, starts: Int[np.ndarray, " runs"], steps: int
) -> Iterator[Float[np.ndarray, "runs steps states"]]:
    """In chunks, which bounds the memory."""
    chunks = min(-(-len(starts) * (depth + steps) // _SAMPLES_PER_CHUNK), len(starts))
    for chunk in np.array_split(starts, chunks):
        rows = chunk[:, None] + np.arange(depth + steps)
        yield advance(recording.y[rows[:, :depth]], recording.u[rows], recording.t[rows])
