"""Recordings: thinning them, and holding out their ends."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from srjax.model.inputs import Numeric
from srjax.timing.clock import Clock

_ENOUGH_ROWS = 150


@dataclass(frozen=True)
class Recording:
    """Consecutive samples with no gap. Every array has one row for each sample."""

    y: np.ndarray
    u: np.ndarray
    t: np.ndarray
    y_dot: np.ndarray | None = None
    # Of the measured outputs' errors. At 0, the value is missing or an outlier, and y holds a guess.
    weights: np.ndarray | None = None
    has_input: np.ndarray | None = None  # where it is false, u holds a guess
    origin: np.ndarray | None = None  # the user's recording, and the row as messages name it
    rows: np.ndarray | None = None  # places in the user's table, or LOST

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Recording":
        arrays: list[Any] = [getattr(self, each.name) for each in fields(self)]
        parts: list[Any] = [each if each is None else each[rows] for each in arrays]
        return Recording(*parts)

    @property
    def root_weights(self) -> np.ndarray:
        """The roots of the weights, in the shape of y. The guess of a hidden state counts as there."""
        root_weights = np.ones(self.y.shape)
        if self.weights is not None:
            root_weights[:, : self.weights.shape[1]] = np.sqrt(self.weights)
        return root_weights

    @property
    def present(self) -> np.ndarray:
        return self.root_weights > 0


@dataclass(frozen=True)
class Dataset:
    recordings: list[Recording]
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    clock: Clock = Clock()
    period: float | None = None  # of a discrete model
    is_timed: bool = False  # If not, the times count samples.
    count: int = 1  # of the user's recordings
    turns: tuple[float | None, ...] = ()  # within which each output was logged, if it is an angle that wraps
    outliers: frozenset[tuple[int, int, int]] = frozenset()  # the user's recording and row, and the signal
    fed_back: tuple[int, ...] = ()  # the inputs that follow the outputs
    onsets: tuple[tuple[int, ...], ...] | None = None  # the first lags of each input, if the data chose them
    validation: Sequence[Recording] = ()  # the user's, by which models are chosen
    factor: int = 1  # samples in one step of the model


def is_single(values: np.ndarray) -> bool:
    """Whether they were computed or stored in float32."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def rounding_of(values: np.ndarray) -> np.ndarray:
    """For each column, the error that even the true law leaves after a step."""
    return (1e-7 if is_single(values) else 1e-14) * np.abs(values).max(axis=0)


def if_enough(is_measured: np.ndarray) -> np.ndarray | slice:
    """The rows that hold no guess, or all if those are few, as where sensors have different rates."""
    return is_measured if is_measured.sum() >= min(_ENOUGH_ROWS, len(is_measured) / 4) else slice(None)


def spread_of(recordings: Sequence[Recording]) -> np.ndarray:
    """Each output's standard deviation. One that is constant has its size instead, so that none is 0."""
    y = np.vstack([each.y for each in recordings])
    return np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.abs(y[0]) + (y[0] == 0))


def block_means(u: Numeric, factor: int) -> Any:
    """The mean of each `factor` samples of u (..., samples, signals). Its last sample fills the end."""
    samples = u.shape[-2]
    blocks = -(-samples // factor)
    rows = np.minimum(np.arange(blocks * factor), samples - 1).reshape(blocks, factor)
    return u[..., rows, :].mean(axis=-2)


def thin(recording: Recording, factor: int) -> Recording:
    """Every `factor`-th output, with the mean of the input until the next."""
    if factor == 1:
        return recording
    thinned = replace(recording[::factor], u=block_means(recording.u, factor), has_input=None)
    if recording.weights is None:
        return thinned
    # Data that bear thinning are smooth, so a guess beside a measurement is as good as one.
    return replace(thinned, weights=maximum_filter1d(recording.weights, factor, 0)[::factor])


def thinned(data: Dataset, factor: int) -> Dataset:
    return replace(data, recordings=[thin(each, factor) for each in data.recordings], factor=factor)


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
