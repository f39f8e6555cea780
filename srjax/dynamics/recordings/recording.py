"""Recordings: reading one or many, splitting them at gaps, thinning them, and holding out their ends."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from srjax.data.events import find_events
from srjax.data.timing import check_sampling
from srjax.dynamics.recordings.signals import (
    as_floats,
    choose_names,
    in_order,
    like,
    require_distinct,
    require_finite,
)
from srjax.dynamics.recordings.times import in_seconds, period_of, read_times
from srjax.model.labels import names_of


@dataclass(frozen=True)
class Recording:
    """Consecutive samples with no gap. Every array has one row for each sample."""

    y: np.ndarray
    u: np.ndarray
    t: np.ndarray
    y_dot: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Recording":
        y_dot = None if self.y_dot is None else self.y_dot[rows]
        return Recording(self.y[rows], self.u[rows], self.t[rows], y_dot)


@dataclass(frozen=True)
class Dataset:
    recordings: list[Recording]
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    periods: tuple[float, ...] = ()  # of the user's recordings that tell theirs


def read_recordings(
    y: Any,
    u: Any,
    *,
    letter: str,
    output_names: Any = None,
    input_names: Any = None,
    fitted: bool = False,
    needs_last_input: bool = False,
    number_single: bool = True,
    t: Any = None,
    y_dot: Any = None,
    continuous: bool = False,
) -> Dataset:
    """Check what a user passed as one recording or a list of them. `letter` is the user's name for `y`.

    With `fitted`, the names are a model's, and tables must have those columns.
    Without `t`, the times count samples.
    """
    many = _is_list_of_recordings(y)
    ys = list(y) if many else [y]
    us, y_dots = (_for_each(values, len(ys), many, what) for values, what in ((u, "u"), (y_dot, "x_dot")))
    is_single = np.isscalar(t) or not hasattr(t, "__len__") or getattr(t, "shape", None) == ()
    shared_time = is_single or (len(t) > 0 and np.ndim(next(iter(t))) == 0)
    ts = [t] * len(ys) if shared_time else _for_each(t, len(ys), many, "t")
    y_order = output_names if fitted else names_of(ys[0])
    u_order = input_names if fitted else names_of(us[0])
    recordings: list[Recording] = []
    gaps, periods = [], []
    for index, (each_y, each_u, each_t, each_dot) in enumerate(zip(ys, us, ts, y_dots, strict=True)):
        where = f" of recording {index}" if many else ""
        each_dot = like(each_dot, ys[0])
        each_y, each_u = like(each_y, ys[0]), like(each_u, us[0])
        outputs = _matrix(each_y, y_order, letter + where)
        inputs = np.empty((len(outputs), 0)) if each_u is None else _matrix(each_u, u_order, "u" + where)
        if outputs.size == 0:
            raise ValueError(f"{letter}{where} is empty. Pass measurements with one row for each sample.")
        if index == 0:
            if not fitted:
                output_names = choose_names(output_names, each_y, outputs.shape[1], letter, number_single)
                input_names = choose_names(input_names, each_u, inputs.shape[1], "u", number_single)
            y_names, u_names = output_names or (), input_names or ()
            require_distinct(y_names + u_names)
        for array, names, what in ((outputs, y_names, letter), (inputs, u_names, "u")):
            if array.shape[1] != len(names):
                raise ValueError(f"{what}{where} has {array.shape[1]} column(s), but needs {list(names)}.")
            require_finite(array, names, what + where, allow_gaps=True)
        if len(inputs) not in (len(outputs), len(outputs) - 1):
            raise ValueError(
                f"{letter}{where} has {len(outputs)} samples and u has {len(inputs)}. They must be equally "
                "long, or u one sample shorter."
            )
        times = read_times(1.0 if each_t is None else each_t, len(outputs), "t" + where)
        periods.append(None if continuous else period_of(each_t, each_y, each_u))
        rates = None if each_dot is None else _matrix(each_dot, None, "x_dot" + where)
        if rates is not None:
            if rates.shape != outputs.shape:
                raise ValueError(f"x_dot{where} has shape {rates.shape}, but x has {outputs.shape}.")
            require_finite(rates, y_names, "x_dot" + where, allow_gaps=True)
        inputs = np.vstack([inputs, np.full((len(outputs) - len(inputs), len(u_names)), np.nan)])
        if len(inputs) > 1 and np.isnan(inputs[-1]).any() and not np.isnan(outputs[-1]).any():
            inputs[-1] = inputs[-2]  # The last input acts on no recorded sample, unless the delay is zero.
            outputs = outputs[:-1] if needs_last_input else outputs
        size = len(outputs)
        whole = Recording(outputs, inputs[:size], times[:size], rates)
        pieces, starts = _split_at_gaps(whole)
        recordings += [part for piece in pieces for part in _apply_events(piece, continuous, "t" + where)]
        gaps += [f"row {start}{where}" for start in starts]
    if not recordings:
        raise ValueError(f"Every row of {letter} and u holds a NaN. Remove the columns that are empty.")
    if gaps:
        warnings.warn(
            f"The data has {len(gaps)} gap(s) of NaN rows, the first at {gaps[0]}, and was split there.",
            stacklevel=4,
        )
    return Dataset(recordings, y_names, u_names, tuple(filter(None, periods)))


def _is_list_of_recordings(values: Any) -> bool:
    if not isinstance(values, list | tuple):
        return getattr(values, "ndim", 0) == 3
    if not values or np.ndim(values[0]) != 1:
        return bool(values) and np.ndim(values[0]) == 2
    # Vectors are rows of one recording, or recordings of one signal. Samples outnumber signals.
    lengths = {np.size(each) for each in values}
    return len(lengths) > 1 or lengths.pop() > len(values)


def _for_each(values: Any, count: int, many: bool, what: str) -> list[Any]:
    if values is None or not many:
        return [values] * count
    if not (isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 1) or len(values) != count:
        raise ValueError(f"Got {count} recordings, so {what} must be a list of {count} arrays, one for each.")
    return list(values)


def _matrix(values: Any, order: Sequence[str] | None, what: str) -> np.ndarray:
    array = as_floats(in_order(values, order or (), what), what)
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} has shape {array.shape}. Use (samples,) or (samples, signals).")
    return array[:, None] if array.ndim == 1 else array


def _split_at_gaps(recording: Recording) -> tuple[list[Recording], list[int]]:
    """The stretches between gaps, and the first row of each gap."""
    arrays = [each for each in (recording.y, recording.u, recording.y_dot) if each is not None]
    present = ~np.isnan(np.hstack(arrays)).any(axis=1)
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    gaps = np.flatnonzero(~present & np.r_[True, present[:-1]])
    return [recording[start:stop] for start, stop in edges.reshape(-1, 2)], gaps.tolist()


def _apply_events(recording: Recording, continuous: bool, what: str) -> list[Recording]:
    """Of rows that share their time the last counts. Where the state jumps, a new stretch begins."""
    events = find_events(recording.t, recording.y, continuous=continuous)
    if events is None and continuous:
        raise ValueError(
            f"{what} repeats {np.count_nonzero(np.diff(recording.t) == 0)} of its {len(recording)} times "
            "while the states move on, so its clock is too coarse. Give the sampling period for t."
        )
    if events is None or not (events.superseded.size or events.resets.size):
        return [recording]
    rows = np.delete(np.arange(len(recording)), events.superseded)
    return [recording[part] for part in np.split(rows, np.searchsorted(rows, events.resets)) if len(part)]


def split_at_pauses(recordings: list[Recording]) -> list[Recording]:
    """A discrete model takes all intervals for equal, so it must not step over missing samples."""
    samplings = [check_sampling(each.t, "t") for each in recordings]
    if remark := next((each.remark for each in samplings if each.remark), None):
        pauses = sum(len(each.pauses) for each in samplings)
        outcome = f"The data was split at {pauses} long interval(s)." if pauses else "An ODE can follow them."
        warnings.warn(f"{remark} A discrete model takes the intervals for equal. {outcome}", stacklevel=4)
    return [
        each[start:stop]
        for each, sampling in zip(recordings, samplings, strict=True)
        for start, stop in pairwise([0, *sampling.pauses, len(each)])
    ]


def timed_in_seconds(recordings: list[Recording]) -> list[Recording]:
    return [replace(each, t=in_seconds(each.t)) for each in recordings]


def spread_of(recordings: Sequence[Recording]) -> np.ndarray:
    """Each output's standard deviation. One that is constant has its size instead, so that none is 0."""
    y = np.vstack([each.y for each in recordings])
    return np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.abs(y[0]) + (y[0] == 0))


