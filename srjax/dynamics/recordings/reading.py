"""From a user's tables to recordings. Every fit and every validation comes this way, in Python or not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srjax.dynamics.diagnoses.missing_values import Lacks
from srjax.dynamics.recordings.gaps import bridged
from srjax.dynamics.recordings.lists import are_recordings, for_each, times_for_each
from srjax.dynamics.recordings.recording import Dataset, Recording
from srjax.dynamics.recordings.signals import (
    as_floats,
    choose_names,
    in_order,
    like,
    require_distinct,
    require_finite,
)
from srjax.dynamics.recordings.times import (
    SamplingWarning,
    check_rate,
    common_period,
    given_times,
    read_times,
    row_counts,
)
from srjax.fitting.warning import warn
from srjax.model.labels import names_of
from srjax.timing.clock import Clock, TimesLike, times_of
from srjax.timing.timeline import LOST, Stretch, Timeline, timeline_of

_SMALL_UNITS: dict[str | None, str] = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
NEEDS_TIMES = "A continuous-time model needs t: the time of each sample, or the sampling period."


def read_recordings(
    y: Any,
    u: Any,
    *,
    letter: str,
    t: TimesLike | None = None,
    y_dot: ArrayLike | None = None,
    output_names: Any = None,
    input_names: Any = None,
    clock: Clock | None = None,
    period: float | None = None,
    continuous: bool = False,
    needs_last_input: bool = False,
    number_single: bool = True,
    bridges: bool = True,
) -> Dataset:
    """Check one recording or a list of them, and split each into stretches of consecutive samples.

    Args:
        letter: The user's name for `y`.
        t: Without it the times are those of an index, or else they count the samples.
        clock, period: Those of a fitted model. The names are then its own, and tables must have them.
        bridges: If not, every NaN is a gap.
    """
    fitted, many = clock is not None, are_recordings(y, u, t, output_names, letter)
    ys = list(y) if many else [y]
    us, y_dots = for_each(u, len(ys), many, "u"), for_each(y_dot, len(ys), many, "x_dot")
    ts = list(map(given_times, times_for_each(t, len(ys), many), ys, us))
    if continuous and any(each is None for each in ts):
        raise ValueError(NEEDS_TIMES)
    clock = clock or Clock.of(ts)
    if continuous and not fitted and (unix := times_of(ts[0]).unix) in _SMALL_UNITS:
        warn(f"The times count {_SMALL_UNITS[unix]} since 1970. The model's rates are per second.")
    if not fitted:
        output_names = _names(output_names, ys[0], letter, number_single)
        input_names = _names(input_names, us[0], "u", number_single)
        require_distinct(output_names + input_names)
    orders = (output_names, input_names) if fitted else (names_of(ys[0]), names_of(us[0]))
    recordings, timed, lacks = list[Recording](), dict[str, Timeline](), Lacks()
    for index, (each_y, each_u, each_dot, each_t) in enumerate(zip(ys, us, y_dots, ts, strict=True)):
        file = getattr(each_y, "attrs", {}).get("file")  # which the command line names
        where = f" of {file}" if file else f" of recording {index}" if many else ""
        tables = like(each_y, ys[0]), like(each_u, us[0]), like(each_dot, ys[0])
        outputs, inputs, rates = _signals(tables, (output_names, input_names), orders, letter, where)
        labels = _row_labels(each_y, len(outputs))
        counts = row_counts(each_y, restart=len(outputs)) if each_t is None else None
        times = read_times(1.0 if each_t is None else each_t, len(outputs), clock, "t" + where)
        timeline = timeline_of(
            times if counts is None else counts,
            outputs,
            continuous=continuous,
            period=None if each_t is None else period,
            name=_name_of_times(each_t, counts is not None) + ("" if file else where),
            labels=labels,
        )
        source = f"{file}: " if file else ""
        _tell(timeline, continuous, source)
        if each_t is not None:
            timed[file or f"recording {index}"] = timeline
            check_rate(period, timeline.period, source)
        table = Recording(outputs, inputs, times, rates, origin=np.c_[np.full(len(labels), index), labels])
        for stretch in timeline.stretches:
            whole = _with_last_input(_taken(table, stretch), needs_last_input)
            pieces = bridged(whole, bridges=bridges)
            lacks.add(whole, pieces, where)
            recordings += pieces
    if not recordings:
        raise ValueError(f"Every row of {letter} and u holds a NaN. Remove the columns that are empty.")
    lacks.tell(output_names + input_names, is_fit=not fitted)
    if not (fitted or continuous):
        period = common_period(timed)
    return Dataset(recordings, output_names, input_names, clock, period, bool(timed), len(ys))


def _names(given: Any, table: object, stem: str, number_single: bool) -> tuple[str, ...]:
    count = 0 if table is None else _matrix(table, None, stem).shape[1]
    return choose_names(given, table, count, stem, number_single)


def _signals(
    tables: Sequence[Any], names: Sequence[Sequence[str]], orders: Sequence[Any], letter: str, where: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The outputs, the inputs and any derivatives of one recording, with equally many rows."""
    y, u, y_dot = tables
    outputs = _matrix(y, orders[0], letter + where)
    inputs = np.empty((len(outputs), 0)) if u is None else _matrix(u, orders[1], "u" + where)
    if outputs.size == 0:
        raise ValueError(f"{letter}{where} is empty. Pass measurements with one row for each sample.")
    for array, own, what in ((outputs, names[0], letter), (inputs, names[1], "u")):
        if array.shape[1] != len(own):
            raise ValueError(f"{what}{where} has {array.shape[1]} column(s), but needs {list(own)}.")
        require_finite(array, own, what + where, allow_gaps=True)
    if len(inputs) not in (len(outputs), len(outputs) - 1):
        raise ValueError(
            f"{letter}{where} has {len(outputs)} samples and u has {len(inputs)}. They must be equally "
            "long, or u one sample shorter."
        )
    rates = None if y_dot is None else _matrix(y_dot, None, "x_dot" + where)
    if rates is not None:
        if rates.shape != outputs.shape:
            raise ValueError(f"x_dot{where} has shape {rates.shape}, but x has {outputs.shape}.")
        require_finite(rates, names[0], "x_dot" + where, allow_gaps=True)
    return outputs, np.vstack([inputs, np.full((len(outputs) - len(inputs), inputs.shape[1]), np.nan)]), rates


