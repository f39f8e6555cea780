"""Reading what a user passed as one recording or a list of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srjax.data.events import find_events
from srjax.dynamics.diagnoses.missing_values import Lacks
from srjax.dynamics.recordings.gaps import bridged
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.recordings.signals import (
    as_floats,
    choose_names,
    in_order,
    like,
    require_distinct,
    require_finite,
)
from srjax.dynamics.recordings.times import period_of, read_times
from srjax.model.labels import names_of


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
    bridges: bool = True,
) -> Dataset:
    """Check what a user passed as one recording or a list of them. `letter` is the user's name for `y`.

    With `fitted`, the names are a model's, and tables must have those columns.
    Without `t`, the times count samples. Unless it `bridges`, every NaN is a gap.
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
    lacks, periods = Lacks(), []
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
        origin = np.c_[np.full(len(outputs), index), _row_numbers(each_y, len(outputs))]
        whole = Recording(outputs, inputs, times, rates, origin=origin)
        if len(inputs) > 1 and np.isnan(inputs[-1]).any() and not np.isnan(outputs[-1]).all():
            # The last input acts on no recorded sample, unless the delay is zero.
            inputs[-1] = inputs[-1 - np.isnan(inputs[::-1]).any(1).argmin()]
            has_input = np.arange(len(inputs)) < len(inputs) - 1
            whole = whole[:-1] if needs_last_input else replace(whole, has_input=has_input)
        pieces = bridged(whole, bridges=bridges)
        lacks.add(whole, pieces, where)
        recordings += [part for piece in pieces for part in _apply_events(piece, continuous, "t" + where)]
    if not recordings:
        raise ValueError(f"Every row of {letter} and u holds a NaN. Remove the columns that are empty.")
    lacks.tell(y_names + u_names, is_fit=not fitted)
    return Dataset(recordings, y_names, u_names, tuple(filter(None, periods)), len(ys))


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


def _row_numbers(values: Any, count: int) -> np.ndarray:
    """A table's own, if its index has such."""
    index = getattr(values, "index", None)
    return (
        np.asarray(index)[:count]
        if getattr(getattr(index, "dtype", None), "kind", "O") in "iu"
        else np.arange(count)
    )