def block_means(u: Any, factor: int) -> Any:
    """The mean of each `factor` samples of u (..., samples, signals). Its last sample fills the end."""
    samples = u.shape[-2]
    blocks = -(-samples // factor)
    rows = np.minimum(np.arange(blocks * factor), samples - 1).reshape(blocks, factor)
    return u[..., rows, :].mean(axis=-2)


def thin(recording: Recording, factor: int) -> Recording:
    """Every `factor`-th output, with the mean of the input until the next."""
    if factor == 1:
        return recording
    return Recording(recording.y[::factor], block_means(recording.u, factor), recording.t[::factor])


def hold_out(
    recordings: list[Recording], fraction: float, depth: int
) -> tuple[list[Recording], list[Recording]]:
    """Training and validation parts, in time order. With too few samples, both are the whole.

    Long recordings each give their end; of many short ones, the last are held out whole. A validation part
    starts with the `depth` samples that its first prediction reads.
    """
    steps = np.array([len(each) - depth for each in recordings])
    if fraction * steps.sum() < 12:
        return recordings, recordings
    if fraction * np.median(steps) < 12:
        kept = int(np.searchsorted(np.cumsum(steps), (1 - fraction) * steps.sum())) + 1
        kept = min(kept, len(recordings) - 1)
        return recordings[:kept], recordings[kept:]
    cuts = [len(each) - int(fraction * count) for each, count in zip(recordings, steps, strict=True)]
    pairs = list(zip(recordings, cuts, strict=True))
    return [each[:cut] for each, cut in pairs], [
        each[cut - depth :] for each, cut in pairs if cut < len(each)
    ]