def _matrix(values: Any, order: Sequence[str] | None, what: str) -> np.ndarray:
    array = as_floats(in_order(values, order or (), what), what)
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} has shape {array.shape}. Use (samples,) or (samples, signals).")
    return array[:, None] if array.ndim == 1 else array


def _taken(table: Recording, stretch: Stretch) -> Recording:
    """With NaN in the samples that were lost."""
    taken = replace(table[stretch.rows], t=stretch.times, rows=stretch.rows)
    for values in (taken.y, taken.u):
        values[stretch.rows == LOST] = np.nan
    return taken


def _with_last_input(whole: Recording, is_needed: bool) -> Recording:
    """The last input acts on no recorded sample, unless the delay is zero. So it may be missing."""
    u = whole.u
    if len(u) < 2 or not np.isnan(u[-1]).any() or np.isnan(whole.y[-1]).all():
        return whole
    u[-1] = u[-1 - np.isnan(u[::-1]).any(1).argmin()]
    return whole[:-1] if is_needed else replace(whole, has_input=np.arange(len(u)) < len(u) - 1)


def _tell(timeline: Timeline, continuous: bool, source: str) -> None:
    lost = sum(np.count_nonzero(each.rows == LOST) for each in timeline.stretches)
    done = [f"{lost:,} row(s) are lost, and count as missing values."] if lost else []
    done += [f"The recording is split at {timeline.pauses:,} long interval(s)."] if timeline.pauses else []
    if timeline.unevenness and not (done or continuous):
        done = ["A discrete model takes the intervals for equal. An ODE (--continuous) can follow them."]
    if done:
        warn(" ".join([source + timeline.unevenness, *done]), SamplingWarning)


def _name_of_times(t: TimesLike | None, counts_rows: bool) -> str:
    name = getattr(t, "name", None)
    return f"column {name!r}" if name else "the index" if counts_rows or hasattr(t, "iloc") else "t"


def _row_labels(values: Any, count: int) -> np.ndarray:
    """A table's own, if its index has such."""
    index = getattr(values, "index", None)
    is_numbered = getattr(getattr(index, "dtype", None), "kind", "O") in "iu"
    return np.asarray(index)[:count] if is_numbered else np.arange(count)
